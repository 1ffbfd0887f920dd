"""The threaded back end: which kernel serves which product, and how threads share it."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from sbgpu.backends.clusters import RowClusters
from sbgpu.backends.plain import HostPattern, PlainBackend, UpperTriangle
from sbgpu.backends.protocol import Array, Clusters, Matrix, Pattern, Prox, Rows
from sbgpu.backends.structure import compress, density
from sbgpu.backends.threaded import blocks, kernels, tiles
from sbgpu.backends.threaded.simd import PANEL, REGISTER_BYTES
from sbgpu.problem.layout import Places

_GRAIN = 400_000
"""Numbers that a thread must stream to pay for waking it."""
_ALIGNED_SIZE = 20_000
"""Below this, finding an address takes longer than it saves."""
_DENSE = 0.6
_SAMPLED_DENSELY = 0.01
_TILE_WIDTH = 48
_TILE_DEGREE = 24
_TILE_FILL = 2.5
"""Tiles pay from this width and mean degree on, if they store at most this many numbers per nonzero."""


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A forked child has none of its parent's threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(workers, thread_name_prefix="sbgpu")


def _empty_like(block: np.ndarray) -> np.ndarray:
    """In C order, and with rows that start on cache lines if their length allows it."""
    if block.ndim == 1 or block.size < _ALIGNED_SIZE:
        return np.empty(block.shape, block.dtype)
    raw = np.empty(block.size + 16, block.dtype)
    skip = -raw.ctypes.data % 64 // block.itemsize
    return raw[skip : skip + block.size].reshape(block.shape)


class ThreadedBackend(PlainBackend):
    name = "cpu"

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def share(
        self, kernel: Callable[..., Any], items: int | np.ndarray, work: float, *arguments: Any
    ) -> list[Any]:
        """Run kernel(start, stop, ...) on consecutive ranges. `items` is a count, or CSR starts."""
        count = items if isinstance(items, int) else len(items) - 1
        parts = min(self.threads, int(work // _GRAIN))
        if parts < 2:
            return [kernel(0, count, *arguments)]
        if isinstance(items, int):
            cuts = [count * k // parts // 64 * 64 for k in range(1, parts)]
        else:
            cuts = np.searchsorted(items, items[-1] * np.arange(1, parts) // parts).tolist()
        pool = _pool(self.threads - 1, os.getpid())
        others = [
            pool.submit(kernel, a, b, *arguments) for a, b in zip(cuts, [*cuts[1:], count], strict=True)
        ]
        try:
            own = kernel(0, cuts[0], *arguments)
        except BaseException:
            wait(others)
            raise
        return [own, *(other.result() for other in others)]

    def pattern(self, places: Places) -> Pattern:
        return (FullPattern if density(places) > _DENSE and places.n > 1000 else CsrPattern)(self, places)

    def step(self, image: Array, prox: Prox) -> tuple[Array, Array]:
        y = np.empty(len(image))
        return y, reduce(
            add, self.share(kernels.step, len(y), 16 * len(y), image, tuple(prox.box), *prox[1:], y)
        )

    def lanczos_step(self, product: Array, basis: Array, tridiagonal: Array, step: int) -> None:
        kernels.lanczos_step(product, basis, tridiagonal, step)

    def retract(self, factor: Array, direction: Array, length: float, scale: tuple[Array, Array]) -> Array:
        factor, direction = np.ascontiguousarray(factor), np.ascontiguousarray(direction)
        out = _empty_like(factor)
        self.share(kernels.retract, len(out), 3 * out.size, factor, direction, float(length), scale, out)
        return out

    def tangent(
        self, factor: Array, product: Array, scale: tuple[Array, Array], out: Array, pull: Array | None = None
    ) -> Array:
        factor, product = np.ascontiguousarray(factor), np.ascontiguousarray(product)
        along, pulled = np.empty((2, len(factor))), pull is not None
        blocks = factor, product, np.ascontiguousarray(pull) if pulled else product
        self.share(kernels.tangent, len(out), 3 * out.size, *blocks, pulled, scale, out, along)
        return along

    def dots(self, history: Array, vector: Array) -> Array:
        return reduce(add, self.share(kernels.dots, history.shape[1], history.size, history, vector))

    def clusters(self, places: Places, chosen: np.ndarray, size: int, count: int | None = None) -> Clusters:
        return RowClusters(self, places, chosen, size, count, blockwise=PackedBlocks)

    def combine(self, history: Array, coefficients: np.ndarray, slot: int) -> None:
        used = coefficients.nonzero()[0]
        weights = coefficients[used].astype(history.dtype)
        self.share(kernels.combine, history.shape[1], history.size, history, used, weights, slot)

    def bilinear(self, matrices: Rows, chosen: slice, basis: Array, left: Array, right: Array) -> Array:
        starts = matrices.starts[chosen.start : chosen.stop + 1]
        out = np.zeros((len(starts) - 1, len(left)))
        work = 4 * len(left) * (starts[-1] - starts[0])
        self.share(kernels.bilinear, len(out), work, (starts, *matrices[1:]), basis, left, right, out)
        return out


class PackedBlocks:
    def __init__(self, backend: ThreadedBackend, members: np.ndarray, matrices: np.ndarray) -> None:
        self.backend, self.members = backend, members
        count, width, _ = matrices.shape
        span, stored = PANEL * REGISTER_BYTES // matrices.itemsize, matrices.dtype
        self.packed = np.empty(
            (count, -(-width // span), width, span), np.uint16 if stored == np.float32 else stored
        )
        backend.share(blocks.pack, count, matrices.size, matrices, self.packed)

    def __matmul__(self, block: Array) -> Array:
        out, work = _empty_like(block), block.size * block.shape[1] / 8
        starts = np.arange(len(self.members) + 1)
        self.backend.share(
            blocks.multiply, starts, work, self.members, self.packed, np.ascontiguousarray(block), out
        )
        return out


class ThreadedPattern(HostPattern):
    backend: ThreadedBackend

    def entries(self, coefficients: Array, dtype: type, y: Array | None) -> Array:
        places, count = self.places, len(self.places.rows)
        values: np.ndarray = np.empty(count + 1, dtype)
        inputs = places.n, places.first, np.ascontiguousarray(coefficients), np.empty(0) if y is None else y
        self.backend.share(kernels.entries, count, 5 * count, *inputs, values)
        values[-1] = 0
        return values

    def gathered(self, source: np.ndarray, place: np.ndarray, dtype: Any) -> np.ndarray:
        values = np.empty(len(place), dtype)
        self.backend.share(kernels.gather, len(place), 4 * len(place), source, place, values)
        return values


class FullPattern(ThreadedPattern):
    """Most entries are there, so BLAS multiplies, and the kernels only move numbers."""

    def __init__(self, backend: ThreadedBackend, places: Places) -> None:
        super().__init__(backend, places)
        self.above = (places.rows.astype(np.int64) * places.n + places.cols).astype(np.uint32)
        self.place = np.full(places.n**2, len(places.rows), np.int32)
        self.place[self.above] = np.arange(len(places.rows))

    def matrix(self, coefficients: Array, dtype: type, y: Array | None = None) -> Matrix:
        upper = self.gathered(self.entries(coefficients, dtype, y), self.place, dtype)
        return UpperTriangle(upper.reshape(self.places.n, -1))

    def sample(self, factor: Array) -> Array:
        if self.places.sampled < _SAMPLED_DENSELY * self.places.n**2:
            return super().sample(factor)
        products = get_blas_funcs("syrk", (factor,))(1.0, factor.T, trans=1, lower=True).T
        return self.gathered(products.ravel(), self.above[: self.places.sampled], np.float64)


class CsrPattern(ThreadedPattern):
    def __init__(self, backend: ThreadedBackend, places: Places) -> None:
        super().__init__(backend, places)
        self.structure = compress(places)
        self.tiles_in_use = False
        """Once a wide block has paid for building them, tiles serve every product."""
        self._panel_starts: dict[int, np.ndarray] = {}

    def matrix(self, coefficients: Array, dtype: type, y: Array | None = None) -> Matrix:
        return CsrMatrix(self, self.entries(coefficients, dtype, y))

    def sample(self, factor: Array) -> Array:
        places, share = self.places, self.backend.share
        factor, work = np.ascontiguousarray(factor), places.sampled * (8 + factor.shape[1] / 2)
        if 2 * places.sampled > len(places.rows) and self.tiled(factor):
            half = self.sample_tiles
            products = np.empty(len(half.place), factor.dtype)
            share(tiles.sample, half.starts, work / 4, tuple(half), factor, products)
            return self.gathered(products, self.sample_positions, np.float64)
        out = np.empty(places.sampled)
        share(kernels.sample, places.sampled, work, places.rows, places.cols, factor, out)
        return out

    def tiled(self, block: Array) -> bool:
        nonzeros = len(self.structure.cols)
        if block.shape[1] < _TILE_WIDTH or nonzeros < _TILE_DEGREE * self.places.n:
            return False
        self.tiles_in_use = len(self.product_tiles.place) <= _TILE_FILL * nonzeros
        return self.tiles_in_use

    def panel_starts(self, row_bytes: int) -> np.ndarray:
        if row_bytes not in self._panel_starts:
            self._panel_starts[row_bytes] = tiles.panel_starts(self.product_tiles, row_bytes)
        return self._panel_starts[row_bytes]

    @cached_property
    def product_tiles(self) -> tiles.Tiles:
        members, count = tiles.group_rows(*self.structure[:2]), len(self.places.rows)
        return tiles.Tiles(members, *tiles.build(members, *self.structure, count, count, False))

    @cached_property
    def sample_tiles(self) -> tiles.Tiles:
        members, count = self.product_tiles.members, self.places.sampled
        return tiles.Tiles(members, *tiles.build(members, *self.structure, count, count, True))

    @cached_property
    def sample_positions(self) -> np.ndarray:
        """Where each sampled place stands in `sample_tiles`."""
        place = self.sample_tiles.place
        positions = np.empty(self.places.sampled + 1, np.int32)
        positions[place] = np.arange(len(place), dtype=np.int32)
        return positions[:-1]


class CsrMatrix:
    def __init__(self, pattern: CsrPattern, entries: np.ndarray) -> None:
        self.pattern, self.entries = pattern, entries

    def __matmul__(self, block: Array) -> Array:
        starts, cols, _ = self.pattern.structure
        share, out = self.pattern.backend.share, _empty_like(block)
        block = np.ascontiguousarray(block)
        if block.ndim == 1 and self.pattern.tiles_in_use:
            whole = self.pattern.product_tiles
            share(tiles.multiply_vector, whole.starts, len(cols), tuple(whole), self.tile_values, block, out)
        elif block.ndim == 1:
            share(kernels.multiply_vector, starts, 3 * len(cols), starts, cols, self.values, block, out)
        elif self.pattern.tiles_in_use or self.pattern.tiled(block):
            whole = self.pattern.product_tiles
            share(
                tiles.multiply,
                self.pattern.panel_starts(block.shape[1] * block.itemsize),
                len(cols) * block.shape[1] / 8,
                tuple(whole),
                self.tile_values,
                block,
                out,
            )
        else:
            work = len(cols) * (4 + block.shape[1] / 4)
            share(kernels.multiply_block, starts, work, starts, cols, self.values, block, out)
        return out

    @cached_property
    def values(self) -> np.ndarray:
        return self.pattern.gathered(self.entries, self.pattern.structure.place, self.entries.dtype)

    @cached_property
    def tile_values(self) -> np.ndarray:
        return self.pattern.gathered(self.entries, self.pattern.product_tiles.place, self.entries.dtype)
