"""Step 3: estimate f(y) = n * lambda_max(C - A^T y) + h(y) from below, with vectors for the model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array, Matrix
from sbgpu.bundle.lanczos import Congruent, Ritz, largest, rayleigh_ritz
from sbgpu.bundle.pencil import Pencil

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

    def suggest(self, vectors: np.ndarray) -> None:
        """The next evaluation also searches the span of these."""
        self._known = self.maps.xp.concatenate(
            [self._known[:, : self.count], self.maps.backend.upload(vectors)], axis=1
        )

    def evaluate(
        self,
        y: Array,
        near: Array,
        accuracy: float,
        max_steps: int,
        enough: float = math.inf,
        *,
        pencil: Pencil | None = None,
        exactly: bool = False,
    ) -> Evaluation:
        """`near` spans the likely eigenvectors, and sets the precision. A value above `enough` will do.

        With `pencil`, the evaluation is of a better y. `exactly` takes a dense eigendecomposition.
        """
        maps = self.maps
        dtype = np.float64 if exactly else near.dtype.type
        matrix, support = maps.slack(y, dtype), float(maps.support(y))
        if pencil is not None:
            scale = pencil.weights**-0.5
            self._known = self._known / scale[:, None]
            matrix, near = Congruent(matrix, scale.astype(dtype)), near / scale.astype(near.dtype)[:, None]
        if exactly:
            ritz = self._decomposed(matrix)
        else:
            ritz = self._iterated(matrix, near, accuracy / maps.n, max_steps, (enough - support) / maps.n)
        value = maps.n * float(ritz.values[0]) + support
        if pencil is not None:
            y = pencil.apply(y, ritz)
            vectors = ritz.vectors * scale[:, None]
            # Orthonormal again, and still in order: the model may take only the first few.
            root = np.linalg.cholesky(maps.backend.download(vectors.T @ vectors))
            ritz = Ritz(ritz.values - ritz.values[0], vectors @ maps.backend.upload(np.linalg.inv(root).T))
        self.calls, self._known = self.calls + 1, ritz.vectors
        return Evaluation(y, value, ritz)

    def _iterated(self, matrix: Matrix, near: Array, accuracy: float, max_steps: int, enough: float) -> Ritz:
        backend, xp, n, dtype = self.maps.backend, self.maps.xp, self.maps.n, near.dtype.type
        promising = near if near.shape[1] <= NARROW else self._best_in_span(matrix, near)
        known = xp.concatenate([self._known, promising.astype(np.float64)], axis=1)
        known = rayleigh_ritz(backend, matrix, dtype, known, self.count).vectors
        start = known @ backend.upload(0.5 ** np.arange(known.shape[1]))
        # A little noise gives every eigenvector a chance, also where the warm start is invariant.
        start = start + min(1.0, 0.01 * self.effort**2) / math.sqrt(n) * self._random(n, np.float64)
        ritz, steps = largest(
            backend,
            matrix,
            dtype,
            start,
            known,
            count=self.count,
            accuracy=accuracy / self.effort**2,
            max_steps=int(max_steps * self.effort),
            enough=enough,
            interrupted=self.interrupted,
        )
        self.steps += steps
        return ritz

    def _decomposed(self, matrix: Matrix) -> Ritz:
        xp = self.maps.xp
        dense = matrix @ xp.eye(self.maps.n)
        values, vectors = xp.linalg.eigh((dense + dense.T) / 2)
        values = self.maps.backend.download(values)[::-1][: self.count]
        if not np.isfinite(values).all():
            raise FloatingPointError("C - A^T y is not finite")
        return Ritz(values, xp.ascontiguousarray(vectors[:, ::-1][:, : self.count]))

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
