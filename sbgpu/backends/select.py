"""Choose a back end."""

import logging
import math

from sbgpu.backends.plain import PlainBackend
from sbgpu.backends.protocol import Backend
from sbgpu.errors import DeviceError
from sbgpu.host import available_threads, installed

_log = logging.getLogger("sbgpu")
_FEW_TERMS = 5_000
"""Up to here NumPy has usually finished before Numba would have loaded."""


def select_backend(device: str, threads: int | None, *, terms: float = math.inf) -> Backend:
    """`gpu` never falls back. `auto` does, and says why if CuPy is installed.

    `terms` counts the numbers in the problem's data.
    """
    if device == "gpu" or (device == "auto" and installed("cupy")):
        from sbgpu.backends.cuda import open_device

        try:
            return open_device()
        except DeviceError as error:
            if device == "gpu":
                raise
            _log.warning("using the CPU: %s", error)
    quick = device == "auto" and terms <= _FEW_TERMS
    if device != "numpy" and not quick and installed("numba"):
        try:
            from sbgpu.backends.threaded.backend import ThreadedBackend
        except (ImportError, RuntimeError) as error:
            _log.warning("using NumPy alone: Numba is installed but does not load: %s", error)
        else:
            return ThreadedBackend(threads or available_threads())
    return PlainBackend()
