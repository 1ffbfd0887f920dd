"""What large networks meet: a status that rests on the estimate alone, and a start from other weights."""

from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import sbgpu
from bench.stress.features.boxes import boxed
from bench.stress.trial import Case, Trial, option, source, way
from sbgpu.driver.enclosure import Enclosure
from sbgpu.models.frequency import FrequencyAssignment


@source(3)
def small_boxes(generator: np.random.Generator) -> Case:
    return boxed(generator, int(generator.integers(6, 20))).case(orders=20, spread=3)


@option(0.7, lambda trial: trial.tags[0] in ("towns", "boxes", "small_boxes"))
def estimated(trial: Trial, generator: np.random.Generator) -> None:
    """The host can afford neither a feasible value nor its own estimate."""
    solve, trial.settings["method"] = trial.solve, "bundle"

    def solve_unaided(**arguments: Any) -> sbgpu.Result:
        no = mock.Mock(return_value=False)
        with mock.patch.multiple(Enclosure, is_small=no, is_boxed=no, affords=no, can_estimate=no):
            return solve(**arguments)

    trial.solve = solve_unaided  # type: ignore[method-assign]


@way(20, lambda trial: isinstance(trial.case.problem, FrequencyAssignment))
def reweighted(trial: Trial, generator: np.random.Generator) -> None:
    """Equal weights make twins that this problem parts, and noise parts those that it has."""
    problem = trial.case.problem
    assert isinstance(problem, FrequencyAssignment)
    weights = problem.graph.weights
    noisy = weights * generator.uniform(0.99, 1.01, len(weights))
    graph = replace(problem.graph, weights=noisy if generator.random() < 0.5 else (weights != 0) * 1.0)
    other = sbgpu.models.frequency_assignment(graph, problem.k)
    trial.solve(warm_start=sbgpu.solve(other, device="numpy", method="bundle", tol=1e-3, max_iter=40))
