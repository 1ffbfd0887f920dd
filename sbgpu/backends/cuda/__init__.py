"""The CUDA back end, on CuPy. It has been compiled and emulated, but no GPU has run it."""

import sys
from importlib import import_module
from typing import Any

import numpy as np

from sbgpu.backends.cuda.backend import CudaBackend
from sbgpu.backends.protocol import Backend
from sbgpu.errors import DeviceError
from sbgpu.problem.layout import Places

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
        backend = CudaBackend(cupy, import_module("cupyx.scipy.sparse"))
        _try_out(backend)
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


def _try_out(backend: CudaBackend) -> None:
    """CuPy loads NVRTC and each library only on first use, so a device alone proves nothing."""
    rows, cols = np.array([[0, 1, 2, 0, 1], [0, 1, 2, 1, 2]], np.int32)
    pattern = backend.pattern(Places(3, rows, cols, 5, 0, 5))
    matrix = pattern.matrix(backend.upload(np.array([2.0, 3, 4, 2, -2])), np.float32)
    dense = np.array([[2, 1, 0], [1, 3, -1], [0, -1, 4]], np.float32)
    block = backend.upload(dense)
    for part, result, truth in (
        ("a kernel", matrix @ block, dense @ dense),
        ("CuPy's own kernels", (block * block).sum(axis=1), (dense * dense).sum(axis=1)),
        ("cuSPARSE", matrix @ block[0], dense @ dense[0]),
        ("cuBLAS", block @ block, dense @ dense),
        ("cuSOLVER", backend.xp.linalg.eigh(block)[0], np.linalg.eigvalsh(dense)),
    ):
        if not np.allclose(backend.download(result), truth, rtol=0, atol=1e-4):
            raise DeviceError(f"{part} gave a wrong answer on the GPU: please report `sbgpu doctor`'s output")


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
