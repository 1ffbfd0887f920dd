import numpy as np
import pytest

import sbgpu
from sbgpu.problem.flat import flatten, image
from tests.problem import truth


def with_slacks(*entries, cost=(1, 1, 0, 0, 0), **sides):
    """X_00 + X_11 in two constraints, and the given (constraint, row, column, value) besides."""
    common = [(k, i, i, 1.0) for k in range(2) for i in range(2)]
    family = sbgpu.SparseConstraints.from_triplets(*zip(*common, *entries, strict=True), **sides)
    return sbgpu.Problem(np.diag(cost), family, sense="max")


def test_slacks_become_inequalities_and_come_back():
    problem = with_slacks((0, 2, 2, 2.0), (1, 4, 4, -0.5), equals=[5, 1])
    flat = flatten(problem)
    assert flat.kept.tolist() == [True, True, False, False, False]
    assert flat.lower.tolist() == [-np.inf, 1] and flat.upper.tolist() == [5, np.inf]
    assert flat.y_lower.tolist() == [0, -np.inf] and flat.y_upper.tolist() == [np.inf, 0]
    whole = flat.expand_factor(np.eye(2))
    np.testing.assert_allclose(image(problem.constraints[0].terms, 2, whole), [5, 1])
    assert problem.constraints[0].lower.tolist() == problem.constraints[0].upper.tolist() == [5, 1]


@pytest.mark.parametrize(
    "problem",
    [
        with_slacks((0, 2, 2, 1.0), (1, 2, 2, 1.0), equals=1),
        with_slacks((0, 2, 2, 1.0), (0, 3, 3, -1.0), equals=1),
        with_slacks((0, 2, 2, 1.0), (0, 2, 2, -1.0), equals=1),
        with_slacks((0, 2, 2, 1.0), (1, 0, 2, 1.0), equals=1),
        with_slacks((0, 2, 2, 0.0), equals=1),
        with_slacks((0, 2, 2, 1.0), equals=1, cost=(1, 1, 1, 0, 0)),
        with_slacks((0, 2, 2, 1.0), equals=1, y_upper=3),
        with_slacks((0, 2, 2, 1.0), lower=0, upper=1),
        with_slacks((0, 2, 2, 1.0), equals=1).with_constraints(
            sbgpu.LowRankConstraints(np.eye(5)[2], upper=1)
        ),
    ],
)
def test_what_is_more_than_a_slack_stays(problem):
    flat = flatten(problem)
    assert flat.kept[2] and flat.slacks is None and np.isfinite([flat.lower[:2], flat.upper[:2]]).all()


@pytest.mark.parametrize("seed", range(10))
def test_objective_and_image(seed):
    problem, x = truth.random_problem(seed)
    flat, factor = flatten(problem), np.linalg.cholesky(x)
    value = np.vdot(truth.cost_matrix(problem.cost), x) + problem.offset
    assert flat.sign * flat.objective(factor) == pytest.approx(value)
    stacked = np.concatenate([truth.matrices(f.terms, len(f), 5) for f in problem.constraints])
    np.testing.assert_allclose(image(flat.terms, flat.m, factor), np.tensordot(stacked, x), atol=1e-12)


def test_bounds_on_y_follow_the_sense():
    family = sbgpu.DiagonalConstraints(1, upper=1, y_lower=-3, y_upper=-1)
    flat = flatten(sbgpu.Problem(np.eye(1), family, sense="min"))
    assert (flat.y_lower[0], flat.y_upper[0]) == (1, 3)
    with pytest.raises(sbgpu.InputError, match="constraint 0"):
        flatten(sbgpu.Problem(np.eye(1), family, sense="max"))
