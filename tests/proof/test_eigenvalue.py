import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import sbgpu
from sbgpu.problem.flat import flatten
from sbgpu.problem.slack import assemble
from sbgpu.problem.trace import Trace
from sbgpu.proof import eigenvalue, lanczos
from tests.problem import truth


def slack_of(cost):
    flat = flatten(sbgpu.Problem(cost, sense="max"))
    return assemble(flat, np.zeros(0), np.ones(flat.n))


def random_shift(slack, precision, risk=1e-9, seed=0, threads=1):
    def will_do(found):
        return found.shift - found.ritz <= precision or found.steps >= 10_000

    return eigenvalue.by_random_lanczos(slack, risk, np.random.default_rng(seed), will_do, threads)


@pytest.mark.parametrize("size", [1.0, 1e-150, 1e150])
@pytest.mark.parametrize("seed", range(10))
def test_no_shift_below_the_eigenvalue_is_proved(seed, size):
    flat = flatten(truth.random_problem(seed, 4, cost_scale=size)[0])
    y, scale = truth.random_y(flat, seed, size), np.array([0.3, 1.0, 1.7, 0.9])
    slack, true = assemble(flat, y, scale), truth.slack(flat, y, scale, truth.exact)
    top = np.linalg.eigvalsh(true.astype(float))[-1]
    for step in (-1e-13, -1e-15, 0, 1e-15, 1e-14, 1e-13, 1e-11):
        proved = eigenvalue.by_cholesky(slack, top + step * size, math.inf).solve is not None
        assert not proved or truth.is_above(top + step * size, true)
    assert proved and eigenvalue.by_dominance(slack) >= top
    shift = random_shift(slack, 1e-2 * size, seed=seed).shift
    assert truth.is_above(shift, true) and shift <= top + 2e-2 * size


def test_one_huge_row_does_not_widen_the_margin():
    matrix = np.array([[0, 1, 1e-3], [1, 0, 0], [1e-3, 0, -1e14]])
    for cost in (matrix, (matrix, sbgpu.LowRank([1e-9, 0, 0]))):
        assert eigenvalue.by_cholesky(slack_of(cost), 1 + 1e-12, math.inf).solve is not None


@pytest.mark.parametrize("size", [1.0, 1e-150, 1e150, 1e-320])
@pytest.mark.parametrize("count", [0, 1, 2, 777])
def test_the_value_is_rounded_up(count, size):
    for seed in range(6):
        generator = np.random.default_rng(seed)
        lower, y = generator.standard_normal((2, count)) * 10.0 ** generator.integers(-8, 1, (2, count))
        family = sbgpu.DiagonalConstraints(np.zeros(count, int), lower=lower, upper=lower + 1)
        flat, y = flatten(sbgpu.Problem(np.eye(1), family, sense="max")), y * size
        shift, trace = (-1) ** seed * 0.7 * size, Trace(0.3, 1.1, np.ones(1))
        true = truth.support(flat.lower, flat.upper, y, truth.exact) + Fraction(0.1 * size)
        true += Fraction(shift) * Fraction(1.1 if shift > 0 else 0.3)
        assert (
            true
            <= Fraction(eigenvalue.dual_value(flat, trace, y, shift, 0.1 * size))
            <= true + 1e-11 * size + 1e-319
        )


@pytest.mark.parametrize(
    ("y", "shift"), [(-1, 0), (3, 0), (np.nan, 0), (1, np.nan), (1, np.inf), (1, -np.inf)]
)
def test_no_value_without_a_certificate(y, shift):
    flat = flatten(sbgpu.Problem(np.eye(1), sbgpu.DiagonalConstraints(1, upper=1, y_upper=2), sense="max"))
    with np.errstate(invalid="ignore"):
        assert (
            eigenvalue.dual_value(flat, Trace(0, 1, np.ones(1)), np.array([y], float), shift, 0) == math.inf
        )


def with_an_outlier(n, top):
    return slack_of(scipy.sparse.diags_array(np.append(np.cos(np.linspace(0, np.pi, n - 1)) - 5, top)))


def test_the_random_margin_covers_an_eigenvalue_that_lanczos_misses():
    found = [random_shift(with_an_outlier(3000, -3.999), 0.2, seed=seed) for seed in range(20)]
    assert all(one.shift >= -3.999 for one in found) and sum(one.ritz < -3.9995 for one in found) > 10


def test_the_random_margin_fails_no_more_often_than_its_risk():
    """The steps stop as soon as they claim too little, which is the worst that a caller can do."""
    slack, generator = with_an_outlier(2000, -3.98), np.random.default_rng(0)

    def will_do(found):
        return found.shift < -3.98 or found.ritz > -3.99

    failures = sum(
        eigenvalue.by_random_lanczos(slack, 0.9, generator, will_do).shift < -3.98 for _ in range(200)
    )
    assert 0 < failures <= 0.45 * 200


@pytest.mark.parametrize("seed", range(5))
def test_a_start_that_all_but_misses_the_eigenvector_is_within_the_risk(seed):
    """That component has a chance of 1e-9."""
    n, generator = 1000, np.random.default_rng(seed)
    start, top = generator.standard_normal(n), -4 + 10.0 ** generator.uniform(-3, -1)
    start[-1] = 1e-9 * math.sqrt(math.pi / 2 / n) * np.linalg.norm(start[:-1])
    seen = []

    def will_do(found):
        seen.append(found)
        return found.ritz > top - 1e-9

    rigged = SimpleNamespace(standard_normal=lambda _: start)
    eigenvalue.by_random_lanczos(with_an_outlier(n, top), 1e-9, rigged, will_do)
    assert min(found.shift for found in seen) >= top and seen[0].ritz < -4


def test_the_random_margin_takes_no_more_steps_than_chebyshev_would():
    found = random_shift(with_an_outlier(5000, -4.0), 1e-3)
    assert -4 <= found.shift <= -4 + 1e-3
    assert found.steps <= 1.1 * math.log(2 * math.sqrt(5000) / 1e-9) / math.acosh(1 + 1e-3)


@pytest.mark.parametrize("size", [1.0, 1e-40, 1e40, 1e200])
def test_strips_and_threads_give_the_same_steps(monkeypatch, size):
    cost = scipy.sparse.random_array((300, 300), density=0.02, rng=np.random.default_rng(0)) * size
    slack = slack_of(cost + cost.T)
    whole = random_shift(slack, 0.01 * size)
    monkeypatch.setattr(lanczos, "_STRIP", 64)
    alone, shared = (random_shift(slack, 0.01 * size, threads=threads) for threads in (1, 2))
    assert alone == shared and alone == pytest.approx(whole, rel=1e-3)
    assert 0 <= alone.shift - np.linalg.eigvalsh((cost + cost.T).toarray())[-1] <= 0.01 * size


@pytest.mark.parametrize(
    ("cost", "top"),
    [(np.zeros((3, 3)), 0), ([[-2.0]], -2), (5 * np.eye(4), 5), (np.diag([1e-295, -1e-295, 1e-300]), 1e-295)],
)
def test_random_lanczos_after_a_breakdown(cost, top):
    shift = random_shift(slack_of(cost), 0.0).shift
    assert top <= shift <= top + 1e-11 * abs(top) + 1e-280
