"""Solves with a dense positive definite matrix on the host, for work that no bound rests on."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

Solve = Callable[[np.ndarray], np.ndarray]


def factorise(matrix: np.ndarray) -> Solve | None:
    """Overwrites the symmetric matrix. None unless it is positive definite.

    The triangle has only the root of the matrix's condition number, so it can be kept in float32.
    """
    triangle, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed or not np.isfinite(size := triangle.diagonal().max()):
        return None
    single = np.empty(triangle.shape, np.float32, order="F")
    # What overflows is above the diagonal, and is never read.
    with np.errstate(over="ignore"):
        np.multiply(triangle, 1 / size, out=single, casting="same_kind")

    def solve(block: np.ndarray) -> np.ndarray:
        largest = np.abs(block).max() or 1.0
        block = (block / largest).astype(np.float32)
        if block.ndim == 1:
            solved = blas.strsv(single, blas.strsv(single, block, lower=True), lower=True, trans=1)
        else:
            half = blas.strsm(1.0, single, block.T, side=1, lower=True, trans_a=1, overwrite_b=True)
            solved = blas.strsm(1.0, single, half, side=1, lower=True, overwrite_b=True).T
        return solved.astype(np.float64) * (largest / size / size)

    return solve
