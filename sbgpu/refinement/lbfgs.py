"""Limited-memory BFGS in two passes over its history per step.

Steps and gradients share one array. The two-loop recursion runs on the host, on their inner products, so
the device only takes the products with each new gradient and forms one linear combination.
"""

import math
from operator import mul, sub
from typing import NamedTuple

import numpy as np

from sbgpu.backends.protocol import Array, Backend, Matrix

COMPACT_SIZE = 2**15
"""From this many entries on, the history is kept in 16 bits: passing over it is limited by the memory."""


class _Pair(NamedTuple):
    """The step `length * history[step]` took the gradient from slot `before` to slot `after`."""

    step: int
    length: float
    before: int
    after: int


class History:
    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        dtype: type,
        memory: int,
        inverse: Matrix | None = None,
    ) -> None:
        """`inverse` is a preconditioner P. The history then holds P g for each gradient g."""
        self.backend, self.shape, self.memory, self._inverse = backend, shape, memory, inverse
        size = shape[0] * shape[1]
        compact = backend.compact_history and dtype is np.float32 and size >= COMPACT_SIZE
        self.vectors = backend.xp.zeros((self.slots(memory), size), np.uint16 if compact else dtype)
        self._step, self._gradient = (backend.xp.empty(size, dtype) if compact else None for _ in range(2))
        """A compact history takes in the latest gradient, and gives out the latest step, through these."""
        self.products = np.zeros((self.slots(memory),) * 2)
        self.pairs: list[_Pair] = []
        self.gradient = 0
        """The slot of the gradient at the current point."""
        self.first_length = 0.5
        """The inverse Hessian's scale, for when there is no pair to tell it."""

    @staticmethod
    def slots(memory: int) -> int:
        return 2 * memory + 3

    def step(self, slot: int) -> Array:
        """The latest direction."""
        return (self.vectors[slot] if self._step is None else self._step).reshape(self.shape)

    def new_gradient(self, slot: int) -> Array:
        """Where to write it, before `dots`."""
        return (self.vectors[slot] if self._gradient is None else self._gradient).reshape(self.shape)

    def dots(self, slot: int) -> Array:
        """The new gradient's products with every slot, on the device."""
        if self._inverse is None:
            return self.backend.dots(self.vectors, slot, self._gradient)
        gradient = self.new_gradient(slot)
        bent = (self._inverse @ gradient).reshape(-1)
        if self._gradient is not None:
            return self.backend.dots(self.vectors, slot, bent, self._gradient)
        gradient = gradient.reshape(-1).copy()
        self.vectors[slot] = bent
        return self.backend.dots(self.vectors, slot, None, gradient)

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
        self.backend.combine(self.vectors, combination, slot, self._step)
        # Only products with gradients are ever used. Those between steps would pile up their errors.
        row = products @ combination
        row[slot] = 0
        for pair in self.pairs:
            row[pair.step] = 0
        self.record(slot, row)
        return slot, float(products[slot, self.gradient])

    def advance(self, step: int, length: float, after: int) -> None:
        """Move on to the gradient in slot `after`, and keep the pair if its curvature is right."""
        before, products = self.gradient, self.products
        curvature = length * (products[step, before] - products[step, after])
        change = products[before, before] - 2 * products[before, after] + products[after, after]
        if curvature > 1e-3 * length * products[step, before] and change > 1e-5 * products[after, after]:
            self.pairs = [*self.pairs, _Pair(step, length, before, after)][-self.memory :]
            self.first_length = float(curvature / change)
        else:
            self.first_length = min(3 * length * self.first_length, 1e8)
        self.gradient = after
