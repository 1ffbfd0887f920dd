import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from sbgpu import InputError, models
from sbgpu.graph import as_graph
from tests.models.truth import adjacency, assignments, clarabel, random_graph, violations

networkx = pytest.importorskip("networkx")


@pytest.mark.parametrize(
    ("graph", "theta", "complement"),
    [
        (networkx.cycle_graph(5), math.sqrt(5), math.sqrt(5)),
        (networkx.petersen_graph(), 4, 2.5),
        (networkx.empty_graph(3), 3, 1),
        (networkx.empty_graph(1), 1, 1),
    ],
)
def test_theta_and_vector_colouring_of_symmetric_graphs(graph, theta, complement):
    assert clarabel(models.lovasz_theta(graph))[0] == pytest.approx(theta)
    assert clarabel(models.lovasz_theta(graph, complement=True))[0] == pytest.approx(complement)
    assert clarabel(models.vector_colouring(graph))[0] == pytest.approx(complement)


@pytest.mark.parametrize("seed", range(3))
def test_weighted_theta_is_exact_on_a_bipartite_graph(seed):
    matrix = adjacency(random_graph(8, seed))
    matrix[:4, :4] = matrix[4:, 4:] = 0
    weights = np.random.default_rng(seed).random(8)
    graph = replace(as_graph(matrix), node_weights=weights)
    best = max(x @ weights for x in assignments(8) if x @ matrix @ x == 0)
    assert clarabel(models.lovasz_theta(graph, weighted=True))[0] == pytest.approx(best)
    assert "ignored" in models.lovasz_theta(graph).notes[-1]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(3))
def test_vector_colouring_is_schrijvers_number_of_the_complement(seed):
    graph = random_graph(9, seed, density=0.5)
    dual = clarabel(models.lovasz_theta(graph, complement=True, schrijver=True))[0]
    assert clarabel(models.vector_colouring(graph))[0] == pytest.approx(dual, rel=1e-6)
    colours = math.ceil(dual - 1e-6) - 1
    parts = assignments(9, colours)
    assert (parts[:, graph.rows] == parts[:, graph.cols]).any(axis=1).all()


def test_betweenness_admits_exactly_the_orders_that_satisfy_it():
    triples = [(0, 1, 2), (1, 3, 4)]
    problem = models.betweenness(triples)
    for order in itertools.permutations(range(5)):
        points = np.array(order) / 4 - 0.5
        points += math.sqrt((2.5 - points @ points) / 5)
        satisfied = all((points[i] - points[j]) * (points[j] - points[k]) > 0 for i, j, k in triples)
        assert satisfied == (violations(problem.constraints, np.outer(points, points)).max() < 1e-12)
    assert clarabel(problem)[0] == 0
    assert clarabel(models.betweenness([(0, 1, 2), (1, 0, 2)], n=4))[0] is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.lovasz_theta(np.eye(2), weighted=True), "has none"),
        (
            lambda: models.lovasz_theta(replace(as_graph(np.eye(2)), node_weights=-1), weighted=True),
            "negative",
        ),
        (lambda: models.betweenness([(0, 1)]), "shape"),
        (lambda: models.betweenness([(0, 1, 2), (0, 1)]), "three symbols"),
        (lambda: models.betweenness([(0, 1, 0)]), "repeats"),
        (lambda: models.betweenness([(0, 1, 5)], n=3), "at least 6"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
