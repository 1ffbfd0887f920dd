"""The back end's `xp`: CuPy, with a subclass of its arrays whose arithmetic needs no compiling.

Whatever is not here, or has other types or more dimensions, goes to CuPy as usual.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sbgpu.backends.cuda.arithmetic import FLOATS, KINDS, Arithmetic, Operation
from sbgpu.backends.cuda.launch import Launcher
from sbgpu.backends.cuda.linalg import Linalg
from sbgpu.backends.protocol import Array

_BASIC_INDICES = slice, int, type(...), type(None)


def _operator(name: str, operation: int, *, swap: bool = False, in_place: bool = False) -> Any:
    def method(self: Any, *other: Any) -> Array:
        operands = (*other, self) if swap else (self, *other)
        result = self._xp.arithmetic.apply(operation, operands, self if in_place else None)
        return getattr(self._xp.ndarray, name)(self, *other) if result is None else result

    return method


def _operators(name: str, operation: int) -> tuple[Any, Any, Any]:
    return (
        _operator(f"__{name}__", operation),
        _operator(f"__r{name}__", operation, swap=True),
        _operator(f"__i{name}__", operation, in_place=True),
    )


def _reduction(name: str) -> Any:
    def method(self: Any, axis: Any = None, *rest: Any, **options: Any) -> Array:
        result = None if rest or options else self._xp.arithmetic.sum(self, axis, mean=name == "mean")
        return getattr(self._xp.ndarray, name)(self, axis, *rest, **options) if result is None else result

    return method


class _Methods:
    __slots__ = ()

    __add__, __radd__, __iadd__ = _operators("add", Operation.ADD)
    __sub__, __rsub__, __isub__ = _operators("sub", Operation.SUBTRACT)
    __mul__, __rmul__, __imul__ = _operators("mul", Operation.MULTIPLY)
    __truediv__, __rtruediv__, __itruediv__ = _operators("truediv", Operation.DIVIDE)
    __pow__ = _operator("__pow__", Operation.POWER)
    __neg__, __abs__ = _operator("__neg__", Operation.NEGATIVE), _operator("__abs__", Operation.ABSOLUTE)
    __lt__, __gt__ = _operator("__lt__", Operation.LESS), _operator("__gt__", Operation.LESS, swap=True)
    __le__ = _operator("__le__", Operation.LESS_EQUAL)
    __ge__ = _operator("__ge__", Operation.LESS_EQUAL, swap=True)
    __eq__, __ne__ = _operator("__eq__", Operation.EQUAL), _operator("__ne__", Operation.NOT_EQUAL)
    sum, mean = _reduction("sum"), _reduction("mean")

    def __matmul__(self: Any, other: Any) -> Array:
        xp = self._xp
        if not isinstance(other, xp.ndarray):
            return NotImplemented
        # For a single number CuPy would compile a reduction.
        single = self.shape[:-1] in ((), (1,)) and other.shape[1:] in ((), (1,)) and self.ndim and other.ndim
        if single and (result := xp.arithmetic.dot(self.reshape(-1), other.reshape(-1))) is not None:
            return result.reshape(self.shape[:-1] + other.shape[1:])
        # cuBLAS takes either order, and CuPy would copy anything else with a kernel of its own.
        left, right = (x if x.flags.forc else x.copy() for x in (self, other))
        return xp.product(left, right)

    def __setitem__(self: Any, key: Any, value: Any) -> None:
        if (
            type(key) is slice
            and type(value) is type(self)
            and value.ndim
            and value.data.ptr == self.data.ptr
        ):
            # The end of `a[:stop] += b`, which every refinement step has.
            same = value.strides == self.strides and value.dtype == self.dtype
            if same and value.shape[1:] == self.shape[1:] and key.indices(len(self)) == (0, len(value), 1):
                return
        basic = all(type(part) in _BASIC_INDICES for part in (key if type(key) is tuple else (key,)))
        if not basic or self._xp.arithmetic.apply(Operation.COPY, (value,), self[key]) is None:
            self._xp.ndarray.__setitem__(self, key, value)

    def astype(
        self: Any, dtype: Any, order: Any = "K", casting: Any = None, subok: Any = None, copy: Any = True
    ) -> Array:
        """CuPy's own functions call this too."""
        if not copy and order == "K" and self.dtype == dtype:
            return self
        xp, flags = self._xp, self.flags
        in_order = (order == "C" and flags.c_contiguous) or (order == "F" and flags.f_contiguous)
        if not copy and in_order and self.dtype == dtype:
            return self
        if order in ("K", "C", "F") and self.ndim <= 2 and self.dtype in KINDS and np.dtype(dtype) in FLOATS:
            fortran = order == "F" or (order == "K" and flags.fnc)
            out = xp.empty(self.shape, dtype, order="F" if fortran else "C")
            return xp.arithmetic.apply(Operation.COPY, (self,), out)
        return xp.adopt(xp.ndarray.astype(self, dtype, order=order, copy=copy))

    def copy(self: Any, order: Any = "C") -> Array:
        return self.astype(self.dtype, order)

    def trace(self: Any, *axes: Any, **options: Any) -> Array:
        if axes or options or self.ndim != 2:
            return self._xp.ndarray.trace(self, *axes, **options)
        return self.diagonal().sum()


def _function(name: str, operation: int, inputs: int) -> Callable[..., Array]:
    def function(self: "Namespace", *operands: Any, **options: Any) -> Array:
        plain = len(operands) == inputs and options.keys() <= {"out"}
        result = self.arithmetic.apply(operation, operands, options.get("out")) if plain else None
        return getattr(self.cupy, name)(*operands, **options) if result is None else result

    return function


class Namespace:
    abs, sqrt = _function("abs", Operation.ABSOLUTE, 1), _function("sqrt", Operation.SQRT, 1)
    add, subtract = _function("add", Operation.ADD, 2), _function("subtract", Operation.SUBTRACT, 2)
    multiply, divide = _function("multiply", Operation.MULTIPLY, 2), _function("divide", Operation.DIVIDE, 2)
    maximum, minimum = _function("maximum", Operation.MAXIMUM, 2), _function("minimum", Operation.MINIMUM, 2)
    where = _function("where", Operation.WHERE, 3)

    def __init__(self, cupy: Any, launch: Launcher) -> None:
        self.cupy, self.ndarray = cupy, cupy.ndarray
        # Input is recognised as CuPy's by the module of its class.
        members = {"__slots__": (), "__module__": cupy.ndarray.__module__, "_xp": self}
        self.empty: Any = type("ndarray", (_Methods, cupy.ndarray), members)
        """The class, whose constructor takes a shape, a type and `order`."""
        self.arithmetic = Arithmetic(cupy, launch, self.empty)
        self.linalg = Linalg(self)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cupy, name)

    def adopt(self, array: Array) -> Array:
        """One of CuPy's arrays as one of these, without a copy."""
        return array if type(array) is self.empty else array.view(type=self.empty)

    def product(self, left: Array, right: Array) -> Array:
        """By cuBLAS."""
        return self.adopt(self.ndarray.__matmul__(left, right))

    def asarray(self, array: Any, dtype: Any = None) -> Array:
        return self.adopt(self.cupy.asarray(array, dtype))

    def ascontiguousarray(self, array: Array, dtype: Any = None) -> Array:
        if array.flags.c_contiguous and (dtype is None or array.dtype == dtype):
            return array
        return self.adopt(array).astype(array.dtype if dtype is None else dtype, "C")

    def zeros(self, shape: Any, dtype: Any = float) -> Array:
        return self.adopt(self.cupy.zeros(shape, dtype))

    def ones(self, shape: Any, dtype: Any = float) -> Array:
        out = self.empty(shape, dtype)
        out[...] = 1
        return out

    def eye(self, n: int, *, dtype: Any = float) -> Array:
        out = self.zeros((n, n), dtype)
        out.reshape(-1)[:: n + 1] = 1
        return out

    def concatenate(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        if (
            axis == 0
            and {x.ndim for x in arrays} == {1}
            and (out := self.arithmetic.join(arrays)) is not None
        ):
            return out
        others = {(x.ndim, *x.shape[:axis], *x.shape[axis + 1 :]) for x in arrays}
        if len(others) != 1 or not 0 <= axis < arrays[0].ndim:
            return self.adopt(self.cupy.concatenate(arrays, axis))
        shape, start = list(arrays[0].shape), 0
        shape[axis] = sum(x.shape[axis] for x in arrays)
        out = self.empty(tuple(shape), np.result_type(*(x.dtype for x in arrays)))
        for x in arrays:
            out[(*[slice(None)] * axis, slice(start, start + x.shape[axis]))] = x
            start += x.shape[axis]
        return out

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        if (
            axis == 0
            and {x.ndim for x in arrays} == {0}
            and (out := self.arithmetic.join(arrays)) is not None
        ):
            return out
        return self.adopt(self.cupy.stack(arrays, axis))
