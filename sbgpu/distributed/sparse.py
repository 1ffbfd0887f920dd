"""Constraints on several entries. Each rank takes whole constraints, and fetches what they read."""

from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.backends.protocol import Array, Rows
from sbgpu.distributed.array import Shared
from sbgpu.distributed.halo import Border, Halo
from sbgpu.distributed.space import Space
from sbgpu.distributed.split import Split
from sbgpu.distributed.team import Each, Held, Private, Rank


def _by_rows(space: Space, array: Array) -> Shared:
    return (
        array
        if isinstance(array, Shared) and not array.axis
        else space.split(array, 0, space.first(len(array)))
    )


class SplitCsr:
    """It is sent out at its first product, which shows how the vector is split."""

    def __init__(self, space: Space, matrix: scipy.sparse.csr_array, rows: Split) -> None:
        self.space, self.rows = space, rows
        self._matrix: Any = matrix
        self._sent: tuple[Split, Held, Held] | None = None

    def __matmul__(self, vector: Array) -> Array:
        if self._sent is None:
            vector = _by_rows(self.space, vector)
            self._sent, self._matrix = self._send(vector.split), None
        columns, border, matrix = self._sent
        held = self.space.team.hold(_multiply, matrix, border, self.space.split(vector, 0, columns).held)
        return Shared(self.space, held, 0, self.rows)

    def _send(self, columns: Split) -> tuple[Split, Held, Held]:
        parts = [self._matrix[own] for own in self.rows.indices()]
        halo = Halo(columns, (part.indices for part in parts))

        def local(number: int) -> scipy.sparse.csr_array:
            part, width = parts[number], len(halo.ghosts[number]) + columns.counts[number]
            arrays = part.data, halo.renumbered(number, part.indices), part.indptr
            return scipy.sparse.csr_array(arrays, (part.shape[0], width))

        return columns, halo.distribute(self.space.team), self.space.team.hold(_csr, Private(local))


class SplitRows:
    """The matrices of `Backend.bilinear`."""

    def __init__(self, space: Space, matrices: Rows, split: Split, basis: Array) -> None:
        self.space, self.source, self.split = space, matrices, split
        self._basis = _by_rows(space, basis).split
        starts, rows, cols, values = map(space.download, matrices)
        lengths = np.diff(starts)
        terms = Split.of(np.repeat(split.owners, lengths), split.ranks).indices()
        halo, indices = Halo(self._basis, (np.append(rows[own], cols[own]) for own in terms)), split.indices()

        def local(number: int) -> Rows:
            own = terms[number]
            left, right = halo.renumbered(number, np.stack([rows[own], cols[own]]))
            return Rows(np.append(0, np.cumsum(lengths[indices[number]])), left, right, values[own])

        self._border, self._matrices = halo.distribute(space.team), space.team.hold(_rows, Private(local))

    def bilinear(self, chosen: slice, basis: Array, left: Array, right: Array) -> Array:
        space, (split, ranges) = self.space, self.split.part(chosen.start, chosen.stop)
        inputs = (
            Each(ranges),
            space.split(basis, 0, self._basis).held,
            space.common(left),
            space.common(right),
        )
        return Shared(space, space.team.hold(_bilinear, self._matrices, self._border, *inputs), 0, split)


def _csr(rank: Rank, matrix: scipy.sparse.csr_array) -> tuple[Any, int]:
    return rank.backend.csr(matrix) if matrix.nnz else None, matrix.shape[0]


def _multiply(rank: Rank, matrix: tuple[Any, int], border: Border, vector: Array) -> Array:
    (own, rows), extended = matrix, border.extended(vector)
    return rank.backend.xp.zeros(rows) if own is None else own @ extended


def _rows(rank: Rank, matrices: Rows) -> Rows:
    return Rows(*map(rank.backend.upload, matrices))


def _bilinear(
    rank: Rank, matrices: Rows, border: Border, chosen: slice, basis: Array, *pairs: Array
) -> Array:
    basis = border.extended(basis)
    if chosen.start == chosen.stop:
        return rank.backend.xp.zeros((0, len(pairs[0])))
    return rank.backend.bilinear(matrices, chosen, basis, *pairs)
