"""Max-2-SAT (Helmberg's habilitation, 3.4.1)."""

from typing import Any

import numpy as np

from sbgpu.errors import InputError
from sbgpu.graph import Graph
from sbgpu.limits import require_memory
from sbgpu.models.base import PartitionProblem, symmetric
from sbgpu.problem.arrays import index_vector, real_vector
from sbgpu.problem.constraints import DiagonalConstraints


class Max2Sat(PartitionProblem):
    anchored = True
    literals: np.ndarray
    weights: np.ndarray

    def _value(self, parts: np.ndarray) -> float:
        true = (parts[np.abs(self.literals) - 1] == 1) == (self.literals > 0)
        return float(self.weights[true.any(axis=1)].sum())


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
    cost = symmetric(
        n + 1,
        np.concatenate([first, second, first]),
        np.concatenate([true, true, second]),
        np.concatenate([first_sign, second_sign, -first_sign * second_sign]) * np.tile(weights, 3) / 8,
    )
    variables = Graph(n, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
    diagonal = DiagonalConstraints(n + 1, equals=1)
    problem = Max2Sat(variables, 2, cost, diagonal, sense="max", offset=0.75 * weights.sum())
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
