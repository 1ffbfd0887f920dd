"""The CUDA back end, on CuPy."""

from sbgpu.backends.protocol import Backend
from sbgpu.errors import DeviceError


def open_device() -> Backend:
    raise DeviceError("the CUDA back end is not built yet")
