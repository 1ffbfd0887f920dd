"""Divide the rows, places and constraints among the ranks, with few rows on the borders.

An entry between two parts belongs to one of them. That rank needs a copy of the other's row: a *ghost*.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sbgpu.distributed.split import Split
from sbgpu.host import installed
from sbgpu.problem.layout import Layout, Places

_ROW_WEIGHT = 200
"""A row's passes over the history cost a step as much as this many nonzeros do."""
_LEAST_FOR_METIS = 32
"""Rows for each part. With fewer, METIS may leave parts empty, and then prints a complaint."""
_SMOOTHING_STEPS = 30


class Division(NamedTuple):
    rows: Split
    places: Split
    constraints: Split


def divide(layout: Layout, ranks: int) -> Division:
    """Every rank gets a row, so there must be no fewer rows than ranks."""
    places, general = layout.places, layout.general
    rows = row_owners(places, ranks)
    owners = place_owners(places, rows)
    # A constraint on several entries goes with the first of them.
    others = np.zeros(general.shape[0], owners.dtype)
    filled = np.flatnonzero(np.diff(general.indptr))
    others[filled] = np.append(owners, 0)[np.minimum(general.indices[general.indptr[filled]], len(owners))]
    constraints = np.append(owners[places.first : places.first + places.direct], others)
    return Division(*(Split.of(part, ranks) for part in (rows, owners, constraints)))


def row_owners(places: Places, ranks: int) -> np.ndarray:
    n = places.n
    ones = np.ones(len(places.rows) - n, np.float32)
    upper = scipy.sparse.csr_array((ones, (places.rows[n:], places.cols[n:])), (n, n))
    graph = scipy.sparse.csr_array(upper + upper.T)
    weights = np.diff(graph.indptr) + _ROW_WEIGHT
    owners = np.zeros(n, np.min_scalar_type(ranks))
    if installed("pymetis") and graph.nnz and n >= _LEAST_FOR_METIS * ranks > _LEAST_FOR_METIS:
        owners[:] = _by_metis(graph, weights, ranks)
        if np.bincount(owners, minlength=ranks).all():
            return owners
    _bisect(graph, weights, np.arange(n), range(ranks), owners)
    return owners


def place_owners(places: Places, rows: np.ndarray) -> np.ndarray:
    """Of the two rows of an entry, the one with more entries across borders is copied: one copy serves many.

    Rows are ranked within their own part, so that each part takes about half of its entries across.
    """
    owners = rows[places.rows]
    across = np.flatnonzero(owners != rows[places.cols])
    left, right = places.rows[across], places.cols[across]
    counts = np.bincount(left, minlength=places.n) + np.bincount(right, minlength=places.n)
    border = np.flatnonzero(counts)
    border = border[np.lexsort((counts[border], rows[border]))]
    sizes = np.bincount(rows[border])
    standing = np.zeros(places.n)
    above = np.cumsum(sizes)[rows[border]] - np.arange(1, len(border) + 1)
    standing[border] = 1 - above / sizes[rows[border]]
    owners[across] = rows[np.where(standing[left] <= standing[right], left, right)]
    return owners


def _by_metis(graph: scipy.sparse.csr_array, weights: np.ndarray, ranks: int) -> np.ndarray:
    import pymetis

    # Some builds add the weights up in 32 bits.
    weights = np.maximum(weights // (1 + weights.sum() // 2**30), 1)
    starts, cols, weights = (
        a.astype(pymetis.zero_copy_dtype()) for a in (graph.indptr, graph.indices, weights)
    )
    return np.asarray(pymetis.part_graph(ranks, pymetis.CSRAdjacency(starts, cols), vweights=weights)[1])


def _bisect(
    graph: scipy.sparse.csr_array, weights: np.ndarray, rows: np.ndarray, ranks: range, owners: np.ndarray
) -> None:
    """Cut across a breadth-first order, once averaging over neighbours has smoothed its fronts."""
    if len(ranks) == 1:
        owners[rows] = ranks[0]
        return
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)).astype(np.float32)
    degrees = np.diff(graph.indptr).astype(np.float32)
    for _ in range(_SMOOTHING_STEPS):
        position = (graph @ position + (degrees + 1) * position) / (2 * degrees + 1)
        position -= position.mean()
    order, half = np.argsort(position, kind="stable"), len(ranks) // 2
    totals = np.cumsum(weights[rows[order]])
    cut = int(np.searchsorted(totals, totals[-1] * half / len(ranks), side="right"))
    cut = min(max(cut, half), len(rows) - len(ranks) + half)
    for side, own in (np.sort(order[:cut]), ranks[:half]), (np.sort(order[cut:]), ranks[half:]):
        _bisect(graph[side][:, side], weights, rows[side], own, owners)
