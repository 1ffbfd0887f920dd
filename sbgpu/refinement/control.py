"""The refinement's free choices: its number of steps, width and precision, and the weight that suits it."""

import math

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.bundle.oracle import NARROW
from sbgpu.bundle.proximal import Centre, Trial
from sbgpu.bundle.termination import Quality, rounding
from sbgpu.refinement.ascent import Refinement
from sbgpu.refinement.factor import Factor, useful_width
from sbgpu.refinement.loads import loads

_LONGEST_ITERATION = 10.0
"""Nominal seconds, so that progress and checkpoints keep coming."""
_MOST_STEPS = 300
_BALANCE = 2.2
"""The weight aims at an error in f that is this many times the doubt from infeasibility."""
_LARGEST_ERROR = 0.006
"""Per row. The first errors are far larger, and a barrier that strong would swamp the cost."""
_SLOW = 1.3
"""The error usually falls 2.5-fold between alignments. Less than this suggests that R is too narrow."""
_SETTLED = 40
"""Steps after which the multipliers show where the problem is hard."""
_STARVED_STREAK = 3
"""One noisy candidate is no evidence that R lacks directions."""
_SINGLE_PRECISION_SLOPE = 1e-6
"""A gradient this small is within a few roundings of float32."""


class Control:
    def __init__(self, refinement: Refinement, steps: int | None, step: float, age: int) -> None:
        self.refinement, self.maps, self._steps = refinement, refinement.maps, steps
        self.step = step
        """1 / u."""
        self._face_step = step
        """The same for constraints whose multipliers must diverge, and need far longer steps."""
        self._age = age
        self._next_alignment = 0
        self._error = 0.0
        """Follows the error in f down, and never up: the barrier must not feed on what it causes."""
        self._last_error = self._error_per_slope = math.inf
        self._least_error = self._least_error_before = math.inf
        """Now, and at the last alignment."""
        self._starved = 0
        """For how many iterations in a row."""

    @property
    def factor(self) -> Factor:
        return self.refinement.factor

    @property
    def age(self) -> int:
        """Gradients so far, with those of the run that this one continues."""
        return self._age + self.refinement.gradients

    @property
    def gradient_seconds(self) -> float:
        row_bytes = self.factor.width * np.dtype(self.factor.dtype).itemsize
        return self.maps.backend.costs.gradient(self.maps, row_bytes)

    def steps(self) -> Array:
        """The inverse of the proximal term's metric."""
        maps = self.maps
        steps = self.step * self.refinement.loads.steps
        if maps.layout.unit_diagonal:
            # Unit rows satisfy these, so only the subproblem sees their step, and it must not ignore them.
            steps[: maps.n] = max(self.step, 1.0)
        return steps if maps.faces is None else steps + self._face_step * maps.faces

    def adapt(self, y: Array, tolerance: float) -> None:
        """Before an iteration whose proximal term sits at y."""
        self._adapt_precision(tolerance)
        self._adapt_width(y)

    def refine(self, centre: Centre, tolerance: float) -> Trial:
        tuning = self.refinement.tuning
        most = min(_MOST_STEPS, max(10, _LONGEST_ITERATION / self.gradient_seconds))
        if not self.maps.only_diagonal:
            steps = self._steps or int(min(max(10, tuning.step_share * self.age), most))
            return self.refinement.run(centre, steps, barrier=tuning.barrier_price * self._error)
        if self._steps:
            return self.refinement.run(centre, self._steps)
        # No multipliers wait for an update, so go on until the error should be within the tolerance.
        steps = int(max(32, min(self.age, most)))
        return self.refinement.run(centre, steps, enough=0.55 * tolerance / self._error_per_slope)

    def observe(self, error: float, quality: Quality, descent: bool) -> None:
        """Balance `error` = f(y) - model, which a long step inflates, against the aggregate's infeasibility.

        Between descent steps the weight may only rise.
        """
        n, refinement = self.maps.n, self.refinement
        ceiling = refinement.tuning.barrier_decay * self._error or _LARGEST_ERROR * n
        self._error = min(max(error, 0.7 * self._error), ceiling)
        self._last_error, self._least_error = error, min(error, self._least_error)
        self._error_per_slope = max(error / refinement.smoothed, 0.3 * n)
        # An error that the gradient is too small to explain lies outside the span of R.
        self._starved = self._starved + 1 if error > 3 * n * refinement.slope else 0
        if not self.maps.only_diagonal:
            # What the faces take off the model's value does not come from a long step.
            error = max(error - quality.face_doubt / 1.5, 0.1 * error)
            ratio = _BALANCE * (quality.doubt - quality.face_doubt) / max(error, 1e-300)
            self.step = _rescaled(self.step, ratio**0.2, (2.0 if ratio > 100 else 1.2) if descent else 1.0)
            ratio = quality.face_doubt / max(error, 1e-300)
            self._face_step = _rescaled(self._face_step, ratio**0.5, 3.0 if descent else 1.0)

    def _adapt_precision(self, tolerance: float) -> None:
        factor, refinement = self.factor, self.refinement
        # The tolerance is relative, so it dips while the bound passes zero; that alone is no reason.
        floor = rounding(self.maps.n, np.float32)
        coarse = 0 < tolerance < 10 * floor and self._last_error < 20 * floor
        needed = coarse or refinement.stuck or refinement.slope < _SINGLE_PRECISION_SLOPE
        if needed and factor.dtype is np.float32 and factor.may_double:
            factor.block = factor.block.astype(np.float64)
            refinement.forget()

    def _adapt_width(self, y: Array) -> None:
        """Aligning costs what the steps have learnt, so it gets rarer as the run goes on."""
        factor, gradients = self.factor, self.refinement.gradients
        if self.maps.only_diagonal:
            due = self._starved > 0 and factor.width < factor.max_width
        else:
            due = gradients >= max(self._next_alignment, 1 if self._age <= _SETTLED else 0)
        if due:
            self.refinement.forget()
            self.refinement.settled = self.age > _SETTLED
            if self.refinement.loads.weights is not None and self.refinement.settled:
                self.refinement.loads = loads(self.maps, True, y)
            factor.align(weights=self.refinement.loads.weights)
            self._next_alignment = math.ceil(self.refinement.tuning.alignment_spacing * gradients) + 20
            limit = self._width_limit()
            if factor.crowded and factor.width < limit:
                factor.widen(limit)
                self._next_alignment = gradients + 20

    def _width_limit(self) -> int:
        """The barrier fills every column, so past a width that costs little, growth needs other evidence."""
        slow = self._least_error > self._least_error_before / _SLOW
        self._least_error_before = self._least_error
        if self._starved >= _STARVED_STREAK:
            return self.factor.max_width
        # Inequalities that the cost does not press on seldom raise the rank.
        pressed = useful_width(self.maps.n, self.maps.layout.pressed)
        return pressed if slow or self.maps.only_diagonal else min(pressed, NARROW)


def _rescaled(step: float, ratio: float, fastest: float) -> float:
    return min(max(step * min(max(ratio, 0.85), fastest), 1e-9), 1e12)
