"""The three dense operations of a Cholesky factorisation, on lower triangles, with other threads let run.

SciPy's wrappers for Python hold the interpreter's lock, which would stop the iterations that a proof runs
beside. So long calls reach the same routines through the pointers that SciPy exports for Cython.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas, cython_lapack, lapack

_LONG = 1e7
"""Multiplications."""


def cholesky(matrix: np.ndarray, *, overwrite: bool = False) -> tuple[np.ndarray, int]:
    """The triangle, and 0 or the number, from 1, of the pivot that is not positive."""
    n = len(matrix)
    if n**3 / 6 < _LONG or (routine := _routine(cython_lapack, "dpotrf")) is None:
        return lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=overwrite)
    triangle, failed = _by_columns(matrix, (n, n), copy=not overwrite), ctypes.c_int()
    routine(b"L", *_addresses(n, triangle, n), ctypes.byref(failed))
    return triangle, failed.value


def divided(scale: float, block: np.ndarray, triangle: np.ndarray) -> np.ndarray:
    """scale * block @ inverse(triangle).T"""
    rows, n = block.shape
    if rows * n * n / 2 < _LONG or (routine := _routine(cython_blas, "dtrsm")) is None:
        return blas.dtrsm(scale, triangle, block, side=1, lower=True, trans_a=1)
    triangle, out = _by_columns(triangle, (n, n), copy=False), _by_columns(block, (rows, n), copy=True)
    routine(b"R", b"L", b"T", b"N", *_addresses(rows, n, float(scale), triangle, n, out, rows))
    return out


def updated(matrix: np.ndarray, scale: float, block: np.ndarray) -> np.ndarray:
    """matrix + scale * block @ block.T"""
    n, width = block.shape
    if n * n * width / 2 < _LONG or (routine := _routine(cython_blas, "dsyrk")) is None:
        return blas.dsyrk(scale, block, 1.0, matrix, lower=True)
    block, out = _by_columns(block, (n, width), copy=False), _by_columns(matrix, (n, n), copy=True)
    routine(b"L", b"N", *_addresses(n, width, float(scale), block, n, 1.0, out, n))
    return out


def _by_columns(array: np.ndarray, shape: tuple[int, int], *, copy: bool) -> np.ndarray:
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, not {array.shape}")
    return array.astype(np.float64, order="F", copy=copy)


def _addresses(*values: int | float | np.ndarray) -> list[Any]:
    return [
        ctypes.c_void_p(value.ctypes.data)
        if isinstance(value, np.ndarray)
        else ctypes.byref(ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value))
        for value in values
    ]


@cache
def _routine(module: Any, name: str) -> Any:
    """None if this SciPy was built with other integers than C's int."""
    # `scipy.LowLevelCallable` would find the same capsule, but it imports cffi, which takes 0.1 s.
    capsule, api = module.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    if b", int *," not in signature:
        return None
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(prototype(("PyCapsule_GetPointer", api))(capsule, signature))
