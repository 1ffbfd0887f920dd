"""The flat problem with X packed into a vector, block by block, as SCS and the ADMM baseline take it."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sbgpu.problem.constraints import Terms
from sbgpu.problem.flat import Flat, cost_terms

Entries = tuple[np.ndarray, ...]
"""Matrix numbers, rows, columns and values, with rows <= columns."""


class Packed:
    """max cost @ x subject to lower <= matrix @ x <= upper, with x in a product of psd cones.

    Each block lists its upper triangle row by row, with the entries off the diagonal times sqrt(2).
    Rows of X that no matrix links go to different blocks.
    """

    def __init__(self, flat: Flat) -> None:
        cost, constraints = _entries(cost_terms(flat.cost)), _entries(flat.terms)
        ends = tuple(np.concatenate([cost[side], constraints[side]]) for side in (1, 2))
        links = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), shape=(flat.n, flat.n))
        block = connected_components(links, directed=False)[1]
        self.sizes = sizes = np.bincount(block)
        lengths = sizes * (sizes + 1) // 2
        self.starts, self.length = lengths.cumsum() - lengths, int(lengths.sum())
        position = np.empty(flat.n, np.int64)
        position[np.argsort(block, kind="stable")] = np.arange(flat.n) - np.repeat(
            sizes.cumsum() - sizes, sizes
        )

        def packed(entries: Entries, count: int) -> scipy.sparse.csr_array:
            index, rows, cols, values = entries
            place = self.starts[block[rows]] + places(position[rows], position[cols], sizes[block[rows]])
            values = values * np.where(rows == cols, 1.0, np.sqrt(2.0))
            return scipy.sparse.csr_array((values, (index, place)), shape=(count, self.length))

        self.cost, self.matrix = packed(cost, 1).toarray()[0], packed(constraints, flat.m)


def places(rows: np.ndarray, cols: np.ndarray, size: np.ndarray | int) -> np.ndarray:
    return rows * size - rows * (rows + 1) // 2 + cols


def _entries(terms: Terms) -> Entries:
    parts = [(terms.index, terms.rows, terms.cols, terms.values)]
    for number, vector, weight in zip(terms.vector_index, terms.vectors.T, terms.weights, strict=True):
        outer = scipy.sparse.triu(weight * np.outer(vector, vector))
        parts.append((np.full(outer.nnz, number), outer.row, outer.col, outer.data))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))
