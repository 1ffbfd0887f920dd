import csv
import json
import math

import pytest

import sbgpu
from bench import plots
from bench.accuracy import Judge, read_references
from bench.report import comparison
from bench.session import first_passage
from bench.store import Store

RUN = {
    "command": "c",
    "date": "d",
    "commit": None,
    "cpu": "x",
    "gpu": None,
    "threads": 1,
    "versions": {"a": "1"},
}


def row(case, solver, seconds, solved=True):
    return {
        "suite": "s",
        "measure": "solve",
        "case": case,
        "solver": solver,
        "seconds": seconds,
        "solved": solved,
    }


ROWS = [
    *(row(case, "sbgpu", seconds) for case, seconds in (("a", 1.0), ("b", 4.0), ("c", 1.0))),
    row("d", "sbgpu", 1.0, solved=False),
    *(row(case, "scs", seconds) for case, seconds in (("a", 8.0), ("b", 2.0), ("d", 5.0))),
    row("c", "scs", 0.1, solved=False),
]


@pytest.mark.parametrize(
    ("sense", "reference", "bound", "error", "valid"),
    [
        ("max", (8, 8.5), 9, 0.05, True),
        ("max", (8, 8.5), 8.2, 0, True),
        ("max", (8, 8.5), 7, 0.125, False),
        ("max", (8, None), 9, 0.1, True),
        ("min", (8, 8.5), 7, 0.125, True),
        ("min", (8, 8.5), 9, 0.05, False),
        ("min", (8, None), 9, None, None),
    ],
)
def test_a_bound_is_judged_from_its_own_side(sense, reference, bound, error, valid):
    verdict = Judge(reference, sense, 1.0, 1e-4).verdict(bound)
    assert (verdict.get("error"), verdict.get("valid")) == (error, valid)


def test_references_may_have_empty_cells(tmp_path):
    (tmp_path / "references.tsv").write_text("file\tcommand\tlow\thigh\na\tfap\t1.5\t\n")
    assert read_references(tmp_path) == {("a", "fap"): (1.5, None)}


def test_a_level_is_passed_by_the_first_bound_that_reaches_it():
    record = {"sense": "min", "trace": [(1, 3.0), (4, 5.0), (9, 6.0)]}
    assert first_passage(record, 5.0, 2.0) == {"seconds": 4, "eighs": 2}
    assert first_passage(record, 6.5, 2.0) is None
    assert first_passage({"sense": "max", "trace": [(1, 9.0), (4, 5.0)]}, 6.0, None)["seconds"] == 4


def test_losses_are_counted_like_wins():
    (scs,) = comparison(ROWS)
    counts = "sbgpu_faster", "peer_faster", "only_sbgpu_solved", "only_peer_solved"
    assert [scs[name] for name in counts] == [1, 1, 1, 1]
    assert scs["peer_time_over_sbgpu"] == pytest.approx(2)
    assert plots.profile(ROWS) == {"sbgpu": [1, 2, 1, math.inf], "scs": [8, 1, math.inf, 1]}


def test_a_folder_keeps_earlier_runs_and_replaces_repeats(tmp_path):
    first = Store(tmp_path, RUN)
    for record in ROWS[:2]:
        first.add([record])
    Store(tmp_path, RUN | {"threads": 2}).add([row("a", "sbgpu", 7.0)])
    saved = json.loads((tmp_path / "results.json").read_text())
    assert [(r["case"], r["seconds"], r["run"]) for r in saved["records"]] == [("b", 4, 0), ("a", 7, 1)]
    table = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert [line["run_info.threads"] for line in table] == ["1", "2"]
    assert "| a | sbgpu | 7 |" in (tmp_path / "results.md").read_text()


def test_a_foreign_file_is_not_overwritten(tmp_path):
    (tmp_path / "results.json").write_text("[1]")
    with pytest.raises(sbgpu.InputError, match="--output"):
        Store(tmp_path, RUN)
    assert (tmp_path / "results.json").read_text() == "[1]"
