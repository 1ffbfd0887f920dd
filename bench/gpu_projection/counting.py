"""Solve on the CPU under a GPU's schedule, and note in order what the host and the device would have done.

The host's own work is timed, as CPU time of the main thread. The device's is only counted.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from sbgpu import Problem, Result
from sbgpu.backends.costs import GpuCostModel
from sbgpu.backends.select import select_backend
from sbgpu.backends.structure import compress
from sbgpu.bundle.aggregate import Aggregate
from sbgpu.bundle.method import Iteration, SpectralBundle
from sbgpu.bundle.oracle import Oracle
from sbgpu.clock import Clock
from sbgpu.driver import checks
from sbgpu.driver.run import Hooks, Run
from sbgpu.driver.stage import Stage
from sbgpu.host import blas_threads
from sbgpu.refinement.method import Refined
from sbgpu.settings import Settings


@dataclass
class Size:
    n: int
    m: int
    nonzeros: int


class Host(NamedTuple):
    part: str
    seconds: float


class Iterated(NamedTuple):
    size: Size
    width: int
    double: bool
    steps: int
    lanczos_steps: int
    alignments: int
    subproblems: int
    decompositions: int
    """Of S, in place of Lanczos steps."""


class Factorised(NamedTuple):
    n: int


class Solved(NamedTuple):
    n: int
    columns: int


class Started(NamedTuple):
    """A proof in its thread."""

    seconds: float


class Collected(NamedTuple):
    pass


Event = Host | Iterated | Factorised | Solved | Started | Collected


class _Log(Clock):
    def __init__(self) -> None:
        super().__init__(None, None)
        self.events: list[Event] = []
        self._parts: list[str | None] = ["other"]
        self._mark = time.thread_time()

    @contextmanager
    def charging(self, part: str | None) -> Iterator[None]:
        """None is for work that a GPU's main thread would not do, and holds for all that is nested in it."""
        self.flush()
        self._parts.append(part if self._parts[-1] else None)
        try:
            yield
        finally:
            self.flush()
            self._parts.pop()

    def flush(self) -> None:
        began, self._mark = self._mark, time.thread_time()
        if part := self._parts[-1]:
            self.events.append(Host(part, self._mark - began))

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        with super().timing(part), self.charging(part):
            yield


def count(problem: Problem, settings: Settings) -> tuple[Result, list[Event]]:
    backend: Any = select_backend("cpu", settings.threads)
    log = _Log()
    _pose_as_gpu(backend, log)
    with ExitStack() as stack:
        stack.enter_context(blas_threads(settings.threads))
        _count_iterations(stack, log)
        _time_proofs(stack, log)
        result = Run(problem, settings, backend, log, Hooks()).solve(None, False)
    log.flush()
    return result, log.events


def _pose_as_gpu(backend: Any, log: _Log) -> None:
    pattern, factorise = backend.pattern, backend.factorise

    def gpu_pattern(places: Any) -> Any:
        # The CUDA back end does this much on the host, in place of the CPU's tiles.
        compress(places)
        with log.charging(None):
            return pattern(places)

    def counted_factorise(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        def counted_solve(block: np.ndarray) -> np.ndarray:
            with log.charging(None):
                log.events.append(Solved(len(block), block.size // len(block)))
                return solve(block)

        with log.charging(None):
            log.events.append(Factorised(len(matrix)))
            solve = factorise(matrix)
        return solve and counted_solve

    backend.name, backend.costs = "gpu", GpuCostModel()
    backend.pattern, backend.factorise = gpu_pattern, counted_factorise


def _count_iterations(stack: ExitStack, log: _Log) -> None:
    iterate = Stage.iterate
    calls = [
        stack.enter_context(mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)))
        for owner, name in (
            (Aggregate, "align"),
            (SpectralBundle, "_solve_subproblem"),
            (Oracle, "_decomposed"),
        )
    ]

    def counted(stage: Stage) -> Iteration:
        method, maps = stage.method, stage.maps
        assert isinstance(method, Refined)
        steps, lanczos_steps = method.refinement.gradients, method.oracle.steps
        with log.charging(None):
            iteration = iterate(stage)
            log.events.append(
                Iterated(
                    Size(maps.n, maps.m, maps.nonzeros),
                    method.factor.width,
                    method.factor.dtype is np.float64,
                    method.refinement.gradients - steps,
                    method.oracle.steps - lanczos_steps,
                    *(call.call_count for call in calls),
                )
            )
            for call in calls:
                call.reset_mock()
        return iteration

    stack.enter_context(mock.patch.object(Stage, "iterate", counted))


def _time_proofs(stack: ExitStack, log: _Log) -> None:
    """Each runs at once, where it can be timed alone. The run cannot tell, as it collects by nominal time."""

    def submit(prove: Callable[[], Any]) -> Future[Any]:
        outcome: Future[Any] = Future()
        with log.charging(None):
            began = time.thread_time()
            outcome.set_result(prove())
            log.events.append(Started(time.thread_time() - began))
        return outcome

    def wait(*_: Any) -> Any:
        log.events.append(Collected())
        return mock.Mock(not_done=())

    stack.enter_context(mock.patch.object(checks, "ThreadPoolExecutor", lambda *_: mock.Mock(submit=submit)))
    stack.enter_context(mock.patch.object(checks, "wait", wait))
