"""Elementwise operations, sums and joins through arithmetic.cu.

CuPy compiles a module for each combination of operation, types and layout, and a solve meets about fifty.
Each method here gives None for a case that it leaves to CuPy, which also raises the errors.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sbgpu.backends.cuda.launch import Launch, Launcher, striding
from sbgpu.backends.protocol import Array

Operation = IntEnum(
    "Operation",
    "COPY NEGATIVE ABSOLUTE SQRT ADD SUBTRACT MULTIPLY DIVIDE POWER MAXIMUM MINIMUM WHERE "
    "LESS LESS_EQUAL EQUAL NOT_EQUAL",
    start=0,
)
_SINGLE, _DOUBLE, _BOOL = np.dtype(np.float32), np.dtype(np.float64), np.dtype(bool)
FLOATS = _SINGLE, _DOUBLE
KINDS, _SCALAR = {_SINGLE: 0, _DOUBLE: 1, _BOOL: 2}, 3
_TERMS_PER_BLOCK = 8192
_MOST_BLOCKS = 1024

_Layout = tuple[tuple[int, ...], tuple[int, ...], np.dtype]
"""An array's shape, strides and type."""


class _Plan(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: int
    integers: tuple[int, ...]
    """The kernel's arguments before the arrays."""


class Arithmetic:
    def __init__(self, cupy: Any, launch: Launcher, array: Any) -> None:
        """Results are of the class `array`."""
        self._launch, self._array = launch, array
        self._any_array, self._may_overlap = cupy.ndarray, cupy.may_share_memory

    def apply(self, operation: int, operands: Sequence[Any], out: Array | None = None) -> Array | None:
        """With NumPy's broadcasting and promotion, for floats of up to two dimensions."""
        any_array = self._any_array
        given: list[Any] = [
            (x.shape, x.strides, x.dtype) if isinstance(x, any_array) else type(x) for x in operands
        ]
        target = None if out is None else (out.shape, out.strides, out.dtype)
        plan = _plan(operation, target, *given)
        if plan is None:
            return None
        result = self._array(plan.shape, plan.dtype) if out is None else out
        arrays, scalars = [result] * 3, [0.0] * 3
        for k, x in enumerate(operands):
            if not isinstance(x, any_array):
                scalars[k] = float(x)
            elif out is None or x is out or not self._may_overlap(x, out):
                arrays[k] = x
            elif given[k] != target or x.data.ptr != result.data.ptr:
                # One thread would write what another has yet to read.
                return self.apply(operation, [x.copy() if y is x else y for y in operands], out)
            elif operation == Operation.COPY:
                # The end of `a[part] += b`.
                return out
        self._launch("elementwise", None, plan.blocks, *plan.integers, result, *arrays, *scalars)
        return result

    def sum(self, array: Array, axis: Any, *, mean: bool = False, dtype: Any = None) -> Array | None:
        """The sum is taken in float64, and in a fixed order."""
        if array.dtype not in FLOATS or not 0 < array.ndim <= 2:
            return None
        dtype = array.dtype if dtype is None else np.dtype(dtype)
        if axis is None and array.ndim == 2:
            contiguous = array.flags.c_contiguous
            terms = array.reshape(-1) if contiguous else self._sum_rows(array, None, _DOUBLE, 1)
            return self._sum_rows(terms, None, dtype, array.size if mean else 1)
        if axis is not None and not (isinstance(axis, int) and -array.ndim <= axis < array.ndim):
            return None
        terms = array.T if array.ndim == 2 and axis in (0, -2) else array
        return self._sum_rows(terms, None, dtype, terms.shape[-1] if mean else 1)

    def dot(self, a: Array, b: Array) -> Array | None:
        """Of two vectors."""
        if a.shape != b.shape or a.dtype not in FLOATS or b.dtype not in FLOATS:
            return None
        return self._sum_rows(a, b, a.dtype if a.dtype == b.dtype else _DOUBLE, 1)

    def join(self, parts: Sequence[Array]) -> Array | None:
        """Float64 vectors or single numbers, one after the other."""
        for part in parts:
            if part.ndim > 1 or part.dtype != _DOUBLE or not part.flags.c_contiguous:
                return None
        ends = list(accumulate([part.size for part in parts], initial=0))
        out = self._array((ends[-1],), _DOUBLE)
        for first in range(0, len(parts), 4):
            four, limits = [*parts[first : first + 4], out, out, out][:4], ends[first : first + 5]
            limits += limits[-1:] * (5 - len(limits))
            self._launch("join", None, striding(limits[4] - limits[0]), *limits, *four, out)
        return out

    def prepared_product(self, rows: Array, vector: Array) -> tuple[Array, list[Launch]]:
        """An array, and the launches that fill it with `rows @ vector`."""
        launches: list[Launch] = []

        def prepare(*arguments: Any) -> None:
            launches.append(self._launch.prepared(*arguments))

        return self._sum_rows(rows, vector, vector.dtype, 1, prepare), launches

    def _sum_rows(
        self, a: Array, b: Array | None, dtype: np.dtype, divisor: int, launch: Any = None
    ) -> Array:
        shape, strides, launch = a.shape, a.strides, launch or self._launch
        rows, columns = shape[0] if len(shape) == 2 else 1, shape[-1]
        parts = max(min(columns // _TERMS_PER_BLOCK, _MOST_BLOCKS // max(rows, 1)), 1)
        whole = parts == 1
        out = self._array(shape[:-1], dtype) if whole else self._array((*shape[:-1], parts), _DOUBLE)
        kinds = KINDS[out.dtype] | KINDS[a.dtype] << 2 | (_SCALAR if b is None else KINDS[b.dtype]) << 4
        integers = columns, parts, kinds, strides[0], strides[-1], 0 if b is None else b.strides[0]
        rest = float(divisor if whole else 1), out, a, a if b is None else b
        launch("sum_rows", None, rows * parts, *integers, *rest)
        return out if whole else self._sum_rows(out, None, dtype, divisor, launch)


@lru_cache(maxsize=4096)
def _plan(operation: int, target: _Layout | None, *operands: _Layout | type) -> _Plan | None:
    """A scalar is given by its type."""
    arrays = [x for x in (*operands, target) if isinstance(x, tuple)]
    scalars = [x for x in operands if not isinstance(x, tuple)]
    if not arrays or any(len(shape) > 2 or dtype not in KINDS for shape, _, dtype in arrays):
        return None
    if not all(x in (bool, int, float) or issubclass(x, np.floating | np.integer) for x in scalars):
        return None
    types = [x[2] if isinstance(x, tuple) else x(0) for x in operands]
    if operation == Operation.WHERE and np.result_type(types.pop(0)) != _BOOL:
        return None
    working = target[2] if target and operation == Operation.COPY else np.result_type(*types)
    dtype = _BOOL if operation >= Operation.LESS else working
    try:
        shape = np.broadcast_shapes(*(shape for shape, _, _ in arrays))
    except ValueError:
        return None
    if working not in FLOATS or (target and (target[0] != shape or target[2].kind != dtype.kind)):
        return None
    count, columns = math.prod(shape), shape[-1] if shape else 1
    packed = (columns * dtype.itemsize, dtype.itemsize)[2 - len(shape) :]
    layouts = [target or (shape, packed, dtype), *operands, float, float][:4]
    kinds = sum((KINDS[x[2]] if isinstance(x, tuple) else _SCALAR) << 2 * k for k, x in enumerate(layouts))
    strides = [stride for x in layouts for stride in _broadcast_strides(x)]
    integers = count, columns, int(operation), int(working == _SINGLE), kinds, *strides
    return _Plan(shape, dtype, striding(count) if count else 0, integers)


def _broadcast_strides(layout: _Layout | type) -> list[int]:
    if not isinstance(layout, tuple):
        return [0, 0]
    return [0, 0, *(stride * (size > 1) for size, stride in zip(*layout[:2], strict=True))][-2:]
