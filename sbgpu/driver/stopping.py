"""When a stage has converged or stalled, and whether a checked bound may be called optimal.

A feasible value that is close enough settles it. Failing that, two estimates must agree that the bound is
close: the aggregate's Lagrangian value, and its value after the host has moved it onto the constraints.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgpu.bundle.method import Iteration
from sbgpu.bundle.termination import Stagnation, rounding
from sbgpu.driver.checks import Checks
from sbgpu.driver.enclosure import Enclosure
from sbgpu.driver.record import Record
from sbgpu.driver.stage import Stage

_MOST_FAILED_CHECKS = 8
_TRACE_USED_UP = 0.02
_ESTIMATED_SHARE = 0.85
"""Of the tolerance: all that a gap may use up where it is only an estimate."""
_NEAR, _LATE = 3.0, 40
"""A small problem is enclosed once its gap is within this many tolerances, or after this many iterations."""
_WITHIN_REACH = 1.5
"""An estimate of the bound that is this many tolerances away is often within one after its check."""
_TIGHT = 0.3
"""Of the tolerance. A feasible value this close to the aggregate's is not worth improving."""


class Reading(NamedTuple):
    gap: float
    size: float
    converged: bool
    stalled: bool


class StoppingRule:
    def __init__(
        self, stage: Stage, record: Record, checks: Checks, enclosure: Enclosure, work: Callable[[], float]
    ) -> None:
        self.stage, self.record, self.checks, self.enclosure = stage, record, checks, enclosure
        self.work, self.tolerance = work, record.tolerance
        self._stagnation = Stagnation()
        self._failed_checks = self._next_attempt = 0
        self._count = self._next_probe = self._next_check = 0
        self._caution = 1.0
        """The share of the tolerance that the method aims at. It falls when the estimate has misled."""
        self._share = 1.0 if stage.maps.only_diagonal else _ESTIMATED_SHARE
        self._factor: np.ndarray | None = None
        self._enclosed = False
        """Whether this iteration's factor has had its turn."""
        self._proved = False
        """Whether this iteration's reading has proved the bound optimal."""

    @property
    def may_try(self) -> bool:
        return self.record.iterations >= self._next_attempt

    @property
    def gave_up(self) -> bool:
        return self._failed_checks > _MOST_FAILED_CHECKS

    def read(self, iteration: Iteration, *, probe: bool) -> Reading:
        """`probe` allows a feasible value to end the stage before the aggregate has converged."""
        stage, record, hope, quality = self.stage, self.record, self.checks.hope, iteration.quality
        self._count, self._factor, self._enclosed, self._proved = self._count + 1, None, False, False
        # A feasible X can still be far from optimal. Noise puts half of the residual on the feasible side.
        infeasibility = max(quality.infeasibility, quality.imbalance / 2)
        size, gap = min(record.size(hope), record.size(record.level)), record.gap(hope)
        tol = self._caution * self.tolerance.relative
        stage.method.tolerance = tol * size / stage.units.cost
        converged = gap <= 0.8 * tol * size and infeasibility <= tol
        stalled = self._stagnation.seen(max(gap / size, infeasibility))
        if not converged and tol * size < gap <= 20 * stage.units.cost * rounding(stage.maps.n, np.float64):
            stalled, record.message = True, "rounding allows no smaller gap at this scale of the data"
        if probe and not converged and not stage.maps.only_diagonal and self._is_small():
            near = gap <= _NEAR * self.tolerance.allowed(hope)
            if stalled or ((near or self._count >= _LATE) and self._count >= self._next_probe):
                self.enclose(hope, self.checks.clock.deadline)
                found = self.enclosure.best.value > -math.inf
                self._next_probe = math.ceil((1.15 if found else 2) * self._count) + 1
            converged = 0 <= self._distance(hope) <= 0.8 * self._caution * self.tolerance.allowed(hope)
        elif probe and not converged and not stage.maps.only_diagonal:
            converged = self._proved = self._is_proved_early(hope)
        return Reading(gap, size, converged, stalled)

    def _is_proved_early(self, hope: float) -> bool:
        """The doubt in the aggregate's value outlasts its error, so a tight feasible value saves steps."""
        checks, level, deadline = self.checks, self.record.level, self.checks.clock.deadline
        if not (self._is_near(hope) and self.enclosure.is_boxed(self._width(), self.work(), deadline)):
            return False
        allowed = self.tolerance.allowed(hope)
        if self._count >= self._next_probe and self._distance(level) > _TIGHT * allowed:
            self.enclose(hope, deadline)
            self._next_probe = math.ceil(1.3 * self._count)
        promising = (hope - level) / _WITHIN_REACH + self._distance(level) <= allowed
        if promising and self._count >= self._next_check:
            checks.check(self.work(), deadline, self.enclosure.best.value + 0.9 * allowed)
            self._next_check = math.ceil(1.05 * self._count)
        return self._is_enclosed(checks.value)

    def confirms(self, *, final: bool) -> bool:
        """Check the bound, and say whether it is optimal. `final` asks for a feasible value in any case."""
        checks, hope = self.checks, self.checks.hope
        if self._proved:
            return self.accepts(checks.value)
        if small := self._is_small():
            self.enclose(hope, checks.clock.deadline)
        allowed, gap = self.tolerance.allowed(hope), self.record.gap(hope)
        spare = self._share * allowed - gap
        if 0 <= self._distance(hope) <= 0.9 * allowed:
            spare = allowed - (gap := self._distance(hope))
        checks.check(self.work(), checks.clock.deadline, hope + min(0.9 * spare, max(2 * gap, 0.1 * allowed)))
        if self.stage.maps.only_diagonal or (final and not small and self._estimate_allows(checks.value)):
            self.enclose(checks.value, checks.clock.deadline)
        return self.accepts(checks.value)

    def accepts(self, value: float) -> bool:
        """Whether that bound is optimal. If not, the next attempt is put off."""
        if self._is_enclosed(value):
            self.record.level, self.record.doubt = self.enclosure.best.value, 0.0
            return True
        record, exact = (
            self.record,
            self.enclosure.points.takes_one_pass and self.enclosure.best.value > -math.inf,
        )
        if exact or not self._estimate_allows(value):
            self._failed_checks += 1
            self._next_attempt = record.iterations + math.ceil(1.6**self._failed_checks / 2)
            return False
        moved = None
        if self.enclosure.can_estimate(self._width(), self.work()):
            moved = self.enclosure.estimate(self._current(), self.work())
        if moved is not None and not abs(value - moved) <= self._share * self.tolerance.allowed(value):
            self.tighten()
            return False
        # A proof is usually a few iterations away, once the estimates agree.
        if self._is_small() and self.enclosure.best.value > -math.inf and self._caution > 0.2:
            self.tighten()
            return False
        record.floor = math.inf if moved is None else moved
        return True

    def trace_is_active(self, tested: bool) -> bool:
        """Whether an assumed trace holds X back. `tested`: it is far larger than one that did not."""
        if self.stage.trace.implied:
            return False
        if (distance := self._distance(self.checks.value)) < 0:
            return True
        # If a far larger trace has gained nothing, X only drifts in a direction that costs nothing.
        idle = tested and self.tolerance.met(distance, self.checks.value)
        return not idle and self.stage.unused_trace() < _TRACE_USED_UP

    def spare(self, value: float) -> float:
        """How much worse than this an optimal bound could be."""
        allowed = self.tolerance.allowed(value)
        if self._distance(value) <= allowed:
            return allowed - abs(self._distance(value))
        return max(self._share * allowed - self.record.gap(value), 0.0)

    def tighten(self) -> None:
        self._caution /= 2
        self._next_attempt = self.record.iterations + 1 + self._count // 16

    def enclose(self, bound: float, deadline: float) -> None:
        means, near = (self._width(), self.work(), deadline), self._is_near(bound)
        if not self._enclosed and (
            self.enclosure.affords(*means) or (near and self.enclosure.is_boxed(*means))
        ):
            self._enclosed = True
            self.enclosure.improve(self._current(), bound, self.work(), deadline, near=near)

    def _is_near(self, value: float) -> bool:
        return abs(value - self.record.level) <= _WITHIN_REACH * self.tolerance.allowed(value) < math.inf

    def _is_enclosed(self, value: float) -> bool:
        return self.tolerance.met(abs(self._distance(value)), value)

    def _distance(self, value: float) -> float:
        return value - self.enclosure.best.value

    def _estimate_allows(self, value: float) -> bool:
        return self.tolerance.met(self.record.gap(value) / self._share, value)

    def _is_small(self) -> bool:
        return self.enclosure.is_small(self._width(), self.work())

    def _width(self) -> int:
        twins = self.stage.twins
        return self.stage.method.factor.width + (0 if twins is None else twins.extra_width)

    def _current(self) -> np.ndarray:
        if self._factor is None:
            self._factor = self.stage.factor()
        return self._factor
