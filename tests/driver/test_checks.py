import sbgpu
from sbgpu import generate, models
from sbgpu.bundle.oracle import Oracle
from sbgpu.proof import certificate, eigenvalue


def test_a_random_check_that_falls_short_gives_up_early_and_corrects_the_estimate(monkeypatch):
    """The oracle gets so few steps that it misses the top eigenvalue, as it does on millions of rows."""
    checks, evaluate, check = [], Oracle.evaluate, eigenvalue.by_random_lanczos
    monkeypatch.setattr(certificate, "_WORTH_GIVING_UP", 0.0)
    monkeypatch.setattr(Oracle, "evaluate", lambda *given, **named: evaluate(*given[:4], 6, **named))
    monkeypatch.setattr(
        eigenvalue, "by_random_lanczos", lambda *given: checks.append(check(*given)) or checks[-1]
    )
    problem = models.max_cut(generate.toroidal_graph((60, 60), weights="signed"))
    result = sbgpu.solve(problem, device="numpy", tol=1e-2, certify="probabilistic", max_width=4)
    assert result.status == "optimal" and result.bound_kind == "probabilistic"
    assert 2 <= len(checks) <= 4 and checks[0].steps < checks[-1].steps / 2
    assert sbgpu.solve(problem, device="numpy", tol=1e-3).feasible_objective <= result.bound
