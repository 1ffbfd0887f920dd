"""The clusters' matrices on the device, formed, inverted and applied without a wait."""

from functools import cached_property
from typing import Any

import numpy as np

from sbgpu.backends.clusters import RowClusters
from sbgpu.backends.cuda.launch import bits_of_team, covering
from sbgpu.backends.protocol import Array, Matrix

_TILE = 4
"""As in clusters.cu."""
_CHUNK = 2**22
"""Numbers in each of three temporaries, which also stay smaller than the matrices themselves."""


class CudaClusters(RowClusters):
    backend: Any

    @cached_property
    def _indices(self) -> tuple[Array, Array]:
        return self.backend.upload(self._starts.astype(np.int64)), self.backend.upload(self.members)

    def inverse(self, factor: Array, weights: Array, floor: float) -> Matrix:
        backend, (starts, members) = self.backend, self._indices
        count, width, dtype = len(members), factor.shape[1], factor.dtype
        matrices, trace = backend.xp.empty((count, width, width), dtype), width / floor
        blocks, bits = _tiles(count, width, width)
        arrays = starts, self._neighbours, self._spread @ weights, *backend.packed(dtype, factor), matrices
        backend.launch("cluster_curvature", dtype, blocks, count, width, bits, float(trace), *arrays)
        chunk = max(1, min(_CHUNK // width**2, count // 4))
        for first in range(0, count, chunk):
            invert(backend.xp, matrices[first : first + chunk], 1 + trace)
        return _Blockwise(backend, members, matrices, int(self.members.max()) + 1)


def invert(xp: Any, matrices: Array, largest: float) -> None:
    """In place, for a stack of symmetric matrices with eigenvalues between 1 and `largest`.

    Newton's iteration X <- X (2 I - A X) takes only products, whereas the libraries' factorisations wait for
    the device, and are slow for many matrices of this size. The eigenvalues of A X lie within `error` of 1.
    A step leaves them all below 1, and scaling them back about 1 saves half of the steps.
    """
    shape, largest = matrices.shape, 1.05 * largest
    flat, identity = (len(matrices), -1), xp.eye(shape[1], dtype=matrices.dtype).reshape(-1)
    inverse, error = xp.empty(shape, matrices.dtype), (largest - 1) / (largest + 1)
    inverse.reshape(flat)[...] = identity * (2 / (largest + 1))
    twice = 2 * identity
    while error > np.finfo(matrices.dtype).eps:
        rest = (matrices @ inverse).reshape(flat)
        xp.subtract(twice, rest, out=rest)
        rest *= 2 / (2 - error**2)
        inverse, error = inverse @ rest.reshape(shape), error**2 / (2 - error**2)
    matrices.reshape(flat)[...] = inverse.reshape(flat)


class _Blockwise:
    def __init__(self, backend: Any, members: Array, matrices: Array, rows: int) -> None:
        self._backend, self._arrays, self._dtype = backend, (members, matrices), matrices.dtype
        (count, size), width = members.shape, matrices.shape[1]
        self._blocks, bits = _tiles(count, size, width)
        self._integers, self._shape = (count, size, width, bits), (rows, width)

    def __matmul__(self, block: Array) -> Array:
        backend, dtype = self._backend, self._dtype
        out = backend.xp.empty(self._shape, dtype)
        arrays = *self._arrays, *backend.packed(dtype, block), out
        backend.launch("cluster_multiply", dtype, self._blocks, *self._integers, *arrays)
        return out


def _tiles(count: int, rows: int, width: int) -> tuple[int, int]:
    """The blocks and the team's bits for `count` results of that shape."""
    bits = bits_of_team(-(-width // _TILE))
    teams = count * -(-rows // _TILE) * -(-width // (_TILE << bits))
    return covering(teams << bits), bits
