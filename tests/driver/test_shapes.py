"""Whole solves against Clarabel."""

import numpy as np
import pytest

import sbgpu
from tests.driver.shapes import SHAPES, excess, instance

CLARABEL_ERROR = 1e-7
every_shape = pytest.mark.parametrize("name", SHAPES)


@every_shape
@pytest.mark.parametrize(("device", "seed"), [("numpy", 0), ("numpy", 1), ("cpu", 2), ("cpu", 3)])
def test_optimum_and_solution(name, device, seed):
    problem, optimum, draft = instance(name, seed)
    result = sbgpu.solve(problem, device=device, tol=1e-5, max_iter=400)
    assert (result.status, result.bound_kind) == ("optimal", "verified")
    assert -CLARABEL_ERROR <= excess(result, optimum) <= 1e-5
    assert not result.bound_conditional
    matrix = result.factor @ result.factor.T
    assert np.vdot(draft.dense_cost, matrix) + problem.offset == pytest.approx(result.objective, abs=1e-4)
    for data, lower, upper, y_lower, y_upper in draft.rows:
        if np.isinf([y_lower, y_upper]).all():
            assert lower - 1e-3 <= np.vdot(data, matrix) <= upper + 1e-3


@every_shape
def test_the_multipliers_give_the_bound(name):
    problem, _, draft = instance(name, 1)
    result = sbgpu.solve(problem, device="numpy", max_iter=6)
    slack = draft.dense_cost - sum(y * row[0] for y, row in zip(result.y, draft.rows, strict=True))
    support = sum(y * (row[2] if y > 0 else row[1]) for y, row in zip(result.y, draft.rows, strict=True) if y)
    value = problem.offset + support + result.trace_bound * max(np.linalg.eigvalsh(slack)[-1], 0)
    assert value <= result.bound <= value + 0.1 * (1 + abs(value))


@every_shape
@pytest.mark.parametrize("iterations", [0, 1, 4, 15])
@pytest.mark.parametrize("settings", [{}, {"refine_steps": 0}, {"certify": "probabilistic"}], ids=str)
def test_any_stop_gives_a_valid_bound(name, iterations, settings):
    problem, optimum, draft = instance(name, 2)
    if name == "no_trace":
        settings = settings | {"trace_bound": 100 * np.trace(draft.point)}
    result = sbgpu.solve(problem, device="numpy", max_iter=iterations, **settings)
    assert result.iterations <= iterations
    assert -CLARABEL_ERROR <= excess(result, optimum) <= (1e-4 if result.status == "optimal" else np.inf)


@every_shape
def test_on_the_cuda_back_end(gpu, name):
    problem, optimum, _ = instance(name, 0)
    result = sbgpu.solve(problem, device="gpu", tol=1e-2, max_iter=60)
    assert (result.status, result.device) == ("optimal", "gpu")
    assert -CLARABEL_ERROR <= excess(result, optimum) <= 1e-2
