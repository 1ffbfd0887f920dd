"""The best feasible value of a run, and how much of the host's time may go into finding one."""

import math
import time

import numpy as np

from sbgpu.clock import Clock
from sbgpu.problem.flat import Flat
from sbgpu.problem.tolerance import Tolerance
from sbgpu.proof.feasible import FeasiblePoints, Point

_LEAST_SECONDS, _SHARE = 0.03, 0.03
"""An attempt gets this many nominal seconds, or this share of the run's work."""
_SECONDS_IF_NEEDED, _SHARE_IF_NEEDED = 0.12, 0.06
"""It may take this long if it could not be made otherwise."""
_SHARE_IF_TIGHT, _LOSS = 0.2, 0.05
"""One that is likely to end the run gets more, and may give up this share of the tolerance."""
_GRACE_SECONDS, _SLOWNESS = 0.3, 3.0


class Enclosure:
    """For one set of constraints. Values are in Flat's units."""

    def __init__(self, flat: Flat, scale: np.ndarray, tolerance: Tolerance, clock: Clock) -> None:
        self.points, self.tolerance, self.clock = FeasiblePoints(flat, scale), tolerance, clock
        self.best = Point(-math.inf)

    def is_small(self, width: int, work: float) -> bool:
        return self.points.is_small(width, _seconds(work))

    def is_boxed(self, width: int, work: float, deadline: float) -> bool:
        """Whether a larger problem can get a value that is usually tight, once the run is near its end."""
        # It often needs several times its least cost, which in a long run would be more than it saves.
        least = min(_tight_seconds(work, deadline), max(_SECONDS_IF_NEEDED, _SHARE * work))
        return not self.is_small(width, work) and self.points.is_boxed(width, least)

    def affords(self, width: int, work: float, deadline: float) -> bool:
        most = min(max(_SHARE_IF_NEEDED * work, _SECONDS_IF_NEEDED), _left(deadline) / _SLOWNESS)
        return self.points.takes_one_pass or self.points.least_seconds(width) <= most

    def improve(self, factor: np.ndarray, bound: float, work: float, deadline: float, *, near: bool) -> None:
        """`near` says that the factor seems close enough to optimal for a tight value to prove it."""
        end, stopped, width = time.perf_counter() + _left(deadline), self.clock.stopped, factor.shape[1]

        def overdue() -> bool:
            return time.perf_counter() > end or self.clock.stopped != stopped

        with self.clock.timing("enclosure"):
            point = None
            if near and self.is_boxed(width, work, deadline):
                loss = _LOSS * self.tolerance.allowed(bound)
                point = self.points.find_boxed(factor, loss, _tight_seconds(work, deadline), overdue)
            if point is None and self.affords(width, work, deadline):
                # Room inside the cone costs its share of a typical objective, which may far exceed the bound.
                share = min(1.0, self.tolerance.size(bound) / self._typical(factor))
                seconds = min(_seconds(work), _left(deadline) / _SLOWNESS)
                seconds = max(seconds, self.points.least_seconds(width))
                point = self.points.find(factor, share * self.tolerance.relative, seconds, overdue)
        if point is not None and point.value > self.best.value:
            self.best = point

    def can_estimate(self, width: int, work: float) -> bool:
        return self.points.can_estimate(width, _seconds(work))

    def estimate(self, factor: np.ndarray, work: float) -> float | None:
        with self.clock.timing("enclosure"):
            return self.points.estimate(factor, _seconds(work))

    def _typical(self, factor: np.ndarray) -> float:
        """A tenth of the objective that the entries of C would give if nothing cancelled."""
        cost, scale = self.points.flat.cost, self.points.scale
        mean = np.mean(np.einsum("ij,ij->i", factor, factor) / scale**2)
        size = mean * np.abs(cost.values) @ (scale[cost.rows] * scale[cost.cols])
        return max(float(size) / 10, 1e-300)


def _seconds(work: float) -> float:
    return max(_LEAST_SECONDS, _SHARE * work)


def _tight_seconds(work: float, deadline: float) -> float:
    return min(max(_LEAST_SECONDS, _SHARE_IF_TIGHT * work), _left(deadline) / _SLOWNESS)


def _left(deadline: float) -> float:
    return max(deadline - time.perf_counter(), _GRACE_SECONDS)
