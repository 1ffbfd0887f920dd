"""Turn what a user passes into checked host arrays, with errors that name the argument."""

from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.errors import InputError

MAX_INDEX = 2**31 - 2
_ASYMMETRY = 1e-12


def to_host(value: Any) -> Any:
    """Copy a CuPy array or sparse matrix to the host; leave anything else alone."""
    on_device = type(value).__module__.partition(".")[0] in ("cupy", "cupyx")
    return value.get() if on_device else value


def real_array(name: str, value: Any, *, infinite: bool = False) -> np.ndarray:
    """A float64 copy, so that later changes to the user's array cannot reach the problem."""
    value = to_host(value)
    if scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if np.isnan(array).any():
        raise InputError(f"{name} contains NaN")
    if not infinite and np.isinf(array).any():
        raise InputError(f"{name} contains an infinite value")
    return array


def real_vector(name: str, value: Any, length: int, *, infinite: bool = False) -> np.ndarray:
    """A vector of the given length. A scalar is repeated without using memory."""
    array = real_array(name, value, infinite=infinite)
    if array.ndim == 0:
        return np.broadcast_to(array, (length,))
    if array.shape != (length,):
        raise InputError(f"{name} must be a number or have shape ({length},), not {array.shape}")
    return array


def index_vector(name: str, value: Any, length: int | None = None) -> np.ndarray:
    array = np.atleast_1d(np.asarray(to_host(value)))
    if array.ndim != 1 or (length is not None and len(array) != length):
        wanted = "be a vector" if length is None else f"have shape ({length},)"
        raise InputError(f"{name} must {wanted}, not shape {array.shape}")
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"{name} must hold integers, not {array.dtype}")
    if array.size and (array.min() < 0 or array.max() > MAX_INDEX):
        raise InputError(f"{name} must lie between 0 and {MAX_INDEX}")
    return array.astype(np.int32)


def upper_triangle(name: str, value: Any) -> scipy.sparse.coo_array:
    """The nonzeros on and above the diagonal of a symmetric matrix, dense or sparse."""
    value = to_host(value)
    sparse = scipy.sparse.issparse(value)
    if not sparse:
        value = real_array(name, value)
    if len(value.shape) != 2 or value.shape[0] != value.shape[1] or value.shape[0] == 0:
        raise InputError(f"{name} must be a square matrix, not shape {value.shape}")
    matrix = scipy.sparse.csr_array(value, copy=sparse)
    matrix.data = real_array(name, matrix.data)
    matrix.sum_duplicates()
    difference = (matrix - matrix.T).tocoo()
    if difference.nnz:
        worst = np.argmax(np.abs(difference.data))
        if abs(difference.data[worst]) > _ASYMMETRY * np.abs(matrix.data).max():
            i, j = difference.row[worst], difference.col[worst]
            raise InputError(
                f"{name} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g} "
                f"and entry ({j}, {i}) is {matrix[j, i]:g}"
            )
        matrix = (matrix + matrix.T) / 2
    entries = matrix.tocoo()
    keep = (entries.row <= entries.col) & (entries.data != 0)
    places = entries.row[keep].astype(np.int32), entries.col[keep].astype(np.int32)
    return scipy.sparse.coo_array((entries.data[keep], places), shape=matrix.shape)


def columns(name: str, value: Any) -> np.ndarray:
    """An n x k array of column vectors; one vector may be given flat."""
    array = real_array(name, value)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise InputError(f"{name} must have shape (n,) or (n, k), not {array.shape}")
    return array[:, None] if array.ndim == 1 else array
