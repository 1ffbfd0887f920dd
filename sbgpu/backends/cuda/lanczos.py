"""Batches of Lanczos steps, replayed from a CUDA graph so that the host does not launch each kernel."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from sbgpu.backends.cuda.launch import Launch, bits_of_team, covering, striding
from sbgpu.backends.cuda.pattern import CudaMatrix
from sbgpu.backends.maps import Sum
from sbgpu.backends.protocol import Array, Matrix

if TYPE_CHECKING:
    from sbgpu.backends.cuda.backend import CudaBackend

_ONE_BLOCK = 8192
"""Up to this order, one launch of one block makes a Lanczos step sooner than three launches of many."""
_STEPS_IN_GRAPH = 8
"""Each matrix needs a new graph, which costs more than launching its steps once."""
_MOST_TERMS = 32
"""A matrix with more low-rank terms is left to cuBLAS."""


def can_record(backend: "CudaBackend", matrix: Matrix, dtype: np.dtype) -> bool:
    """Only our own kernels can be in a graph, because CuPy refuses to record its libraries' calls."""
    if isinstance(matrix, Sum):
        few = matrix.operator is None and 0 < len(matrix.weights) <= _MOST_TERMS
        return few and can_record(backend, matrix.sparse, dtype)
    if isinstance(matrix, CudaMatrix):
        return bool(matrix.values.dtype == dtype)
    return isinstance(matrix, backend.xp.ndarray)


def _product_launches(backend: "CudaBackend", matrix: Any, vector: Array, out: Array) -> list[Launch]:
    def dense(rows: Array, given: Array, *, add: bool) -> Launch:
        n, bits = len(out), bits_of_team(len(given))
        arguments = n, len(given), bits, int(add), *backend.packed(out.dtype, rows), given, out
        return backend.launch.prepared("dense_times_vector", out.dtype, covering(n << bits), *arguments)

    if isinstance(matrix, CudaMatrix):
        return [matrix.multiplier(vector, out)]
    if not isinstance(matrix, Sum):
        return [dense(matrix, vector, add=False)]
    along, launches = backend.xp.arithmetic.prepared_product((matrix.vectors * matrix.weights).T, vector)
    sparse = _product_launches(backend, matrix.sparse, vector, out)
    return [*sparse, *launches, dense(matrix.vectors, along, add=True)]


def step_launches(
    backend: "CudaBackend", product: Array, basis: Array, tridiagonal: Array, *batch: Array
) -> Callable[[int], list[Launch]]:
    """For a step's number, what follows its product. `batch` is the kernel's last three arguments."""
    n, dtype = basis.shape[1], basis.dtype
    blocks = 1 if n <= _ONE_BLOCK else striding(n)
    phases = [(0, 2)] if blocks == 1 else [(0, 0), (1, 1), (2, 2)]
    rest = (1, *batch) if batch else (0, backend.no_integers, basis, basis)
    arrays = product, basis, tridiagonal, backend.xp.empty((2, blocks)), *rest
    prepared = backend.launch.prepared
    return lambda step: [prepared("lanczos_step", dtype, blocks, n, step, *pair, *arrays) for pair in phases]


class Recurrence:
    """What `Backend.batched_lanczos` returns.

    A graph holds bare pointers, so the launches that it was recorded from stay here with their arrays. It
    runs in the current stream, so the pool cannot hand their memory to anything that runs before its end.
    """

    def __init__(
        self, backend: "CudaBackend", matrix: Matrix, scale: Array | None, basis: Array, tridiagonal: Array
    ) -> None:
        xp, n, dtype = backend.xp, basis.shape[1], basis.dtype
        self._backend, self._first = backend, basis[0]
        self._scale = xp.ones(n, dtype) if scale is None else xp.ascontiguousarray(scale, dtype)
        self._following, product = xp.empty(n, dtype), xp.empty(n, dtype)
        self._position = xp.empty(1, np.int64)
        batch = self._position, self._scale, self._following
        multiply = _product_launches(backend, matrix, self._following, product)
        finish = step_launches(backend, product, basis, tridiagonal, *batch)
        self._steps = [[*multiply, *finish(step)] for step in range(_STEPS_IN_GRAPH)]
        move_on = backend.launch.prepared("lanczos_seek", None, 1, _STEPS_IN_GRAPH, 1, self._position)
        self._graph = _recorded(backend.recording_stream, [*self._steps, [move_on]])

    def __call__(self, start: int, stop: int) -> None:
        if start == 0:
            self._backend.xp.multiply(self._first, self._scale, out=self._following)
        self._backend.launch("lanczos_seek", None, 1, int(start), 0, self._position)
        replays, rest = divmod(stop - start, _STEPS_IN_GRAPH)
        for _ in range(replays):
            self._graph.launch()
        _run(self._steps[:rest])


def _run(steps: list[list[Launch]]) -> None:
    for step in steps:
        for launch in step:
            launch()


def _recorded(stream: Any, steps: list[list[Launch]]) -> Any:
    """Nothing runs while it is recorded, so the stream need not be in order with any other."""
    with stream:
        try:
            stream.begin_capture()
            _run(steps)
        except BaseException:
            # After Ctrl-C, say. The stream must be usable again.
            with suppress(RuntimeError):
                stream.end_capture()
            raise
        return stream.end_capture()
