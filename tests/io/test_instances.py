"""The awkward files in tests/inputs, and the public instances."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from sbgpu import InputError
from sbgpu.io import read_graph, read_problem
from tests.io.samples import edges, optimum

INPUTS = Path(__file__).parents[1] / "inputs"
TRIANGLE = [(1, 2), (1, 3), (2, 3)]


@pytest.mark.parametrize(
    ("name", "n", "k", "expected"),
    [
        ("triangle.dat", 3, 2, dict.fromkeys(TRIANGLE, 1)),
        ("triangle-windows.dat", 3, 2, dict.fromkeys(TRIANGLE, 1)),
        ("triangle-spreadsheet.csv", 3, None, dict.fromkeys(TRIANGLE, 0.5)),
        ("hard-clique.dat", 4, 3, dict.fromkeys([*TRIANGLE, (1, 4), (2, 4), (3, 4)], "hard")),
        (
            "named-cells.csv",
            3,
            None,
            {("Aachen-1", "Bonn-2"): 1, ("Aachen-1", "Köln-1"): 1, ("Bonn-2", "Köln-1"): 1},
        ),
        ("isolated-nodes.col", 4, None, {(1, 2): 1}),
        ("no-edges.txt", 30, None, {}),
        ("one-far-edge.txt", 70000, None, {(69999, 70000): 1}),
        ("tiny-weights.txt", 5, None, dict.fromkeys([(1, 2), (2, 3), (3, 4), (4, 5), (1, 5)], 1e-8)),
    ],
)
def test_graphs(name, n, k, expected):
    graph = read_graph(INPUTS / name, kind="fap")
    assert (graph.n, graph.k, edges(graph), graph.notes) == (n, k, expected, ())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("header-text.dat-s", 2),
        ("braces.dat-s", 10 / 3),
        ("parentheses.dat-s", 10 / 3),
        ("sign.dat-s", 3),
        ("fortran-exponent.dat-s", 50),
        ("lower-triangle.dat-s.txt", 2),
        ("just-infeasible.dat-s", -np.inf),
    ],
)
def test_problems(name, expected):
    assert optimum(read_problem(INPUTS / name)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("repeated-entry.dat-s", ":6: lines 5 and 6"),
        ("cut-short.dat", ":1: the header promises 3 edges .*--format edgelist"),
        ("not-a-number.dat", ":3: weight 'nan'"),
        ("node-out-of-range.dat", ":3: node 4"),
        ("huge-header.dat", ":1: .*limit of 100,000,000"),
    ],
)
def test_refused(name, cause):
    with pytest.raises(InputError, match=name + cause):
        read_problem(INPUTS / name) if name.endswith("-s") else read_graph(INPUTS / name, kind="fap")


@pytest.mark.parametrize(
    ("name", "n", "count"),
    [
        ("graphs/4elt.graph", 15606, 45878),
        ("graphs/dwt_592.mtx", 592, 2256),
        ("graphs/queen5_5.col", 25, 160),
        ("graphs/keller4.clq", 171, 9435),
        ("gset/G14-utf16.txt", 800, 4694),
    ],
)
def test_public_graphs(data, name, n, count):
    graph = read_graph(data / name)
    assert (graph.n, len(graph.rows)) == (n, count)


def test_fap25_line_by_line(data):
    expected = {}
    for line in gzip.decompress((data / "fap/fap25.dat.gz").read_bytes()).splitlines()[1:]:
        i, j, weight = line.split()
        expected[tuple(sorted((int(i), int(j))))] = "hard" if float(weight) > 900 else float(weight)
    assert edges(read_graph(data / "fap/fap25.dat.gz", kind="fap")) == expected


@pytest.mark.parametrize(("name", "n", "k"), [("Tiny", 12, 13), ("K", 267, 50), ("siemens1", 930, 43)])
def test_public_scenarios(data, name, n, k):
    graph = read_graph(data / f"cost259/{name}.scen", kind="fap")
    assert (graph.n, graph.k) == (n, k)


@pytest.mark.parametrize(("name", "expected"), [("truss1", -8.9999963), ("control1", 17.784627)])
def test_public_problems(data, name, expected):
    assert optimum(read_problem(data / f"sdplib/{name}.dat-s")) == pytest.approx(expected, rel=1e-5)


def test_public_sedumi_file(data):
    problem = read_problem(data / "sedumi/fap09.mat.gz")
    assert (problem.sense, problem.blocks, problem.m) == ("min", (-28050, 174), 30276)
