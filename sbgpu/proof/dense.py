"""The dense Cholesky factorisation, and the margin for rounding that every route shares.

Each route computes the Cholesky recurrence in some order, so the usual backward error bound holds (Higham,
Accuracy and Stability of Numerical Algorithms, Theorem 10.3). Each lowers the diagonal by that much first,
so success proves that the matrix itself is positive definite.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from sbgpu.host import blas_threads
from sbgpu.problem.slack import EPSILON
from sbgpu.proof import lapack
from sbgpu.proof.costs import dense_seconds

UNDERFLOW = 1e-290
"""More than all the underflows of a factorisation can add up to."""
SHARED_SECONDS = 0.1
"""Threads wait for each other at every block. If one loses its core, a shorter task takes far longer."""


@dataclass(frozen=True)
class Factorisation:
    solve: Callable[[np.ndarray], np.ndarray] | None
    """None unless the matrix is positive definite. Inverts it, less its margin, on a vector or a block."""
    seconds: float
    """Nominal."""
    entries: float = 0.0
    """Of the triangle L."""


def margin(squares: np.ndarray, in_row: np.ndarray | int, coupled: np.ndarray | int) -> np.ndarray:
    """What rounding can hide, where row i of L has `in_row` entries and that of L + L^T has `coupled`.

    `squares` are the squared lengths of L's rows, which are about the matrix's diagonal. Entry (i, j) of
    L L^T is off by at most gamma * sqrt(squares_i * squares_j), where gamma is in_row + 2 roundoffs for the
    shorter of the two rows. In the psd order that is at most Diag(gamma * coupled * squares).
    """
    return (in_row + 8.0) * coupled * EPSILON * np.abs(squares) + UNDERFLOW


def factorise_dense(matrix: np.ndarray) -> Factorisation:
    """Overwrites the symmetric matrix."""
    n = len(matrix)
    np.fill_diagonal(matrix, matrix.diagonal() - margin(matrix.diagonal(), n, n))
    return factorise_lowered(matrix)


def factorise_lowered(matrix: np.ndarray) -> Factorisation:
    """The same for a matrix whose margin has been taken off already."""
    n = len(matrix)
    with blas_threads(1 if dense_seconds(n) < SHARED_SECONDS else None):
        triangle, info = lapack.cholesky(matrix.T, overwrite=True)

    def solve(block: np.ndarray) -> np.ndarray:
        if block.ndim == 1:
            return blas.dtrsv(triangle, blas.dtrsv(triangle, block, lower=True), lower=True, trans=1)
        half = blas.dtrsm(1.0, triangle, block.T, side=1, lower=True, trans_a=1)
        return blas.dtrsm(1.0, triangle, half, side=1, lower=True, overwrite_b=True).T

    definite = info == 0 and np.isfinite(triangle.diagonal()).all()
    return Factorisation(solve if definite else None, dense_seconds(n), n * n / 2)
