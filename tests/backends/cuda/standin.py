"""A strict stand-in for CuPy, on the emulator.

with stand_in() as device:
    result = sbgpu.solve(problem, device="gpu")
"""

import sys
import weakref
from contextlib import contextmanager
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse

from tests.backends.cuda import emulator
from tests.backends.cuda.arrays import Device, OutOfMemoryError, lift, ndarray, operand, wrap

_FUNCTIONS = {
    "abs absolute sqrt square exp log log1p sign negative reciprocal floor ceil": ("s", "out dtype"),
    "isfinite isnan isinf logical_not": ("s", "out"),
    "add subtract multiply divide power maximum minimum hypot copysign": ("ss", "out dtype"),
    "logical_and logical_or": ("ss", "out"),
    "sum mean prod max min any all argmax argmin": ("ah", "axis keepdims"),
    "cumsum sort argsort count_nonzero flip": ("ah", "axis"),
    "ascontiguousarray zeros_like ones_like": ("ah", "dtype"),
    "full_like": ("ah", "dtype"),
    "zeros ones": ("hh", "dtype"),
    "full": ("hhh", "dtype"),
    "eye arange": ("hhh", "dtype"),
    "concatenate stack": ("lh", "axis"),
    "hstack vstack column_stack": ("l", ""),
    "where clip": ("ass", ""),
    "dot matmul": ("aa", "out"),
    "outer vdot": ("aa", ""),
    "take": ("aa", "axis"),
    "diag triu tril trace broadcast_to reshape tile": ("ah", ""),
}
"""einsum is left out on purpose: CuPy turns it into batches of matrix products, however small."""
_WAITING = {"flatnonzero nonzero unique": ("a", ""), "bincount": ("aa", "minlength")}


class CUDARuntimeError(RuntimeError):
    pass


class CompileException(Exception):
    pass


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a if dtype is None else a.astype(dtype, copy=False)
    Device.current.call()
    host = np.array(a, dtype)
    Device.current.uploaded += host.nbytes
    return wrap(host)


def _silent(function):
    """cuSOLVER's failures give NaN and no exception, and its matrices come in Fortran order."""

    def solve(*arrays):
        try:
            result = function(*arrays)
        except np.linalg.LinAlgError:
            if Device.current.checks_solver:
                raise
            result = function(np.eye(len(arrays[0]), dtype=arrays[0].dtype), *arrays[1:])
            for part in result if isinstance(result, tuple) else [result]:
                part.fill(np.nan)
        return (
            tuple(map(np.asfortranarray, result)) if isinstance(result, tuple) else np.asfortranarray(result)
        )

    return lift(solve, "aa", waits=True)


@contextmanager
def errstate(*, linalg):
    Device.current.checks_solver = linalg == "raise"
    try:
        yield
    finally:
        Device.current.checks_solver = False


def syrk(trans, a, out, lower):
    """The other triangle is left as it was."""
    assert trans == "N" and not lower
    Device.current.call()
    np.copyto(operand(out), operand(a) @ operand(a).T, where=np.tri(len(a), dtype=bool).T)
    return out


class Stream:
    """Only for recording. Like a real graph, the result does not keep its arrays alive."""

    def __init__(self, non_blocking):
        self._device = Device.current

    def __enter__(self):
        return self

    def __exit__(self, *error):
        assert self._device.recording is None

    def begin_capture(self):
        self._device.call()
        self._device.recording = []

    def end_capture(self):
        device = self._device
        launches, device.recording = device.recording, None

        def launch():
            device.call()
            device.replays += 1
            for kernel, grid, block, args in launches:
                kernel(grid, block, [arg() if isinstance(arg, weakref.ref) else arg for arg in args])

        return SimpleNamespace(launch=launch)


class RawModule:
    def __init__(self, code, *, name_expressions=None):
        self._code, self._names = code, name_expressions or ()

    def get_function(self, name):
        device = Device.current
        device.call()
        if '#include "' in self._code:
            raise CompileException("cannot open source file")
        if name not in self._names and f'extern "C" __global__ void {name}(' not in self._code:
            raise CUDARuntimeError(f"named symbol not found: {name}")

        def run(grid, block, arguments):
            device.launches[name] += 1
            emulator.kernels(device.sanitize).launch(name, *grid, *block, arguments, reverse=device.reverse)

        def kernel(grid, block, args):
            assert isinstance(args, tuple)
            arguments = list(map(operand, args))
            if device.recording is None:
                device.call()
                run(grid, block, arguments)
            else:
                held = [weakref.ref(arg) if isinstance(arg, np.ndarray) else arg for arg in arguments]
                device.recording.append((run, grid, block, held))

        return kernel


class csr_matrix:
    __module__ = "cupyx.scipy.sparse"

    def __init__(self, arg1, shape=None):
        if not all(isinstance(part, ndarray) and part.ndim == 1 for part in arg1):
            raise ValueError("data, indices, and indptr must be 1-D cupy arrays")
        Device.current.wait(8)
        (self.data, self.indices, self.indptr), self.shape = arg1, shape
        self.has_canonical_format = None

    def get(self):
        Device.current.wait(self.data.nbytes + self.indices.nbytes + self.indptr.nbytes)
        return self._host().copy()

    def __matmul__(self, other):
        Device.current.call()
        host = self._host()
        if self.has_canonical_format is None:
            Device.current.wait(1)
        elif self.has_canonical_format:
            assert host.has_canonical_format, "cuSPARSE was promised sorted indices without repeats"
        return wrap(np.asfortranarray(host @ operand(other, scalars=False)))

    def _host(self):
        return scipy.sparse.csr_matrix(
            tuple(map(operand, (self.data, self.indices, self.indptr))), self.shape
        )


def _lifted(table, **options):
    return {
        name: lift(getattr(np, name), *rules, **options)
        for names, rules in table.items()
        for name in names.split()
    }


def modules(device):
    """The public names of each module, by the module's name in CuPy."""

    def answer(value):
        device.call()
        return value

    major, minor = device.capability
    runtime = {
        "CUDARuntimeError": CUDARuntimeError,
        "getDeviceCount": lambda: answer(1),
        "getDevice": lambda: answer(0),
        "getDeviceProperties": lambda number: answer({"name": b"Stand-in", "major": major, "minor": minor}),
        "memGetInfo": lambda: answer((device.capacity - device.used, device.capacity)),
        "driverGetVersion": lambda: 13000,
        "runtimeGetVersion": lambda: 13000,
    }
    linalg = {
        name: _silent(getattr(np.linalg, name)) for name in ("eigh", "eigvalsh", "inv", "solve", "cholesky")
    }
    top = {name: getattr(np, name) for name in ("float32", "float64", "int32", "int64", "inf", "newaxis")}
    top |= {"ndarray": ndarray, "RawModule": RawModule, "asarray": asarray, "empty": ndarray}
    top["empty_like"] = lambda prototype: ndarray(prototype.shape, prototype.dtype)
    top["get_default_memory_pool"] = lambda: SimpleNamespace(
        free_all_blocks=lambda: None, total_bytes=lambda: device.used, get_limit=lambda: device.pool_limit
    )
    top["may_share_memory"] = lambda a, b: np.may_share_memory(operand(a), operand(b))
    triangular = partial(scipy.linalg.solve_triangular, check_finite=False)
    return {
        "cupy": top | _lifted(_FUNCTIONS) | _lifted(_WAITING, waits=True),
        "cupy.linalg": linalg | {"norm": lift(np.linalg.norm, "a", "axis keepdims")},
        "cupy.cublas": {"syrk": syrk},
        "cupy.cuda": {"Stream": Stream},
        "cupy.cuda.runtime": runtime,
        "cupy.cuda.compiler": {"CompileException": CompileException},
        "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
        "cupyx": {"errstate": errstate},
        "cupyx.scipy.linalg": {"solve_triangular": lift(triangular, "aa", "trans overwrite_b")},
        "cupyx.scipy.sparse": {"csr_matrix": csr_matrix},
        "cupy_backends.cuda.api.runtime": {"CUDARuntimeError": CUDARuntimeError},
    }


@contextmanager
def stand_in(**options):
    """Be CuPy for a while, and give the `Device` that counts. Skips the test if there is no g++."""
    device, before = Device(**options), Device.current
    emulator.kernels(device.sanitize)
    made = {}
    for name, contents in modules(device).items():
        made[name] = ModuleType(name)
        vars(made[name]).update(contents)
        parent, _, child = name.rpartition(".")
        if parent in made:
            setattr(made[parent], child, made[name])
    real = {name: sys.modules[name] for name in made if name in sys.modules}
    sys.modules.update(made)
    Device.current = device
    try:
        yield device
    finally:
        Device.current = before
        for name in made:
            del sys.modules[name]
        sys.modules.update(real)
