"""Just enough of CuPy, made of NumPy, to put the back end's launches on the emulator.

with stand_in(reverse=True):
    result = sbgpu.solve(problem, device="gpu")

It says nothing about what CuPy accepts, or about waits, memory and failures. The PTX runner tests those.
"""

import sys
import weakref
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse

from tests.backends.cuda import emulator

_MEMORY = 2**33


def _wrap(value, kind=None):
    """Reductions give 0-d arrays, never scalars."""
    if isinstance(value, tuple):
        return tuple(map(_wrap, value))
    if not isinstance(value, np.ndarray | np.generic):
        return value
    array = object.__new__(kind or ndarray)
    array._host = np.asarray(value)
    return array


def _unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("an array on the host was given to the device")
    if type(value) in (tuple, list):
        return type(value)(map(_unwrap, value))
    return value._host if isinstance(value, ndarray) else value


def _lift(function):
    def lifted(*arguments, **options):
        # A device raises no floating-point warnings.
        with np.errstate(all="ignore"):
            result = function(*_unwrap(arguments), **{name: _unwrap(x) for name, x in options.items()})
        arrays = [x for x in (*arguments, *options.values()) if isinstance(x, ndarray)]
        for array in arrays:
            if result is array._host:
                return array
        is_view = arrays and getattr(result, "base", None) is not None
        return _wrap(result, type(arrays[0]) if is_view else None)

    return lifted


def _index(key):
    """It may hold arrays of the host. With an ellipsis, NumPy gives a 0-d view and not a scalar."""
    parts = [x._host if isinstance(x, ndarray) else x for x in (key if isinstance(key, tuple) else [key])]
    return (*parts,) if any(part is ... for part in parts) else (*parts, ...)


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = __hash__ = None
    __slots__ = ("_host",)

    def __init__(self, shape, dtype=float, order="C"):
        """Poisoned, so that a number that is read before it is written shows."""
        self._host = np.full(
            shape, np.nan if np.dtype(dtype).kind == "f" else np.int64(-(2**30)), dtype, order
        )

    def __array__(self, dtype=None, copy=None):
        raise TypeError("an array on the device was given to the host")

    def __getitem__(self, key):
        return _wrap(self._host[_index(key)], type(self))

    def __setitem__(self, key, value):
        self._host[_index(key)] = _unwrap(value)

    def view(self, type):
        return _wrap(self._host.view(), type)

    def get(self):
        return self._host.copy(order="C")

    def set(self, host):
        np.copyto(self._host, host, casting="no")

    T = property(lambda self: self.transpose())
    data = property(lambda self: SimpleNamespace(ptr=self._host.ctypes.data))


_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_SPECIAL = [form + name for name in _BINARY for form in ("", "r", "i")]
_SPECIAL += ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "bool", "int", "float", "len"]
for _name, _member in vars(np.ndarray).items():
    if _name not in vars(ndarray) and (_name[0] != "_" or _name.strip("_") in _SPECIAL):
        _read = property(lambda self, name=_name: getattr(self._host, name))
        setattr(ndarray, _name, _lift(_member) if callable(_member) else _read)


def _asarray(array, dtype=None):
    if isinstance(array, ndarray):
        return array if dtype is None else array.astype(dtype, copy=False)
    return _wrap(np.array(array, dtype))


def _in_fortran_order(function):
    """As NVIDIA's libraries answer, so that a kernel that is handed such a result is caught."""

    def reordered(*arguments, **options):
        result = function(*arguments, **options)
        reorder = partial(np.asarray, order="F")
        return tuple(map(reorder, result)) if isinstance(result, tuple) else reorder(result)

    return _lift(reordered)


@_lift
def _syrk(trans, a, out, lower):
    """The other triangle is left as it was."""
    assert trans == "N" and not lower
    np.copyto(out, a @ a.T, where=np.tri(len(a), dtype=bool).T)
    return out


class csr_matrix:
    __module__ = "cupyx.scipy.sparse"

    def __init__(self, parts, shape):
        self._host = scipy.sparse.csr_matrix(_unwrap(parts), shape)
        assert self._host.has_canonical_format, "cuSPARSE needs sorted indices without repeats"

    def get(self):
        return self._host.copy()

    def __matmul__(self, other):
        return _in_fortran_order(self._host.__matmul__)(other)


class Device:
    """It also serves as every module of kernels and as every stream."""

    def __init__(self, reverse=False, sanitize=False):
        self.launches = Counter()
        self._kernels, self._reverse, self._graph = emulator.kernels(sanitize), reverse, None

    def get_function(self, name):
        return lambda grid, block, arguments: self._launch(name, *grid, *block, _unwrap(arguments))

    def _launch(self, name, blocks, threads, arguments):
        if self._graph is None:
            self.launches[name] += 1
            self._kernels.launch(name, blocks, threads, arguments, reverse=self._reverse)
        else:
            # Like a real graph, it does not keep its arrays alive.
            held = [weakref.ref(x) if isinstance(x, np.ndarray) else lambda x=x: x for x in arguments]
            self._graph.append(lambda: self._launch(name, blocks, threads, [get() for get in held]))

    def __enter__(self):
        return self

    def __exit__(self, *error):
        assert self._graph is None

    def begin_capture(self):
        self._graph = []

    def end_capture(self):
        nodes, self._graph = self._graph, None
        return SimpleNamespace(launch=lambda: [node() for node in nodes])


def _from(source, lift):
    """A module's `__getattr__`."""

    def find(name):
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(source, name)
        return lift(found) if callable(found) and not isinstance(found, type) else found

    return find


def _modules(device, major, minor):
    pool = SimpleNamespace(free_all_blocks=lambda: None, get_limit=lambda: 0)
    triangular = partial(scipy.linalg.solve_triangular, check_finite=False)
    return {
        "cupy": {
            "__getattr__": _from(np, _lift),
            "ndarray": ndarray,
            "empty": ndarray,
            "asarray": _asarray,
            "RawModule": lambda code, name_expressions: device,
            "get_default_memory_pool": lambda: pool,
        },
        "cupy.linalg": {"__getattr__": _from(np.linalg, _in_fortran_order)},
        "cupy.cublas": {"syrk": _syrk},
        "cupy.cuda": {"Stream": lambda non_blocking: device},
        "cupy.cuda.compiler": {"CompileException": type("CompileException", (Exception,), {})},
        "cupy.cuda.runtime": {
            "getDeviceCount": lambda: 1,
            "getDevice": lambda: 0,
            "getDeviceProperties": lambda number: {"name": b"Stand-in", "major": major, "minor": minor},
            "memGetInfo": lambda: (_MEMORY, _MEMORY),
            "driverGetVersion": lambda: 13000,
            "runtimeGetVersion": lambda: 13000,
        },
        "cupyx": {"errstate": lambda linalg: nullcontext()},
        "cupyx.scipy.linalg": {"solve_triangular": _lift(triangular)},
        "cupyx.scipy.sparse": {"csr_matrix": csr_matrix},
    }


@contextmanager
def stand_in(*, capability=(8, 0), **options):
    """Be CuPy for a while, and give the `Device`. Skips the test if there is no g++."""
    device, made = Device(**options), {}
    for name, contents in _modules(device, *capability).items():
        made[name] = ModuleType(name)
        vars(made[name]).update(contents)
        parent, _, child = name.rpartition(".")
        if parent in made:
            setattr(made[parent], child, made[name])
    real = {name: sys.modules[name] for name in made if name in sys.modules}
    sys.modules.update(made)
    try:
        yield device
    finally:
        for name in made:
            del sys.modules[name]
        sys.modules.update(real)
