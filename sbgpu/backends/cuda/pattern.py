"""C - A^T y and the entries of R R^T on the device, and which route serves which product."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sbgpu.backends.cuda.gradient import LARGEST_ORDER, CudaGradient
from sbgpu.backends.cuda.launch import Launch, bits_of_team, covering, striding
from sbgpu.backends.protocol import Array, Ascent, FusedGradient, Matrix, Prox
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
        matrix, y = self.blank(dtype), self._no_prox.centre if y is None else y
        self.fill(matrix, *self.backend.packed(np.float64, coefficients, y))
        return matrix

    def blank(self, dtype: Any) -> "CudaMatrix":
        return CudaMatrix(self, self.backend.xp.empty(len(self.place), dtype))

    def fill(self, matrix: "CudaMatrix", coefficients: Array, y: Array) -> None:
        values, square = matrix.values, self._square
        count, dtype, rest = len(values), values.dtype, (0, self.cols, self.cols, values)
        if square is not None and square.dense.dtype == dtype:
            # After one dense product the next is likely to be dense too, and this saves it a launch.
            square.owner, rest = weakref.ref(matrix), (1, square.rows, self.cols, square.dense)
        inputs = self.n, self._first, len(y), self.place, coefficients, y
        self.backend.launch("refresh", dtype, covering(count), count, *inputs, values, *rest)

    def sample(self, factor: Array) -> Array:
        return self.sampler(factor, self._no_prox)[0](*self.backend.packed(factor.dtype, factor))[0]

    def sample_and_step(self, factor: Array, prox: Prox) -> tuple[Array, Array, Array]:
        sample, partials = self.sampler(factor, prox)
        entries, y = sample(*self.backend.packed(factor.dtype, factor))
        return entries, y, partials.sum(axis=1) if len(y) else self.backend.xp.zeros(3)

    def fused_gradient(self, ascent: Ascent) -> FusedGradient | None:
        return CudaGradient(self, ascent) if self.n <= LARGEST_ORDER else None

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

    def sampler(self, like: Array, prox: Prox) -> tuple[Callable[[Array], tuple[Array, Array]], Array]:
        """A function from a packed factor `like` this to the entries and y, and where it puts its sums."""
        backend, (n, width), dtype = self.backend, like.shape, like.dtype
        count, direct, empty = int(self.places.sampled), len(prox.centre), backend.xp.empty
        blocks, dense = striding(count), self.prefers_dense((2 * count - n) / n**2, like)
        # Small teams need fewer shuffles, and eight threads still read a whole 32-byte sector.
        team_bits = max(bits_of_team(width // 4), min(bits_of_team(width), 3))
        name, sizes = ("sample_dense", (n,)) if dense else ("sample_rows", (width, team_bits))
        before, partials = (count, *sizes, *self._sampled), empty((3, blocks))
        after = self._first, direct, *backend.packed(np.float64, *prox.box, prox.centre, prox.steps)

        def sample(factor: Array) -> tuple[Array, Array]:
            # No place is below the diagonal, so half of the product is enough.
            source = backend.syrk("N", factor, out=empty((n, n), dtype), lower=False) if dense else factor
            entries, y = empty(count), empty(direct)
            backend.launch(name, dtype, blocks, *before, source, entries, *after, y, partials)
            return entries, y

        return sample, partials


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
            return pattern.backend.xp.product(pattern.dense(self), block)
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
