"""Choose a back end."""

import logging
import math

from sbgpu.backends.plain import PlainBackend
from sbgpu.backends.protocol import Backend
from sbgpu.errors import DeviceError
from sbgpu.host import available_threads, installed
from sbgpu.problem.sdp import Problem

_log = logging.getLogger("sbgpu")
_FEW_TERMS = 5_000
"""Up to here NumPy has usually finished before Numba would have loaded."""
_LOADING_SECONDS = 1.0
"""To import Numba and read the kernels from its cache."""
_SECONDS_SAVED_PER_ROW, _SECONDS_SAVED_PER_ENTRY = 7e-5, 8e-6
"""By the kernels, in a whole run to a tolerance of 1e-4, where only the diagonal is constrained."""


def select_backend(
    device: str, threads: int | None, *, terms: float = math.inf, time_limit: float | None = None
) -> Backend:
    """`gpu` never falls back. `auto` does, and says why if CuPy is installed.

    `terms` counts the numbers in the problem's data. A short `time_limit` does not wait for the compiler.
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
            from sbgpu.backends.kernel_sets import SOLVER
            from sbgpu.backends.threaded.backend import ThreadedBackend
        except (ImportError, RuntimeError) as error:
            _log.warning("using NumPy alone: Numba is installed but does not load: %s", error)
        else:
            if SOLVER.prepare(time_limit):
                return ThreadedBackend(threads or available_threads())
    return PlainBackend()


def device_for_one_run(problem: Problem, tol: float, time_limit: float | None) -> str:
    """What `auto` stands for in a process that solves one problem, which alone must pay for loading Numba.

    The sizes and settings decide, and not the clock, so that a seed still fixes the run.
    """
    if installed("cupy"):
        return "auto"
    if time_limit is not None and time_limit <= _LOADING_SECONDS:
        return "numpy"
    terms = [family.terms for family in problem.constraints]
    # Other constraints take ten times as many steps, or more.
    diagonal = not any(part.vectors.size or (part.rows != part.cols).any() for part in terms)
    if not diagonal or problem.separator is not None or problem.cost.operator is not None:
        return "auto"
    entries = problem.cost.values.size + problem.cost.vectors.size
    saved = _SECONDS_SAVED_PER_ROW * problem.n + _SECONDS_SAVED_PER_ENTRY * entries
    # Two more digits take about three times as long.
    return "numpy" if saved * (1e-4 / max(tol, 1e-16)) ** 0.25 < _LOADING_SECONDS else "auto"
