"""Inverses of definite matrices, mostly by products, in the matrices' own precision.

NumPy's `inv` is slow, and always uses float64.
"""

from typing import Any

import numpy as np

from sbgpu.backends.protocol import Array

_LEAF = 24


def definite_inverse(xp: Any, matrix: Array) -> Array:
    """Of one matrix, or of each in a stack."""
    # On a GPU each call into the library waits, and it has no such faults.
    if matrix.shape[-1] < 2 * _LEAF or xp is not np:
        return xp.linalg.inv(matrix)
    root = _inverse_cholesky(xp, matrix)
    return root.swapaxes(-1, -2) @ root


def _inverse_cholesky(xp: Any, matrix: Array) -> Array:
    """Schur complements taken with the whole inverse would square the condition number."""
    half = matrix.shape[-1] // 2
    if half < _LEAF:
        return xp.linalg.inv(xp.linalg.cholesky(matrix))
    first = _inverse_cholesky(xp, matrix[..., :half, :half])
    below = matrix[..., half:, :half] @ first.swapaxes(-1, -2)
    second = _inverse_cholesky(xp, matrix[..., half:, half:] - below @ below.swapaxes(-1, -2))
    root = xp.zeros(matrix.shape, matrix.dtype)
    root[..., :half, :half], root[..., half:, half:] = first, second
    root[..., half:, :half] = -(second @ (below @ first))
    return root
