"""A feasible point of a discrete problem, and what the discrete layer needs to know of the problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.errors import InputError
from sbgpu.models.base import PartitionProblem, symmetric
from sbgpu.problem.sums import FINEST_WEIGHT, add_up_exactly


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    value: float
    """The objective, recomputed from the input."""
    parts: np.ndarray
    """Per node its part or channel, from 0 to k - 1; per variable its value, 0 or 1."""
    labels: tuple[str, ...]
    """The nodes' names in the input."""

    def __repr__(self) -> str:
        return f"<Solution: value {self.value:.10g}, {len(self.parts):,} nodes>"


def make_solution(problem: PartitionProblem, sides: np.ndarray) -> Solution:
    """From one part for each row of X."""
    parts = node_parts(problem, sides)
    labels = problem.graph.labels or tuple(map(str, range(1, len(parts) + 1)))
    return Solution(value=problem.value(parts), parts=parts, labels=labels)


def node_parts(problem: PartitionProblem, sides: np.ndarray) -> np.ndarray:
    return (sides[:-1] == sides[-1] if problem.anchored else sides).astype(np.int64)


def partition_problem(problem: Any, job: str) -> PartitionProblem:
    if not isinstance(problem, PartitionProblem):
        raise InputError(
            f"{job} needs a frequency-assignment, cut, partition, QUBO or max-2-SAT problem from sbgpu.models"
        )
    if problem.extended:
        raise InputError(f"{job} cannot respect constraints that were added to the model")
    return problem


def binary_problem(problem: Any, job: str) -> PartitionProblem:
    """A problem over +-1 vectors whose only constraints are `diag X = 1`."""
    if not (isinstance(problem, PartitionProblem) and problem.k == 2 and len(problem.constraints) == 1):
        raise InputError(f"{job} needs a max-cut, QUBO or max-2-SAT problem as sbgpu.models returns it")
    return problem


def direction(problem: PartitionProblem) -> float:
    """The sign that turns the objective into one to maximise."""
    return 1.0 if problem.sense == "max" else -1.0


def coupling(problem: PartitionProblem) -> scipy.sparse.csr_array:
    """The cost off the diagonal, signed so that it is maximised."""
    cost = problem.cost
    off = cost.rows != cost.cols
    return symmetric(problem.n, cost.rows[off], cost.cols[off], direction(problem) * cost.values[off])


def value_step(problem: PartitionProblem) -> float:
    """A number of which any two solutions' values differ by a multiple, or 0 if none is known."""
    if problem.k != 2:
        return 0.0
    # The input decides, not the cost: a sum that has absorbed a small term can look whole.
    graph = problem.graph
    given = [graph.weights, () if graph.loops is None else graph.loops, getattr(problem, "weights", ())]
    if graph.rounded or not add_up_exactly(np.concatenate(given)):
        return 0.0
    # Turning X_ij and X_ji from -1 to 1 adds 4 C_ij, which is a multiple of half the finest weight.
    steps = np.abs(coupling(problem).data) * (8 / FINEST_WEIGHT)
    return float(np.gcd.reduce(steps.astype(np.int64))) * FINEST_WEIGHT / 2
