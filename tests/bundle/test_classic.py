import numpy as np
import pytest

import sbgpu
from sbgpu import generate, models
from sbgpu.bundle.oracle import Oracle
from sbgpu.bundle.weight import ProximityControl
from tests.models.truth import clarabel, dense_constraints, objective, random_graph, violations


def solve(problem, **settings):
    return sbgpu.solve(problem, **{"refine_steps": 0, "device": "numpy", "max_iter": 400, **settings})


def symmetric(n, seed):
    matrix = np.random.default_rng(seed).standard_normal((n, n))
    return matrix + matrix.T


def bounded_trace(shift):
    """A low enough shift leaves part of the trace unused."""
    constraints = [
        sbgpu.SparseConstraints([np.eye(6)], upper=5),
        sbgpu.EntryConstraints([0, 1], [1, 4], equals=[0.3, -0.2]),
    ]
    return sbgpu.Problem(symmetric(6, 0) + shift * np.eye(6), constraints, sense="max")


def two_sided():
    entries = sbgpu.EntryConstraints(*np.triu_indices(6, 1), lower=-0.3, upper=0.4)
    return sbgpu.Problem(symmetric(6, 1), [sbgpu.DiagonalConstraints(6, lower=0.5, upper=1), entries])


PROBLEMS = {
    "max-cut": lambda: models.max_cut(random_graph(14, 0)),
    "frequencies": lambda: models.frequency_assignment(random_graph(9, 0, density=0.8), 3),
    "hard pairs": lambda: models.frequency_assignment(
        random_graph(8, 1), 3, hard=[(0, 1), (2, 5)], pairs="all"
    ),
    "theta": lambda: models.lovasz_theta(random_graph(10, 0, density=0.4)),
    "trace used up": lambda: bounded_trace(0),
    "trace left over": lambda: bounded_trace(-8),
    "two-sided": two_sided,
}


def assert_solved(result, optimum, tol=1e-4):
    error = (result.bound - optimum) * (1 if result.sense == "max" else -1) / (abs(optimum) + 1)
    assert result.status == "optimal" and -1e-7 <= error <= tol


@pytest.mark.parametrize(
    ("name", "metric"),
    # Without scaling, the hard pairs take ten times the interior-point steps.
    [(name, "diagonal") for name in PROBLEMS] + [(name, "none") for name in PROBLEMS if name != "hard pairs"],
)
def test_agrees_with_clarabel(name, metric):
    problem = PROBLEMS[name]()
    result = solve(problem, metric=metric)
    assert_solved(result, clarabel(problem)[0])
    matrix = result.factor @ result.factor.T
    assert violations(problem.constraints, matrix).max() <= 2e-3
    assert objective(problem, matrix) == pytest.approx(result.bound, rel=2e-3, abs=2e-3)


def test_the_factor_is_the_aggregate_where_the_bundle_is_too_small():
    problem = generate.random_sdp(12, 30, 4)
    result = solve(problem, bundle_size=2, max_iter=30)
    matrix = result.factor @ result.factor.T
    assert np.linalg.matrix_rank(matrix) > 2
    assert objective(problem, matrix) == pytest.approx(result.objective, rel=1e-9)
    assert np.trace(matrix) == pytest.approx(dense_constraints(12, problem.constraints)[1][0])


def test_the_step_correction_recovers_from_a_value_that_is_too_low(monkeypatch):
    evaluate, correct, corrections = Oracle.evaluate, ProximityControl.correct, []

    def careless(oracle, *arguments):
        evaluation = evaluate(oracle, *arguments)
        return evaluation._replace(value=evaluation.value - 100 * (oracle.calls == 1))

    def watched(*arguments):
        corrections.append(correct(*arguments))
        return corrections[-1]

    monkeypatch.setattr(Oracle, "evaluate", careless)
    monkeypatch.setattr(ProximityControl, "correct", watched)
    problem = PROBLEMS["theta"]()
    assert_solved(solve(problem), clarabel(problem)[0])
    assert corrections[0]


@pytest.mark.parametrize("metric", ["none", "diagonal", "low_rank", "approximate_low_rank", "newton"])
def test_the_smallest_problems(metric):
    cost = symmetric(5, 2)
    unconstrained = sbgpu.Problem(cost, sbgpu.SparseConstraints([np.eye(5)], equals=1), sense="max")
    assert_solved(solve(unconstrained, metric=metric), np.linalg.eigvalsh(cost)[-1])
    one = sbgpu.Problem(np.full((1, 1), 3.0), sbgpu.DiagonalConstraints(1, equals=2))
    assert_solved(solve(one, metric=metric), 6)
    assert_solved(solve(models.max_cut(np.zeros((4, 4))), metric=metric), 0)
    assert_solved(solve(sbgpu.Problem(np.eye(3)), metric=metric, trace_bound=1), 0)


def test_infeasibility_is_proved():
    constraints = [
        sbgpu.DiagonalConstraints(3, equals=1),
        sbgpu.EntryConstraints([0, 0, 1], [1, 2, 2], upper=-0.6),
    ]
    assert solve(sbgpu.Problem(symmetric(3, 0), constraints)).status == "infeasible"


def test_a_warm_start_saves_iterations():
    problem = generate.random_sdp(20, 15, 3)
    cold = solve(problem)
    warm = solve(problem, warm_start=cold)
    assert_solved(warm, clarabel(problem)[0])
    assert warm.iterations <= cold.iterations / 2


def test_cuts_reach_the_maximum_cut_of_an_odd_ring():
    ring = np.roll(np.eye(5), 1, axis=0)
    problem = models.max_cut(ring + ring.T)
    assert_solved(solve(problem, separator=sbgpu.discrete.cut_separator(problem, min_violation=1e-4)), 4)
