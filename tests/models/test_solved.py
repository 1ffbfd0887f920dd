"""Each model through the solver, against Clarabel."""

import numpy as np
import pytest

import sbgpu
from sbgpu import models
from tests.models.truth import adjacency, assignments, clarabel, random_graph

GRAPH = random_graph(12, 0, density=0.5)
MIXED = random_graph(12, 1, low=-5)
CLAUSES = np.random.default_rng(0).choice([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5], (40, 2))
PROBLEMS = {
    "fap": lambda: models.frequency_assignment(GRAPH, 3, hard=[(0, 1), (1, 2)]),
    "max_cut": lambda: models.max_cut(MIXED),
    "max_k_cut": lambda: models.max_k_cut(MIXED, 4, pairs="all"),
    "bisection": lambda: models.bisection(GRAPH),
    "odd bisection": lambda: models.bisection(random_graph(11, 0)),
    "equipartition": lambda: models.equipartition(GRAPH, 3),
    "equipartition-all": lambda: models.equipartition(GRAPH, 3, pairs="all"),
    "theta": lambda: models.lovasz_theta(GRAPH),
    "schrijver": lambda: models.lovasz_theta(GRAPH, complement=True, schrijver=True),
    "vector_colouring": lambda: models.vector_colouring(GRAPH),
    "qubo": lambda: models.qubo(adjacency(MIXED)),
    "max_2sat": lambda: models.max_2sat(CLAUSES),
    "betweenness": lambda: models.betweenness([(0, 1, 2), (1, 3, 4)]),
} | {
    f"knapsack {r}": lambda r=r: models.quadratic_knapsack(adjacency(GRAPH), range(1, 13), 30, relaxation=r)
    for r in (1, 2, 3, 4)
}


def assert_solves_to(problem, optimum):
    result = sbgpu.solve(problem, device="numpy", max_iter=1000)
    assert (result.status, result.bound_kind, result.bound_conditional) == ("optimal", "verified", False)
    excess = (result.bound - optimum) * (1 if problem.sense == "max" else -1) / (abs(optimum) + 1)
    assert -1e-6 <= excess <= 1e-4
    return result


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solver_agrees_with_clarabel(name):
    problem = PROBLEMS[name]()
    assert_solves_to(problem, clarabel(problem)[0])


def test_lazy_pairs_reach_the_bound_of_all_pairs():
    graph = random_graph(11, 0, density=0.5)
    edges, listed = (clarabel(models.equipartition(graph, 3, pairs=pairs))[0] for pairs in ("edges", "all"))
    assert listed > 1.01 * edges
    problem = models.equipartition(graph, 3, pairs="lazy")
    sbgpu.discrete.check_cuts(problem, assert_solves_to(problem, listed).cuts)


@pytest.mark.parametrize(("schrijver", "expected"), [(False, 16 / 3), (True, 4)])
def test_theta_of_the_words_of_six_bits_joined_up_to_distance_three(schrijver, expected):
    words = assignments(6)
    near = np.abs(words[:, None] - words).sum(axis=2) <= 3
    assert_solves_to(models.lovasz_theta(near.astype(float), schrijver=schrijver), expected)


def test_contradictory_triples_are_infeasible():
    assert sbgpu.solve(models.betweenness([(0, 1, 2), (1, 0, 2)], n=4), device="numpy").status == "infeasible"
