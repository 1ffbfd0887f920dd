"""Conjugate gradients (Polak and Ribiere) with an exact line search that costs no second gradient.

Between two changes of the active constraints psi is nearly quadratic, so its gradient is nearly linear along
a line. One evaluation therefore gives both the line's top and the gradient there. The next line starts from
that top, which is never evaluated itself. Errors do not pile up, as each gradient is mostly the new one.

That gradient is not stored either: it is the present direction less beta times the one before.
"""

import math
from collections.abc import Callable

import numpy as np

from sbgpu.backends.protocol import Backend, Matrix
from sbgpu.refinement.search import TRIES, Move, Point, Search

SLOTS = 3
_NEAREST, _FARTHEST = 0.2, 2.5
"""Where the top is believed, as a multiple of the length that was tried."""
_GRADIENT = 0
"""This slot also takes the move to the next point."""


class Conjugate(Search):
    def __init__(
        self, backend: Backend, shape: tuple[int, int], dtype: type, inverse: Matrix | None = None
    ) -> None:
        super().__init__(backend, shape, dtype, SLOTS, inverse)
        self._now, self._before = 1, 2
        """The slots of the two directions."""
        self._products = [0.0] * SLOTS
        self._length = 0.5
        self._beta = self._slope = self._square = self._offset = 0.0
        """The top of the last line lies `_offset` times its direction beyond the last point."""

    @property
    def square(self) -> float:
        return self._square

    def record(self, slot: int, products: np.ndarray) -> None:
        self._products = products.tolist()

    def begin(self, evaluate: Callable[[int], Point]) -> Point:
        """The last line's direction is kept whole: it took many steps to build up."""
        point = evaluate(_GRADIENT)
        self._square, along = self._products[_GRADIENT], self._products[self._before]
        self._now, self._before = self._before, self._now
        self._turn(1.0, 1.0, along, 0.0)
        return point

    def advance(self, point: Point, move: Move) -> Point | None:
        moved = self._search(point, move)
        if moved is None and self._beta:
            self._combine(self._now, {self._now: 1.0, self._before: -self._beta})
            self._beta, self._slope, self._offset, self._length = 0.0, self._square, 0.0, 0.5
            moved = self._search(point, move)
        return moved

    def _search(self, point: Point, move: Move) -> Point | None:
        now, before, slope = self._now, self._before, self._slope
        for _ in range(TRIES if 0 < slope < math.inf else 0):
            self._combine(_GRADIENT, {now: self._length, before: self._offset})
            moved = move(point, self.block(_GRADIENT), 1.0, _GRADIENT)
            end_slope = self._products[now]
            reach = slope / (slope - end_slope) if end_slope < slope else math.inf
            # A quadratic falls by 3 length * slope before its top is at `_NEAREST`.
            if reach >= _NEAREST and moved.psi - point.psi > -4 * self._length * slope - point.noise:
                break
            self._length *= min(max(reach, 0.05), 0.25)
        else:
            return None
        reach = min(reach, _FARTHEST)
        old, new = self._square, self._products[_GRADIENT]
        mixed = end_slope - self._beta * self._products[before]
        self._square = max(
            (1 - reach) ** 2 * old + 2 * reach * (1 - reach) * mixed + reach**2 * new, 1e-4 * new
        )
        beta = max(self._square - (1 - reach) * old - reach * mixed, 0.0) / old
        self._turn(reach, beta, slope + reach * (end_slope - slope), (reach - 1) * self._length)
        self._length *= reach
        return moved

    def _turn(self, reach: float, beta: float, along: float, offset: float) -> None:
        """Form the next direction from the gradient at `reach`, whose product with this one is `along`."""
        now, before, rest = self._now, self._before, 1 - reach
        beta = beta if beta * along > -self._square / 2 else 0.0
        self._combine(before, {_GRADIENT: reach, now: rest + beta, before: -rest * self._beta})
        self._now, self._before = before, now
        self._beta, self._slope, self._offset = beta, self._square + beta * along, offset

    def _combine(self, slot: int, weights: dict[int, float]) -> None:
        self.backend.combine(self.vectors, np.array([weights.get(k, 0.0) for k in range(SLOTS)]), slot)
