"""Find the structure that a file hides: rank-one matrices, and repeated or empty constraints.

These steps may round. That can cost accuracy but never validity, since bounds are proved from `Flat`.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from sbgpu.problem.constraints import Terms

_SAME = 1e-13


def extract_rank_one(terms: Terms, n: int) -> Terms:
    """Store as vectors those matrices that are `+-v v^T` and large enough for that to be cheaper."""
    if len(terms.index) < (least := max(4 * n, 64)):
        return terms
    counts = np.bincount(terms.index)
    sizes = (np.sqrt(8 * counts + 1) - 1) / 2
    candidates = np.flatnonzero((counts >= least) & (sizes == np.round(sizes)))
    if not candidates.size:
        return terms
    order, starts = np.argsort(terms.index, kind="stable"), np.cumsum(counts) - counts
    keep = np.ones(len(order), bool)
    owners, vectors, weights = [], [], []
    for owner in candidates:
        own = order[starts[owner] : starts[owner] + counts[owner]]
        found = _rank_one(terms.rows[own], terms.cols[own], terms.values[own], n)
        if found is not None:
            keep[own] = False
            owners.append(owner)
            vectors.append(found[0])
            weights.append(found[1])
    return replace(
        terms,
        index=terms.index[keep],
        rows=terms.rows[keep],
        cols=terms.cols[keep],
        values=terms.values[keep],
        vector_index=np.concatenate([terms.vector_index, np.array(owners, np.int32)]),
        vectors=np.column_stack([terms.vectors, *vectors]),
        weights=np.concatenate([terms.weights, weights]),
    )


def extract_constant(cost: Terms, n: int) -> Terms:
    """Store a dense cost that is mostly one number c as c e e^T plus a sparse matrix."""
    pairs = n * (n + 1) // 2
    if len(cost.values) < max(0.75 * pairs, 8 * n):
        return cost
    constant = np.median(cost.values)
    if np.count_nonzero(cost.values == constant) < 0.75 * pairs:
        return cost
    rest = scipy.sparse.coo_array((cost.values, (cost.rows, cost.cols)), (n, n)).toarray() - constant
    rows, cols = (part.astype(np.int32) for part in np.nonzero(np.triu(rest)))
    return Terms(
        np.zeros(len(rows), np.int32),
        rows,
        cols,
        rest[rows, cols],
        np.append(cost.vector_index, np.int32(0)),
        np.column_stack([cost.vectors, np.ones(n)]),
        np.append(cost.weights, constant),
    )


def _rank_one(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, n: int
) -> tuple[np.ndarray, float] | None:
    largest = np.argmax(np.abs(values) * (rows == cols))
    pivot, weight = rows[largest], values[largest]
    if cols[largest] != pivot or weight == 0:
        return None
    vector = np.zeros(n)
    vector[cols[rows == pivot]] = values[rows == pivot] / weight
    vector[rows[cols == pivot]] = values[cols == pivot] / weight
    size = np.count_nonzero(vector)
    close = np.abs(weight * vector[rows] * vector[cols] - values) <= _SAME * np.abs(values)
    if size * (size + 1) != 2 * len(values) or not close.all() or not values.all():
        return None
    distinct = len(np.unique(rows.astype(np.int64) * n + cols)) == len(values)
    return (vector, float(weight)) if distinct else None


@dataclass(frozen=True, eq=False)
class Merged:
    """Constraint k stands for rows that are equal: `below[k]` has the tightest lower side, `above[k]` the
    tightest upper one."""

    below: np.ndarray
    above: np.ndarray


def merge_repeats(
    matrix: scipy.sparse.csr_array, lower: np.ndarray, upper: np.ndarray, mergeable: np.ndarray
) -> Merged:
    """Keep one of each set of equal rows, and no empty row that holds. The rows must be normalised."""
    counts = np.diff(matrix.indptr)
    needed = ~(mergeable & (counts == 0) & (lower <= 0) & (upper >= 0))
    single = mergeable & (counts == 1)
    places = matrix.indices[matrix.indptr[:-1][single]]
    suspect = mergeable & (counts > 1)
    suspect[single] = np.bincount(places)[places] > 1
    rows = np.flatnonzero(suspect)
    below = above = np.zeros(0, np.int64)
    if len(rows) > 1:
        digests = matrix[rows] @ np.random.default_rng(0).standard_normal((matrix.shape[1], 2))
        order = np.argsort(digests[:, 0], kind="stable")
        rows = rows[order]
        new = np.concatenate([[True], (np.abs(np.diff(digests[order], axis=0)) > _SAME).any(axis=1)])
        group, firsts = np.cumsum(new) - 1, np.flatnonzero(new)
        below = rows[np.lexsort((-lower[rows], group))[firsts]]
        above = rows[np.lexsort((upper[rows], group))[firsts]]
        # Rows that contradict each other stay apart, so that their multipliers can prove it.
        agree = lower[below] <= upper[above] + _SAME * np.abs(upper[above])
        needed[rows[agree[group]]] = False
        below, above = below[agree], above[agree]
        needed[above] = True
    kept = np.flatnonzero(needed).astype(np.int32)
    partners = kept
    if (below != above).any():
        partners = kept.copy()
        partners[np.searchsorted(kept, above)] = below
    return Merged(partners, kept)
