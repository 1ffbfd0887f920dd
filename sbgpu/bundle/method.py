"""The loop: Helmberg and Kiwiel's Algorithm 2.2 with inexact null steps (4.1), and a refinement step."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.bundle.aggregate import Aggregate
from sbgpu.bundle.cutting_model import Combination, CuttingModel
from sbgpu.bundle.oracle import Evaluation, Oracle
from sbgpu.bundle.pencil import Pencil
from sbgpu.bundle.proximal import Centre, Trial, descent_threshold
from sbgpu.bundle.subproblem import Subproblem
from sbgpu.bundle.termination import Quality, assess
from sbgpu.clock import Clock
from sbgpu.settings import Settings


class Iteration(NamedTuple):
    y: Array
    value: float
    """An estimate of f(y) from below."""
    quality: Quality
    descent: bool


class SpectralBundle(ABC):
    """`Classic` and `Refined` fill in the steps."""

    _bundle_size: int
    _rounds: int
    """The most passes of the inner loop on the bound multipliers."""

    def __init__(self, factor: Aggregate, y: Array, settings: Settings, clock: Clock) -> None:
        maps = self.maps = factor.maps
        self.factor, self.clock = factor, clock
        self.tolerance = 0.0
        """The gap that the run is to reach."""
        size = settings.bundle_size or self._bundle_size
        self.oracle = Oracle(maps, size // 2, factor.generator, clock.interrupted)
        self.centre = Centre(maps, y, math.inf, maps.unit_steps)
        self.model = CuttingModel(maps, size, maps.xp.zeros((maps.n, 0)))
        self.recent: deque[float] = deque(maxlen=1)
        """The values of the last centres. A descent step must improve on the worst of them."""
        self.null_steps = 0
        self.seconds = 0.0
        """Nominal."""
        self.trial: Trial
        self.pencil: Pencil | None = None
        self.calibration = 1.0
        """The error that a check finds, over the one that the oracle sees."""

    def iterate(self) -> Iteration:
        trial, combination = self._trial_point()
        reference = max(self.recent, default=math.inf)
        threshold = (
            descent_threshold(reference, self.centre.value - trial.model_value) if self.recent else math.inf
        )
        with self.clock.timing("oracle"):
            evaluation = self._evaluate(trial, threshold)
        trial = replace(trial, y=evaluation.y)
        descent = evaluation.value <= threshold
        quality = self._assess(trial)
        self._update_weight(trial, evaluation, quality, descent)
        if descent:
            self.centre.y, self.centre.value = trial.y, evaluation.value
            self.recent.append(evaluation.value)
        self.null_steps = 0 if descent else self.null_steps + 1
        with self.clock.timing("subproblem"):
            self._update_model(combination, evaluation, trial)
        self.trial = trial
        return Iteration(trial.y, evaluation.value, quality, descent)

    def correct(self, y: Array, value: float) -> None:
        """A check has found f(y), of which the oracle saw too little."""
        if y is self.centre.y and value > self.centre.value:
            self.centre.value = self.recent[-1] = value

    def learn(self, calibration: float, vectors: np.ndarray) -> None:
        """A check has found the error to be that multiple of the oracle's, and eigenvectors in that span."""
        self.calibration = math.sqrt(self.calibration * min(max(calibration, 0.05), 20))
        self.oracle.suggest(vectors)

    @property
    def precision(self) -> type:
        """That of the aggregate's values."""
        return np.float64

    @property
    @abstractmethod
    def step(self) -> float:
        """1 / u."""

    @abstractmethod
    def _trial_point(self) -> tuple[Trial, Combination | None]:
        """Step 1, with the member of the model behind it if the subproblem was solved."""

    @abstractmethod
    def _evaluate(self, trial: Trial, threshold: float) -> Evaluation:
        """Step 2': a value above `threshold` need not be exact."""

    @abstractmethod
    def _update_weight(self, trial: Trial, evaluation: Evaluation, quality: Quality, descent: bool) -> None:
        """Section 4.2."""

    @abstractmethod
    def _update_model(self, combination: Combination | None, evaluation: Evaluation, trial: Trial) -> None:
        """Step 4."""

    def _assess(self, trial: Trial) -> Quality:
        return assess(self.maps, trial)

    def _solve_subproblem(self) -> tuple[Trial, Combination]:
        with self.clock.timing("subproblem"):
            last = self.centre.trial(self.trial.plane)
            order = self.model.basis.shape[1]
            self.seconds += self.maps.backend.costs.subproblem(self.maps, order)
            to_beat = last.psi if self.null_steps else -math.inf
            return Subproblem(self.model, self.centre).solve(last, to_beat, self._rounds)
