"""From a nearly feasible factor to a value that a feasible X reaches: the other side of the optimum.

No float matrix meets an equation exactly. So each route finds a point with some room inside the psd cone,
and shows that the correction which would make it feasible fits into that room. Values are in Flat's units,
and are rounded down.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sbgpu.errors import InputError
from sbgpu.limits import require_memory
from sbgpu.problem.flat import Flat
from sbgpu.proof.feasible.boxes import Boxes, boxes_bytes, boxes_seconds
from sbgpu.proof.feasible.dense import Projection, projection_seconds
from sbgpu.proof.feasible.point import Point, is_empty
from sbgpu.proof.feasible.sparse import Repair, repair_bytes, repair_seconds
from sbgpu.proof.feasible.unit_rows import UnitRows

__all__ = ["FeasiblePoints", "Point"]

_SECONDS_FOR_GENERAL_ROWS = 0.3
"""Their estimate is the easiest to fool, so they get Newton's method whatever the run has cost."""


class FeasiblePoints:
    """`scale` is the expected size of X's rows. Each `seconds` is a nominal budget, so that runs repeat."""

    def __init__(self, flat: Flat, scale: np.ndarray) -> None:
        self.flat, self.scale = flat, scale
        self._is_thin = False
        """Whether the last search found no room, so that there may be no interior."""

    @property
    def takes_one_pass(self) -> bool:
        """Whether the diagonal is all that is constrained, so that unit rows are feasible."""
        return self._unit_rows is not None and self._unit_rows.alone

    def least_seconds(self, width: int) -> float:
        return min(repair_seconds(self.flat, width), projection_seconds(self.flat, width))

    def is_small(self, width: int, seconds: float) -> bool:
        """Whether Newton's method is affordable, whose points lose next to nothing."""
        return projection_seconds(self.flat, width) <= seconds

    def is_boxed(self, width: int, seconds: float) -> bool:
        """Whether only single entries are limited, and the route that is tight for that is affordable."""
        n = self.flat.n
        if self.takes_one_pass or boxes_seconds(n, width) > seconds or not _fits(boxes_bytes(n)):
            return False
        return self._boxes is not None

    @np.errstate(all="ignore")
    def find_boxed(
        self, factor: np.ndarray, loss: float, seconds: float, overdue: Callable[[], bool] = bool
    ) -> Point | None:
        """A feasible point near R R^T, whose room inside the cone should cost no more than `loss`."""
        if is_empty(factor) or self._boxes is None:
            return None
        point = self._boxes.find(factor, loss, seconds, overdue)
        return point if point is not None and np.isfinite(point.value) else None

    @np.errstate(all="ignore")
    def find(
        self, factor: np.ndarray, accuracy: float, seconds: float, overdue: Callable[[], bool] = bool
    ) -> Point | None:
        """A feasible point near R R^T. Its room inside the cone should cost much less than `accuracy`."""
        if is_empty(factor):
            return None
        point, unit_rows, width = None, self._unit_rows, factor.shape[1]
        if unit_rows is not None and unit_rows.alone:
            point = unit_rows.find(factor)
        elif self._can_project(width, seconds):
            point = self._projection.find(factor, accuracy)
        if point is None and self._can_repair(width, seconds):
            point = (
                unit_rows.find(factor) if unit_rows else self._repair.find(factor, accuracy, seconds, overdue)
            )
            self._is_thin = point is None
        return point if point is not None and np.isfinite(point.value) else None

    def can_estimate(self, width: int, seconds: float) -> bool:
        return self._can_project(width, seconds) or (not self._is_plain and self._can_repair(width, seconds))

    @np.errstate(all="ignore")
    def estimate(self, factor: np.ndarray, seconds: float) -> float | None:
        """The value after moving R onto the constraints, with no proof. This needs no interior.

        It is -inf if R cannot be moved there, and None if that is too costly to find out.
        """
        if is_empty(factor) or not self.can_estimate(factor.shape[1], seconds):
            return None
        if self._can_project(factor.shape[1], seconds):
            return self._projection.estimate(factor)
        return self._repair.estimate(factor, seconds)

    def _can_project(self, width: int, seconds: float) -> bool:
        needed = projection_seconds(self.flat, width)
        return needed <= seconds or (
            needed <= _SECONDS_FOR_GENERAL_ROWS and (self._is_thin or not self._is_plain)
        )

    def _can_repair(self, width: int, seconds: float) -> bool:
        return repair_seconds(self.flat, width) <= seconds and _fits(repair_bytes(self.flat, width))

    @cached_property
    def _is_plain(self) -> bool:
        """Whether the rows are those of a graph model: close to orthogonal, and so easy to judge."""
        terms = self.flat.terms
        entries = (np.bincount(terms.index)[terms.index[terms.rows != terms.cols]] == 1).all()
        # The trace, or a fixed diagonal, also gives all rows of X one scale.
        owners = terms.index[terms.rows == terms.cols]
        even = len(owners) == self.flat.n and (self.flat.lower == self.flat.upper)[owners].all()
        return bool(entries and even and not terms.weights.size) or self._unit_rows is not None

    @cached_property
    def _unit_rows(self) -> UnitRows | None:
        return UnitRows.of(self.flat)

    @cached_property
    def _boxes(self) -> Boxes | None:
        with np.errstate(all="ignore"):
            return Boxes.of(self.flat)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.flat, self.scale)

    @cached_property
    def _repair(self) -> Repair:
        return Repair(self.flat, self.scale)


def _fits(size: int) -> bool:
    try:
        require_memory(size, "a feasible point")
    except InputError:
        return False
    return True
