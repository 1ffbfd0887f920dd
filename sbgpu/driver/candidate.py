"""One check: the point, its repair and proof, and what the method learns from them."""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

from sbgpu.backends.protocol import Array
from sbgpu.driver.repair import Repair, Repaired
from sbgpu.driver.stage import Stage
from sbgpu.problem.constraints import Constraints
from sbgpu.problem.twins import Twins
from sbgpu.proof.certificate import Certificate, Certifier
from sbgpu.proof.costs import TooCostly
from sbgpu.refinement.method import Refined

_PRECISION = 0.04
"""A check may give away this share of the distance between f(y) and the model."""
_RANDOM_PRECISION = 0.25
"""The same for a probabilistic check of a very large problem, in which each halving costs 40% more steps."""
_MOST_CALIBRATION = 3.0
"""An oracle that sees less of the error than one part in this many must work harder."""


class Proof(NamedTuple):
    certificate: Certificate
    repaired: Repaired | None
    seconds: float
    """Nominal, for the next such check."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point that waits for its check. Values are in Flat's units."""

    y: Array
    """The method's own while there is a `stage`, and then those of `Stage.merged` on the host."""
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

    def on_host(self) -> "Candidate":
        if self.stage is None:
            return self
        weights = None if self.weights is None else self.stage.backend.download(self.weights).copy()
        return replace(self, y=self.stage.merged_y(self.y), weights=weights, stage=None)

    def repaired(self, deadline: float, aim: float | None) -> Repaired | None:
        """For a point on the host."""
        if self.repair is None or self.weights is None:
            return None
        budget = min(self.certifier.budget, 4 * (deadline - time.perf_counter()))
        guess = self.weights * (2 * max(self.excess, self.error) / len(self.weights))
        goal = -math.inf if aim is None else aim - _PRECISION * self.error / 4
        try:
            return self.repair(self.y, guess, _PRECISION * self.error, goal, budget, deadline)
        except TooCostly:
            return None

    def prove(self, repaired: Repaired | None, deadline: float, aim: float | None) -> Proof:
        """For a point on the host. It calls no back end."""
        certifier = self.certifier
        y, estimate = (self.y, self.estimate) if repaired is None else (repaired.y, repaired.value)
        whole = y if self.twins is None else self.twins.y_to_whole(y)
        precision = (_RANDOM_PRECISION if certifier.too_large else _PRECISION) * self.error
        goal = aim if repaired is None else estimate + precision / 5
        certificate = certifier.establish(whole, estimate, precision, deadline, aim=goal)
        # After a repair the first shift succeeds, where a search takes three.
        seconds = certifier.seconds if repaired is None else certifier.seconds / 3 + repaired.seconds
        return Proof(certificate, repaired, seconds)

    def miss(self, value: float) -> float:
        """The error that a check has found, over the oracle's. An oracle that saw none gives no ratio."""
        return (value - self.level) / self.excess if self.excess > 0 else 1.0

    def teach_repair(self, value: float, repaired: Repaired) -> None:
        """Tell the method what the repair has left of its error, and where that was."""
        if self.stage is not None and math.isfinite(value - self.estimate):
            self.stage.method.learn(self.miss(value), repaired.vectors)

    def teach(self, proof: Proof) -> None:
        """Tell the method how far its estimate was off."""
        certificate = proof.certificate
        random = not math.isnan(certificate.estimate)
        value = certificate.estimate if random else certificate.value
        if proof.repaired is not None:
            self.teach_repair(value, proof.repaired)
            return
        if self.stage is None or not math.isfinite(missed := value - self.estimate):
            return
        method, units = self.stage.method, self.stage.units
        method.correct(self.y, (value - units.offset) / units.cost)
        if random and isinstance(method, Refined):
            # The oracle could find that eigenvalue only with as many steps as the check took.
            method.calibration = min(max(self.miss(value), 1.0), _MOST_CALIBRATION)
            if method.calibration < _MOST_CALIBRATION:
                return
        effort = method.oracle.effort
        method.oracle.effort = min(2 * effort, 16) if missed > self.error else max(1, effort / 1.4)
