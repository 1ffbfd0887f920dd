import math

import numpy as np
import pytest

import sbgpu
from bench import papers, papers_tables
from tests.models.truth import assignments, gram, random_graph, violations


def test_a_table_holds_the_graphs_that_are_found(tmp_path, capsys, monkeypatch):
    (tmp_path / "gset").mkdir()
    (tmp_path / "gset" / "G3.txt").write_text("5 6\n1 2 1\n2 3 1\n3 4 1\n4 5 1\n1 3 2\n2 5 0\n")
    # A triangle with weights 1, 1 and 2, whose relaxation is 25 / 8, and a path of two edges.
    monkeypatch.setitem(papers_tables.MAX_CUT, "G3", papers_tables.Row(25 / 8 + 2, 1e-4, 30))
    assert papers.main(["maxcut", "--data", str(tmp_path), "--device", "numpy"]) == 0
    _, _, row = (
        line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if "|" in line
    )
    assert row[:3] == ["G3", "1.0e-04", "30"] and 1 < int(row[3]) < 30 and 0 <= float(row[5]) <= 2e-4


def test_an_accuracy_that_is_not_reached_has_no_count():
    ring = np.roll(np.eye(5), 1, axis=0)
    problem, optimum = sbgpu.models.max_cut(ring + ring.T), 2.5 * (1 + math.cos(math.pi / 5))
    assert papers.count(problem, optimum - 1, [1e-3], max_iter=5, device="numpy").iterations == [None]


def test_the_triangles_hold_for_every_cut_and_lower_the_bound():
    plain = sbgpu.models.max_cut(random_graph(8, 0, density=0.9))
    problem = papers.with_triangles(plain, 10, device="numpy")
    assert problem.m == 18
    assert all(violations(problem.constraints, gram(parts, 2)).max() <= 0 for parts in assignments(8))
    assert (
        papers.reference(problem, 1e-4, device="numpy") < papers.reference(plain, 1e-4, device="numpy") - 0.1
    )


@pytest.mark.parametrize("arguments", [["nothing"], ["--sizes", "7x7"], ["--seeds", "0"]])
def test_bad_arguments(arguments):
    with pytest.raises(SystemExit) as stop:
        papers.main(arguments)
    assert stop.value.code == 2
