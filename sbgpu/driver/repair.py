"""With a fixed diagonal, find the cheapest diagonal that makes multipliers feasible.

The slack matrix S = C - A^T y has a few positive eigenvalues, each of which lives on a few rows: one town of
a network, say. Shifting the whole diagonal pays for the worst of them on every row. The best choice is the d
of least sum with Diag(d) - S psd, and one factorisation is enough to find it.

Take a d that is too large, and let G be the inverse of Diag(d) - S. Then d can fall by any `relief` for which
G Diag(relief) has no eigenvalue above 1. A power iteration on a block Z finds that matrix's top eigenvectors,
those of all towns at once. A row of Z that grows shows where there is too much relief, and one that shrinks
where there is too little. At the fixed point Z has unit rows and (Diag(d - relief) - S) Z = 0, which is the
condition for the best diagonal.

Nothing here is trusted: the multipliers that come out go to the proof like any others.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgpu.backends import triangle
from sbgpu.host import blas_threads
from sbgpu.problem.flat import Flat
from sbgpu.problem.slack import SlackMatrix, assemble
from sbgpu.problem.trace import Trace
from sbgpu.proof import costs, eigenvalue
from sbgpu.proof.cholesky import Pattern
from sbgpu.proof.dense import SHARED_SECONDS, Factorisation
from sbgpu.proof.rounds import diagonal_matrix

_COLUMNS = 32
_POWER_STEPS, _LANCZOS_STEPS = 12, 12
_OVER_RELAXATION = 1.4
_MOST_ROUNDS, _MOST_TRIES = 5, 12
_ADVANCE = 0.75
"""The share of its relief that a round takes, if another follows. The rest keeps G well conditioned."""
_DENSE = 0.02
"""Above this density, a matrix that has no small separators is factorised as a dense one."""


class Repaired(NamedTuple):
    y: np.ndarray
    value: float
    vectors: np.ndarray
    """Their span holds the eigenvectors that the repair had to pay for, in the scaled rows."""


class Repair:
    def __init__(self, flat: Flat, trace: Trace, pattern: Pattern, generator: np.random.Generator) -> None:
        self.flat, self.trace, self.pattern, self.generator = flat, trace, pattern, generator
        self.seconds = 0.0
        """The nominal cost of the last call."""
        terms = flat.terms
        assert trace.multipliers is not None
        fixing = np.flatnonzero((trace.multipliers != 0)[terms.index])
        self._index = terms.index[fixing[np.argsort(terms.rows[fixing])]]
        self._unit = trace.multipliers[self._index]
        """The multiplier that lowers each diagonal entry of the scaled S by 1, and its amount."""

    @np.errstate(all="ignore")
    def __call__(
        self, y: np.ndarray, guess: np.ndarray, precision: float, aim: float, budget: float, deadline: float
    ) -> Repaired | None:
        """`guess` is a positive diagonal that is probably enough. A value below `aim` will do.

        Raises TooCostly if a factorisation is over the budget.
        """
        flat, n = self.flat, self.flat.n
        slack = assemble(flat, y, self.trace.scale)
        start = eigenvalue.dual_value(flat, self.trace, y, 0.0, flat.offset)
        self.seconds = costs.assembly_seconds(slack.sparse.nnz)
        if not (math.isfinite(start) and (guess > 0).all()):
            return None
        diagonal, factorise = guess, self._factoriser(slack, budget)
        for attempt in range(_MOST_TRIES):
            began = time.perf_counter()
            if (found := factorise(diagonal)).solve is not None:
                break
            if 2 * time.perf_counter() - began > deadline:
                return None
            diagonal = diagonal * (3 + attempt)
        else:
            return None
        block, relief = self.generator.standard_normal((n, min(_COLUMNS, n))), diagonal
        # A round costs several factorisations, and the proof needs one more afterwards.
        duration = 4 * (time.perf_counter() - began)
        for number in range(_MOST_ROUNDS):
            began = time.perf_counter()
            if start + diagonal.sum() <= aim or began + 1.5 * duration > deadline:
                break
            block, relief, top = self._relieve(found, block, relief, settled=number > 0)
            lost, share = relief.sum() * (1 - 1 / top), 1 / (1.5 * top - 0.49)
            last = lost <= precision or start + (diagonal - share * relief).sum() <= aim
            last |= number == _MOST_ROUNDS - 1 or 2.5 * time.perf_counter() - 1.5 * began > deadline
            share = share if last else min(share, _ADVANCE / top)
            for _ in range(4):
                if (found := factorise(diagonal - share * relief)).solve is not None:
                    break
                share, last = 0.7 * share, False
            else:
                break
            diagonal, relief, duration = (
                diagonal - share * relief,
                (1 - share) * relief,
                time.perf_counter() - began,
            )
            if last:
                break
        y = y.copy()
        y[self._index] += diagonal * self._unit
        return Repaired(y, start + float(diagonal.sum()), block)

    def _factoriser(self, slack: SlackMatrix, budget: float) -> Callable[[np.ndarray], Factorisation]:
        """A function that factorises Diag(d) - S."""
        n = slack.n

        def sparse(diagonal: np.ndarray) -> Factorisation:
            lowered = replace(slack, sparse=slack.sparse - diagonal_matrix(diagonal))
            found = eigenvalue.by_cholesky(lowered, 0.0, budget, self.pattern)
            self.seconds += found.seconds
            return found

        if slack.sparse.nnz < _DENSE * n * n or self.pattern.fronts(budget, bordered=False) is not None:
            return sparse
        costs.afford(seconds := costs.dense_seconds(n), 24.0 * n * n, budget)
        matrix, work = slack.dense()[0], np.empty((n, n))

        def dense(diagonal: np.ndarray) -> Factorisation:
            np.negative(matrix, out=work)
            work.flat[:: n + 1] += diagonal
            self.seconds += seconds
            with blas_threads(1 if seconds < SHARED_SECONDS / 4 else None):
                return Factorisation(triangle.factorise(work), seconds, n * n / 2)

        return dense

    def _relieve(
        self, found: Factorisation, block: np.ndarray, relief: np.ndarray, *, settled: bool
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The block, the relief, and an estimate of the top eigenvalue, which is 1 at the fixed point."""
        solve, n = found.solve, len(block)
        assert solve is not None
        for step in range(_POWER_STEPS):
            block = solve(block * relief[:, None])
            lengths = np.sqrt(np.einsum("ij,ij->i", block, block)) + 1e-300
            block /= lengths[:, None]
            if settled or step > 1:
                relief = relief * np.clip(lengths**-_OVER_RELAXATION, 0.2, 5)
        roots = np.sqrt(relief)
        start = roots * (block @ self.generator.standard_normal(block.shape[1]))
        top = eigenvalue.extreme_values(lambda v: roots * solve(roots * v), start, _LANCZOS_STEPS)[1]
        self.seconds += _POWER_STEPS * costs.solve_seconds(n, found.entries, block.shape[1])
        self.seconds += _LANCZOS_STEPS * costs.solve_seconds(n, found.entries, 1)
        return block, relief, max(top, 1.0)
