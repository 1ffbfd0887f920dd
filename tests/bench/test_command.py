import json
import math

import pytest

from bench.__main__ import main
from bench.suites import SUITES

CUT = 2.5 * (1 + math.cos(math.pi / 5))


def run_on_a_cycle(folder, optimum, *options):
    (folder / "gset").mkdir()
    (folder / "gset/G0.txt").write_text("5 5\n1 2 1\n2 3 1\n3 4 1\n4 5 1\n1 5 1\n")
    (folder / "references.tsv").write_text(
        f"file\tcommand\tlow\thigh\ngset/G0.txt\tmaxcut\t{optimum}\t{optimum}\n"
    )
    shared = ["--data", str(folder), "--device", "numpy", "--threads", "1", "--output", str(folder / "out")]
    status = main([*options, *shared])
    return status, json.loads((folder / "out/results.json").read_text())


def test_a_suite_runs_end_to_end_and_outlives_a_failing_peer(tmp_path):
    options = "gset", "--solvers", "sbgpu", "csdp", "admm", "--csdp", "false"
    status, saved = run_on_a_cycle(tmp_path, CUT, *options)
    ours, broken, baseline = saved["records"]
    assert (status, broken["status"]) == (1, "failed")
    for record in (ours, baseline):
        assert record["solved"] and record["valid"] and record["peak_mib"] > 10
        assert CUT <= record["bound"] <= CUT * 1.0002
    assert "numpy" in saved["runs"][0]["versions"]
    pytest.importorskip("matplotlib")
    for picture in ("gset-bounds.png", "gset-profile.png"):
        assert (tmp_path / "out" / picture).read_bytes().startswith(b"\x89PNG")


def test_a_level_beyond_the_optimum_is_never_passed(tmp_path):
    _, saved = run_on_a_cycle(tmp_path, CUT, "gset", "--levels", "4.6", "4.5", "--stop-at-level")
    (record,) = saved["records"]
    assert record["solved"] and record["levels"]["4.5"] is None
    assert 0 < record["levels"]["4.6"]["seconds"] <= record["seconds"]


def test_a_bound_that_contradicts_the_reference_fails_the_run(tmp_path):
    status, saved = run_on_a_cycle(tmp_path, 2 * CUT, "gset")
    assert (status, saved["records"][0]["valid"], saved["records"][0]["solved"]) == (1, False, False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fap"], "SBGPU_DATA"),
        (["fap", "--data", "nowhere"], "references.tsv"),
        (["quick", "--only", "("], "--only"),
        (["quick", "--only", "absent"], "no case"),
        (["quick", "--threads", "0"], "--threads"),
        (["quick", "--time-limit", "nan"], "--time-limit"),
        (["quick", "--solvers", "mixing", "--mixing", "nowhere"], "--mixing"),
    ],
)
def test_bad_usage_gets_one_line_and_writes_nothing(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("SBGPU_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


def test_every_suite_has_cases_with_distinct_names(data, capsys):
    assert main([*SUITES, "--data", str(data), "--list"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(set(lines)) == len(lines)
    assert {line.split()[0] for line in lines} == set(SUITES)
