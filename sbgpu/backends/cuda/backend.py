"""The operations of the protocol on a CUDA device. Only `download`, cuSOLVER and the set-up wait for it."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.backends.costs import CostModel, GpuCostModel
from sbgpu.backends.cuda.arrays import Namespace
from sbgpu.backends.cuda.clusters import CudaClusters
from sbgpu.backends.cuda.lanczos import Recurrence, can_record, step_launches
from sbgpu.backends.cuda.launch import Launcher, bits_of_team, covering, striding
from sbgpu.backends.cuda.linalg import factorise
from sbgpu.backends.cuda.pattern import CudaPattern
from sbgpu.backends.protocol import Array, Clusters, Matrix, Pattern, Prox, Rows
from sbgpu.errors import DeviceError
from sbgpu.problem.layout import Places

_SMALL_UPLOAD = 2**16
"""Bytes. Up to here a copy from ordinary memory does not wait, and needs no pinned buffer and no event."""


class CudaBackend:
    name = "gpu"
    costs: CostModel = GpuCostModel()
    errors: tuple[type[BaseException], ...] = (MemoryError,)

    def __init__(self, cupy: Any) -> None:
        self.launch, self._sparse = Launcher(cupy), import_module("cupyx.scipy.sparse")
        self.xp: Any = Namespace(cupy, self.launch)
        self.syrk = import_module("cupy.cublas").syrk
        self.recording_stream = cupy.cuda.Stream(non_blocking=True)
        self.no_integers = self.xp.empty(0, np.int64)
        runtime = cupy.cuda.runtime
        properties = runtime.getDeviceProperties(runtime.getDevice())
        self.card = properties["name"].decode(errors="replace")
        self.capability = properties["major"], properties["minor"]
        self.fast_double = self.capability in ((6, 0), (7, 0), (8, 0), (9, 0), (10, 0))
        """Whether float64 runs at half the rate of float32, and not at a 32nd or less."""

    def free_memory(self) -> int:
        """After `release` the pool keeps only the gaps between live arrays, which large ones cannot use."""
        self.release()
        pool, free = self.xp.get_default_memory_pool(), self.xp.cuda.runtime.memGetInfo()[0]
        # CUPY_GPU_MEMORY_LIMIT sets this, and zero means that there is none.
        limit = pool.get_limit()
        return int(min(free, max(limit - pool.total_bytes(), 0)) if limit else free)

    def release(self) -> None:
        """The pool cuts new arrays out of the blocks that it holds, and cannot give back a block in use."""
        self.xp.get_default_memory_pool().free_all_blocks()

    def upload(self, array: np.ndarray) -> Array:
        if array.nbytes > _SMALL_UPLOAD:
            return self.xp.asarray(np.ascontiguousarray(array))
        # A fresh copy is never pinned, so the driver has read it by the time that `set` returns.
        host = np.array(array, order="C", ndmin=1)
        out = self.xp.empty(host.shape, host.dtype)
        out.set(host)
        return out

    def download(self, array: Array) -> np.ndarray:
        return self.xp.ascontiguousarray(array).get()

    def random(self, shape: tuple[int, ...], dtype: type, seed: int) -> Array:
        out = self.xp.empty(shape, np.float32)
        self.launch("normal", None, striding(out.size), out.size, int(seed), out)
        return out.astype(dtype, copy=False)

    def csr(self, matrix: scipy.sparse.csr_array) -> Any:
        if max(matrix.nnz, *matrix.shape) >= 2**31:
            raise DeviceError(f"a sparse matrix with {matrix.nnz:,} nonzeros is too large for the GPU")
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        result = self._sparse.csr_matrix(tuple(map(self.upload, parts)), shape=matrix.shape)
        # Otherwise the first product would wait for the device to find this out.
        result.has_canonical_format = True
        return result

    def pattern(self, places: Places) -> Pattern:
        return CudaPattern(self, places)

    def step(self, image: Array, prox: Prox) -> tuple[Array, Array]:
        blocks = striding(len(image))
        inputs = self.packed(np.float64, image, *prox.box, prox.centre, prox.steps)
        y, partials = self.xp.empty(len(prox.centre)), self.xp.empty((3, blocks))
        self.launch("step", None, blocks, len(image), *inputs, y, partials)
        return y, partials.sum(axis=1)

    def lanczos_step(self, product: Array, basis: Array, tridiagonal: Array, step: int) -> None:
        for launch in step_launches(self, *self.packed(basis.dtype, product), basis, tridiagonal)(int(step)):
            launch()

    def batched_lanczos(
        self, matrix: Matrix, scale: Array | None, basis: Array, tridiagonal: Array
    ) -> Callable[[int, int], None] | None:
        if not can_record(self, matrix, basis.dtype):
            return None
        return Recurrence(self, matrix, scale, basis, tridiagonal)

    def factorise(self, matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        return factorise(self.xp, matrix)

    def retract(self, factor: Array, direction: Array, length: float, scale: tuple[Array, Array]) -> Array:
        (n, width), dtype = factor.shape, factor.dtype
        team_bits, out = bits_of_team(width), self.xp.empty((n, width), dtype)
        inputs = self.packed(dtype, factor, direction, *scale)
        self.launch(
            "retract", dtype, covering(n << team_bits), n, width, team_bits, float(length), *inputs, out
        )
        return out

    def tangent(
        self, factor: Array, product: Array, scale: tuple[Array, Array], out: Array, pull: Array | None = None
    ) -> Array:
        (n, width), dtype = factor.shape, factor.dtype
        bits, along, pulled = bits_of_team(width), self.xp.empty((2, n)), pull is not None
        inputs = self.packed(dtype, factor, product, pull if pulled else product, *scale)
        self.launch("tangent", dtype, covering(n << bits), n, width, bits, int(pulled), *inputs, out, along)
        return along

    def clusters(self, places: Places, chosen: np.ndarray, size: int, count: int | None = None) -> Clusters:
        return CudaClusters(self, places, chosen, size, count)

    def dots(self, history: Array, vector: Array) -> Array:
        rows, length = history.shape
        blocks = striding(length // 8)
        partials = self.xp.empty((rows, blocks))
        self.launch("dots", history.dtype, blocks, rows, length, vector, history, partials)
        return partials.sum(axis=1)

    def combine(self, history: Array, coefficients: np.ndarray, slot: int) -> None:
        (rows, length), dtype = history.shape, history.dtype
        if rows == 3:
            weights = *map(float, coefficients.tolist()), history
        else:
            weights = 0.0, 0.0, 0.0, self.upload(coefficients.astype(dtype))
        self.launch("combine", dtype, covering(length), rows, length, slot, *weights, history)

    def bilinear(self, matrices: Rows, chosen: slice, basis: Array, left: Array, right: Array) -> Array:
        starts = matrices.starts[chosen.start : chosen.stop + 1]
        out = self.xp.empty((len(starts) - 1, len(left)))
        team_bits = 5 if len(matrices.values) >= 32 * (len(matrices.starts) - 1) else 0
        sizes = *out.shape, basis.shape[1], team_bits
        inputs = starts, *matrices[1:], *self.packed(np.float64, basis), left, right
        self.launch("bilinear", None, covering(out.size << team_bits), *sizes, *inputs, out)
        return out

    def packed(self, dtype: Any, *arrays: Array) -> list[Array]:
        """As a kernel must have them. An array that is so already is not copied."""
        pack = self.xp.ascontiguousarray
        return [x if x.dtype == dtype and x.flags.c_contiguous else pack(x, dtype) for x in arrays]
