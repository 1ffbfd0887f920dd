"""The steps with refinement of the factored aggregate.

After a descent step the theory allows any model, so the factor alone is refined. After a null step the
subproblem is solved as well, and whichever aggregate has the higher psi is kept. Every third null step in a
row evaluates that aggregate's own proximal point, so the papers' convergence proof applies to those steps.

With a fixed diagonal, the point evaluated is a running average of the refinement's candidates, in which their
noise cancels. An average lags, so after a descent step the proximal term sits at the latest candidate.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.bundle.cutting_model import Combination
from sbgpu.bundle.method import SpectralBundle
from sbgpu.bundle.oracle import Evaluation
from sbgpu.bundle.pencil import Pencil
from sbgpu.bundle.proximal import Trial
from sbgpu.bundle.termination import Quality
from sbgpu.clock import Clock
from sbgpu.refinement.ascent import Refinement
from sbgpu.refinement.control import Control
from sbgpu.refinement.factor import Factor
from sbgpu.refinement.loads import loads
from sbgpu.refinement.mean import with_least_doubt
from sbgpu.settings import Settings

_RETENTION = 0.6
"""What is left of a candidate's or an aggregate's weight in its average after one more iteration."""
_REPAIRED_SHARE = 0.55
"""Of the error that the oracle sees, about this much is left once a check has repaired the diagonal."""


class Refined(SpectralBundle):
    _bundle_size, _rounds = 8, 2
    factor: Factor

    def __init__(
        self, factor: Factor, y: Array, step: float | None, age: int, settings: Settings, clock: Clock
    ) -> None:
        super().__init__(factor, y, settings, clock)
        self.refinement = Refinement(factor, loads(self.maps, settings.metric != "none"), clock.interrupted)
        self.recent = deque(maxlen=self.refinement.tuning.window)
        self.control = Control(self.refinement, settings.refine_steps, step or 1.0, age)
        weights = self.refinement.loads.weights
        self.pencil = None if weights is None else Pencil(self.maps, weights)
        self._error = math.inf
        self.calibration, self._typical = 1.0 if self.pencil is None else _REPAIRED_SHARE, 0.0
        self._gradients = 0
        self._plain = False
        self._latest = self._average = self._moderate = y
        self._weight = 0.0
        self._mean: Quality | None = None

    @property
    def step(self) -> float:
        return self.control.step

    @property
    def precision(self) -> type:
        return self.factor.dtype

    def learn(self, calibration: float, vectors: np.ndarray) -> None:
        super().learn(calibration, vectors)
        self.factor.missed = vectors.astype(np.float32)

    def _trial_point(self) -> tuple[Trial, Combination | None]:
        centre, combination, rival = self.centre, None, None
        with self.clock.timing("refinement"):
            self.control.adapt(self._latest, self.tolerance)
        centre.steps = self.control.steps()
        if self.null_steps:
            before = centre.trial(self.trial.plane).psi
            rival, combination = self._solve_subproblem()
            if rival.psi - before > max(self.refinement.gain, self.refinement.noise):
                with self.clock.timing("subproblem"):
                    self.factor.absorb(combination)
                self.refinement.forget()
        with self.clock.timing("refinement"):
            before = self.refinement.gradients
            trial = self._refine(centre.y if self.null_steps else self._latest)
        self._gradients = self.refinement.gradients - before
        self.seconds += self._gradients * self.control.gradient_seconds
        self._refined = trial.plane
        self._plain = rival is not None and self.null_steps % 3 == 0
        if self._plain:
            assert rival is not None
            trial = rival if rival.psi > trial.psi else centre.trial(trial.plane)
            self._latest, self._weight = trial.y, 0.0
        # Any plane is a minorant, so it can show that the centre's value was too low.
        if self.recent:
            self.correct(centre.y, centre.value_of(trial.plane, centre.y))
        return trial, combination

    def _refine(self, y: Array) -> Trial:
        """With the proximal term at y."""
        centre, faces = self.centre, self.refinement.faces
        if faces is not None:
            y = faces.softened(y, self._moderate, self.step)
        self.refinement.mean.fade(_RETENTION)
        trial = self.control.refine(replace(centre, y=y), self.tolerance)
        self._moderate, trial = trial.y, self._averaged(trial)
        if faces is None:
            return trial
        error = max(min(self._error, self.maps.n * self.refinement.smoothed), self.tolerance / 10, 1e-12)
        return centre.redirect(trial, faces.hardened(self.factor.block, trial.y, error))

    def _averaged(self, trial: Trial) -> Trial:
        self._latest = trial.y
        if self.maps.only_diagonal or not self.maps.layout.unit_diagonal:
            return trial
        weight = self.refinement.smoothed**-2
        self._weight = _RETENTION * self._weight + weight
        share = weight / self._weight if self._weight else 1.0
        self._average = self.maps.clip(self._average + share * (trial.y - self._average))
        return self.centre.redirect(trial, self._average)

    def _evaluate(self, trial: Trial, threshold: float) -> Evaluation:
        maps = self.maps
        expected = min(self._error, maps.n * self.refinement.slope)
        share = self.refinement.tuning.oracle_share * self._gradients * self.control.gradient_seconds
        steps = int(min(max(share / maps.backend.costs.lanczos_step(maps), 24), 1000))
        accuracy = 0.2 * max(expected, self.tolerance / 2)
        enough = threshold if self.null_steps and (self._plain or not self.pencil) else math.inf
        exactly = maps.backend.costs.prefers_dense_oracle(maps.n, steps)
        pencil = None if self._plain else self.pencil
        evaluation = self.oracle.evaluate(
            trial.y, self.factor.block, accuracy, steps, enough, pencil=pencil, exactly=exactly
        )
        error = max(evaluation.value - trial.model_value, 0.0)
        if pencil is not None and error > 0:
            # The top eigenvalue jumps about with the noise on a few rows, which the repair takes away.
            self._typical = math.sqrt(error * (self._typical or error))
            error = self.calibration * self._typical
        elif self.pencil is None:
            error *= self.calibration
        return evaluation._replace(value=trial.model_value + error)

    def _assess(self, trial: Trial) -> Quality:
        own, self._mean = super()._assess(trial), self.refinement.mean.assess(self.centre, trial)
        return own if self._mean is None else with_least_doubt(own, self._mean)

    def _update_weight(self, trial: Trial, evaluation: Evaluation, quality: Quality, descent: bool) -> None:
        if not self._plain:
            self._error = evaluation.value - trial.model_value
            usual = 1.0 if self.pencil is None else _REPAIRED_SHARE
            self.control.observe(self._error / usual, self._mean or quality, descent)

    def _update_model(self, combination: Combination | None, evaluation: Evaluation, trial: Trial) -> None:
        self.model.update(combination if self.null_steps else None, evaluation.ritz, self._refined)
