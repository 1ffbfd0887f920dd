"""Cycle inequalities as constraints: the separator that finds them, and the check that they are valid.

A cut meets a cycle in an even number of edges. So for signs on the L edges of a cycle, an odd number of them
positive, every +-1 solution has `sum(sign * X_e) >= 2 - L`. A triangle inequality is the case L = 3.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from sbgpu.bundle.settings import check_integer, check_positive
from sbgpu.discrete.cycles import violated_cycles
from sbgpu.discrete.solution import coupling
from sbgpu.discrete.triangles import violated_triangles
from sbgpu.errors import InputError
from sbgpu.models.base import PartitionProblem
from sbgpu.models.pairs import PairSeparator
from sbgpu.problem.constraints import Constraints, SparseConstraints
from sbgpu.problem.sdp import Problem, Separator

_SPARSE_DEGREE = 12
_CHUNK = 2**14


def cut_separator(
    problem: Problem, *, per_round: int | None = None, min_violation: float = 0.01
) -> Separator:
    """A separator of triangle inequalities and, on a sparse graph, odd cycles, for a problem with two parts.

    Each call returns up to `per_round` of them, violated by more than `min_violation`.
    """
    if not isinstance(problem, PartitionProblem) or problem.k != 2:
        raise InputError("cuts need a max-cut, bisection, QUBO or max-2-SAT problem from sbgpu.models")
    check_positive("min_violation", min_violation)
    if per_round is not None:
        check_integer("per_round", per_round, 1)
    return CycleSeparator(coupling(problem), per_round, min_violation)


class CycleSeparator:
    def __init__(self, support: scipy.sparse.csr_array, per_round: int | None, min_violation: float) -> None:
        self._n = support.shape[0]
        self._edges = np.column_stack(scipy.sparse.triu(support, 1).nonzero())
        self._wanted = per_round or max(2 * self._n, 400)
        self._least = min_violation

    def __call__(self, factor: np.ndarray) -> SparseConstraints | None:
        n, edges = self._n, self._edges
        if len(factor) != n:
            raise InputError(f"the separator is for order {n:,}, and the factor has {len(factor):,} rows")
        lengths = np.linalg.norm(factor, axis=1, keepdims=True)
        vectors = factor / np.where(lengths > 0, lengths, 1)
        # Seeded by the factor: each call samples anew, yet a run repeats exactly.
        generator = np.random.default_rng(np.frombuffer(factor.sum(axis=0).tobytes(), np.uint8))
        cycles = []
        if 2 * len(edges) <= _SPARSE_DEGREE * n:
            chunks = np.array_split(edges, len(edges) // _CHUNK + 1)
            entries = np.concatenate([(vectors[c[:, 0]] * vectors[c[:, 1]]).sum(axis=1) for c in chunks])
            cycles = violated_cycles(n, edges, entries, self._least, generator)
        cycles += violated_triangles(vectors, edges, self._wanted, self._least, generator)
        return _constraints(cycles, self._wanted)


def _constraints(cycles: list[tuple[np.ndarray, np.ndarray]], wanted: int) -> SparseConstraints | None:
    """The first `wanted` different ones, each with its entries in order, so that a repeat is exact."""
    different: dict[tuple[tuple[int, int, float], ...], None] = {}
    for cycle, signs in cycles:
        nodes = cycle.tolist()
        steps = zip(nodes, nodes[1:] + nodes[:1], signs.tolist(), strict=True)
        different[tuple(sorted((min(i, j), max(i, j), sign) for i, j, sign in steps))] = None
        if len(different) == wanted:
            break
    if not different:
        return None
    lengths = np.array([len(cycle) for cycle in different])
    rows, cols, signs = np.array([step for cycle in different for step in cycle], np.int64).T
    index = np.repeat(np.arange(len(lengths)), lengths)
    return SparseConstraints.from_triplets(index, rows, cols, signs / 2, lower=2 - lengths)


def check_cuts(problem: Problem, cuts: Iterable[Constraints]) -> None:
    """Raise `InputError` unless each constraint is a cycle inequality or a pair's limit, valid for `problem`.

    Only the constraints' own numbers are read, so it makes no difference where they came from.
    """
    floor = None
    if isinstance(problem, PartitionProblem):
        floor = -1 / (problem.k - 1)
    elif isinstance(problem.separator, PairSeparator):
        floor = problem.separator.floor
    first = 0
    for family in cuts:
        valid = _is_plain(family, problem.n)
        if floor is None:
            valid[:] = False
        elif valid.any():
            terms = family.terms
            sizes = np.bincount(terms.index, minlength=len(family))
            positives = np.bincount(terms.index[terms.values > 0], minlength=len(family))
            known = (sizes == 1) & (positives == 1) & (family.lower <= floor)
            if isinstance(problem, PartitionProblem) and problem.k == 2:
                known |= _is_closed(family) & (positives % 2 == 1) & (family.lower <= 2 - sizes)
            valid &= known
        if not valid.all():
            raise InputError(
                f"cut {first + int(np.argmin(valid))} is not one that is known to hold for this problem"
            )
        first += len(family)


def _is_plain(family: Constraints, n: int) -> np.ndarray:
    """Whether each is a lower limit on a signed sum of entries off the diagonal, with a free multiplier."""
    terms = family.terms
    plain = (family.upper == np.inf) & (family.y_lower == -np.inf) & (family.y_upper == np.inf)
    outside = (terms.rows < 0) | (terms.rows >= terms.cols) | (terms.cols >= n)
    plain[terms.index[outside | (np.abs(terms.values) != 0.5)]] = False
    plain[terms.vector_index] = False
    return plain


def _is_closed(family: Constraints) -> np.ndarray:
    """Whether every node meets an even number of each constraint's entries, as in a union of cycles."""
    terms = family.terms
    ends = (np.tile(terms.index, 2).astype(np.int64) << 32) + np.concatenate([terms.rows, terms.cols])
    places, degrees = np.unique(ends, return_counts=True)
    closed = np.ones(len(family), bool)
    closed[places[degrees % 2 == 1] >> 32] = False
    return closed
