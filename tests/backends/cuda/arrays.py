"""The stand-in's arrays: NumPy behind a wall, with every crossing counted."""

import operator
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


class Device:
    """What the stand-in has been asked to do, and how it is to fail."""

    current = None

    def __init__(self, capacity=2**33, capability=(8, 0), reverse=False, sanitize=False, pool_limit=0):
        self.pool_limit = pool_limit
        self.capacity, self.capability, self.reverse, self.sanitize = capacity, capability, reverse, sanitize
        self.calls = self.waits = self.uploaded = self.downloaded = self.used = self.peak = self.largest = 0
        self.launches = Counter()
        self.replays = 0
        self.recording = None
        """While a graph is being recorded, its launches."""
        self.checks_solver = False
        self._failure = None

    def fail(self, error, *, after=0, sticky=False):
        """Raise `error` once `after` more calls have passed, and if `sticky` in every later call too."""
        self._failure = error, self.calls + after, sticky

    def call(self):
        assert self.recording is None, "only launches may be recorded in a graph"
        self.calls += 1
        if self._failure and self.calls > self._failure[1]:
            error, _, sticky = self._failure
            self._failure = self._failure if sticky else None
            raise type(error)(*error.args)

    def wait(self, size=0):
        self.call()
        self.waits, self.downloaded = self.waits + 1, self.downloaded + size

    def allocate(self, array):
        if self.used + array.nbytes > min(self.capacity, self.pool_limit or self.capacity):
            raise OutOfMemoryError(f"Out of memory allocating {array.nbytes:,} bytes")
        self.used += array.nbytes
        self.peak, self.largest = max(self.peak, self.used), max(self.largest, array.size)
        weakref.finalize(array, self._release, array.nbytes)

    def _release(self, size):
        self.used -= size


def wrap(value, kind=None):
    """A new result. Reductions give 0-d arrays, never scalars."""
    if isinstance(value, tuple | list):
        return tuple(map(wrap, value))
    value = np.asarray(value)
    if value.base is None:
        Device.current.allocate(value)
    array = object.__new__(kind or ndarray)
    array._host = value
    return array


def operand(value, *, scalars=True):
    if isinstance(value, ndarray):
        return value._host
    if scalars and isinstance(value, int | float | np.number | np.bool_):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def lift(function, kinds, keywords="", *, waits=False):
    """`kinds` has a letter for each positional argument: `a` an array, `s` an array or a scalar,
    `l` a list of arrays, and `h` anything from the host. Only the named keywords are accepted."""

    def convert(kind, value):
        if kind == "l":
            return [operand(item, scalars=False) for item in value]
        if kind == "h" and isinstance(value, ndarray):
            raise TypeError("a host value is needed here")
        return value if kind == "h" else operand(value, scalars=kind == "s")

    def lifted(*arguments, **options):
        if len(arguments) > len(kinds) or not set(options) <= set(lifted.keywords):
            raise TypeError(f"{function.__name__} does not take these arguments: {sorted(options)}")
        (Device.current.wait if waits else Device.current.call)()
        out, inputs = options.pop("out", None), list(map(convert, kinds, arguments))
        if out is not None:
            options["out"] = operand(out, scalars=False)
        # A device raises no floating-point warnings.
        with np.errstate(all="ignore"):
            result = function(*inputs, **options)
        if out is None and inputs and result is inputs[0]:
            return arguments[0]
        if out is not None:
            return out
        is_view = kinds[0] == "a" and getattr(result, "base", None) is not None
        return wrap(result, type(arguments[0]) if is_view else None)

    lifted.keywords = keywords.split()
    return lifted


def _index(key):
    parts = key if isinstance(key, tuple) else (key,)
    for part in parts:
        if isinstance(part, np.ndarray | list):
            Device.current.uploaded += np.asarray(part).nbytes
        elif isinstance(part, ndarray) and part.dtype == bool:
            Device.current.wait(8)
    parts = tuple(part._host if isinstance(part, ndarray) else part for part in parts)
    # With an ellipsis, NumPy gives a 0-d view where it would give a scalar.
    return parts if any(part is ... for part in parts) else (*parts, ...)


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = __hash__ = None
    __slots__ = ("_host",)

    def __init__(self, shape, dtype=float, order="C"):
        """Poisoned, so that a number that is read before it is written shows."""
        Device.current.call()
        self._host = np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -(2**30), dtype, order)
        Device.current.allocate(self._host)

    def view(self, type):
        return wrap(self._host.view(), type)

    @property
    def data(self):
        return SimpleNamespace(ptr=self._host.ctypes.data)

    def set(self, arr):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        Device.current.call()
        Device.current.uploaded += arr.nbytes
        self._host[...] = arr

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key):
        return wrap(self._host[_index(key)], type(self))

    def __setitem__(self, key, value):
        Device.current.call()
        self._host[_index(key)] = operand(value)

    @property
    def T(self):
        return wrap(self._host.T, type(self))

    def get(self):
        Device.current.wait(self.nbytes)
        return self._host.copy(order="C")

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __matmul__(self, other):
        return _matmul(self, other)

    def __rmatmul__(self, other):
        return _matmul(other, self)


def _in_place(function):
    def method(self, other):
        return function(self, other, out=self)

    return method


def _reflected(function):
    return lambda self, other: function(other, self)


_matmul = lift(np.matmul, "aa")
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power}
_ARITHMETIC |= {"floordiv": np.floor_divide, "mod": np.remainder, "and": np.bitwise_and, "or": np.bitwise_or}
for _name, _function in _ARITHMETIC.items():
    _lifted = lift(_function, "ss", "out")
    setattr(ndarray, f"__{_name}__", _lifted)
    setattr(ndarray, f"__r{_name}__", _reflected(_lifted))
    setattr(ndarray, f"__i{_name}__", _in_place(_lifted))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", lift(getattr(operator, _name), "as"))
for _name in ("shape", "strides", "dtype", "ndim", "size", "nbytes", "itemsize", "flags"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_host.{_name}")))

METHODS = {
    # With `dtype`, CuPy leaves its prebuilt reductions and takes seconds to compile one from CUB's headers.
    "sum mean prod max min any all argmax argmin": ("ah", "axis keepdims"),
    "cumsum argsort": ("ah", "axis"),
    "astype": ("ah", "order copy"),
    "copy ravel flatten": ("ah", "order"),
    "reshape transpose swapaxes": ("ahhh", ""),
    "diagonal trace": ("ah", "offset"),
    "take": ("aah", "axis"),
    "repeat": ("ahh", "axis"),
    "clip": ("ass", "out"),
    "dot": ("aa", ""),
}
for _names, _rules in METHODS.items():
    for _name in _names.split():
        setattr(ndarray, _name, lift(getattr(np.ndarray, _name), *_rules))
