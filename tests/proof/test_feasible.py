"""No route may report a value beyond the optimum, from any start. The optima are planted, and so exact."""

from fractions import Fraction

import numpy as np
import pytest

import sbgpu
from bench.stress.features.boxes import boxed
from bench.stress.planting import Planted
from sbgpu.problem.flat import flatten
from sbgpu.proof.feasible import FeasiblePoints
from sbgpu.proof.feasible.boxes import Boxes
from sbgpu.proof.feasible.dense import Projection
from sbgpu.proof.feasible.sparse import Repair


def planted(seed):
    """Entries and inequalities around a fixed diagonal, with the optimal factor."""
    generator = np.random.default_rng(seed)
    draft = Planted(generator, (8,))
    for i in range(8):
        draft.add(draft.entry(i, i), "equals")
    for i, j in np.argwhere(np.abs(draft.point) ** 2 < np.outer(*[draft.point.diagonal()] * 2))[:6:2]:
        draft.add(draft.entry(i, j))
    draft.add(draft.vector(), "upper")
    case = draft.case(orders=20)
    flat = flatten(case.problem)
    factor = np.sqrt(case.trace / np.trace(draft.point)) * np.pad(draft.range, ((0, 0), (0, 4)))
    return flat, int(flat.sign) * case.optimum, factor, generator


@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_values_never_pass_the_optimum_and_come_close(route):
    close = 0
    for seed in range(20):
        flat, optimum, factor, generator = planted(seed)
        scale = np.linalg.norm(factor, axis=1)
        for noise in (1e-9, 1e-3, 1.0):
            start = factor + noise * scale[:, None] * generator.standard_normal(factor.shape)
            if route == "dense":
                point = Projection(flat, scale).find(start, 1e-5)
            else:
                point = Repair(flat, scale).find(start, 1e-5, 0.01, bool)
            if point is not None:
                assert Fraction(point.value) <= optimum
                close += noise == 1e-3 and point.value >= optimum - abs(optimum) / 100
    assert close >= 10


def test_limits_on_entries_give_values_that_never_pass_the_optimum_and_come_close():
    close = 0
    for seed in range(12):
        generator = np.random.default_rng(seed)
        draft = boxed(generator, 12)
        case = draft.case(orders=20)
        flat = flatten(case.problem)
        if (boxes := Boxes.of(flat)) is None:
            continue
        optimum, rows = int(flat.sign) * case.optimum, np.pad(draft.range, ((0, 0), (0, 4)))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        for noise in (0, 1e-9, 1e-4, 1.0):
            start = boxes.scale[:, None] * (rows + noise * generator.standard_normal(rows.shape))
            point = boxes.find(start, 0.0, 0.004, bool)
            assert Fraction(point.value) <= optimum
            close += noise == 1e-4 and point.value >= optimum - abs(optimum) / 10**5
    assert close >= 6


@pytest.mark.parametrize(
    "extra",
    [
        sbgpu.EntryConstraints([0, 0, 1], [1, 2, 2], upper=-0.5 - 1e-7),
        sbgpu.EntryConstraints([0], [1], lower=1.5),
        sbgpu.EntryConstraints([0, 0], [1, 1], lower=[0.2, -1], upper=[1, 0.1]),
        sbgpu.EntryConstraints([0], [1], upper=0.5, y_lower=-3),
        sbgpu.SparseConstraints([1 - np.eye(3)], upper=-1),
        sbgpu.LowRankConstraints(np.ones(3), upper=1),
    ],
)
def test_the_route_for_entries_declines_other_rows_and_infeasible_limits(extra):
    assert (
        Boxes.of(flatten(sbgpu.Problem(np.eye(3), [sbgpu.DiagonalConstraints(3, equals=1), extra]))) is None
    )


def test_a_network_is_proved_optimal():
    # With k channels, n transceivers that all interfere cost n (n - k) / (2 k), whichever pairs are hard.
    hard = np.kron(np.eye(20), 1 - np.eye(3)) > 0
    problem = sbgpu.models.frequency_assignment(1 - np.eye(60), 6, hard=hard)
    result = sbgpu.solve(problem, device="numpy", method="bundle")
    assert result.status == "optimal" and not result.gap_estimated
    assert result.bound <= 270 <= result.feasible_objective <= result.bound + 1e-4 * 271


def test_no_point_is_found_where_there_is_none():
    rows = [
        sbgpu.DiagonalConstraints(3, equals=1),
        sbgpu.EntryConstraints([0, 0, 1], [1, 2, 2], upper=-0.5 - 1e-7),
    ]
    flat, angles = flatten(sbgpu.Problem(np.eye(3), rows)), 2 * np.pi * np.arange(3) / 3
    factor = np.column_stack([np.cos(angles), np.sin(angles), np.full(3, 1e-4)])
    points = FeasiblePoints(flat, np.ones(3))
    assert points.find(factor, 1e-4, 1.0) is None and points.estimate(factor, 1.0) == -np.inf


@pytest.mark.parametrize("seconds", [1e-3, 1.0])
def test_a_side_with_a_limited_multiplier_is_paid_for(seconds):
    # max 2 X_01 - 3 max(X_01 - 1/2, 0) is 1, and X_01 = 1 gives 1/2.
    rows = [sbgpu.DiagonalConstraints(2, equals=1), sbgpu.EntryConstraints([0], [1], upper=0.5, y_upper=3)]
    flat = flatten(sbgpu.Problem(1 - np.eye(2), rows, sense="max"))
    point = FeasiblePoints(flat, np.ones(2)).find(np.array([[1, 1e-3], [1, -1e-3]]), 1e-4, seconds)
    assert point.value == pytest.approx(0.5, abs=1e-4)


def test_a_hurried_repair_meets_hard_edges(monkeypatch):
    monkeypatch.setattr("sbgpu.proof.feasible.sparse._LEISURE", np.inf)
    hard = np.kron(np.eye(10), 1 - np.eye(3)) > 0
    problem = sbgpu.models.frequency_assignment(1 - np.eye(30), 6, hard=hard)
    factor = sbgpu.solve(problem, device="numpy", method="bundle", tol=1e-3).factor
    point = Repair(flatten(problem), np.ones(30)).find(factor, 1e-4, 0.01, bool)
    assert 60 <= -point.value <= 62
