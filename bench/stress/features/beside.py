"""A GPU's schedule on the CPU back ends: the repair on the device, and routine proofs in a thread."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from bench.stress.trial import Trial, option
from sbgpu import Result
from sbgpu.backends.costs import GpuCostModel
from sbgpu.backends.plain import PlainBackend


@dataclass(frozen=True)
class Eager(GpuCostModel):
    """Iterations that seem long bring a check every few of them, and even a tiny repair suits the device."""

    device_repairs: bool = True

    def factorisation(self, n: int) -> float:
        return 0.0 if self.device_repairs else np.inf

    def solve(self, n: int, columns: int) -> float:
        return 0.0


def checks_beside(iteration: float = 0.5, *, device_repairs: bool = True) -> AbstractContextManager[Any]:
    return mock.patch.object(PlainBackend, "costs", Eager(iteration=iteration, device_repairs=device_repairs))


@option(0.3)
def beside(trial: Trial, generator: np.random.Generator) -> None:
    solve, iteration, device_repairs = trial.solve, generator.uniform(0.1, 1), generator.random() < 0.6

    def solve_beside(**arguments: Any) -> Result:
        with checks_beside(iteration, device_repairs=device_repairs):
            return solve(**arguments)

    trial.solve = solve_beside  # type: ignore[method-assign]
