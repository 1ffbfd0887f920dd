"""The CUDA back end, on CuPy. It has been compiled and emulated, but no GPU has run it."""

import sys
from importlib import import_module
from typing import Any

from sbgpu.backends.cuda.backend import CudaBackend
from sbgpu.backends.cuda.trial import try_out
from sbgpu.backends.protocol import Backend
from sbgpu.clock import off_the_clock
from sbgpu.errors import DeviceError

__all__ = ["open_device"]

_INSTALL = "install sbgpu[cuda13], or sbgpu[cuda12] for a driver before 580 or a card before Turing"


def open_device() -> Backend:
    """CuPy's current device, once a kernel and each library have given the right answer on it."""
    # A broken installation can raise nearly anything, and `auto` must get past all of it.
    try:
        cupy = import_module("cupy")
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if missing else f"does not load ({_brief(error)})"
        raise DeviceError(f"CuPy {cause}: {_INSTALL}") from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        raise DeviceError(f"no CUDA device can be used ({_brief(error)})") from error
    if count == 0:
        raise DeviceError("there is no CUDA device")
    try:
        # Nearly all that a solve needs is compiled here.
        with off_the_clock():
            backend = CudaBackend(cupy)
            try_out(backend)
    except DeviceError:
        raise
    except MemoryError as error:
        raise DeviceError(f"the GPU's memory is full ({_brief(error)})") from error
    except Exception as error:
        raise DeviceError(
            f"the GPU failed a trial run ({_brief(error)}): if it is new here, {_INSTALL}"
        ) from error
    backend.errors = _errors(cupy)
    return backend


def _errors(cupy: Any) -> tuple[type[BaseException], ...]:
    """Each library that the trial loaded has a class of its own.

    Their only common base is RuntimeError, which would also catch the faults of a user's callback.
    """
    found = [MemoryError, cupy.cuda.compiler.CompileException]
    for name, module in list(sys.modules.items()):
        if name.startswith("cupy_backends.") and module is not None:
            classes = [item for item in vars(module).values() if isinstance(item, type)]
            found += [item for item in classes if issubclass(item, RuntimeError) and item is not RuntimeError]
    return tuple(dict.fromkeys(found))


def _brief(error: BaseException) -> str:
    text = " ".join(str(error).replace("==", "").split()) or type(error).__name__
    return text if len(text) <= 200 else text[:197] + "..."
