"""A run's present stage, with its cuts and its trace, and the way from one stage to the next."""

import logging
import math
from dataclasses import replace

import numpy as np

from sbgpu.backends.protocol import Backend
from sbgpu.driver.checks import Checks
from sbgpu.driver.enclosure import Enclosure
from sbgpu.driver.pool import CutPool, inherited_cuts
from sbgpu.driver.record import Record
from sbgpu.driver.stage import Stage, Start
from sbgpu.driver.traces import TraceSearch
from sbgpu.driver.warm import start_from
from sbgpu.problem.flat import flatten
from sbgpu.problem.trace import Trace
from sbgpu.result import Result
from sbgpu.settings import Settings

_log = logging.getLogger("sbgpu")
_AGE_AFTER_CUTS = 300


class Stages:
    """A change of the cuts or the trace ends the present stage, and `begin` starts the next."""

    def __init__(
        self,
        record: Record,
        checks: Checks,
        pool: CutPool,
        settings: Settings,
        backend: Backend,
        generator: np.random.Generator,
    ) -> None:
        self.problem, self.clock = record.problem, record.clock
        self.record, self.checks, self.pool = record, checks, pool
        self.settings, self.backend, self.generator = settings, backend, generator
        self.traces = TraceSearch(settings.trace_bound)
        self.present: Stage | None = None
        self.point = Start()
        """The last one that reached the host."""
        self.earlier_work = 0.0

    def work(self) -> float:
        """Nominal seconds on the device."""
        return self.earlier_work + (self.present.method.seconds if self.present else 0.0)

    def take_over(self, earlier: Result | None, resume: bool) -> None:
        if earlier is None:
            self._formulate()
            return
        if earlier.fingerprint == self.record.fingerprint:
            self.pool.cuts = inherited_cuts(self.problem, self.pool.separators, earlier, resume)
        trace = float(earlier.state.get("trace", earlier.trace_bound if earlier.bound_conditional else 0.0))
        self.traces.assumption = trace if 0 < trace < math.inf else 0.0
        self._formulate()
        with self.clock.timing("set-up"):
            self.point = start_from(earlier, self.whole, self.flat, same_problem=resume)
        if resume:
            whole = len(earlier.y) == self.flat.m
            self.record.continue_from(earlier, with_bounds=whole)
            if earlier.bound is not None and whole:
                y, shift = self.flat.sign * earlier.y, self.flat.sign * earlier.shift
                self.checks.adopt(y, shift, at_random=earlier.bound_kind == "probabilistic")

    def begin(self) -> Stage:
        self.present = self._stage(self.trace, self.point)
        return self.present

    def another(self, trace: Trace) -> Stage:
        """A stage on the side, from the present point."""
        assert self.present is not None
        return self._stage(trace, replace(self.present.point(), step=None, age=0, origin=None))

    def separate(self, stage: Stage) -> Start | None:
        """Renew the pool's cuts. If they have changed, the point to go on from."""
        with self.clock.timing("separation"):
            point = stage.point()
            assert point.y is not None and point.factor is not None
            factor = self.flat.expand_factor(point.factor)
            y = self.pool.renew(point.y, factor, self.record.iterations, self.checks.hope)
        return None if y is None else Start(y, factor, point.step, min(point.age, _AGE_AFTER_CUTS))

    def change_cuts(self, point: Start) -> None:
        """`point` comes from `separate`."""
        assert point.factor is not None
        self._formulate()
        self.point = replace(point, factor=point.factor[self.flat.kept])

    def change_trace(self, point: Start) -> None:
        self.point = replace(point, step=None, age=0, origin=None)
        self._choose_trace()
        _log.info("the trace is now limited to %g", self.trace.high)

    def _stage(self, trace: Trace, start: Start) -> Stage:
        return Stage(self.flat, trace, start, self.backend, self.settings, self.clock, self.generator)

    def _formulate(self) -> None:
        """Take in the present cuts."""
        with self.clock.timing("set-up"):
            self.whole = self.problem.with_constraints(self.pool.cuts)
            self.flat = flatten(self.whole)
        self._choose_trace()
        self._fit_metric()
        with self.clock.timing("set-up"):
            listed = self.pool.listed
            self.encloses = not self.pool.separators or listed is not None
            """Whether the enclosure is that of the whole problem, with all that the separators stand for."""
            flat = self.flat if listed is None else flatten(self.problem.with_constraints(listed))
            self.enclosure = Enclosure(flat, self.trace.scale, self.record.tolerance, self.clock)

    def _fit_metric(self) -> None:
        """The dense metrics take only equations, and `flatten` has made inequalities of those with slacks."""
        metric = self.settings.metric
        equations = all((family.lower == family.upper).all() for family in self.problem.constraints)
        if metric not in ("auto", "none", "diagonal") and self.flat.slacks is not None and equations:
            self.settings = replace(self.settings, metric="diagonal")
            self.record.message = f"slack variables call for the diagonal metric, which replaced {metric}"

    def _choose_trace(self) -> None:
        with self.clock.timing("set-up"):
            self.trace = self.traces.choose(self.flat)
        if self.present is not None:
            self.present.release()
        self.earlier_work, self.present = self.work(), None
        self.checks.begin(self.flat, self.trace, self.pool.cuts)
