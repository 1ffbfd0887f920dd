"""Which point the host checks and when, and the best bound that has come of it."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.bundle.method import Iteration
from sbgpu.clock import Clock
from sbgpu.driver.repair import Repair, Repaired
from sbgpu.driver.stage import Stage
from sbgpu.problem.constraints import Constraints
from sbgpu.problem.flat import Flat
from sbgpu.problem.trace import Trace
from sbgpu.problem.twins import Twins
from sbgpu.proof.certificate import Certificate, Certifier, pattern_of, shares_of_risk
from sbgpu.proof.costs import TooCostly
from sbgpu.refinement.method import Refined

_WORK_PER_CHECK, _MOST_WORK_PER_CHECK = 20, 80
"""Routine checks are this many times their nominal cost apart."""
_SPACING = 0.75
"""Within those limits, the interval is this share of the run so far: a bound improves ever more slowly."""
_WORK_BEFORE_FIRST, _WORK_BEFORE_REPAIR = 3, 10
"""The first guess at a check's cost is a high one, unless a repair comes on top."""
_LEAST_INTERVAL = 1.0
_PRECISION = 0.04
"""A check may give away this share of the distance between f(y) and the model."""
_RANDOM_PRECISION = 0.25
"""The same for a probabilistic check of a very large problem, in which each halving costs 40% more steps."""
_MOST_CALIBRATION = 3.0
"""An oracle that sees less of the error than one part in this many must work harder."""


@dataclass(frozen=True, eq=False)
class ProvedBound:
    certificate: Certificate
    cuts: tuple[Constraints, ...]
    trace: Trace


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A point that waits for its check. Values are in Flat's units."""

    y: Array
    """The method's own, or once the stage has ended those of `Stage.merged` on the host."""
    estimate: float
    error: float
    stage: Stage | None
    twins: Twins | None
    repair: Repair | None
    weights: Array | None
    """Where the oracle expects the top eigenvectors to live."""
    excess: float
    """The oracle's own estimate of the error, before its calibration."""
    level: float
    certifier: Certifier
    cuts: tuple[Constraints, ...]

    def on_host(self) -> "_Candidate":
        if self.stage is None:
            return self
        weights = None if self.weights is None else self.stage.backend.download(self.weights)
        return replace(self, y=self.stage.merged_y(self.y), weights=weights, stage=None)


def _repaired(point: _Candidate, deadline: float, aim: float | None) -> Repaired | None:
    if point.repair is None or point.weights is None:
        return None
    budget = min(point.certifier.budget, 4 * (deadline - time.perf_counter()))
    guess = point.weights * (2 * max(point.excess, point.error) / len(point.weights))
    goal = -math.inf if aim is None else aim - _PRECISION * point.error / 4
    try:
        return point.repair(point.y, guess, _PRECISION * point.error, goal, budget, deadline)
    except TooCostly:
        return None


class Checks:
    def __init__(self, mode: str, clock: Clock, generator: np.random.Generator, threads: int = 1) -> None:
        self.mode, self.clock, self.generator, self._threads = mode, clock, generator, threads
        self.best: ProvedBound | None = None
        self._pending: _Candidate | None = None
        self._risks = shares_of_risk()
        self._checked_at = 0.0
        self._slowness = 2.0
        """Measured seconds per nominal second."""
        self._guess: float | None = None
        self._repair: Repair | None = None
        self._unrepaired = False

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.certificate.value

    @property
    def timed(self) -> bool:
        """Whether the cost of a check is known, and no longer guessed."""
        return self._guess is not None

    @property
    def hope(self) -> float:
        """The bound that a check would probably leave."""
        return self.value if self._pending is None else min(self.value, self._pending.estimate)

    def begin(self, flat: Flat, trace: Trace, cuts: tuple[Constraints, ...]) -> None:
        pending = self._pending
        if pending is not None and pending.stage is not None:
            self._pending = pending.on_host()
        # What holds under a smaller assumed trace says nothing about this one.
        if self.best is not None and not self.best.trace.covers(trace):
            self.best = None
        if pending is not None and not pending.certifier.trace.covers(trace):
            self._pending = None
        self.certifier = Certifier(
            flat, trace, self.mode, self.generator, risks=self._risks, threads=self._threads
        )
        self._cuts, self._repair, self._unrepaired = cuts, None, False
        self._seconds = self._guess or self.certifier.seconds
        self.clock.reserve = self._slowness * self._seconds

    def offer(self, stage: Stage, iteration: Iteration) -> None:
        estimate, quality = stage.units.value(iteration.value), iteration.quality
        floor = stage.units.value(quality.level - quality.doubt)
        if self._pending is not None and self._pending.stage is stage and self._pending.estimate < floor:
            # An estimate beyond the optimum was wrong, and would shut out every later point.
            self._pending = None
        error = stage.units.cost * max(iteration.value - quality.level, stage.method.tolerance / 10)
        method, repair = stage.method, self._repair_for(stage)
        # A repair takes away most of the noise by which estimates differ, so the newer point is the better.
        if estimate < self.hope or (repair is not None and estimate < min(self.value, self.hope + error / 3)):
            weights = None if method.pencil is None else method.pencil.weights
            level, excess = stage.units.value(quality.level), error / method.calibration
            self._pending = _Candidate(
                iteration.y,
                estimate,
                error,
                stage,
                stage.twins,
                repair,
                weights,
                excess,
                level,
                self.certifier,
                self._cuts,
            )

    def _repair_for(self, stage: Stage) -> Repair | None:
        """Where the diagonal is all there is, the repair would be a slower way to solve the problem."""
        if not self.certifier.factorisable or stage.method.pencil is None:
            if not self._unrepaired:
                stage.method.calibration, self._unrepaired = 1.0, True
            return None
        if self._repair is None:
            pattern = self.certifier.pattern if stage.twins is None else pattern_of(stage.twins.merged)
            self._repair = Repair(*stage.merged, pattern, self.generator)
        return self._repair

    def due(self, work: float) -> bool:
        if self.timed:
            spaced = min(_SPACING * self._checked_at, _MOST_WORK_PER_CHECK * self._seconds)
            interval = max(_WORK_PER_CHECK * self._seconds, spaced)
        else:
            interval = (_WORK_BEFORE_FIRST if self._repair is None else _WORK_BEFORE_REPAIR) * self._seconds
        return work - self._checked_at >= max(_LEAST_INTERVAL, interval)

    def check(self, work: float, deadline: float, aim: float | None = None) -> None:
        """Check the most promising point since the last check. `aim` will do, if it can be proved."""
        point, self._checked_at, began = self._pending, work, time.perf_counter()
        if point is None:
            return
        with self.clock.timing("bound"):
            host = point.on_host()
            y, repaired = host.y, _repaired(host, deadline, aim)
            estimate, precision = point.estimate, _PRECISION * point.error
            if repaired is not None:
                y, estimate = repaired.y, repaired.value
            whole = y if point.twins is None else point.twins.y_to_whole(y)
            if point.certifier.too_large:
                precision = _RANDOM_PRECISION * point.error
            goal = aim if repaired is None else estimate + precision / 5
            certificate = point.certifier.establish(whole, estimate, precision, deadline, aim=goal)
        self._pending = None
        if self.best is None or certificate.value < self.value:
            self.best = ProvedBound(certificate, point.cuts, point.certifier.trace)
        if aim is not None and certificate.value <= aim:
            return
        if aim is not None and certificate.cut_short and certificate.estimate > point.estimate:
            # The check gave up early, so a last one may still want this point.
            self._pending = replace(point, estimate=certificate.estimate)
            self._teach(point, certificate, None)
            return
        self._seconds = point.certifier.seconds
        if repaired is not None and point.repair is not None:
            self._seconds = self._seconds / 3 + point.repair.seconds
        self._guess = self._seconds
        self._slowness = max(self._slowness / 2, (time.perf_counter() - began) / self._seconds)
        self.clock.reserve = 1.2 * self._slowness * self._seconds
        self._teach(point, certificate, repaired)

    def _teach(self, point: _Candidate, certificate: Certificate, repaired: Repaired | None) -> None:
        """Tell the method how far its estimate was off."""
        random = not math.isnan(certificate.estimate)
        value = certificate.estimate if random else certificate.value
        missed = value - point.estimate
        if point.stage is None or not math.isfinite(missed):
            return
        method, units = point.stage.method, point.stage.units
        if repaired is not None:
            method.learn((value - point.level) / point.excess, repaired.vectors)
            return
        method.correct(point.y, (value - units.offset) / units.cost)
        if random and isinstance(method, Refined):
            # The oracle could find that eigenvalue only with as many steps as the check took.
            method.calibration = min(max((value - point.level) / point.excess, 1.0), _MOST_CALIBRATION)
            if method.calibration < _MOST_CALIBRATION:
                return
        effort = method.oracle.effort
        method.oracle.effort = min(2 * effort, 16) if missed > point.error else max(1, effort / 1.4)

    def adopt(self, y: np.ndarray, shift: float) -> None:
        """Prove a saved bound again rather than trust the file."""
        with self.clock.timing("bound"):
            certificate = self.certifier.reestablish(y, shift, self.clock.deadline)
        self.best = ProvedBound(certificate, self._cuts, self.certifier.trace)

    def settle(self) -> ProvedBound:
        """The best bound, or a crude one if nothing has been checked."""
        if self.best is None or not math.isfinite(self.value):
            flat = self.certifier.flat
            certificate = self.certifier.crude(np.clip(0.0, flat.y_lower, flat.y_upper))
            self.best = ProvedBound(certificate, self._cuts, self.certifier.trace)
        return self.best

    def refute(self, y: np.ndarray, estimate: float) -> ProvedBound | None:
        """A checked ray: multipliers whose bound on the zero objective is negative.

        Its trace is marked as implied if the ray rules out every X, and not only those of an assumed trace.
        """
        flat, trace = self.certifier.flat, self.certifier.trace
        below, above = (np.where(np.isinf(side), side, 0.0) for side in (flat.y_lower, flat.y_upper))
        cone, ray = replace(flat, y_lower=below, y_upper=above), np.clip(y, below, above)
        mode = "auto" if self.mode == "probabilistic" else self.mode
        certifier = Certifier(cone, trace, mode, self.generator, risks=self._risks, with_cost=False)
        with self.clock.timing("bound"):
            certificate = certifier.establish(ray, estimate, abs(estimate) / 100, self.clock.deadline)
            if not certificate.value < 0:
                return None
            unconditional = None if trace.implied else certifier.confirm(ray, 0.0)
        if unconditional is not None and unconditional.value < 0:
            return ProvedBound(unconditional, self._cuts, replace(trace, implied=True))
        return ProvedBound(certificate, self._cuts, trace)
