"""Limited-memory BFGS in two passes over its history per step."""

import math
from collections.abc import Callable
from operator import mul, sub
from typing import NamedTuple

import numpy as np

from sbgpu.backends.protocol import Backend, Matrix
from sbgpu.refinement.search import TRIES, Move, Point, Search

_MEMORY = 6
SLOTS = 2 * _MEMORY + 3


class _Pair(NamedTuple):
    """The step `length * history[step]` took the gradient from slot `before` to slot `after`."""

    step: int
    length: float
    before: int
    after: int


class History(Search):
    def __init__(
        self, backend: Backend, shape: tuple[int, int], dtype: type, inverse: Matrix | None = None
    ) -> None:
        super().__init__(backend, shape, dtype, SLOTS, inverse)
        self.products = np.zeros((SLOTS, SLOTS))
        self.pairs: list[_Pair] = []
        self.gradient = 0
        """The slot of the gradient at the current point."""
        self.first_length = 0.5
        """The inverse Hessian's scale, for when there is no pair to tell it."""

    @property
    def square(self) -> float:
        return float(self.products[self.gradient, self.gradient])

    def begin(self, evaluate: Callable[[int], Point]) -> Point:
        point = evaluate(slot := self.free_slot())
        self.gradient = slot
        return point

    def advance(self, point: Point, move: Move) -> Point | None:
        moved = self._search(point, move)
        if moved is None and self.pairs:
            self.pairs = []
            moved = self._search(point, move)
        return moved

    def _search(self, point: Point, move: Move) -> Point | None:
        step, slope = self.direction()
        if not 0 < slope < math.inf:
            return None
        slot, length = self.free_slot(step), 1.0
        for _ in range(TRIES):
            moved = move(point, self.block(step), length, slot)
            rise, end_slope = moved.psi - point.psi, self.products[step, slot]
            # Near the end, rounding hides the rise; the slopes at both ends still show it.
            if rise > point.noise or (rise > -point.noise and end_slope > -0.9 * slope):
                self.accept(step, length, slot)
                return moved
            length *= min(max(slope / (slope - end_slope), 0.05), 0.5) if end_slope < 0 else 0.25
        return None

    def free_slot(self, *busy: int) -> int:
        """A slot that may be overwritten, at the price of the oldest pair if need be."""
        while True:
            used = [self.gradient, *busy]
            for step, _, before, after in self.pairs:
                used += step, before, after
            for slot in range(len(self.products)):
                if slot not in used:
                    return slot
            del self.pairs[0]

    def record(self, slot: int, products: np.ndarray) -> None:
        self.products[slot] = self.products[:, slot] = products

    def direction(self) -> tuple[int, float]:
        """Write an ascent direction into a free slot. Returns the slot and the slope along it."""
        slot, products = self.free_slot(), self.products
        # At this size Python's floats are quicker than arrays.
        table, coefficients = products.tolist(), [0.0] * len(products)
        coefficients[self.gradient] = 1.0
        weights = []
        for step, _, before, after in reversed(self.pairs):
            row = table[step]
            weights.append(sum(map(mul, row, coefficients)) / (row[before] - row[after]))
            coefficients[before] -= weights[-1]
            coefficients[after] += weights[-1]
        coefficients = [self.first_length * value for value in coefficients]
        for (step, length, before, after), weight in zip(self.pairs, reversed(weights), strict=True):
            along = sum(map(mul, map(sub, table[before], table[after]), coefficients))
            coefficients[step] += length * weight - along / (table[step][before] - table[step][after])
        combination = np.array(coefficients)
        if not max(map(abs, coefficients)) < 1e12:
            return slot, math.nan
        self.backend.combine(self.vectors, combination, slot)
        # Only products with gradients are ever used. Those between steps would pile up their errors.
        row = products @ combination
        row[slot] = 0
        for pair in self.pairs:
            row[pair.step] = 0
        self.record(slot, row)
        return slot, float(products[slot, self.gradient])

    def accept(self, step: int, length: float, after: int) -> None:
        """Move on to the gradient in slot `after`, and keep the pair if its curvature is right."""
        before, products = self.gradient, self.products
        curvature = length * (products[step, before] - products[step, after])
        change = products[before, before] - 2 * products[before, after] + products[after, after]
        if curvature > 1e-3 * length * products[step, before] and change > 1e-5 * products[after, after]:
            self.pairs = [*self.pairs, _Pair(step, length, before, after)][-_MEMORY:]
            self.first_length = float(curvature / change)
        else:
            self.first_length = min(3 * length * self.first_length, 1e8)
        self.gradient = after
