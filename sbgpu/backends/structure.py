"""Index structures that the back ends build from the places, on the host."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from sbgpu.problem.layout import Places


class Compressed(NamedTuple):
    """Both triangles in CSR order, with sorted columns. Entry q belongs to place `place[q]`."""

    starts: np.ndarray
    cols: np.ndarray
    place: np.ndarray


def compress(places: Places) -> Compressed:
    n, number = places.n, np.arange(len(places.rows), dtype=np.int32)
    rows = np.concatenate([places.cols[n:], places.rows[:n], places.rows[n:]])
    cols = np.concatenate([places.rows[n:], places.cols[:n], places.cols[n:]])
    matrix = scipy.sparse.csr_array((np.concatenate([number[n:], number]), (rows, cols)), shape=(n, n))
    return Compressed(
        matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
    )


def density(places: Places) -> float:
    return (2 * len(places.rows) - places.n) / places.n**2
