"""What a result carries for the next solve, and how that solve starts from it."""

import numpy as np

from sbgpu.driver.stage import Start
from sbgpu.errors import InputError
from sbgpu.problem.flat import Flat
from sbgpu.problem.identity import carry_over, constraint_keys
from sbgpu.problem.sdp import Problem
from sbgpu.result import Result

_AGE_AFTER_CHANGE = 100
"""A young run has short iterations, which suit multipliers that have far to move."""


def state_of(problem: Problem, flat: Flat, point: Start) -> dict[str, np.ndarray]:
    """`problem` includes its cuts."""
    if point.y is None or point.step is None or point.origin is None:
        return {}
    return {
        "centre": flat.sign * point.y,
        "origin": flat.sign * point.origin,
        "keys": constraint_keys(problem.constraints),
        "step": np.array(point.step),
        "age": np.array(point.age),
        "first_width": np.array(point.first_width or 0),
    }


def start_from(result: Result, problem: Problem, flat: Flat, *, same_problem: bool) -> Start:
    if result.factor.shape[0] != problem.n:
        raise InputError(
            f"warm_start is for order {result.factor.shape[0]}, but the problem has order {problem.n}"
        )
    state, y, origin = result.state, None, None
    if "centre" in state and "keys" in state and state["centre"].shape == state["keys"].shape:
        keys = constraint_keys(problem.constraints)
        y = flat.sign * carry_over(state["keys"], state["centre"], keys)
        if "origin" in state and state["origin"].shape == state["keys"].shape:
            origin = flat.sign * carry_over(state["keys"], state["origin"], keys)
    elif len(result.y) == flat.m:
        y = flat.sign * result.y
    if result.bound is None or not all(a is None or np.isfinite(a).all() for a in (result.factor, y, origin)):
        return Start()
    step = float(state["step"]) if "step" in state and 0 < state["step"] < np.inf else None
    age = int(state.get("age", 0))
    age = age if same_problem else min(age // 4, _AGE_AFTER_CHANGE)
    return Start(y, result.factor[flat.kept], step, age, origin, int(state.get("first_width", 0)) or None)
