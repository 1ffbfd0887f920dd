"""With a fixed diagonal, find the cheapest diagonal that makes multipliers feasible.

The slack matrix S = C - A^T y has a few positive eigenvalues, each of which lives on a few rows: one town of
a network, say. Shifting the whole diagonal pays for the worst of them on every row. The best choice is the d
of least sum with Diag(d) - S psd, and one factorisation is enough to find it.

Take a d that is too large, and let G be the inverse of Diag(d) - S. Then d can fall by any `relief` for which
G Diag(relief) has no eigenvalue above 1. A power iteration on a block Z finds that matrix's top eigenvectors,
those of all towns at once. A row of Z that grows shows where there is too much relief, and one that shrinks
where there is too little. At the fixed point Z has unit rows and (Diag(d - relief) - S) Z = 0, which is the
condition for the best diagonal.

Nothing here is trusted: the multipliers that come out go to the proof like any others. So a device
may do the factorisations and the solves, which it does where the matrix is fairly dense.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgpu.backends import triangle
from sbgpu.backends.protocol import Backend
from sbgpu.host import blas_threads
from sbgpu.problem.flat import Flat
from sbgpu.problem.slack import SlackMatrix, assemble
from sbgpu.problem.trace import Trace
from sbgpu.proof import costs, eigenvalue
from sbgpu.proof.cholesky import Pattern
from sbgpu.proof.dense import SHARED_SECONDS, Factorisation
from sbgpu.proof.rounds import diagonal_matrix

_log = logging.getLogger("sbgpu")
_COLUMNS = 32
_POWER_STEPS, _LANCZOS_STEPS = 12, 12
_OVER_RELAXATION = 1.4
_MOST_ROUNDS, _MOST_TRIES = 5, 12
_ADVANCE = 0.75
"""The share of its relief that a round takes, if another follows. The rest keeps G well conditioned."""
_DENSE = 0.02
"""Above this density, a matrix is factorised as a dense one on a device, or if it has no small separators."""


class Repaired(NamedTuple):
    y: np.ndarray
    value: float
    vectors: np.ndarray
    """Their span holds the eigenvectors that the repair had to pay for, in the scaled rows."""
    seconds: float
    """Nominal."""
    on_device: bool


class Repair:
    def __init__(
        self,
        flat: Flat,
        trace: Trace,
        pattern: Pattern,
        generator: np.random.Generator,
        backend: Backend | None = None,
    ) -> None:
        self.flat, self.trace, self.pattern, self.generator = flat, trace, pattern, generator
        self.cutoff = math.inf
        """A deadline that another thread may set during a call."""
        self.device = backend if backend is not None and _suits(backend, flat) else None
        """While there is one, only the main thread may make a call."""
        self._seconds = 0.0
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
        if self.device is not None:
            failures: tuple[type[BaseException], ...] = (*self.device.errors, np.linalg.LinAlgError)
            try:
                repaired = self._repaired(y, guess, precision, aim, budget, deadline)
                self.device.release()
                return repaired
            except failures as error:
                # If the device has failed for good, the next iteration ends the run.
                _log.info("the host takes over the repair: %s", error)
                self.device = None
        return self._repaired(y, guess, precision, aim, budget, deadline)

    def _repaired(
        self, y: np.ndarray, guess: np.ndarray, precision: float, aim: float, budget: float, deadline: float
    ) -> Repaired | None:
        flat, n = self.flat, self.flat.n
        slack = assemble(flat, y, self.trace.scale)
        start = eigenvalue.dual_value(flat, self.trace, y, 0.0, flat.offset)
        self._seconds = costs.assembly_seconds(slack.sparse.nnz)
        if not (math.isfinite(start) and (guess > 0).all()):
            return None
        diagonal, factorise = guess, self._factoriser(slack, budget)
        for attempt in range(_MOST_TRIES):
            began = time.perf_counter()
            if (found := factorise(diagonal)).solve is not None:
                break
            if 2 * time.perf_counter() - began > min(deadline, self.cutoff):
                return None
            diagonal = diagonal * (3 + attempt)
        else:
            return None
        block, relief = self.generator.standard_normal((n, min(_COLUMNS, n))), diagonal
        # A round costs several factorisations, and the proof needs one more afterwards.
        duration = 4 * (time.perf_counter() - began)
        for number in range(_MOST_ROUNDS):
            began, deadline = time.perf_counter(), min(deadline, self.cutoff)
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
        return Repaired(y, start + float(diagonal.sum()), block, self._seconds, self.device is not None)

    def _factoriser(self, slack: SlackMatrix, budget: float) -> Callable[[np.ndarray], Factorisation]:
        """A function that factorises Diag(d) - S."""
        n, device = slack.n, self.device

        def sparse(diagonal: np.ndarray) -> Factorisation:
            lowered = replace(slack, sparse=slack.sparse - diagonal_matrix(diagonal))
            found = eigenvalue.by_cholesky(lowered, 0.0, budget, self.pattern)
            self._seconds += found.seconds
            return found

        if device is None and (
            slack.sparse.nnz < _DENSE * n * n or self.pattern.fronts(budget, bordered=False) is not None
        ):
            return sparse
        seconds = costs.dense_seconds(n) if device is None else device.costs.factorisation(n)
        costs.afford(seconds, 24.0 * n * n, budget)
        matrix, work = slack.dense()[0], np.empty((n, n))

        def dense(diagonal: np.ndarray) -> Factorisation:
            np.negative(matrix, out=work)
            work.flat[:: n + 1] += diagonal
            self._seconds += seconds
            if device is not None:
                return Factorisation(device.factorise(work), seconds)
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
        self._seconds += _solves(self.device, n, found.entries)
        return block, relief, max(top, 1.0)


def _solves(device: Backend | None, n: int, entries: float) -> float:
    """The nominal seconds of a round's solves."""
    wide, single = (
        costs.solve_seconds(n, entries, columns) if device is None else device.costs.solve(n, columns)
        for columns in (min(_COLUMNS, n), 1)
    )
    return _POWER_STEPS * wide + _LANCZOS_STEPS * single


def _suits(device: Backend, flat: Flat) -> bool:
    n, entries = flat.n, 2 * max(len(flat.cost.rows), len(flat.terms.rows))
    on_device = device.costs.factorisation(n) + _solves(device, n, 0)
    on_host = costs.dense_seconds(n) + _solves(None, n, n * n / 2)
    return entries >= _DENSE * n * n and on_device < on_host and costs.fits(24.0 * n * n)
