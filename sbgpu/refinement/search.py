"""What the two ways of choosing steps share: a few vectors of the factor's size, in one array.

The choice is made on the host, from inner products. So the device only takes the products with each new
gradient, and forms linear combinations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgpu.backends.protocol import Array, Backend, Matrix
from sbgpu.bundle.proximal import Plane

TRIES = 8
"""Lengths that one direction gets."""


class Point(NamedTuple):
    block: Array
    psi: float
    plane: Plane
    y: Array
    """The multipliers that answer the plane; those of a unit diagonal are read from the gradient."""
    noise: float
    """About how far rounding can move psi."""


Move = Callable[[Point, Array, float, int], Point]
"""Go from a point by a direction times a length, and evaluate there with the gradient in the given slot."""


class Search(ABC):
    def __init__(
        self, backend: Backend, shape: tuple[int, int], dtype: type, slots: int, inverse: Matrix | None
    ) -> None:
        """`inverse` is a preconditioner P. A slot then holds P g in place of the gradient g."""
        self.backend, self.shape, self.inverse = backend, shape, inverse
        self.vectors = backend.xp.zeros((slots, shape[0] * shape[1]), dtype)
        self._gradient = None if inverse is None else backend.xp.empty(shape[0] * shape[1], dtype)

    def block(self, slot: int) -> Array:
        return self.vectors[slot].reshape(self.shape)

    def new_gradient(self, slot: int) -> Array:
        """Where to write it, before `dots`."""
        return self.block(slot) if self._gradient is None else self._gradient.reshape(self.shape)

    def dots(self, slot: int) -> Array:
        """The new gradient's products with every slot, on the device."""
        if self.inverse is None:
            return self.backend.dots(self.vectors, self.vectors[slot])
        self.block(slot)[...] = self.inverse @ self.new_gradient(slot)
        return self.backend.dots(self.vectors, self._gradient)

    @abstractmethod
    def record(self, slot: int, products: np.ndarray) -> None:
        """What `dots` gave, on the host."""

    @abstractmethod
    def begin(self, evaluate: Callable[[int], Point]) -> Point:
        """The function has changed a little, so evaluate the last point again, into a slot."""

    @abstractmethod
    def advance(self, point: Point, move: Move) -> Point | None:
        """The next point, or None if not even the gradient leads to one."""

    @property
    @abstractmethod
    def square(self) -> float:
        """<g, P g> for the present gradient."""
