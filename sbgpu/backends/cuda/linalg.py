"""cuSOLVER with its failures checked. Left to itself, CuPy ignores them and returns whatever is there."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from sbgpu.backends.protocol import Array


class Linalg:
    """`xp.linalg`. Each function waits for the device, and raises `LinAlgError` where NumPy's would."""

    def __init__(self, xp: Any) -> None:
        self._xp, self._errstate = xp, import_module("cupyx").errstate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._xp.cupy.linalg, name)

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = self._checked("eigh", matrix)
        return values, vectors

    def cholesky(self, matrix: Array) -> Array:
        return self._checked("cholesky", matrix)[0]

    def solve(self, matrix: Array, right: Array) -> Array:
        return self._checked("solve", matrix, right)[0]

    def inv(self, matrix: Array) -> Array:
        if matrix.ndim != 2:
            return self._checked("inv", matrix)[0]
        # CuPy would compile a kernel to make the identity.
        return self.solve(matrix, self._xp.eye(len(matrix), dtype=matrix.dtype))

    def _checked(self, name: str, *arrays: Array) -> list[Array]:
        xp = self._xp
        try:
            with self._errstate(linalg="raise"):
                found = getattr(xp.cupy.linalg, name)(*map(xp.adopt, arrays))
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(f"cuSOLVER's {name} failed: {error}") from error
        results = [xp.adopt(part) for part in (found if isinstance(found, tuple) else [found])]
        for part in results:
            terms = (part.T if part.flags.f_contiguous else part).reshape(-1)
            if not math.isfinite(float(xp.arithmetic.sum(terms, None, dtype=np.float64))):
                raise np.linalg.LinAlgError(f"cuSOLVER's {name} gave numbers that are not finite")
        return results


def factorise(xp: Any, matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """See `Backend.factorise`."""
    solve = import_module("cupyx.scipy.linalg").solve_triangular
    try:
        # L in C order is its transpose in Fortran order, which cuBLAS takes without a copy.
        upper = xp.linalg.cholesky(xp.asarray(matrix)).T
    except np.linalg.LinAlgError:
        return None

    def inverse_times(right: np.ndarray) -> np.ndarray:
        block = xp.asarray(np.asfortranarray(right, np.float64))
        block = solve(upper, solve(upper, block, trans="T", overwrite_b=True), overwrite_b=True)
        return np.ascontiguousarray(block.T.get().T)

    return inverse_times
