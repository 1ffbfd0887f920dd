"""The multifrontal Cholesky factorisation of a sparse matrix A plus low-rank terms, on BLAS.

A term -s u u^T, with s = 1 or -1, becomes a last row (u, s) of a bordered matrix B. By Sylvester's law of
inertia, the sum is positive definite if B has no more negative eigenvalues than there are terms with s = -1.
So that many pivots may be negative: B = L D L^T with D = Diag(+-1). The backward error bound of Cholesky
holds for this too, in terms of the lengths of L's rows, which negative pivots increase.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from sbgpu.host import blas_threads
from sbgpu.proof import lapack
from sbgpu.proof.costs import TooCostly, afford, fits
from sbgpu.proof.dense import SHARED_SECONDS, Factorisation, margin
from sbgpu.proof.fronts import Fronts, upper_rows

_STRIP = 96
"""Columns of an update that are added at once: narrow, so that little lies above the diagonal."""


class Border(NamedTuple):
    vectors: np.ndarray
    signs: np.ndarray


class _Panel(NamedTuple):
    """Columns of L from `start` on: a triangle, and what lies under it in the rows `below`."""

    start: int
    below: np.ndarray
    triangle: np.ndarray
    side: np.ndarray
    sign: float


def factorise_fronts(
    matrix: scipy.sparse.csr_array,
    border: Border,
    plan: Fronts,
    budget: float,
    keep: bool,
    margins: float = 1.0,
) -> Factorisation:
    """Without `keep`, L is discarded as it goes, and a first solve factorises again."""
    n, k = matrix.shape[0], len(border.signs)
    in_row = np.append(plan.in_row, np.full(k, n + k))
    coupled = in_row + np.append(plan.in_column, np.zeros(k)) + k
    entries, seconds = plan.entries + k * n, plan.seconds + 3e-8 * matrix.nnz
    afford(seconds, plan.working_bytes + 32.0 * matrix.nnz, budget)
    stored_bytes = plan.working_bytes + 12.0 * entries
    upper, border = upper_rows(matrix, plan.order), border._replace(vectors=border.vectors[plan.order])
    diagonal = np.append(upper.diagonal(), border.signs)
    threads = 1 if max(front.seconds for front in plan.fronts) < SHARED_SECONDS / 10 else None

    def attempt(room: np.ndarray, keep: bool) -> _Elimination | None:
        elimination = _Elimination(n + k, int((border.signs < 0).sum()), keep)
        lowered = diagonal - margins * margin(np.abs(diagonal) + room, in_row, coupled)
        with blas_threads(threads):
            done = elimination.run(upper, lowered, border.vectors, plan)
        return elimination if done else None

    room, keep = np.zeros(n + k), keep and fits(stored_bytes)
    found = attempt(room, keep)
    if found is not None and found.growth.any():
        room, found = 4 * found.growth + np.abs(diagonal), None
        found, seconds = attempt(room, keep), 2 * seconds
    if found is None or not (found.growth <= room).all():
        return Factorisation(None, seconds, entries)
    panels = found.panels

    @cache
    def solver() -> Callable[[np.ndarray], np.ndarray]:
        again = attempt(room, True) if not keep and fits(stored_bytes) else None
        if not keep and again is None:
            raise TooCostly
        return lambda block: _solve(panels if again is None else again.panels, plan.order, k, block)

    return Factorisation(lambda block: solver()(block), seconds, entries)


class _Elimination:
    def __init__(self, order: int, negatives: int, keep: bool) -> None:
        self.negatives, self.keep = negatives, keep
        self.panels: list[_Panel] = []
        self.growth = np.zeros(order)
        """How much the squared length of each row of L exceeds the diagonal entry."""

    def run(
        self, upper: scipy.sparse.csr_array, diagonal: np.ndarray, vectors: np.ndarray, plan: Fronts
    ) -> bool:
        """Only the lower triangle of a front or an update has a meaning."""
        n, k = vectors.shape
        last, slot = np.arange(n, n + k), np.zeros(n + k, np.intp)
        owner = np.repeat(np.arange(n), np.diff(upper.indptr))
        home = np.repeat(np.arange(len(plan.fronts)), [stop - start for start, stop, _ in plan.fronts])
        updates: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        corner = np.diag(diagonal[n:])
        for number, (start, stop, below) in enumerate(plan.fronts):
            rows = np.concatenate([np.arange(start, stop), below, last])
            size, width, own = len(rows), stop - start, slice(upper.indptr[start], upper.indptr[stop])
            slot[rows] = np.arange(size)
            places = slot[upper.indices[own]]
            if (rows.take(places, mode="clip") != upper.indices[own]).any():
                raise ValueError("the matrix has an entry outside the pattern that was analysed")
            numbers = np.zeros(size * size)
            numbers[(owner[own] - start) * size + places] = upper.data[own]
            numbers[: width * (size + 1) : size + 1] = diagonal[start:stop]
            front = numbers.reshape(size, size).T
            front[size - k :, :width] = vectors[start:stop].T
            received = updates.pop(number, [])
            while received:
                sources, update = received.pop()
                _add(numbers, size, slot[sources], update)
            rest = self._eliminate(front, rows, width)
            if rest is None:
                return False
            if len(below):
                updates.setdefault(int(home[below[0]]), []).append((rows[width:], rest))
            else:
                corner += rest
        return self._eliminate(corner, last, k) is not None

    def _eliminate(self, front: np.ndarray, rows: np.ndarray, width: int) -> np.ndarray | None:
        """The Schur complement that the first `width` rows leave, or None at a pivot that is not allowed."""
        while width:
            taken, sign = width, 1.0
            triangle, failed = lapack.cholesky(front[:taken, :taken])
            while failed > 1 and self.negatives:
                taken = failed - 1
                triangle, failed = lapack.cholesky(front[:taken, :taken])
            if failed:
                if not (self.negatives and front[0, 0] < 0):
                    return None
                self.negatives -= 1
                taken, sign, triangle = 1, -1.0, np.sqrt(-front[:1, :1])
            if not np.isfinite(triangle.diagonal()).all():
                return None
            side, front = front[taken:, :taken], front[taken:, taken:]
            if len(side):
                side = lapack.divided(sign, side, triangle)
                front = lapack.updated(front, -sign, side)
            if sign < 0:
                self.growth[rows] += 2 * np.append(triangle, side) ** 2
            if self.keep:
                self.panels.append(_Panel(int(rows[0]), rows[taken:], triangle, side.copy("K"), sign))
            rows, width = rows[taken:], width - taken
        return front


def _add(numbers: np.ndarray, size: int, places: np.ndarray, update: np.ndarray) -> None:
    """Add an update to the rows and columns `places` of a front that is stored by columns."""
    for first in range(0, len(places), _STRIP):
        where = (places[first : first + _STRIP] * size)[:, None] + places[first:]
        np.add.at(numbers, where.ravel(), update[first:, first : first + _STRIP].T.ravel())


def _solve(panels: list[_Panel], order: np.ndarray, borders: int, block: np.ndarray) -> np.ndarray:
    n = len(order)
    work = np.zeros((n + borders, block.size // n))
    work[:n] = block.reshape(n, -1)[order]
    with blas_threads(1):
        for start, below, triangle, side, _ in panels:
            own = work[start : start + len(triangle)]
            own[:] = blas.dtrsm(1.0, triangle, own.T, side=1, lower=True, trans_a=1).T
            work[below] -= side @ own
        for start, below, triangle, side, sign in reversed(panels):
            own = work[start : start + len(triangle)]
            own[:] = blas.dtrsm(1.0, triangle, (sign * own - side.T @ work[below]).T, side=1, lower=True).T
    solution = np.empty((n, work.shape[1]))
    solution[order] = work[:n]
    return solution.reshape(block.shape)
