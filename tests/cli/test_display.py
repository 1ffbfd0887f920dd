from sbgpu import Progress
from sbgpu.cli import display


def test_the_log_is_short_and_keeps_the_estimate_apart(monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(display.time, "monotonic", lambda: now)
    with display.showing_progress(quiet=False) as shown:
        for iteration in range(1, 6001):
            now = iteration / 10
            bound = None if iteration < 50 else 1.99999999999
            numbers = {"objective": 3.0, "infeasibility": 0.0, "gap": 0.1, "width": 4, "oracle_calls": 1}
            shown.iteration(
                Progress(iteration=iteration, seconds=now, bound=bound, estimate=2.5, descent=True, **numbers)
            )
    _, heading, *rows = (line.split() for line in capsys.readouterr().err.splitlines())
    assert heading[:4] == ["iter", "seconds", "bound", "estimate"]
    assert rows[0][:4] == ["1", "0.1", "-", "~2.5"]
    assert rows[-1][:4] == ["6000", "600.0", "1.9999999", "~2.5"]
    assert 20 <= len(rows) <= 60
