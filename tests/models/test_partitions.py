import math
import tracemalloc

import numpy as np
import pytest

from sbgpu import Graph, InputError, limits, models
from sbgpu.graph import as_graph
from sbgpu.models import pairs
from tests.models.truth import (
    adjacency,
    assignments,
    clarabel,
    cut_weights,
    gram,
    objective,
    random_graph,
    unit_rows,
    violations,
)

HARD = [(0, 1), (2, 5), (1, 5)]
GRAPH = random_graph(6, 0, low=-2)
ODD = random_graph(7, 1)
PROBLEMS = {
    "max_cut": lambda: models.max_cut(GRAPH),
    "max_k_cut": lambda: models.max_k_cut(GRAPH, 3),
    "max_k_cut with hard edges": lambda: models.max_k_cut(as_graph(GRAPH, hard=HARD), 3, pairs="all"),
    "fap": lambda: models.frequency_assignment(adjacency(GRAPH), 3, hard=HARD),
    "fap on all pairs": lambda: models.frequency_assignment(GRAPH, 3, hard=HARD, pairs="all"),
    "bisection": lambda: models.bisection(GRAPH),
    "odd bisection": lambda: models.bisection(ODD),
    "equipartition": lambda: models.equipartition(GRAPH, 3, sense="max"),
    "uneven equipartition": lambda: models.equipartition(random_graph(5, 2), 3, pairs="all"),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_relaxation_is_exact_on_every_split_and_bounds_the_best(name):
    problem = PROBLEMS[name]()
    values = []
    for parts in assignments(problem.n, problem.k):
        cut = cut_weights(problem.graph, parts)
        value = problem.graph.weights.sum() - cut if name.startswith("fap") else cut
        matrix = gram(parts, problem.k)
        assert objective(problem, matrix) == pytest.approx(value) == problem.value(parts)
        assert problem.is_feasible(parts) == (violations(problem.constraints, matrix).max() < 1e-9)
        values += [value] if problem.is_feasible(parts) else []
    bound = clarabel(problem)[0]
    assert bound >= max(values) - 1e-4 if problem.sense == "max" else bound <= min(values) + 1e-4


def test_closed_forms():
    pentagon = np.roll(np.eye(5), 1, axis=1) + np.roll(np.eye(5), -1, axis=1)
    assert clarabel(models.max_cut(pentagon))[0] == pytest.approx((25 + 5 * math.sqrt(5)) / 8)
    assert clarabel(models.max_k_cut(1 - np.eye(4), 3))[0] == pytest.approx(16 / 3)
    assert clarabel(models.frequency_assignment(1 - np.eye(3), 2))[0] == pytest.approx(0.75)
    clique = models.frequency_assignment(np.zeros((4, 4)), 3, hard=~np.eye(4, dtype=bool))
    assert clarabel(clique)[0] is None


def test_fap_lists_the_diagonal_and_then_one_family():
    graph = Graph(4, [0, 2], [1, 3], [1.0, 2.0], k=3)
    assert [len(family) for family in models.frequency_assignment(graph).constraints] == [4, 2]
    assert [len(family) for family in models.frequency_assignment(graph, pairs="all").constraints] == [4, 6]


@pytest.mark.parametrize("block", [30, 100, 2**22])
def test_lazy_pairs_are_the_violated_ones_off_the_edges(monkeypatch, block):
    monkeypatch.setattr(pairs, "_BLOCK_ENTRIES", block)
    graph, factor = random_graph(30, 3, density=0.2), unit_rows(30, 4)
    problem = models.frequency_assignment(graph, 5, pairs="lazy")
    found = problem.separator(factor)
    expected = np.triu((factor @ factor.T < -0.25) & (adjacency(graph) == 0), 1).nonzero()
    np.testing.assert_array_equal([found.terms.rows, found.terms.cols], expected)
    assert (found.lower == -0.25).all()
    assert problem.separator(np.eye(30)) is None


def test_a_full_round_keeps_the_worst_pairs(monkeypatch):
    monkeypatch.setattr(pairs, "_LEAST_ROUND", 50)
    monkeypatch.setattr(pairs, "_ROUND_PER_NODE", 1)
    factor = unit_rows(30, 3)
    found = models.max_k_cut(np.zeros((30, 30)), 9, pairs="lazy").separator(factor).terms
    matrix = factor @ factor.T
    assert np.sort(matrix[found.rows, found.cols]) == pytest.approx(np.sort(np.triu(matrix).ravel())[:50])


def test_all_pairs_of_a_large_graph_are_lazy_and_nothing_is_dense():
    n = 100_000
    tracemalloc.start()
    problem = models.frequency_assignment(Graph(n, [n - 2], [n - 1], [1.0]), 3, pairs="all")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.m == n + 1
    assert problem.separator is not None
    assert peak < 500 * n


@pytest.mark.parametrize("n", [4000, 100_000])
def test_pairs_that_do_not_fit_are_refused(monkeypatch, n):
    monkeypatch.setattr(limits, "available_memory", lambda: 2**26)
    with pytest.raises(InputError, match=r"pairs.*needs about"):
        models.frequency_assignment(Graph(n, [0], [1], [1.0]), 3, pairs="all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.frequency_assignment(GRAPH), "give k"),
        (lambda: models.frequency_assignment(GRAPH, 1), "at least 2"),
        (lambda: models.max_k_cut(GRAPH, 2.5), "k must be an integer"),
        (lambda: models.max_k_cut(GRAPH, 3, pairs="some"), "pairs must be one of"),
        (lambda: models.max_cut(as_graph(GRAPH, hard=HARD)), "no hard edges"),
        (lambda: models.equipartition(GRAPH, 7), "at most the number of nodes"),
        (lambda: models.max_cut(GRAPH).value([0, 1]), "shape"),
        (lambda: models.max_cut(GRAPH).value([0, 1, 2, 0, 0, 0]), "between 0 and 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
