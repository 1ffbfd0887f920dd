"""Rounds of an augmented Lagrangian method and of separation, until a node is closed or the cuts stop paying.

Nothing here is trusted: the multipliers go through `proof/`, like those of any other method.
"""

import math
import threading
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from sbgpu.discrete.dense import kernels
from sbgpu.discrete.node import Ties
from sbgpu.problem.constraints import SparseConstraints

_LARGEST_CLIQUE = 7
_PENALTY, _LEAST_SHARE = 0.3, 0.1
"""For a triangle, where the cost's rows have length 1. It starts here, and falls to this share."""
_DECAY, _CALMING, _MOST_FAILURES = 0.9, 0.7, 8
"""It falls by the first factor in each round, and by the second whenever a bound fails to close the node."""
_AVERAGING, _FADED = 0.25, 0.3
_STEPS, _UPDATES, _FIRST_STEPS, _POLISH_STEPS = 16, 3, 60, 45
_MIN_VIOLATION = 0.03
_TRIANGLES, _CLIQUES, _TRIALS = 2, 1, 6
"""For each node of the graph, in one round."""
_TAIL_ROUNDS, _TAIL_REACH, _MOST_ROUNDS = 3, 4.0, 200
_WIDTH, _LEAST_COLUMN = 3.5, 0.02
"""The factor has `_WIDTH` times sqrt(n) columns."""
_ROUNDINGS = 24


@dataclass(frozen=True, eq=False)
class Point:
    factor: np.ndarray
    members: np.ndarray
    """The cliques, as in `kernels`."""
    multipliers: np.ndarray
    """Theirs, for the cost that is maximised."""

    def tied(self, ties: Ties) -> "Point":
        """For the problem under `ties`. A clique that has two of the tied nodes is dropped."""
        factor = np.empty((ties.size, self.factor.shape[1]))
        factor[ties.places] = ties.signs[:, None] * self.factor
        members = np.sign(self.members) * np.append(0, ties.signs * (ties.places + 1))[np.abs(self.members)]
        nodes = np.sort(np.abs(members), axis=1)
        keep = ~((nodes[:, 1:] == nodes[:, :-1]) & (nodes[:, 1:] > 0)).any(axis=1)
        return Point(factor, members[keep].astype(np.int32), self.multipliers[keep])

    def cuts(self) -> SparseConstraints:
        starts, places, signs, constants = kernels.pairs(self.members, n := len(self.factor))
        index, (rows, cols) = np.repeat(np.arange(len(constants)), np.diff(starts)), np.divmod(places, n)
        return SparseConstraints.from_triplets(
            index, rows, cols, signs / 2, count=len(constants), lower=-constants
        )


class Relaxation:
    def __init__(
        self, couplings: scipy.sparse.csr_array, start: Point | None, generator: np.random.Generator
    ) -> None:
        self.cost, self.generator = couplings.toarray(), generator
        n, largest = len(self.cost), float(np.abs(self.cost).max())
        self.unit = largest * float(np.linalg.norm(self.cost / largest)) / math.sqrt(n)
        self.cost /= self.unit
        self._hashes = generator.integers(2**62, size=n + 1) * (np.arange(n + 1) > 0)
        self._none = np.zeros((0, _LARGEST_CLIQUE), np.int32)
        if start is None:
            factor = generator.standard_normal((n, 4 * math.ceil(_WIDTH * math.sqrt(n) / 4)))
            factor /= np.linalg.norm(factor, axis=1, keepdims=True)
            start = Point(self._without_cuts(self.cost, factor, _FIRST_STEPS)[0], self._none, np.zeros(0))
        self.factor, self.members, self.multipliers = (
            start.factor,
            start.members,
            start.multipliers / self.unit,
        )
        self.average = self.multipliers.copy()
        """The multipliers swing, so their running mean gives the better bound."""
        self.rounds = 0

    def tighten(self, cutoff: float, halt: threading.Event) -> tuple[Point, np.ndarray]:
        """Try to bring the bound on s^T C s below `cutoff`. Also returns u, with Diag(u) about above S."""
        cutoff, values, failures = cutoff / self.unit, [], 0
        while True:
            self.rounds += 1
            self._revive_columns()
            cuts = kernels.pairs(self.members, len(self.cost))
            # A large penalty moves the multipliers fast, and a small one lets them settle.
            penalty = _PENALTY * max(_CALMING**failures * _DECAY**self.rounds, _LEAST_SHARE)
            gram, value = self._update(cuts, penalty, _UPDATES if len(self.members) else 1)
            values.append(value)
            gain = values[-1 - _TAIL_ROUNDS] - value if len(values) > _TAIL_ROUNDS else math.inf
            hopeless = value > cutoff and _TAIL_REACH * gain < value - cutoff
            ended = hopeless or self.rounds >= _MOST_ROUNDS or failures > _MOST_FAILURES or halt.is_set()
            if ended or value < cutoff:
                diagonal = self._dominating_diagonal(cuts)
                if ended or diagonal.sum() + self.average @ cuts[3] < cutoff:
                    keep = self.average > 0
                    return Point(
                        self.factor, self.members[keep], self.unit * self.average[keep]
                    ), self.unit * diagonal
                failures += 1
            keep = (
                (self.multipliers > 0) | (self.average > _FADED * self.average.mean())
                if len(self.members)
                else []
            )
            self.members, self.multipliers, self.average = (
                self.members[keep],
                self.multipliers[keep],
                self.average[keep],
            )
            self._separate(gram)

    def _update(self, cuts: tuple, penalty: float, count: int) -> tuple[np.ndarray, float]:
        """Move the multipliers `count` times. Returns X, and the Lagrangian there, which estimates the
        bound."""
        penalties = penalty * 3 / np.diff(cuts[0])
        for _ in range(count):
            self.factor, work = kernels.ascend(
                self.cost, self.factor, cuts, self.multipliers, penalties, _STEPS
            )
            gram, _, self.multipliers, diagonal = work
            self.average += _AVERAGING * (self.multipliers - self.average)
        return gram, float(diagonal.sum() + self.multipliers @ cuts[3])

    def rounded(self) -> np.ndarray:
        """Good signs, by random hyperplanes and single flips."""
        sides = self.generator.standard_normal((_ROUNDINGS, self.factor.shape[1])) @ self.factor.T
        return kernels.best_signs(self.cost, np.where(sides > 0, 1.0, -1.0))

    def _revive_columns(self) -> None:
        """Cuts raise the rank of X, but a column that has shrunk to nothing has no gradient to grow by."""
        squares, directions = np.linalg.eigh(self.factor.T @ self.factor)
        factor, weak = self.factor @ directions, squares < _LEAST_COLUMN
        factor[:, weak] *= np.sqrt(_LEAST_COLUMN / np.maximum(squares[weak], 1e-12))
        self.factor = factor / np.linalg.norm(factor, axis=1, keepdims=True)

    def _without_cuts(self, cost: np.ndarray, factor: np.ndarray, steps: int) -> tuple[np.ndarray, tuple]:
        return kernels.ascend(
            cost, factor, kernels.pairs(self._none, len(cost)), np.zeros(0), np.zeros(0), steps
        )

    def _dominating_diagonal(self, cuts: tuple) -> np.ndarray:
        """With the cuts' multipliers fixed, what is left is a plain max-cut relaxation of S."""
        starts, places, signs, _ = cuts
        upper = np.bincount(places, signs * np.repeat(self.average, np.diff(starts)), self.cost.size).reshape(
            self.cost.shape
        )
        slack = self.cost + (upper + upper.T) / 2
        diagonal = self._without_cuts(slack, self.factor, _POLISH_STEPS)[1][3]
        top = np.linalg.eigvalsh(slack - np.diag(diagonal))[-1]
        return diagonal + top + 1e-9 * (1 + np.abs(diagonal).max())

    def _separate(self, gram: np.ndarray) -> None:
        """Larger cliques grow from those that have proved useful, two nodes at a time (habilitation,
        6.1.1)."""
        n, generator = len(gram), self.generator
        triangles, violations = np.zeros((n * n // 2, _LARGEST_CLIQUE), np.int32), np.empty(n * n // 2)
        count = kernels.violated_triangles(gram, _MIN_VIOLATION, triangles, violations)
        found = [triangles[np.argsort(-violations[:count])[: _TRIANGLES * n]]]
        if (len(self.members) or count < n) and n > _LARGEST_CLIQUE:
            # With few cuts to grow from, some searches start from nothing.
            seeds = np.pad(self.members, ((0, max(n - len(self.members), 0)), (0, 0)))
            trials = seeds[generator.integers(len(seeds), size=_TRIALS * n)]
            sizes = np.clip(np.count_nonzero(trials, axis=1) + 2, 5, _LARGEST_CLIQUE)
            fresh = generator.integers(1, n + 1, len(trials)) * generator.choice([-1, 1], len(trials))
            trials[np.arange(len(trials)), sizes - 2] = fresh
            trials[np.arange(len(trials)), sizes - 1] = 0
            violations = kernels.improve_cliques(gram, trials, sizes)
            # The geometric criterion: how far the way from X to the identity leads before the cut holds.
            order = np.argsort(-violations / (sizes - 1))
            found.append(trials[order[violations[order] > _MIN_VIOLATION]])
        members = np.concatenate([self.members, *found])
        keys = np.abs((np.sign(members) * self._hashes[np.abs(members)]).sum(axis=1))
        first, old = np.sort(np.unique(keys, return_index=True)[1]), len(self.members)
        new = first[first >= old][: len(found[0]) + _CLIQUES * n]
        self.members = np.concatenate([self.members, members[new]])
        self.multipliers = np.append(self.multipliers, np.zeros(len(new)))
        self.average = np.append(self.average, np.zeros(len(new)))


def rehearse() -> None:
    """Compile the loops. A complete graph of odd order violates cliques of every size."""
    relaxation = Relaxation(scipy.sparse.csr_array(np.eye(11) - 1), None, np.random.default_rng(0))
    relaxation.tighten(-math.inf, threading.Event())
    relaxation.rounded()
