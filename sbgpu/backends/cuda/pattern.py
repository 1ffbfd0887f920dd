"""C - A^T y and the entries of R R^T on the device, and which route serves which product."""

import weakref
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sbgpu.backends.cuda.launch import Launch, bits_of_team, covering, striding
from sbgpu.backends.protocol import Array, Matrix, Prox
from sbgpu.backends.structure import compress, density
from sbgpu.problem.layout import Box, Places

if TYPE_CHECKING:
    from sbgpu.backends.cuda.backend import CudaBackend

_DENSE = 0.06
_DENSE_IN_SLOW_DOUBLE = 0.6
_DENSE_WIDTH = 32
"""cuBLAS takes over from these densities and this width. A sparse kernel reads a number from the cache for
each multiplication, which by the cards' data sheets holds it to 4% to 10% of the dense float32 rate."""
_LONG_ROW = 128
"""A row with more nonzeros gets whole blocks, so that a hub does not hold up the product."""
_MOST_PER_THREAD = 64
"""The same for a product with one vector: the nonzeros that a thread of a row's team may get."""


@dataclass(eq=False)
class _Square:
    dense: Array
    rows: Array
    """Of each nonzero."""
    owner: "weakref.ref[CudaMatrix]"
    """The matrix whose values are in it."""


class CudaPattern:
    def __init__(self, backend: "CudaBackend", places: Places) -> None:
        self.backend, self.places, upload = backend, places, backend.upload
        starts, cols, place = compress(places)
        lengths = np.diff(starts)
        self.n, self._first, self.density = int(places.n), int(places.first), density(places)
        self.starts = upload(starts)
        self.cols, self.place = upload(cols), upload(place.astype(np.int32, copy=False))
        self.long_rows = upload(np.flatnonzero(lengths > _LONG_ROW).astype(np.int32))
        self.vector_team_bits = bits_of_team(len(cols) // (2 * self.n))
        self.longest_for_team = _MOST_PER_THREAD << self.vector_team_bits
        self.hubs = upload(np.flatnonzero(lengths > self.longest_for_team).astype(np.int32))
        self._square: _Square | None = None
        self._sampled = [
            upload(side[: places.sampled].astype(np.int32)) for side in (places.rows, places.cols)
        ]
        none = backend.xp.empty(0)
        self._no_prox = Prox(Box(none, none, none, none), none, none)

    def matrix(self, coefficients: Array, dtype: type, y: Array | None = None) -> Matrix:
        backend, count = self.backend, len(self.place)
        values = backend.xp.empty(count, dtype)
        y = self._no_prox.centre if y is None else y
        inputs = self._first, len(y), self.place, *backend.packed(np.float64, coefficients, y)
        matrix, square = CudaMatrix(self, values), self._square
        rest = 0, self.cols, self.cols, values
        if square is not None and square.dense.dtype == dtype:
            # After one dense product the next is likely to be dense too, and this saves it a launch.
            square.owner, rest = weakref.ref(matrix), (1, square.rows, self.cols, square.dense)
        backend.launch("refresh", dtype, covering(count), count, self.n, *inputs, values, *rest)
        return matrix

    def sample(self, factor: Array) -> Array:
        return self._sample(factor, self._no_prox)[0]

    def sample_and_step(self, factor: Array, prox: Prox) -> tuple[Array, Array, Array]:
        entries, y, partials = self._sample(factor, prox)
        return entries, y, partials.sum(axis=1) if len(y) else self.backend.xp.zeros(3)

    def prefers_dense(self, share: float, block: Array) -> bool:
        """Whether cuBLAS on all n x n entries beats a sparse kernel on this share of them."""
        slow = block.dtype == np.float64 and not self.backend.fast_double
        return block.shape[1] >= _DENSE_WIDTH and share >= (_DENSE_IN_SLOW_DOUBLE if slow else _DENSE)

    def dense(self, matrix: "CudaMatrix") -> Array:
        """Valid until the next call here or to `matrix`. They share one array, and so its zeros."""
        xp, n, dtype = self.backend.xp, self.n, matrix.values.dtype
        if self._square is not None and self._square.owner() is matrix:
            return self._square.dense
        square, self._square = self._square, None
        if square is not None and square.dense.dtype == dtype:
            dense, rows = square.dense, square.rows
        else:
            del square
            dense, rows = xp.zeros((n, n), dtype), xp.empty(len(self.cols), np.int32)
        self.backend.launch(
            "expand", dtype, covering(32 * n), n, self.starts, self.cols, matrix.values, rows, dense
        )
        self._square = _Square(dense, rows, weakref.ref(matrix))
        return dense

    def _sample(self, factor: Array, prox: Prox) -> tuple[Array, Array, Array]:
        backend, places, dtype = self.backend, self.places, factor.dtype
        (factor,), (n, width), count = backend.packed(dtype, factor), factor.shape, int(places.sampled)
        blocks, entries = striding(count), backend.xp.empty(count)
        rest = entries, self._first, len(prox.centre), *backend.prox_arguments(prox, blocks)
        if self.prefers_dense((2 * count - n) / n**2, factor):
            # No place is below the diagonal, so half of the product is enough.
            whole = backend.syrk("N", factor, out=backend.xp.empty((n, n), dtype), lower=False)
            backend.launch("sample_dense", dtype, blocks, count, n, *self._sampled, whole, *rest)
        else:
            # Small teams need fewer shuffles, and eight threads still read a whole 32-byte sector.
            team_bits = max(bits_of_team(width // 4), min(bits_of_team(width), 3))
            backend.launch(
                "sample_rows", dtype, blocks, count, width, team_bits, *self._sampled, factor, *rest
            )
        return entries, rest[-2], rest[-1]


class CudaMatrix:
    def __init__(self, pattern: CudaPattern, values: Array) -> None:
        self.pattern, self.values = pattern, values

    def __matmul__(self, block: Array) -> Array:
        pattern, dtype = self.pattern, self.values.dtype
        (block,), launch = pattern.backend.packed(dtype, block), pattern.backend.launch
        if block.ndim == 1:
            out = pattern.backend.xp.empty(block.shape, dtype)
            self.multiplier(block, out)()
            return out
        if pattern.prefers_dense(pattern.density, block):
            return pattern.dense(self) @ block
        # cuSPARSE, as CuPy calls it, would copy the block to Fortran order and answer in that order.
        (n, width), long = block.shape, len(pattern.long_rows)
        team_bits, out = bits_of_team(width), pattern.backend.xp.empty(block.shape, dtype)
        arrays = pattern.starts, pattern.cols, self.values, block, out
        if long < n:
            launch("multiply_short", dtype, covering(n << team_bits), n, width, team_bits, _LONG_ROW, *arrays)
        strips = -(-width // (1 << team_bits))
        launch("multiply_long", dtype, long * strips, long, width, team_bits, pattern.long_rows, *arrays)
        return out

    def multiplier(self, vector: Array, out: Array) -> Launch:
        """The launch that writes the product with `vector` to `out`."""
        pattern, bits = self.pattern, self.pattern.vector_team_bits
        n, hubs = pattern.n, len(pattern.hubs)
        integers = n, bits, pattern.longest_for_team, hubs
        arrays = pattern.hubs, pattern.starts, pattern.cols, self.values, vector, out
        blocks = hubs + covering(n << bits)
        return pattern.backend.launch.prepared("sparse_times_vector", out.dtype, blocks, *integers, *arrays)
