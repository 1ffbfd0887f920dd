import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sbgpu
from sbgpu import EntryConstraints, Graph, InputError, Status, models
from sbgpu.discrete import round_solution
from sbgpu.graph import as_graph
from tests.models.truth import assignments, cut_weights, random_graph, stand_in_result, unit_rows

MODELS = {
    "max_cut": models.max_cut,
    "max_k_cut": lambda graph: models.max_k_cut(graph, 3),
    "fap": lambda graph: models.frequency_assignment(graph, 3, hard=[(0, 1), (1, 2), (2, 0), (3, 4)]),
    "bisection": models.bisection,
    "equipartition": lambda graph: models.equipartition(graph, 3),
    "qubo": lambda graph: models.qubo(replace(graph, loops=np.arange(graph.n) - 5.0)),
    "max_2sat": lambda graph: models.max_2sat(np.column_stack([graph.rows + 1, -graph.cols - 1])[::-1]),
}


def rounded(problem, **options):
    return round_solution(problem, stand_in_result(problem, unit_rows(problem.n, 3)), **options)


def stopped():
    event = threading.Event()
    event.set()
    return event


@pytest.mark.parametrize(("n", "scale"), [(7, 1e-9), (8, 1e6)])
@pytest.mark.parametrize("name", MODELS)
def test_small_instances_are_solved(name, n, scale):
    graph = random_graph(n, n, density=0.8, low=-2)
    problem = MODELS[name](replace(graph, weights=graph.weights * scale))
    values = [problem.value(p) for p in assignments(n, problem.k) if problem.is_feasible(p)]
    solution = rounded(problem)
    assert problem.is_feasible(solution.parts)
    best = max(values) if problem.sense == "max" else min(values)
    assert solution.value == problem.value(solution.parts) == pytest.approx(best, rel=1e-12, abs=0)


def test_a_planted_bisection_is_found():
    graph = random_graph(120, 0, density=0.3, high=2)
    planted = np.arange(120) % 2
    keep = (planted[graph.rows] == planted[graph.cols]) | (np.arange(len(graph.rows)) % 10 == 0)
    graph = Graph(120, graph.rows[keep], graph.cols[keep], 1.0)
    assert rounded(models.bisection(graph)).value == cut_weights(graph, planted)


def test_hard_edges_that_need_a_real_colouring():
    pytest.importorskip("numba")
    hard, planted = random_graph(120, 0, density=0.17), np.arange(120) % 4
    apart = planted[hard.rows] != planted[hard.cols]
    pairs = np.column_stack([hard.rows, hard.cols])[apart]
    solution = rounded(models.frequency_assignment(random_graph(120, 1, density=0.1), 4, hard=pairs))
    assert (solution.parts[pairs[:, 0]] != solution.parts[pairs[:, 1]]).all()


def test_no_feasible_plan_gives_none():
    problem = models.frequency_assignment(np.zeros((4, 4)), 3, hard=~np.eye(4, dtype=bool))
    assert rounded(problem) is None
    assert round_solution(problem, stand_in_result(problem, np.eye(4), status=Status.INFEASIBLE)) is None


@pytest.mark.parametrize(
    "options", [{"stop": stopped()}, {"stop": stopped(), "time_limit": 1e6}, {"time_limit": 0}]
)
@pytest.mark.parametrize("model", [models.max_cut, models.bisection])
def test_with_no_time_the_factor_is_still_rounded(model, options):
    graph, sides = random_graph(40, 0), np.arange(40) % 2
    problem = model(graph)
    solution = round_solution(problem, stand_in_result(problem, 1.0 - 2 * sides[:, None]), **options)
    assert solution.value == cut_weights(graph, sides)


def test_a_time_limit_ends_the_search_and_so_does_a_proof():
    problem = models.max_cut(1 - np.eye(6))
    assert rounded(problem, time_limit=0.05).value in (5, 8, 9)
    proved = stand_in_result(problem, np.array([[1.0], [1], [1], [-1], [-1], [-1]]), bound=9.5)
    assert round_solution(problem, proved, time_limit=1e6).value == 9


def test_the_seed_fixes_the_answer():
    problem = models.max_k_cut(random_graph(30, 0), 5)
    np.testing.assert_array_equal(rounded(problem, seed=3).parts, rounded(problem, seed=3).parts)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_no_edges_and_more_channels_than_nodes(n):
    for model in (models.max_cut, models.bisection, models.qubo):
        assert rounded(model(np.zeros((n, n)))).value == 0
    assert rounded(models.frequency_assignment(np.ones((n, n)), 10**9)).value == 0


def test_labels_are_the_inputs_own():
    graph = as_graph(1 - np.eye(2))
    assert rounded(models.qubo(graph)).labels == ("1", "2")
    assert rounded(models.max_cut(replace(graph, labels=("north", "south")))).labels == ("north", "south")


def test_without_numba():
    script = (
        "import sys; sys.modules['numba'] = None\n"
        "from tests.discrete.test_rounding import *\n"
        "for name in MODELS: test_small_instances_are_solved(name, 7, 1.0)\n"
        "assert not sbgpu.backends.kernel_sets.LOCAL_SEARCH.ready"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_bad_input():
    problem = models.max_cut(np.eye(3))
    with pytest.raises(InputError, match="rounding needs"):
        rounded(models.lovasz_theta(np.eye(3)))
    with pytest.raises(InputError, match="added to the model"):
        rounded(problem.with_constraints(EntryConstraints([0], [1], equals=1)))
    with pytest.raises(InputError, match="order 4"):
        round_solution(problem, stand_in_result(problem, np.eye(4)))
    with pytest.raises(InputError, match="time_limit"):
        rounded(problem, time_limit=-1)


def test_a_plan_for_fap08_is_as_good_as_the_published_one(data):
    pytest.importorskip("numba")
    solution = rounded(models.frequency_assignment(sbgpu.io.read_graph(data / "fap/fap08.dat", kind="fap")))
    first, second, weights = np.loadtxt(data / "fap/fap08.dat", skiprows=1).T
    shared = solution.parts[first.astype(int) - 1] == solution.parts[second.astype(int) - 1]
    assert solution.parts.max() < 50
    assert solution.value == pytest.approx(weights[shared].sum())
    assert solution.value <= 2.8132
