"""Choose a back end, and limit the host's threads."""

import logging
import math
import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib.util import find_spec
from typing import Any

from sbgpu.backends.plain import PlainBackend
from sbgpu.backends.protocol import Backend
from sbgpu.errors import DeviceError

_log = logging.getLogger("sbgpu")
_FEW_TERMS = 5_000
"""Up to here NumPy has usually finished before Numba would have loaded."""


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def select_backend(device: str, threads: int | None, *, terms: float = math.inf) -> Backend:
    """`gpu` never falls back. `auto` does, and says why if CuPy is installed.

    `terms` counts the numbers in the problem's data.
    """
    if device == "gpu" or (device == "auto" and _installed("cupy")):
        from sbgpu.backends.cuda import open_device

        try:
            return open_device()
        except DeviceError as error:
            if device == "gpu":
                raise
            _log.warning("using the CPU: %s", error)
    quick = device == "auto" and terms <= _FEW_TERMS
    if device != "numpy" and not quick and _installed("numba"):
        try:
            from sbgpu.backends.threaded.backend import ThreadedBackend
        except (ImportError, RuntimeError) as error:
            _log.warning("using NumPy alone: Numba is installed but does not load: %s", error)
        else:
            return ThreadedBackend(threads or available_threads())
    return PlainBackend()


def blas_threads(threads: int | None) -> AbstractContextManager[Any]:
    """Without threadpoolctl, BLAS keeps the count that it had when NumPy was imported."""
    if threads is None or not _installed("threadpoolctl"):
        return nullcontext()
    return _controller().limit(limits=threads, user_api="blas")


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy loads a BLAS of its own, which must be found too.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _installed(name: str) -> bool:
    try:
        return find_spec(name) is not None
    except ValueError:
        # It is imported already, by means that left it no spec.
        return True
