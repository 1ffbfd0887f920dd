"""One solve from start to result: when to check, separate, enlarge the trace and stop."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from sbgpu.backends.protocol import Backend
from sbgpu.bundle.method import Iteration
from sbgpu.clock import Clock
from sbgpu.driver.checks import Checks, ProvedBound
from sbgpu.driver.pool import CutPool
from sbgpu.driver.record import Record
from sbgpu.driver.stage import Stage, Start
from sbgpu.driver.stages import Stages
from sbgpu.driver.stopping import StoppingRule
from sbgpu.driver.traceless import Traceless
from sbgpu.errors import DeviceError
from sbgpu.host import available_threads
from sbgpu.problem.sdp import Problem, Separator
from sbgpu.problem.tolerance import Tolerance
from sbgpu.problem.trace import ruled_out
from sbgpu.result import Progress, Result, Status
from sbgpu.settings import Settings

_log = logging.getLogger("sbgpu")
_SNAPSHOT_SECONDS = 25.0
_SECONDS_AFTER_INTERRUPT = 4.0


@dataclass(frozen=True)
class Hooks:
    separators: Sequence[Separator] = ()
    callback: Callable[[Progress], object] | None = None
    snapshot: Callable[[Result], object] | None = None


class Run:
    def __init__(
        self, problem: Problem, settings: Settings, backend: Backend, clock: Clock, hooks: Hooks
    ) -> None:
        self.settings, self.backend, self.clock, self.hooks = settings, backend, clock, hooks
        generator, checking = np.random.default_rng(settings.seed).spawn(2)
        self.checks = Checks(settings.certify, clock, checking, settings.threads or available_threads())
        self.pool = CutPool(problem, hooks.separators)
        with clock.timing("set-up"):
            self.record = Record(problem, clock, backend.name, Tolerance.of(problem.cost, settings))
        self.stages = Stages(self.record, self.checks, self.pool, settings, backend, generator)
        self.traces = self.stages.traces
        self._failures: tuple[type[BaseException], ...] = (
            *backend.errors,
            FloatingPointError,
            np.linalg.LinAlgError,
        )
        self._final: ProvedBound | None = None
        """A ray, or a bound that needs no trace."""
        self._broken = False
        self._saved_at = self._ray_level = 0.0

    def solve(self, earlier: Result | None, resume: bool) -> Result:
        self.stages.take_over(earlier, resume)
        with closing(self.checks):
            return self._result(self._run())

    def _run(self) -> Status:
        try:
            status = self._iterate()
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except self._failures as error:
            status = self._failed(error)
        except DeviceError as error:
            # A later stage that does not fit must not cost what the earlier ones have found.
            if not self.record.iterations:
                raise
            status = self._failed(error)
        if status not in (Status.OPTIMAL, Status.INFEASIBLE):
            try:
                status = self._wind_up(status)
            except self.backend.errors as error:
                self._failed(error)
        return status

    def _wind_up(self, status: Status) -> Status:
        """The last check and the last feasible value, which together may yet prove the bound optimal."""
        deadline = self.clock.last_deadline
        if status == Status.INTERRUPTED:
            deadline = min(deadline, time.perf_counter() + _SECONDS_AFTER_INTERRUPT)
        try:
            self.checks.collect(deadline)
        except self._failures as error:
            self._failed(error)
        self.checks.check(self.work(), deadline)
        stages = self.stages
        if stages.present is None or not stages.encloses or not math.isfinite(value := self.checks.value):
            return status
        with suppress(KeyboardInterrupt, np.linalg.LinAlgError):
            self._rule.enclose(value, deadline)
        settled = stages.trace.implied and status != Status.INTERRUPTED and not self._broken
        enclosed = self.record.tolerance.met(abs(value - stages.enclosure.best.value), value)
        return Status.OPTIMAL if settled and enclosed else status

    def _iterate(self) -> Status:
        self._begin_stage()
        status = self._limit()
        while status is None:
            stage = self.stages.present
            assert stage is not None
            began = self.clock.elapsed
            iteration = stage.iterate()
            self.clock.tail = (self.clock.elapsed - began) / 3
            self.record.observe(stage, iteration)
            self.stages.earlier_work += self.backend.costs.iteration
            self.checks.poll(self.work())
            self.checks.offer(stage, iteration)
            status = self._test_ray(stage, iteration)
            if status is None and stage is self.stages.present:
                status = self._judge(stage, iteration)
            progress = self.record.progress(stage, iteration, self.checks.value)
            _log.debug("%s", progress)
            if self.hooks.callback is not None and self.hooks.callback(progress):
                status = status or Status.INTERRUPTED
            if status is None and self._limit() == Status.TIME_LIMIT and not self.checks.timed:
                # The time held back was a guess. If the check needs less, the rest can be used.
                self.checks.check(self.work(), self.clock.last_deadline)
            status = status or self._limit()
            if (
                status is None
                and self.hooks.snapshot
                and self.clock.elapsed - self._saved_at > _SNAPSHOT_SECONDS
            ):
                self._saved_at = self.clock.elapsed
                with self.clock.timing("checkpoint"):
                    self.hooks.snapshot(self._result(Status.INTERRUPTED))
        return status

    def _judge(self, stage: Stage, iteration: Iteration) -> Status | None:
        """Act on an iteration. Returns a status if the run is over."""
        record, checks, rule = self.record, self.checks, self._rule
        gap, size, converged, stalled = rule.read(iteration, probe=not self.pool.separators)
        if (
            rule.trace_is_active(self.traces.tested)
            and (converged or stalled or gap <= 0.01 * size)
            and self.traces.enlarge()
        ):
            self._change_trace(stage.point())
            return None
        ripe = self.pool.ripe(record.iterations, checks.hope, gap, size) and iteration.descent
        if (converged or ripe) and self._add_cuts(stage):
            return None
        if converged and (rule.may_try or stalled):
            if rule.confirms(final=self.stages.encloses):
                return self._settle_trace(stage)
            if rule.gave_up:
                stalled, record.message = True, "the check of the bound cannot confirm the tolerance"
        elif checks.due(self.work()):
            checks.routine(self.work())
            if self.backend.name == "gpu":
                self.stages.point = stage.point()
        if stalled:
            return Status.TRACE_BOUND_ACTIVE if rule.trace_is_active(self.traces.tested) else Status.STALLED
        return None

    def _settle_trace(self, stage: Stage) -> Status | None:
        """The bound is optimal under the stage's trace. A guess must now be shed, or tested."""
        rule, traces = self._rule, self.traces
        if rule.trace_is_active(self.traces.tested):
            if not traces.enlarge():
                return Status.TRACE_BOUND_ACTIVE
        elif not traces.is_guess(stage.trace):
            return Status.OPTIMAL
        elif (best := self.checks.settle()).cuts != self.pool.cuts:
            # Its multipliers are for earlier cuts, so wait for the next check.
            self.checks.best = None
            return None
        elif free := self._traceless.prove(best, rule.spare(self.checks.value), self.record.iterations):
            if rule.accepts(free.certificate.value):
                self._final = free
                return Status.OPTIMAL
            rule.tighten()
            return None
        elif self.clock.interrupted():
            return self._limit()
        elif traces.tested and not self._traceless.is_small:
            return Status.OPTIMAL
        elif not traces.leap():
            self.record.message = (
                "no multipliers hold for every trace, so the optimum may lie beyond this one"
            )
            return Status.TRACE_BOUND_ACTIVE
        self._change_trace(stage.point())
        return None

    def _test_ray(self, stage: Stage, iteration: Iteration) -> Status | None:
        """A feasible X keeps f above its own value, so an f far below any likely one suggests a ray."""
        if iteration.value > self._ray_level:
            return None
        self._ray_level = 2 * iteration.value
        ray = self.checks.refute(stage.y(iteration.y), 1.5 * stage.units.cost * iteration.value)
        if ray is None:
            return None
        if ray.trace.implied:
            self._final = ray
            return Status.INFEASIBLE
        if self.traces.given is not None:
            raise ruled_out(self.traces.given)
        if self.traces.enlarge(refuted=True):
            self._change_trace(Start())
            return None
        self.record.message = "no feasible X has a trace within the bound"
        return Status.TRACE_BOUND_ACTIVE

    def _add_cuts(self, stage: Stage) -> bool:
        if not self.pool.separators or (point := self.stages.separate(stage)) is None:
            return False
        if self.checks.due(self.work()):
            self.checks.routine(self.work())
        self.stages.change_cuts(point)
        self._begin_stage()
        return True

    def _change_trace(self, point: Start) -> None:
        self.stages.change_trace(point)
        self._begin_stage()

    def _begin_stage(self) -> None:
        stage = self.stages.begin()
        self._traceless = Traceless(self.checks, self.stages.another)
        self._rule = StoppingRule(stage, self.record, self.checks, self.stages.enclosure, self.work)
        layout = stage.maps.layout
        self._ray_level = -4.0 * layout.n - abs(float(layout.cost[: layout.n].sum()))

    def _limit(self) -> Status | None:
        if self.clock.stopped:
            return Status.INTERRUPTED
        if self.settings.max_iter is not None and self.record.iterations >= self.settings.max_iter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.clock.expired else None

    def work(self) -> float:
        """Nominal seconds on the device."""
        return self.stages.work()

    def _failed(self, error: BaseException) -> Status:
        cause = "ran out of memory" if isinstance(error, MemoryError) else "failed"
        where = "the GPU" if self.backend.name == "gpu" else "the solver"
        # After a CUDA error every call fails, and only the first names the cause.
        if not self._broken:
            self._broken = True
            self.record.message = (
                f"{where} {cause}, so this is the best bound so far: {' '.join(str(error).split())}"
            )
            _log.warning("%s", self.record.message)
        return Status.STALLED

    def _result(self, status: Status) -> Result:
        stages = self.stages
        if stages.present is not None:
            try:
                stages.point = stages.present.point()
            except self.backend.errors as error:
                self._failed(error)
        bound = self._final or self.checks.settle()
        if self.traces.is_guess(bound.trace) and bound.certificate.shift <= 0:
            bound = replace(bound, trace=replace(bound.trace, implied=True))
        feasible = stages.enclosure.best if stages.encloses else None
        result = self.record.result(status, bound, stages.whole, stages.flat, stages.point, feasible)
        if not stages.trace.implied:
            result.state["trace"] = np.array(stages.trace.high)
        return result
