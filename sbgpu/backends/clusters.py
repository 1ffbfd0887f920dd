"""A preconditioner for R with one p x p matrix for each cluster of rows that have nearly the same neighbours.

The constraints on the entries of row i give R the curvature sum over j of r_j r_j^T along that row. In a
network the neighbours' rows span only a part of R's columns, and another part in each town, so no scaling of
the columns suits all rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sbgpu.backends.inverse import definite_inverse
from sbgpu.backends.protocol import Array, Backend, Matrix
from sbgpu.problem.layout import Places

_LEAST_CHUNK, _CHUNK = 2**18, 2**21
"""Numbers in one temporary. Between the two it is as large as the factor."""


class Blockwise:
    """Multiplies the rows `members[c]` of a block by `matrices[c]`. Every row is in one cluster."""

    def __init__(self, backend: Backend, members: np.ndarray, matrices: Array) -> None:
        position = np.empty(members.max() + 1, np.int32)
        position[members.ravel()] = np.arange(members.size)
        self._members, self._position = backend.upload(members), backend.upload(position)
        self._matrices = matrices

    def __matmul__(self, block: Array) -> Array:
        products = block.take(self._members, axis=0) @ self._matrices
        return products.reshape(-1, block.shape[1]).take(self._position, axis=0)


class RowClusters:
    """`Clusters` of the first `count` rows, on one device. The other rows are only neighbours."""

    def __init__(
        self,
        backend: Backend,
        places: Places,
        chosen: np.ndarray,
        size: int,
        count: int | None = None,
        blockwise: Callable[[Any, np.ndarray, Array], Matrix] = Blockwise,
    ) -> None:
        self.backend, self._blockwise, n = backend, blockwise, places.n
        count = n if count is None else count
        index = np.flatnonzero(chosen).astype(np.int32)
        ends = places.rows[places.first + index], places.cols[places.first + index]
        rows, cols, index = np.concatenate(ends), np.concatenate(ends[::-1]), np.tile(index, 2)
        own = (rows < count) & (rows != cols)
        rows, cols, index = rows[own], cols[own], index[own]
        graph = scipy.sparse.csr_array((np.ones(len(rows), np.float32), (rows, cols)), (count, n))
        members = group(graph, size)
        cluster = np.empty(count, np.int64)
        cluster[members] = np.arange(len(members))[:, None]
        keys, entry = np.unique(cluster[rows] * n + cols, return_inverse=True)
        owner, neighbour = np.divmod(keys, n)
        lengths = np.bincount(owner, minlength=len(members))
        self.overlap = len(rows) / max(len(keys), 1) / size
        # Sorted by their number of neighbours, and padded to two binary digits, many make one product.
        order = np.argsort(-lengths, kind="stable")
        unit = 1 << np.maximum(np.frexp(lengths[order])[1] - 3, 0)
        self._lengths = (lengths[order] // unit + 1) * unit
        self._starts = np.append(0, np.cumsum(self._lengths))
        slot = (self._starts[np.argsort(order)] - np.cumsum(lengths) + lengths)[owner] + np.arange(len(keys))
        neighbours = np.zeros(self._starts[-1], np.int32)
        neighbours[slot] = neighbour
        self.members, self._neighbours = members[order], backend.upload(neighbours)
        shape = len(neighbours), places.direct
        self._spread = backend.csr(scipy.sparse.csr_array((np.ones(len(entry)), (slot[entry], index)), shape))

    def inverse(self, factor: Array, weights: Array, floor: float) -> Matrix:
        xp, width, count = self.backend.xp, factor.shape[1], len(self.members)
        totals = self._spread @ weights
        matrices, identity = xp.empty((count, width, width), factor.dtype), xp.eye(width, dtype=factor.dtype)
        first, chunk = 0, min(max(factor.size, _LEAST_CHUNK), _CHUNK)
        while first < count:
            length = int(self._lengths[first])
            alike = int(np.count_nonzero(self._lengths[first:] == length))
            last = first + min(alike, max(1, chunk // (max(length, width) * width)))
            slots = slice(int(self._starts[first]), int(self._starts[last]))
            # Rows have unit length, so the weights add up to M's trace.
            shares = totals[slots].reshape(-1, length, 1)
            scale = xp.sqrt(shares * (width / floor) / (shares.sum(axis=1, keepdims=True) + 1e-100))
            rows = factor.take(self._neighbours[slots], axis=0).reshape(-1, length, width)
            rows *= scale.astype(factor.dtype)
            matrices[first:last] = definite_inverse(xp, rows.swapaxes(1, 2) @ rows + identity)
            first = last
        return self._blockwise(self.backend, self.members, matrices)


def group(graph: Any, size: int) -> np.ndarray:
    """Each seed takes the free neighbours that are most like it. A short cluster repeats its last row."""
    count = graph.shape[0]
    starts, cols = graph.indptr, graph.indices
    roots = np.sqrt(np.diff(starts) + 1.0)
    free, mark = np.arange(graph.shape[1]) < count, np.zeros(graph.shape[1], np.float32)
    clusters, lonely = [], []
    for seed in reverse_cuthill_mckee(graph[:, :count], symmetric_mode=True).tolist():
        if not free[seed]:
            continue
        near = cols[starts[seed] : starts[seed + 1]]
        others, free[seed] = near[free[near]], False
        if 2 * (len(others) + 1) < size:
            lonely.append(seed)
            continue
        if len(others) >= size:
            mark[near] = 1
            others = others[np.argsort(-(graph[others] @ mark) / roots[others], kind="stable")[: size - 1]]
            mark[near] = 0
        free[others] = False
        clusters.append(np.concatenate([others, np.full(size - len(others), seed)]))
    rest = np.array(lonely + lonely[-1:] * (-len(lonely) % size), int).reshape(-1, size)
    return np.concatenate([np.array(clusters, int).reshape(-1, size), rest]).astype(np.int32)
