"""One solve from start to result: when to check, separate, enlarge the trace and stop."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sbgpu.backends.protocol import Backend
from sbgpu.bundle.method import Iteration
from sbgpu.clock import Clock
from sbgpu.driver.checks import Checks, ProvedBound
from sbgpu.driver.enclosure import Enclosure
from sbgpu.driver.pool import CutPool, inherited_cuts
from sbgpu.driver.record import Record
from sbgpu.driver.stage import Stage, Start
from sbgpu.driver.stopping import StoppingRule
from sbgpu.driver.traceless import Traceless
from sbgpu.driver.traces import TraceSearch
from sbgpu.driver.warm import start_from
from sbgpu.errors import DeviceError
from sbgpu.host import available_threads
from sbgpu.problem.flat import flatten
from sbgpu.problem.sdp import Problem, Separator
from sbgpu.problem.tolerance import Tolerance
from sbgpu.problem.trace import Trace, ruled_out
from sbgpu.result import Progress, Result, Status
from sbgpu.settings import Settings

_log = logging.getLogger("sbgpu")
_SNAPSHOT_SECONDS = 25.0
_SECONDS_AFTER_INTERRUPT = 4.0
_AGE_AFTER_CUTS = 300


@dataclass(frozen=True)
class Hooks:
    separators: Sequence[Separator] = ()
    callback: Callable[[Progress], object] | None = None
    snapshot: Callable[[Result], object] | None = None


class Run:
    def __init__(
        self, problem: Problem, settings: Settings, backend: Backend, clock: Clock, hooks: Hooks
    ) -> None:
        self.problem, self.settings, self.backend, self.clock, self.hooks = (
            problem,
            settings,
            backend,
            clock,
            hooks,
        )
        self.generator, checking = np.random.default_rng(settings.seed).spawn(2)
        self.checks = Checks(settings.certify, clock, checking, settings.threads or available_threads())
        self.pool = CutPool(problem, hooks.separators)
        with clock.timing("set-up"):
            self.record = Record(problem, clock, backend.name, Tolerance.of(problem.cost, settings))
        self.stage: Stage | None = None
        self._point = Start()
        """The last one that reached the host."""
        self._final: ProvedBound | None = None
        """A ray, or a bound that needs no trace."""
        self._broken = False
        self.traces = TraceSearch(settings.trace_bound)
        self._earlier_work = self._saved_at = self._ray_level = 0.0

    def solve(self, earlier: Result | None, resume: bool) -> Result:
        self._take_over(earlier, resume)
        failures: tuple[type[BaseException], ...] = (
            *self.backend.errors,
            FloatingPointError,
            np.linalg.LinAlgError,
        )
        try:
            status = self._iterate()
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except failures as error:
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
        return self._result(status)

    def _wind_up(self, status: Status) -> Status:
        """The last check and the last feasible value, which together may yet prove the bound optimal."""
        deadline = self.clock.last_deadline
        if status == Status.INTERRUPTED:
            deadline = min(deadline, time.perf_counter() + _SECONDS_AFTER_INTERRUPT)
        self.checks.check(self.work(), deadline)
        if self.stage is None or not self._encloses or not math.isfinite(value := self.checks.value):
            return status
        with suppress(KeyboardInterrupt, np.linalg.LinAlgError):
            self._rule.enclose(value, deadline)
        settled = self._trace.implied and status != Status.INTERRUPTED and not self._broken
        enclosed = self.record.tolerance.met(abs(value - self._enclosure.best.value), value)
        return Status.OPTIMAL if settled and enclosed else status

    def _iterate(self) -> Status:
        self._begin_stage()
        status = self._limit()
        while status is None:
            stage = self.stage
            assert stage is not None
            began = self.clock.elapsed
            iteration = stage.iterate()
            self.clock.tail = (self.clock.elapsed - began) / 3
            self.record.observe(stage, iteration)
            self.checks.offer(stage, iteration)
            status = self._test_ray(stage, iteration)
            if status is None and stage is self.stage:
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
            if rule.confirms(final=self._encloses):
                return self._settle_trace(stage)
            if rule.gave_up:
                stalled, record.message = True, "the check of the bound cannot confirm the tolerance"
        elif checks.due(self.work()):
            checks.check(self.work(), self.clock.deadline)
            if self.backend.name == "gpu":
                self._point = stage.point()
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

    def _stage_under(self, trace: Trace) -> Stage:
        assert self.stage is not None
        return self._new_stage(trace, replace(self.stage.point(), step=None, age=0, origin=None))

    def _new_stage(self, trace: Trace, start: Start) -> Stage:
        return Stage(self._flat, trace, start, self.backend, self.settings, self.clock, self.generator)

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
        if not self.pool.separators:
            return False
        with self.clock.timing("separation"):
            point = stage.point()
            assert point.y is not None and point.factor is not None
            factor = self._flat.expand_factor(point.factor)
            y = self.pool.renew(point.y, factor, self.record.iterations, self.checks.hope)
        if y is None:
            return False
        if self.checks.due(self.work()):
            self.checks.check(self.work(), self.clock.deadline)
        self._formulate()
        self._point = Start(y, factor[self._flat.kept], point.step, min(point.age, _AGE_AFTER_CUTS))
        self._begin_stage()
        return True

    def _change_trace(self, point: Start) -> None:
        self._point = replace(point, step=None, age=0, origin=None)
        self._choose_trace()
        _log.info("the trace is now limited to %g", self._trace.high)
        self._begin_stage()

    def _take_over(self, earlier: Result | None, resume: bool) -> None:
        if earlier is None:
            self._formulate()
            return
        same = earlier.fingerprint == self.record.fingerprint
        if same:
            self.pool.cuts = inherited_cuts(self.problem, self.pool.separators, earlier, resume)
        trace = float(earlier.state.get("trace", earlier.trace_bound if earlier.bound_conditional else 0.0))
        self.traces.assumption = trace if 0 < trace < math.inf else 0.0
        self._formulate()
        with self.clock.timing("set-up"):
            self._point = start_from(earlier, self._whole, self._flat, same_problem=resume)
        if resume:
            whole = len(earlier.y) == self._flat.m
            self.record.continue_from(earlier, with_bounds=whole)
            if earlier.bound is not None and whole:
                self.checks.adopt(self._flat.sign * earlier.y, self._flat.sign * earlier.shift)

    def _formulate(self) -> None:
        """Take in the present cuts."""
        with self.clock.timing("set-up"):
            self._whole = self.problem.with_constraints(self.pool.cuts)
            self._flat = flatten(self._whole)
        self._choose_trace()
        self._fit_metric()
        with self.clock.timing("set-up"):
            listed = self.pool.listed
            self._encloses = not self.pool.separators or listed is not None
            """Whether the enclosure is that of the whole problem, with all that the separators stand for."""
            flat = self._flat if listed is None else flatten(self.problem.with_constraints(listed))
            self._enclosure = Enclosure(flat, self._trace.scale, self.record.tolerance, self.clock)

    def _fit_metric(self) -> None:
        """The dense metrics take only equations, and `flatten` has made inequalities of those with slacks."""
        metric = self.settings.metric
        equations = all((family.lower == family.upper).all() for family in self.problem.constraints)
        if metric not in ("auto", "none", "diagonal") and self._flat.slacks is not None and equations:
            self.settings = replace(self.settings, metric="diagonal")
            self.record.message = f"slack variables call for the diagonal metric, which replaced {metric}"

    def _choose_trace(self) -> None:
        with self.clock.timing("set-up"):
            self._trace = self.traces.choose(self._flat)
        if self.stage is not None:
            self.stage.release()
        self._earlier_work, self.stage = self.work(), None
        self.checks.begin(self._flat, self._trace, self.pool.cuts)

    def _begin_stage(self) -> None:
        self.stage = self._new_stage(self._trace, self._point)
        self._traceless = Traceless(self.checks, self._stage_under)
        self._rule = StoppingRule(self.stage, self.record, self.checks, self._enclosure, self.work)
        layout = self.stage.maps.layout
        self._ray_level = -4.0 * layout.n - abs(float(layout.cost[: layout.n].sum()))

    def _limit(self) -> Status | None:
        if self.clock.stopped:
            return Status.INTERRUPTED
        if self.settings.max_iter is not None and self.record.iterations >= self.settings.max_iter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.clock.expired else None

    def work(self) -> float:
        """Nominal seconds on the device."""
        return self._earlier_work + (self.stage.method.seconds if self.stage else 0.0)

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
        if self.stage is not None:
            try:
                self._point = self.stage.point()
            except self.backend.errors as error:
                self._failed(error)
        bound = self._final or self.checks.settle()
        if self.traces.is_guess(bound.trace) and bound.certificate.shift <= 0:
            bound = replace(bound, trace=replace(bound.trace, implied=True))
        feasible = self._enclosure.best if self._encloses else None
        result = self.record.result(status, bound, self._whole, self._flat, self._point, feasible)
        if not self._trace.implied:
            result.state["trace"] = np.array(self._trace.high)
        return result
