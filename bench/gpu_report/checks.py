"""The parts that ask whether the GPU gives right answers: the device, every operation, and a whole solve."""

import time
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module

import numpy as np

import sbgpu
from bench.case import Record
from bench.gpu_report.sizes import Sizes
from bench.gpu_report.timing import seconds_each, untried_backend
from sbgpu.backends.cuda import open_device
from sbgpu.backends.cuda.backend import CudaBackend
from sbgpu.doctor.cases import Operation, operations
from sbgpu.errors import DeviceError

_PROPERTIES = "major minor multiProcessorCount totalGlobalMem l2CacheSize memoryBusWidth ECCEnabled"
_REPEATS = 3
"""A race between blocks need not show the first time."""
_HISTORY_ROWS = 200
_COLUMNS = ("iteration", "seconds", "bound", "estimate", "gap", "width", "oracle_calls")
_TOL = 1e-4


def failure(name: str, error: Exception) -> Record:
    return {"name": name, "ok": False, "error": " ".join(f"{type(error).__name__}: {error}".split())[:500]}


def device(sizes: Sizes) -> Iterator[Record]:
    """A card that fails the trial is still a card, and its report is the one most wanted."""
    try:
        cupy = import_module("cupy")
        runtime = cupy.cuda.runtime
        count = runtime.getDeviceCount()
    except Exception:
        count = 0
    if not count:
        try:
            open_device()
        except DeviceError as error:
            yield {"no_gpu": str(error)}
            return
    properties = runtime.getDeviceProperties(runtime.getDevice())
    yield {
        "name": "properties",
        "card": properties["name"].decode(errors="replace"),
        **{name: properties.get(name) for name in _PROPERTIES.split()},
        "devices": count,
        "free_memory": runtime.memGetInfo()[0],
        "driver": runtime.driverGetVersion(),
        "runtime": runtime.runtimeGetVersion(),
    }
    for name in ("trial with an empty cache", "trial again"):
        began = time.perf_counter()
        open_device()
        yield {"name": name, "ok": True, "seconds": time.perf_counter() - began}
    yield {"name": "compiler", "nvrtc": cupy.cuda.nvrtc.getVersion()}


def every_operation(sizes: Sizes) -> Iterator[Record]:
    backend = untried_backend()
    for label, case in sizes.cases.items():
        for dtype in (np.float32, np.float64):
            shape = {"n": case.n, "density": case.density, "width": case.width}
            for operation in operations(backend, replace(case, dtype=dtype)):
                name = f"{operation.name}, {label}, {dtype.__name__}"
                try:
                    yield {"name": name, **shape, **_check(backend, operation, sizes.seconds / 4)}
                except Exception as error:
                    yield failure(name, error) | shape


def _check(backend: CudaBackend, operation: Operation, seconds: float) -> Record:
    worst = max(operation.error(backend) for _ in range(_REPEATS))
    each = seconds_each(backend, operation.run, seconds)
    record: Record = {"ok": worst <= operation.tolerance, "relative_error": worst, "seconds": each}
    if not record["ok"]:
        record["error"] = f"the error is {worst:.1e}, and may be {operation.tolerance:.0e}"
    return record | {"gflops": operation.flops / each / 1e9}


def solve(sizes: Sizes, device: str) -> Iterator[Record]:
    """A short solve comes first, so that the long one compiles as little as a user's second run."""
    problem = sbgpu.models.frequency_assignment(sbgpu.generate.cellular_network(sizes.transceivers))
    began = time.perf_counter()
    sbgpu.solve(problem, device=device, method="bundle", max_iter=2)
    yield {"name": "two iterations, with compiling", "seconds": time.perf_counter() - began}
    result = sbgpu.solve(problem, device=device, method="bundle", tol=_TOL, time_limit=sizes.time_limit)
    rows = result.history[:: -(-len(result.history) // _HISTORY_ROWS) or 1]
    record = {"name": f"the {device.upper()}", "transceivers": sizes.transceivers, **result.to_dict()}
    record["allowed_gap"] = _TOL * (abs(result.bound or 0) + 1)
    record["history"] = {column: [getattr(row, column) for row in rows] for column in _COLUMNS}
    record["ok"] = result.status in (sbgpu.Status.OPTIMAL, sbgpu.Status.TIME_LIMIT)
    yield record if record["ok"] else record | {"error": f"{result.status}: {result.message}"}
