"""Max-2-SAT (Helmberg's habilitation, 3.4.1)."""

import math
from typing import Any

import numpy as np

from sbgpu.errors import InputError
from sbgpu.graph import Graph, pair_keys
from sbgpu.limits import require_memory
from sbgpu.models.base import PartitionProblem, symmetric
from sbgpu.problem.arrays import index_vector, real_vector
from sbgpu.problem.constraints import DiagonalConstraints
from sbgpu.problem.sums import CANCELLED, mended


class Max2Sat(PartitionProblem):
    anchored = True
    literals: np.ndarray
    weights: np.ndarray

    def _value(self, parts: np.ndarray) -> float:
        true = (parts[np.abs(self.literals) - 1] == 1) == (self.literals > 0)
        return math.fsum(self.weights[true.any(axis=1)].tolist())


def max_2sat(clauses: Any, *, weights: Any = 1.0) -> PartitionProblem:
    """An upper bound on the weight of the satisfied clauses.

    A clause has one or two literals, written as in DIMACS files: 3 is the third variable, -3 its negation.
    X has order n + 1, and its last row stands for true.
    """
    literals = _literals(clauses)
    weights = real_vector("weights", weights, len(literals))
    first, second = (np.abs(literals) - 1).T
    first_sign, second_sign = np.sign(literals).T
    n = int(np.abs(literals).max())
    require_memory(100 * n, f"a formula with {n:,} variables")
    true = np.full(len(literals), n)
    # With literals a, b in {-1, 1}, a clause is worth (3 + a + b - a b) / 4.
    rows, cols = np.concatenate([first, second, first]), np.concatenate([true, true, second])
    values = np.concatenate([first_sign, second_sign, -first_sign * second_sign]) * np.tile(weights, 3) / 8
    cost, offset = symmetric(n + 1, rows, cols, values), 0.75 * weights.sum()
    # The offset is one more sum, since rounding in either is harmless beside the size of both.
    keys, group = np.unique(pair_keys(n + 1, rows, cols), return_inverse=True)
    rows, cols = np.divmod(keys, n + 1)
    sums = np.append(cost[rows, cols] / (1 + (rows == cols)), weights.sum())
    exact = mended(sums, np.append(group, np.full(len(weights), len(keys))), np.append(values, weights))
    if exact is not None:
        cost, offset = symmetric(n + 1, rows, cols, exact[:-1]), 0.75 * exact[-1]
    variables = Graph(n, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
    diagonal = DiagonalConstraints(n + 1, equals=1)
    problem = Max2Sat(variables, 2, cost, diagonal, sense="max", offset=offset)
    problem.corrections = () if exact is None else (CANCELLED,)
    problem.literals, problem.weights = literals, weights
    return problem


def _literals(clauses: Any) -> np.ndarray:
    """Two literals a row; a clause of one repeats it."""
    try:
        listed = [tuple(clause) for clause in clauses]
    except TypeError:
        raise InputError("clauses must be a sequence of tuples of literals") from None
    if not listed:
        raise InputError("there are no clauses")
    for number, clause in enumerate(listed):
        whole = all(isinstance(literal, int | np.integer) and literal != 0 for literal in clause)
        if len(clause) not in (1, 2) or not whole:
            raise InputError(f"clauses[{number}] must hold one or two nonzero integers, not {clause}")
    literals = np.array([(clause[0], clause[-1]) for clause in listed])
    index_vector("the variables", np.abs(literals).ravel())
    return literals.astype(np.int64)
