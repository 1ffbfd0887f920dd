"""The PTX runner: the real CuPy on a machine with no GPU. See docs/gpu-testing.md.

CuPy compiles every kernel, ours and its own, to PTX with NVRTC. The runner translates that to C and runs it,
and plays the CUDA runtime, the driver, cuBLAS, cuSOLVER and cuSPARSE. It needs Linux on x86-64, and g++.

    device = ptx.install()  # before CuPy is imported
    result = sbgpu.solve(problem, device="gpu")
    print(device.launches, device.waits)
"""

import os

from tests.backends.cuda.ptx.device import Device

_device = None


def install() -> Device:
    """For the rest of the process. A second call gives the same device."""
    global _device
    if _device is None:
        from tests.backends.cuda.ptx import build, link

        # CUB's reductions come as machine code, which cannot be run.
        os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="")
        os.environ.setdefault("CUPY_CACHE_DIR", str(build.cache_folder() / "cupy"))
        _device = Device.of(link.link())
    return _device


def installed() -> Device | None:
    return _device
