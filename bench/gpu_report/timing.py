"""Time work on the device."""

import time
from collections.abc import Callable
from importlib import import_module

from sbgpu.backends.cuda.backend import CudaBackend

_ROUNDS = 3


def untried_backend() -> CudaBackend:
    """Without the trial of `open_device`, so that a fault in one operation does not hide the others."""
    return CudaBackend(import_module("cupy"))


def wait(backend: CudaBackend) -> None:
    backend.xp.cuda.runtime.deviceSynchronize()


def seconds_each(backend: CudaBackend, work: Callable[[], object], budget: float) -> float:
    """Of a call among many, with one wait at the end. The first call may compile, and is left out."""

    def batch(calls: int) -> float:
        began = time.perf_counter()
        for _ in range(calls):
            work()
        wait(backend)
        return (time.perf_counter() - began) / calls

    batch(1)
    once = batch(1)
    if once * _ROUNDS > budget:
        return once
    return min(batch(int(budget / _ROUNDS / once)) for _ in range(_ROUNDS))
