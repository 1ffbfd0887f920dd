"""The parts that refinement adds to the loop."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import sbgpu
from sbgpu import generate, models
from sbgpu.backends.maps import Maps
from sbgpu.backends.plain import PlainBackend
from sbgpu.bundle.oracle import Oracle
from sbgpu.bundle.pencil import Pencil
from sbgpu.bundle.proximal import Centre, Plane
from sbgpu.bundle.termination import assess
from sbgpu.problem.flat import flatten
from sbgpu.problem.layout import lay_out
from sbgpu.problem.trace import choose_trace
from sbgpu.refinement.barrier import barrier_gradient, definite_inverse
from sbgpu.refinement.factor import useful_width
from sbgpu.refinement.loads import loads
from tests.models.truth import clarabel


def maps_of(problem):
    flat = flatten(problem)
    return Maps(lay_out(flat, choose_trace(flat, None)), PlainBackend())


def town_and_country(seed, town=8, country=16, quiet=1e-3):
    """A heavy clique beside a light sparse graph."""
    generator, n = np.random.default_rng(seed), town + country
    weights = quiet * generator.random((n, n)) * (generator.random((n, n)) < 0.2)
    weights[:town, :town] = generator.uniform(0.5, 1, (town, town))
    return np.triu(weights, 1) + np.triu(weights, 1).T


@pytest.mark.parametrize("order", [1, 127, 128, 301])
def test_the_inverse_in_single_precision(order):
    basis = np.linalg.qr(np.random.default_rng(order).standard_normal((order, order)))[0]
    values = np.append(np.linspace(0, 1, order - 1) ** 3 + 0.01, order)
    inverse = definite_inverse(np, ((basis * values) @ basis.T).astype(np.float32))
    assert inverse.dtype == np.float32
    assert np.linalg.norm(inverse - (basis / values) @ basis.T, 2) <= 3e-3 / values.min()


def test_the_barrier_is_the_gradient_of_a_weighted_log_determinant():
    generator = np.random.default_rng(0)
    (block, move), weights = generator.standard_normal((2, 150, 130)), generator.uniform(0.1, 9, 150)

    def barrier(block):
        gram = block.T @ (block * (weights / weights.mean())[:, None])
        return np.linalg.slogdet(gram + 0.01 * 150 / 130 * np.eye(130))[1]

    gradient = barrier_gradient(np, block, weights, 0.7, 0.01)
    slopes = [(barrier(block + 1e-6 * d) - barrier(block - 1e-6 * d)) / 2e-6 for d in (move, block)]
    assert np.vdot(gradient, block) == pytest.approx(0.7)
    assert np.vdot(gradient, move) == pytest.approx(0.7 * slopes[0] / slopes[1], rel=1e-5)


def test_a_wide_barrier_on_the_cuda_back_end(gpu):
    block, weights = np.random.default_rng(0).standard_normal((140, 130), np.float32), np.linspace(1, 2, 140)
    found = gpu.download(barrier_gradient(gpu.xp, gpu.upload(block), gpu.upload(weights), 1.0, 0.01))
    np.testing.assert_allclose(
        found, barrier_gradient(np, block.astype(float), weights, 1.0, 0.01), atol=1e-6
    )


@settings(max_examples=20)
@given(seed=st.integers(0, 999), exactly=st.booleans())
def test_a_shifted_point_has_the_value_that_the_oracle_reports(seed, exactly):
    maps, generator = (
        maps_of(models.frequency_assignment(town_and_country(seed), 4)),
        np.random.default_rng(0),
    )
    oracle, shift = Oracle(maps, 4, generator, bool), Pencil(maps, generator.uniform(0.1, 9, maps.n))
    for _ in range(3):
        y, weights = maps.clip(generator.standard_normal(maps.m)), shift.weights
        near = generator.standard_normal((maps.n, 5))
        found = oracle.evaluate(y, near, 1e-10, 500, pencil=shift, exactly=exactly)
        top = scipy.linalg.eigvalsh(maps.slack(y) @ np.eye(maps.n), np.diag(weights))[-1]
        assert found.value == pytest.approx(maps.n * top + maps.support(y), abs=1e-7)
        assert np.linalg.eigvalsh(maps.slack(found.y) @ np.eye(maps.n))[-1] == pytest.approx(0, abs=1e-8)
        assert found.value == pytest.approx(maps.support(found.y))
        vectors = found.ritz.vectors
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-10)
        assert vectors[:, 0] @ (maps.slack(found.y) @ vectors[:, 0]) == pytest.approx(0, abs=1e-8)
        assert shift.weights.mean() == pytest.approx(1) and shift.weights.min() > 0


def test_the_shift_learns_where_the_eigenvalue_lives():
    """One heavy edge among light ones: a uniform shift pays for it on all 40 rows."""
    maps = maps_of(models.frequency_assignment(town_and_country(0, 2, 38), 3))
    oracle, shift = Oracle(maps, 4, np.random.default_rng(0), bool), Pencil(maps, np.ones(40))
    y, near = np.zeros(maps.m), np.ones((40, 1))
    values = [oracle.evaluate(y, near, 0, 1, pencil=shift, exactly=True).value for _ in range(20)]
    assert values[0] == pytest.approx(40 * np.linalg.eigvalsh(maps.slack(y) @ np.eye(40))[-1])
    assert values[-1] < values[0] / 8


def test_heavy_rows_get_long_steps_unless_the_metric_is_turned_off():
    maps = maps_of(models.frequency_assignment(town_and_country(0), 4))
    steps, heavy = loads(maps, True).steps / maps.unit_steps, maps.places.cols[: maps.m] < 8
    assert steps[heavy].min() > 2 * steps[~heavy].max() > 0
    assert np.array_equal(loads(maps, False).steps, maps.unit_steps)
    even = maps_of(models.frequency_assignment(1 - np.eye(6), 3))
    np.testing.assert_allclose(loads(even, True).steps, even.unit_steps)


@settings(max_examples=30)
@given(seed=st.integers(0, 999))
def test_the_level_at_an_averaged_point_is_that_of_a_minorant(seed):
    """Stale multipliers raise the model, but say nothing about the optimum."""
    maps, generator = (
        maps_of(models.frequency_assignment(town_and_country(0), 4)),
        np.random.default_rng(seed),
    )
    first, second, third, other = (maps.clip(y) for y in generator.standard_normal((4, maps.m)))
    centre, plane = Centre(maps, first, 0.0, maps.unit_steps), Plane(1.0, generator.standard_normal(maps.m))
    exact = centre.trial(plane)
    trial = centre.redirect(centre.redirect(exact, second), third)
    level = assess(maps, trial).level
    assert level - trial.residual @ (exact.y - third) == pytest.approx(exact.model_value)
    assert level - trial.residual @ (other - third) <= centre.value_of(plane, other)


def test_stale_multipliers_give_no_false_optimal():
    generator, n = np.random.default_rng(189), 6
    rows, cols = np.triu_indices(n, 1)
    kept = np.append(True, generator.random(len(rows))[1:] < 0.8)
    rows, cols, cost = rows[kept], cols[kept], np.zeros((n, n))
    generator.standard_normal(n)
    cost[rows, cols] = generator.random(len(rows))
    floors = sbgpu.EntryConstraints(rows, cols, lower=-0.5)
    problem = sbgpu.Problem(cost + cost.T, [sbgpu.DiagonalConstraints(n, equals=1), floors])
    result = sbgpu.solve(problem, device="numpy")
    assert result.status == "optimal"
    assert 0 <= clarabel(problem)[0] - result.bound <= 1e-4 * (abs(result.bound) + cost.max())


@pytest.mark.parametrize("seed", range(8))
def test_an_optimal_run_has_a_good_x_even_if_the_first_y_was_optimal(seed):
    floors = sbgpu.EntryConstraints(*np.triu_indices(4, 1), lower=-0.25)
    problem = sbgpu.Problem(np.ones((4, 4)), [sbgpu.DiagonalConstraints(4, equals=1), floors])
    result = sbgpu.solve(problem, device="numpy", tol=1e-5, seed=seed)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(1, abs=2e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("metric", ["auto", "none"])
@pytest.mark.parametrize("quiet", [0, 1e-9, 1e-2])
@pytest.mark.parametrize("seed", range(2))
def test_uneven_networks_are_truly_optimal(seed, quiet, metric):
    problem = models.frequency_assignment(
        town_and_country(seed, quiet=quiet), 4, pairs=("edges", "all")[seed]
    )
    result = sbgpu.solve(problem, device="numpy", metric=metric, max_iter=300)
    assert result.status == "optimal"
    assert -1e-7 <= clarabel(problem)[0] - result.bound <= 1e-4 * (result.bound + problem.cost.values.max())


def test_a_large_sparse_network_keeps_a_narrow_factor():
    problem = models.frequency_assignment(generate.cellular_network(500, neighbours=8))
    result = sbgpu.solve(problem, device="numpy", max_iter=6)
    first = max(3.2 * problem.m / problem.n + 16, 96)
    assert result.factor.shape[1] <= first < useful_width(problem.n, problem.m)
