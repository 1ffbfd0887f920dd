"""Restarted Lanczos for the top of the spectrum, on any back end.

A cycle runs the three-term recurrence without reorthogonalising, which would cost more than the sparse
product. Orthogonality is lost only towards Ritz vectors that have converged, and shows as copies of them. A
closing Rayleigh-Ritz step removes the copies, so every value returned is a true Rayleigh quotient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sbgpu.backends.protocol import Array, Backend, Matrix

_BASIS_BYTES = 2**28
_LONGEST_CYCLE = 600
_FIRST_BATCH = 16


class Ritz(NamedTuple):
    values: np.ndarray
    """In falling order."""
    vectors: Array
    """Orthonormal float64 columns, on the device."""


@dataclass(eq=False)
class Congruent:
    """Diag(scale) @ matrix @ Diag(scale)."""

    matrix: Matrix
    scale: Array

    def __matmul__(self, block: Array) -> Array:
        scale = self.scale if block.ndim == 1 else self.scale[:, None]
        product = self.matrix @ (block * scale)
        product *= scale
        return product


def orthonormal(backend: Backend, block: Array) -> Array:
    """A float64 orthonormal basis of the columns, without the nearly dependent directions."""
    block = block.astype(np.float64)
    for _ in range(2):
        gram = backend.download(block.T @ block)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        keep = values > 1e-12 * values[-1]
        block = block @ backend.upload(vectors[:, keep] / np.sqrt(values[keep]) / lengths[:, None])
        if values[keep].min(initial=1.0) > 1e-2:
            break
    return block


def rayleigh_ritz(backend: Backend, matrix: Matrix, dtype: type, block: Array, count: int) -> Ritz:
    """The best `count` vectors in the span of the block."""
    basis = orthonormal(backend, block)
    small = backend.download(basis.T @ (matrix @ basis.astype(dtype)).astype(np.float64))
    values, vectors = np.linalg.eigh((small + small.T) / 2)
    return Ritz(values[::-1][:count], basis @ backend.upload(vectors[:, ::-1][:, :count]))


def largest(
    backend: Backend,
    matrix: Matrix,
    dtype: type,
    start: Array,
    known: Array,
    *,
    count: int,
    accuracy: float,
    max_steps: int,
    enough: float = math.inf,
    interrupted: Callable[[], bool] = bool,
) -> tuple[Ritz, int]:
    """Up to `count` top Ritz pairs from the Krylov space of `start` and `known`'s columns, and the steps.

    Stops once the top value seems within `accuracy` of the largest eigenvalue, or passes `enough`.
    One Krylov space holds one vector of each eigenspace; `known` brings in the others.
    """
    xp, n = backend.xp, len(start)
    longest = min(_LONGEST_CYCLE, max(32, _BASIS_BYTES // (n * np.dtype(dtype).itemsize)), 2 * n + 8)
    basis, tridiagonal = xp.empty((min(longest, max_steps) + 1, n), dtype), xp.zeros((longest, 2))
    inner, scale = (matrix.matrix, matrix.scale) if isinstance(matrix, Congruent) else (matrix, None)
    batched = backend.batched_lanczos(inner, scale, basis, tridiagonal)
    advance = batched or partial(_one_by_one, backend, matrix, basis, tridiagonal)
    taken, previous = 0, -math.inf
    while True:
        basis[0] = start / xp.sqrt(start @ start)
        length, limit, finished = 0, min(longest, max_steps - taken), False
        while length < limit and not finished:
            # Where a batch is quick, a look at it costs many steps, so the looks stay rare after a restart.
            batch = min(max(_FIRST_BATCH, (taken if batched else length) // 2), limit - length)
            advance(length, length + batch)
            length, taken = length + batch, taken + batch
            alpha, beta = _before_breakdown(backend.download(tridiagonal[:length]), dtype)
            values, vectors = top_of_tridiagonal(alpha, beta, 1)
            # k steps resolve about spread / k^2; before that, a value that stands still proves nothing.
            resolved = taken**2 * accuracy >= beta.max() and values[0] - previous <= accuracy
            converged = len(alpha) < length or abs(beta[-1] * vectors[-1, 0]) <= accuracy / 4
            finished = resolved or converged or values[0] > enough or interrupted()
            previous = values[0]
        weights: np.ndarray = top_of_tridiagonal(alpha, beta, count)[1].astype(dtype)
        found = (basis[: len(alpha)].T @ backend.upload(weights)).astype(np.float64)
        ritz = rayleigh_ritz(backend, matrix, dtype, xp.concatenate([found, known], axis=1), count)
        if finished or taken >= max_steps:
            return ritz, taken
        known, start = ritz.vectors, ritz.vectors[:, 0]


def _one_by_one(
    backend: Backend, matrix: Matrix, basis: Array, tridiagonal: Array, start: int, stop: int
) -> None:
    for step in range(start, stop):
        backend.lanczos_step(matrix @ basis[step], basis, tridiagonal, step)


def top_of_tridiagonal(alpha: np.ndarray, beta: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenpairs in falling order. The last beta is not part of the matrix."""
    size = len(alpha)
    if size == 1:
        return alpha.copy(), np.ones((1, 1))
    # SciPy's checks of the arguments take longer than LAPACK does.
    lapack, beta = scipy.linalg.lapack, beta[:-1]
    found, values, blocks, splits, failed = lapack.dstebz(
        alpha, beta, 2, 0, 0, max(1, size - count + 1), size, 0, "B"
    )
    if not failed:
        vectors, failed = lapack.dstein(alpha, beta, values[:found], blocks, splits)
    if failed or not found:
        # Inverse iteration can fail on the tight clusters that copies make.
        values, vectors = scipy.linalg.eigh_tridiagonal(alpha, beta, lapack_driver="stev")
    else:
        order = np.argsort(values[:found])
        values, vectors = values[order], vectors[:, order]
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def _before_breakdown(tridiagonal: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """Cut at the first beta that is only rounding: the space before it is invariant."""
    if not np.isfinite(tridiagonal).all():
        raise FloatingPointError("a product with C - A^T y is not finite")
    alpha, beta = tridiagonal.T
    sizes = np.maximum.accumulate(np.maximum(np.abs(alpha), np.abs(beta)))
    broken = np.flatnonzero(beta <= 4 * np.finfo(dtype).eps * sizes)
    end = broken[0] + 1 if broken.size else len(alpha)
    return alpha[:end], beta[:end]
