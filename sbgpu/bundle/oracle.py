"""Step 3: estimate f(y) = n * lambda_max(C - A^T y) + h(y) from below, with vectors for the model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array, Matrix
from sbgpu.eigen.lanczos import Ritz, largest, rayleigh_ritz

NARROW = 96
"""Up to this width, exact Rayleigh-Ritz on the whole factor is cheap."""


class Evaluation(NamedTuple):
    y: Array
    value: float
    ritz: Ritz


class Oracle:
    def __init__(
        self, maps: Maps, count: int, generator: np.random.Generator, interrupted: Callable[[], bool]
    ) -> None:
        self.maps, self.count, self.generator, self.interrupted = maps, count, generator, interrupted
        self.calls = self.steps = self._taken = 0
        self.effort = 1.0
        """Raised when a check shows that the estimates were too low."""
        self._known = maps.xp.zeros((maps.n, 0))

    def take_calls(self) -> int:
        """The calls since this was last asked."""
        new, self._taken = self.calls - self._taken, self.calls
        return new

    def evaluate(
        self, y: Array, near: Array, accuracy: float, max_steps: int, enough: float = math.inf
    ) -> Evaluation:
        """`near` spans the likely eigenvectors, and sets the precision. A value above `enough` will do."""
        maps, backend, xp = self.maps, self.maps.backend, self.maps.xp
        dtype, known = near.dtype.type, self._known
        matrix, support = maps.slack(y, dtype), float(maps.support(y))
        promising = near if near.shape[1] <= NARROW else self._best_in_span(matrix, near)
        known = xp.concatenate([known, promising.astype(np.float64)], axis=1)
        known = rayleigh_ritz(backend, matrix, dtype, known, self.count).vectors
        start = known @ backend.upload(0.5 ** np.arange(known.shape[1]))
        # A little noise gives every eigenvector a chance, also where the warm start is invariant.
        start = start + min(1.0, 0.01 * self.effort**2) / math.sqrt(maps.n) * self._random(maps.n, np.float64)
        ritz, steps = largest(
            backend,
            matrix,
            dtype,
            start,
            known,
            count=self.count,
            accuracy=accuracy / maps.n / self.effort**2,
            max_steps=int(max_steps * self.effort),
            enough=(enough - support) / maps.n,
            interrupted=self.interrupted,
        )
        self.calls, self.steps, self._known = self.calls + 1, self.steps + steps, ritz.vectors
        return Evaluation(y, maps.n * float(ritz.values[0]) + support, ritz)

    def evaluate_exactly(self, y: Array) -> Evaluation:
        """By a dense eigendecomposition, which for a small order costs less than the overhead of Lanczos."""
        maps, xp = self.maps, self.maps.xp
        dense = maps.slack(y) @ xp.eye(maps.n)
        values, vectors = xp.linalg.eigh((dense + dense.T) / 2)
        values = maps.backend.download(values)[::-1][: self.count]
        if not np.isfinite(values).all():
            raise FloatingPointError("C - A^T y is not finite")
        self.calls, self._known = self.calls + 1, xp.ascontiguousarray(vectors[:, ::-1][:, : self.count])
        return Evaluation(y, maps.n * float(values[0]) + float(maps.support(y)), Ritz(values, self._known))

    def _best_in_span(self, matrix: Matrix, factor: Array) -> Array:
        """Near the optimum the top of the spectrum is a tight cluster that R spans.

        Lanczos on the whole matrix takes thousands of steps to see into it, and on R^T S R a few dozen. The
        columns are nearly orthogonal, so their lengths stand in for R^T R.
        """
        backend, dtype, width = self.maps.backend, factor.dtype.type, factor.shape[1]
        product = matrix @ factor
        product -= ((factor * product).sum(axis=1).astype(np.float64).mean()).astype(dtype) * factor
        squares = (factor * factor).sum(axis=0)
        scale = (squares + 0.02 * squares.mean()) ** -0.5
        small = (factor.T @ product) * scale * scale[:, None]
        start, none = self._random(width, np.float64), backend.xp.zeros((width, 0))
        ritz, _ = largest(
            backend, (small + small.T) / 2, dtype, start, none, count=4, accuracy=0, max_steps=54
        )
        return factor @ (ritz.vectors.astype(dtype) * scale[:, None])

    def _random(self, length: int, dtype: type) -> Array:
        return self.maps.backend.random((length,), dtype, int(self.generator.integers(2**31)))
