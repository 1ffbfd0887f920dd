import numpy as np
import pytest

import sbgpu
from sbgpu.problem.flat import flatten
from sbgpu.problem.slack import assemble
from tests.problem import truth


def check_enclosures(flat, y, scale):
    slack, true = assemble(flat, y, scale), truth.slack(flat, y, scale, truth.exact)
    dense, error = slack.dense()
    difference = true - truth.exact(np.triu(dense) + np.triu(dense, 1).T)
    assert truth.is_above(error, difference) and truth.is_above(error, -difference)
    if slack.operator is None:
        low, high = slack.gershgorin()
        assert truth.is_above(high, true) and truth.is_above(-low, -true)
    return slack


@pytest.mark.parametrize("size", [1.0, 1e-150, 1e150])
@pytest.mark.parametrize("seed", range(10))
def test_error_and_discs_enclose_the_exact_matrix(seed, size):
    flat = flatten(truth.random_problem(seed, 4, cost_scale=size)[0])
    y, scale = truth.random_y(flat, seed, size), np.array([0.3, 1.0, 1.7, 2.9])
    slack, true = check_enclosures(flat, y, scale), truth.slack(flat, y, scale)
    assert slack.error.max() < 1e-11 * size
    np.testing.assert_allclose(slack @ scale, true @ scale, atol=1e-12 * size)


def test_cancellation_in_a_long_sum():
    count = 400
    entries = sbgpu.EntryConstraints([0] * count, [1] * count, equals=0)
    y = np.r_[1e16, np.full(count - 2, 0.9), -1e16]
    check_enclosures(flatten(sbgpu.Problem(np.eye(2), entries)), y, np.ones(2))


@pytest.mark.parametrize(
    ("family", "y", "scale"),
    [
        (sbgpu.SparseConstraints([[[1e-200]]], equals=0), -1e-200, 1.0),
        (sbgpu.SparseConstraints([[[1e-200]]], equals=0), -1e-200, 1e140),
        (sbgpu.LowRankConstraints([1e150], 1e-200, equals=0), -1e-200, 1.0),
        (sbgpu.LowRankConstraints([1e-170], 1e300, equals=0), -1.0, 1.0),
        (sbgpu.LowRankConstraints([1e-250], 1e300, equals=0), -1.0, 1e-100),
    ],
)
def test_products_that_underflow(family, y, scale):
    flat = flatten(sbgpu.Problem(np.zeros((1, 1)), family))
    assert check_enclosures(flat, np.array([y]), np.array([scale])).gershgorin()[1] > 0


def test_rows_without_terms_are_exact():
    flat = flatten(sbgpu.Problem(np.ones((3, 3)), sbgpu.DiagonalConstraints([0], equals=-1)))
    high = assemble(flat, np.ones(1), np.ones(3), with_cost=False).gershgorin()[1]
    assert high[0] == pytest.approx(-1) and not high[1:].any()
