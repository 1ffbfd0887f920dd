"""Which back ends work here, why the others don't, and how fast each operation runs."""

import math
import platform
import time
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

import sbgpu
from sbgpu.backends import kernel_sets
from sbgpu.backends.cuda import open_device
from sbgpu.backends.cuda.backend import CudaBackend
from sbgpu.backends.plain import PlainBackend
from sbgpu.backends.protocol import Backend
from sbgpu.doctor.cases import Case, Operation, operations
from sbgpu.errors import DeviceError
from sbgpu.host import available_threads, blas_threads
from sbgpu.limits import available_memory, format_bytes
from sbgpu.settings import check_integer

__all__ = ["format_report", "report"]

_PACKAGES = ("numpy", "scipy", "numba", "threadpoolctl", "cupy", "cupy-cuda12x", "cupy-cuda13x")
_HOST_CASES = {
    "sparse": Case(1501, 0.004, 24, np.float32, hub=True, direct="some"),
    "wide": Case(701, 0.14, 112, np.float32),
}
_DEVICE_CASES = {
    "sparse": Case(4001, 0.004, 24, np.float32, hub=True, direct="some"),
    "wide": Case(2501, 0.14, 512, np.float32),
}
_SECONDS = 0.005
"""An operation is repeated until it has run for this long."""


def report(threads: int | None = None) -> dict[str, Any]:
    """Ready for JSON. `ok` is false if a back end opens and then fails or gives a wrong answer.

    It also fills the cache of CPU kernels, so that no later run waits for them.
    """
    if threads is not None:
        check_integer("threads", threads, 1)
    count = int(threads or available_threads())
    with blas_threads(threads):
        backends = {name: _examine(name, count) for name in ("numpy", "cpu", "gpu")}
    kernels = [_compile(each) for each in kernel_sets.ALL.values() if backends["cpu"]["available"]]
    return {
        "ok": all(entry["ok"] for entry in [*backends.values(), *kernels] if entry.get("available", True)),
        "versions": _versions(),
        "platform": platform.platform(),
        "threads": count,
        "free_memory": available_memory(),
        "auto": [name for name, entry in backends.items() if entry["available"]][-1],
        "backends": backends,
        "kernels": kernels,
    }


def format_report(findings: dict[str, Any]) -> str:
    memory = format_bytes(findings["free_memory"])
    lines = [
        ", ".join(f"{name} {version}" for name, version in findings["versions"].items()),
        f"{findings['platform']}, threads: {findings['threads']}, {memory} free",
    ]
    for name, entry in findings["backends"].items():
        state = "not available" if not entry["available"] else "works" if entry["ok"] else "FAILED"
        lines += ["", ": ".join(filter(None, [name, state, entry["reason"]]))]
        if device := entry["device"]:
            lines.append(
                f"  {device['model']}, compute capability {device['capability']}, driver for CUDA "
                f"{device['driver']}, runtime {device['runtime']}, {format_bytes(device['free_memory'])} free"
            )
        lines += _table(entry["operations"])
    if findings["kernels"]:
        lines += ["", "The cache of CPU kernels:"]
        lines += [f"  {row['name']:<22}{row['reason'] or row['cache']}" for row in findings["kernels"]]
    verdict = "Every available back end agrees with NumPy." if findings["ok"] else "A back end FAILED."
    return "\n".join([*lines, "", f"{verdict} Device auto uses {findings['auto']}."])


def _table(rows: list[dict[str, Any]]) -> list[str]:
    """One line for each operation, with one column for each case."""
    cases = list(dict.fromkeys(row["case"] for row in rows))
    lines = [f"  {'GFLOP/s':<16}{''.join(f'{case:>16}' for case in cases)}  largest error"] if rows else []
    for name in dict.fromkeys(row["name"] for row in rows):
        own = [row for row in rows if row["name"] == name]
        cells = "".join(f"{row['gflops']:>16.2f}" if row["ok"] else f"{'WRONG':>16}" for row in own)
        worst = max(math.inf if row["error"] is None else row["error"] for row in own)
        lines.append(f"  {name:<16}{cells:<{16 * len(cases)}}{worst:>15.0e}")
    return lines


def _versions() -> dict[str, str]:
    versions = {"sbgpu": sbgpu.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions


def _open(name: str, threads: int) -> Backend:
    if name == "cpu":
        from sbgpu.backends.threaded.backend import ThreadedBackend

        return ThreadedBackend(threads)
    return open_device() if name == "gpu" else PlainBackend()


def _examine(name: str, threads: int) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "available": False,
        "ok": False,
        "reason": None,
        "device": None,
        "operations": [],
    }
    # The report is wanted most when something is broken, so no fault may end it.
    try:
        backend = _open(name, threads)
        entry["available"] = True
        if isinstance(backend, CudaBackend):
            entry["device"] = _describe(backend)
        for label, case in (_DEVICE_CASES if name == "gpu" else _HOST_CASES).items():
            for dtype in (np.float32, np.float64):
                for operation in operations(backend, replace(case, dtype=dtype)):
                    row = {"case": f"{label} {dtype.__name__}", **_measure(backend, operation)}
                    entry["operations"].append(row)
        entry["ok"] = all(row["ok"] for row in entry["operations"])
    except Exception as error:
        text = " ".join(str(error).split())
        if isinstance(error, ModuleNotFoundError) and error.name == "numba":
            entry["reason"] = "Numba is not installed: install sbgpu[fast]"
        else:
            entry["reason"] = text if isinstance(error, DeviceError) else f"{type(error).__name__}: {text}"
    return entry


def _compile(kernels: kernel_sets.KernelSet) -> dict[str, Any]:
    from sbgpu.backends.compiling import NO_FOLDER

    entry = {"name": kernels.name, "ok": True, "cache": None, "reason": None}
    try:
        if kernels.folder is None:
            return entry | {"reason": NO_FOLDER}
        kernels.compile()
    except Exception as error:
        return entry | {
            "ok": False,
            "reason": f"FAILED: {type(error).__name__}: {' '.join(str(error).split())}",
        }
    return entry | {"cache": str(kernels.folder)}


def _describe(backend: CudaBackend) -> dict[str, Any]:
    runtime = backend.xp.cuda.runtime
    versions = {"driver": runtime.driverGetVersion(), "runtime": runtime.runtimeGetVersion()}
    return {
        "model": backend.card,
        "capability": "{}.{}".format(*backend.capability),
        **{part: f"{number // 1000}.{number % 1000 // 10}" for part, number in versions.items()},
        "free_memory": backend.free_memory(),
    }


def _measure(backend: Backend, operation: Operation) -> dict[str, Any]:
    """The check comes first, so that compiling is not timed."""
    error = operation.error(backend)
    repeats, seconds, began = 0, 0.0, time.perf_counter()
    while seconds < _SECONDS:
        for _ in range(batch := max(repeats, 1)):
            result = operation.run()
        backend.download(result[0][:1].ravel()[:1])
        repeats, seconds = repeats + batch, time.perf_counter() - began
    return {
        "name": operation.name,
        "ok": error <= operation.tolerance,
        "error": error if math.isfinite(error) else None,
        "seconds": seconds / repeats,
        "gflops": float(operation.flops) * repeats / seconds / 1e9,
    }
