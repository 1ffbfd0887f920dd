"""Which point the host checks and when, and the best bound that has come of it.

Where the iterations leave the host idle, a routine check runs in a thread beside them. It sees only arrays
on the host. It is collected at a nominal time, and before any other proof, so a seed still fixes a run.
"""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from sbgpu.bundle.method import Iteration
from sbgpu.clock import Clock
from sbgpu.driver.candidate import Candidate, Proof
from sbgpu.driver.repair import Repair
from sbgpu.driver.schedule import Schedule
from sbgpu.driver.stage import Stage
from sbgpu.problem.constraints import Constraints
from sbgpu.problem.flat import Flat
from sbgpu.problem.trace import Trace
from sbgpu.proof.certificate import Certificate, Certifier, pattern_of, shares_of_risk

_LATENESS = 1.5
"""A thread is collected after this many times its nominal cost: waiting costs more than a late bound."""
_GLANCE_SECONDS = 0.05
"""While it waits for a thread, the run looks this often for a request to stop."""


@dataclass(frozen=True, eq=False)
class ProvedBound:
    certificate: Certificate
    cuts: tuple[Constraints, ...]
    trace: Trace


@dataclass(eq=False)
class _Running:
    """A check in its thread."""

    point: Candidate
    """With its stage, as long as the method has something to learn from the proof."""
    estimate: float
    outcome: Future[tuple[Proof, float]]
    """With the real seconds that it took."""
    ready_at: float

    def cut_off(self, deadline: float) -> None:
        self.point.certifier.cutoff = deadline
        if self.point.repair is not None:
            self.point.repair.cutoff = deadline


class Checks:
    def __init__(self, mode: str, clock: Clock, generator: np.random.Generator, threads: int = 1) -> None:
        self.mode, self.clock, self.generator, self._threads = mode, clock, generator, threads
        self.best: ProvedBound | None = None
        self._pending: Candidate | None = None
        self._running: _Running | None = None
        self._risks = shares_of_risk()
        self._schedule = Schedule()
        self._repair: Repair | None = None
        self._unrepaired = self._beside = False

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.certificate.value

    @property
    def timed(self) -> bool:
        """Whether the cost of a check is known, and no longer guessed."""
        return self._schedule.timed

    @property
    def hope(self) -> float:
        """The bound that a check would probably leave."""
        return min([self.value, *(one.estimate for one in (self._pending, self._running) if one is not None)])

    def begin(self, flat: Flat, trace: Trace, cuts: tuple[Constraints, ...]) -> None:
        if self._running is not None:
            self._running.point = self._running.point.on_host()
            if not self._running.point.certifier.trace.covers(trace):
                self.collect()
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
        self._schedule.guess(self.certifier.seconds)
        self._hold_back()

    def offer(self, stage: Stage, iteration: Iteration) -> None:
        # A matrix-free cost is the user's code, which may not bear two threads.
        self._beside = stage.backend.costs.idle_host and stage.flat.cost.operator is None
        estimate, quality = stage.units.value(iteration.value), iteration.quality
        floor = stage.units.value(quality.level - quality.doubt)
        if self._pending is not None and self._pending.stage is stage and self._pending.estimate < floor:
            # An estimate beyond the optimum was wrong, and would shut out every later point.
            self._pending = None
        if self._running is not None and self._running.estimate < floor:
            self._running.estimate = math.inf
        error = stage.units.cost * max(iteration.value - quality.level, stage.method.tolerance / 10)
        method, repair = stage.method, self._repair_for(stage)
        # A repair takes away most of the noise by which estimates differ, so the newer point is the better.
        if estimate < self.hope or (repair is not None and estimate < min(self.value, self.hope + error / 3)):
            weights = None if method.pencil is None else method.pencil.weights
            level, excess = stage.units.value(quality.level), error / method.calibration
            self._pending = Candidate(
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
        # A thread may change `factorisable` at any moment, which must not show before it is collected.
        busy = self._running is not None and self._running.point.certifier is self.certifier
        if not (busy or self._unrepaired or (self.certifier.factorisable and stage.method.pencil)):
            stage.method.calibration, self._unrepaired, self._repair = 1.0, True, None
        if self._repair is None and not self._unrepaired:
            pattern = self.certifier.pattern if stage.twins is None else pattern_of(stage.twins.merged)
            self._repair = Repair(*stage.merged, pattern, self.generator, stage.backend)
        return self._repair

    @property
    def _host_repairs(self) -> bool:
        return self._repair is not None and self._repair.device is None

    def due(self, work: float) -> bool:
        return self._running is None and self._schedule.due(
            work, host_repairs=self._host_repairs, beside=self._beside
        )

    def routine(self, work: float) -> None:
        """A check that nothing waits for."""
        if not self._beside:
            self.check(work, self.clock.deadline)
            return
        self.collect()
        point, self._schedule.checked_at = self._pending, work
        if point is None:
            return
        began, deadline = time.perf_counter(), self.clock.deadline
        with self.clock.timing("bound"):
            host = point.on_host()
            here = host.repair is not None and host.repair.device is not None
            repaired = host.repaired(deadline, None) if here else None
        if repaired is not None:
            point.teach_repair(repaired.value, repaired)
            point = host

        def prove() -> tuple[Proof, float]:
            proof = host.prove(repaired if here else host.repaired(deadline, None), deadline, None)
            return proof, time.perf_counter() - began

        estimate = point.estimate if repaired is None else repaired.value
        ready_at = work + _LATENESS * self._schedule.on_host(host_repairs=self._host_repairs)
        thread = ThreadPoolExecutor(1, "sbgpu-proof")
        self._running, self._pending = _Running(point, estimate, thread.submit(prove), ready_at), None
        thread.shutdown(wait=False)
        self._hold_back()

    def poll(self, work: float) -> None:
        """Collect a check that should have ended by now, unless the run ends first."""
        if self._running is not None and work >= self._running.ready_at:
            with self.clock.timing("bound"):
                while wait([self._running.outcome], _GLANCE_SECONDS).not_done:
                    if self.clock.interrupted():
                        return
            self.collect()

    def collect(self, deadline: float = math.inf) -> None:
        """Wait for the check in the thread, which hurries to end by `deadline`. Raises its errors."""
        if (running := self._running) is None:
            return
        self._join(running, deadline)
        if running.outcome.exception() is not None:
            self._pending = self._pending or running.point
        proof, measured = running.outcome.result()
        self._keep(running.point, proof)
        self._conclude(running.point, proof, measured)

    def close(self) -> None:
        """Leave no thread behind, whatever has ended the run."""
        if self._running is not None:
            self._join(self._running, -math.inf)

    def _join(self, running: _Running, deadline: float) -> None:
        running.cut_off(deadline)
        with self.clock.timing("bound"):
            wait([running.outcome])
        running.cut_off(math.inf)
        self._running = None

    def check(self, work: float, deadline: float, aim: float | None = None) -> None:
        """Check the most promising point since the last check. `aim` will do, if it can be proved."""
        if self._running is not None:
            self.collect(deadline)
            if aim is not None and self.value <= aim:
                return
        point, self._schedule.checked_at, began = self._pending, work, time.perf_counter()
        if point is None:
            return
        with self.clock.timing("bound"):
            host = point.on_host()
            proof = host.prove(host.repaired(deadline, aim), deadline, aim)
        self._pending, certificate = None, proof.certificate
        self._keep(point, proof)
        if aim is not None and certificate.value <= aim:
            return
        if aim is not None and certificate.cut_short and certificate.estimate > point.estimate:
            # The check gave up early, so a last one may still want this point.
            self._pending = replace(point, estimate=certificate.estimate)
            point.teach(proof)
        else:
            self._conclude(point, proof, time.perf_counter() - began)

    def _keep(self, point: Candidate, proof: Proof) -> None:
        if self.best is None or proof.certificate.value < self.value:
            self.best = ProvedBound(proof.certificate, point.cuts, point.certifier.trace)

    def _conclude(self, point: Candidate, proof: Proof, measured: float) -> None:
        repaired = proof.repaired
        on_device = repaired.seconds if repaired is not None and repaired.on_device else 0.0
        self._schedule.record(proof.seconds, on_device, measured)
        self._hold_back()
        point.teach(proof)

    def _hold_back(self) -> None:
        """The last check has to wait for one that is running."""
        self.clock.reserve = self._schedule.reserve * (1 if self._running is None else 2)

    def adopt(self, y: np.ndarray, shift: float, *, at_random: bool) -> None:
        """Prove a saved bound again rather than trust the file."""
        with self.clock.timing("bound"):
            certificate = self.certifier.reestablish(y, shift, self.clock.deadline, at_random=at_random)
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
        self.collect()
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
