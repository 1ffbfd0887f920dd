"""The host's own time in the CUDA back end, and the compiling on first use. It needs CuPy, and no GPU.

The real CuPy does each piece of work once on the PTX runner, which records all that is downloaded. Then the
work is repeated with those answers and nothing computed, so the host takes the same turns and only its time
is left. That time hardly depends on the sizes, so the problem is a small one that takes fap36's routes: dense
products and a wide factor. The driver's time for a launch is not included.
"""

import argparse
import json
import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np

import sbgpu
from sbgpu.backends.cuda import open_device
from sbgpu.backends.protocol import Backend
from sbgpu.bundle import oracle
from sbgpu.bundle.lanczos import Congruent, largest
from sbgpu.clock import Clock
from sbgpu.driver.stage import Stage, Start
from sbgpu.host import blas_threads, installed
from sbgpu.problem.flat import flatten
from sbgpu.problem.trace import implied_trace
from sbgpu.settings import Settings

_ORDER, _WIDTH, _CHANNELS, _AGE = 320, 112, 12, 100
_WIDE_BAND, _NARROW_BAND = 54, 34
"""Only the narrow band is sparse enough for clusters of rows."""
_ITERATIONS, _STEPS, _LANCZOS_STEPS = 3, 50, 1000
"""An iteration on fap36 has about so many refinement steps and Lanczos steps."""
_REPEATS = 7
_COUNTS = ("launches", "graph_launches", "library_calls", "waits")


class _Meter:
    """Seconds and counts of named parts. What an inner part takes does not count for the outer one."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._open: list[str] = []
        self._last = self._reading()
        self.totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(1 + len(_COUNTS)))
        self.units: Counter[str] = Counter()

    @contextmanager
    def part(self, name: str, units: int = 1) -> Iterator[None]:
        self._book()
        self._open.append(name)
        self.units[name] += units
        yield
        self._book()
        self._open.pop()

    def around(self, name: str, function: Callable[..., Any], units: int = 1) -> Callable[..., Any]:
        def measured(*arguments: Any, **options: Any) -> Any:
            with self.part(name, units):
                return function(*arguments, **options)

        return measured

    def _book(self) -> None:
        if self._open:
            self.totals[self._open[-1]] += self._reading() - self._last
        self._last = self._reading()

    def _reading(self) -> np.ndarray:
        return np.array([self._device.host_time(), *(getattr(self._device, name) for name in _COUNTS)])


def measure() -> dict[str, Any]:
    """The least of several runs. It must come before any other use of CuPy.

    Beside the parts of `costs.HostCalls` there are a gradient `in_clusters`, and the clusters' `renewal`.
    """
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    device = import_module("tests.backends.cuda.ptx").install()
    with blas_threads(1):
        with _compiled() as modules:
            backend = open_device()
        with _compiled() as more, device.recording() as tape:
            _work(backend, _Meter(device))
        meters = []
        for _ in range(_REPEATS):
            with device.replaying(tape):
                meters.append(_work(backend, _Meter(device)))
    if faults := device.take_faults():
        raise RuntimeError(f"the PTX runner met a fault: {faults[0]}")
    parts = {}
    for name, units in meters[0].units.items():
        least = np.min([meter.totals[name] for meter in meters], axis=0) / max(units, 1)
        parts[name] = dict(zip(("seconds", *_COUNTS), least.tolist(), strict=True))
    del parts["left out"]
    seconds = [_seconds_to_compile(*module) for module in modules + more]
    # CuPy also compiles an empty program, to learn the compiler's version.
    count = sum(bool(source) for source, _, _ in modules + more)
    version = import_module("cupy").__version__
    return {"cupy": version, "host": parts, "compiling": {"modules": count, "seconds": sum(seconds)}}


def _stage(backend: Backend, band: int) -> Stage:
    """Each row has `band` neighbours on either side."""
    generator = np.random.default_rng(0)
    weights = np.tril(np.triu(generator.uniform(0.1, 1, (_ORDER, _ORDER)), 1), band)
    flat = flatten(sbgpu.models.frequency_assignment(weights + weights.T, k=_CHANNELS))
    trace, settings = implied_trace(flat), Settings(refine_steps=_STEPS, max_width=_WIDTH)
    assert trace is not None
    return Stage(flat, trace, Start(age=_AGE), backend, settings, Clock(None, None), generator)


def _work(backend: Backend, meter: _Meter) -> _Meter:
    stage = _stage(backend, _WIDE_BAND)
    method = stage.method
    _iterations(method, meter)
    _clustered(_stage(backend, _NARROW_BAND).method, meter)

    xp, slack = backend.xp, stage.maps.slack(method.centre.y, np.float32)
    matrix, start = Congruent(slack, xp.ones(_ORDER, np.float32)), backend.random((_ORDER,), np.float64, 0)
    with meter.part("lanczos_step", 0):
        options: Any = {"count": 4, "accuracy": -1.0, "max_steps": _LANCZOS_STEPS}
        meter.units["lanczos_step"] += largest(backend, matrix, np.float32, start, start[:, None], **options)[
            1
        ]

    with meter.part("factorisation"):
        solve = backend.factorise(np.eye(32))
    assert solve is not None
    with meter.part("solve", 10):
        for _ in range(10):
            solve(np.ones((32, 32)))
    return meter


def _iterations(method: Any, meter: _Meter) -> None:
    """The steps bear their share of what a call of the refinement costs, such as the barrier."""

    def lanczos(backend: Backend, matrix: Any, dtype: type, start: Any, *rest: Any, **options: Any) -> Any:
        with meter.part("left out" if len(start) == _ORDER else "iteration", 0):
            return largest(backend, matrix, dtype, start, *rest, **options)

    method.refinement.run = meter.around("gradient", method.refinement.run, 0)
    method._solve_subproblem = meter.around("subproblem", method._solve_subproblem)
    with patch.object(oracle, "largest", lanczos):
        for _ in range(_ITERATIONS):
            with meter.part("iteration"):
                method.iterate()
    usual = method.oracle.steps and method.factor.width > oracle.NARROW
    assert usual and not method.refinement.preconditioner.in_clusters, "these are not the routes of fap36"
    meter.units["gradient"] = method.refinement.gradients
    method._solve_subproblem()


def _clustered(method: Any, meter: _Meter) -> None:
    refinement, preconditioner = method.refinement, method.refinement.preconditioner
    refinement.settled = True
    preconditioner.renewed = meter.around("renewal", preconditioner.renewed)
    with meter.part("in_clusters", 0):
        refinement.run(method.centre, _STEPS, barrier=1e-3)
    assert preconditioner.in_clusters
    meter.units["in_clusters"] = refinement.gradients


@contextmanager
def _compiled() -> Iterator[list[tuple[str, Any, tuple[str, ...]]]]:
    """The source, the templates' instances and the options of each program that NVRTC gets meanwhile."""
    program = import_module("cupy.cuda.compiler")._NVRTCProgram
    found, compile_ = [], program.compile

    def noting(self: Any, options: tuple[str, ...] = (), *rest: Any) -> Any:
        found.append((self.src, self.name_expressions, options))
        return compile_(self, options, *rest)

    with patch.object(program, "compile", noting):
        yield found


def _seconds_to_compile(source: str, instances: Any, options: tuple[str, ...]) -> float:
    """To machine code for an A100. The runner itself stops at the PTX."""
    options = (*(option for option in options if not option.startswith("-arch")), "-arch=sm_80")
    program, began = import_module("cupy.cuda.compiler")._NVRTCProgram, time.process_time()
    program(source, name_expressions=instances, method="cubin").compile(options)
    return time.process_time() - began


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> None:
    if not installed("cupy"):
        raise sbgpu.InputError("this needs CuPy: install sbgpu[cuda13] or sbgpu[cuda12]")
    found = measure()
    if options.json:
        print(json.dumps(found))
        return
    print(f"{'CuPy ' + found['cupy']:16}{'microseconds':>16}", *(f"{name:>16}" for name in _COUNTS), sep="")
    for name, part in found["host"].items():
        print(f"{name:16}{1e6 * part['seconds']:16.1f}", *(f"{part[key]:16.2f}" for key in _COUNTS), sep="")
    print("On first use, {modules} modules compile in {seconds:.1f} s.".format(**found["compiling"]))
