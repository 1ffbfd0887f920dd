"""Large problems whose equations share no entry of X, as in the k-cut, frequency and theta models.

The point is U U^T + Diag(room) + P. Each equation, and each limit on a single entry, is met exactly by its
own entries of P. The point is psd if the room in each row outweighs that row of P (Gershgorin's theorem). So
it is a blend with the identity, row by row. Gradient steps on U reduce the violations, and so the room.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from sbgpu.problem.flat import Flat, cost_terms
from sbgpu.problem.slack import EPSILON
from sbgpu.proof.feasible.point import Point, hard_sides, image_errors, objective_error, price, row_lengths
from sbgpu.proof.feasible.sampling import Sampling, pass_seconds

_USUAL_PASSES, _MOST_ROUNDS = 5, 12
_LEAST_STEPS, _MOST_STEPS = 6, 40
_LEISURE = 3.0
"""With this many times the least cost, the violations of the inequalities are reduced too."""
_LONG_LEISURE = 12.0
"""The same for a large budget. With less, the least number of steps on all rows would overrun it."""
_SMALL_CHANGE = 0.1
"""Nominal seconds that further rounds may take in any case."""
_ROOM = 0.02
"""Of the accuracy: the room to begin with."""


def repair_seconds(flat: Flat, width: int) -> float:
    """The least that is worth trying."""
    places = len(flat.terms.rows)
    return 4e-7 * places + _USUAL_PASSES * pass_seconds(flat.n, places, width)


def repair_bytes(flat: Flat, width: int) -> int:
    return 48 * flat.n * width + 250 * len(flat.terms.rows)


class Repair:
    def __init__(self, flat: Flat, scale: np.ndarray) -> None:
        self.flat, self.scale = flat, scale
        self.sampling = sampling = Sampling.of(flat.terms, flat.m, scale)
        self.lower, self.upper = hard_sides(flat)
        matrix, self.equal = sampling.matrix, self.lower == self.upper
        self.squares = (matrix * matrix).sum(axis=1)
        forms = abs(sampling.forms) @ (sampling.vectors**2).sum(axis=0)
        self.norms = np.sqrt(self.squares) + forms
        self.norms[self.norms == 0] = 1
        counts = np.diff(matrix.indptr)
        single = (counts == 1) & (forms == 0) & ~self.equal
        shared = abs(matrix) @ (self._users(self.equal | single) > 1).astype(float) > 0
        self.repaired = (self.equal | (single & ~shared)) & (self.squares > 0)
        """The rows that P meets. The others must hold by themselves."""
        self.possible = self._users(self.equal).max(initial=0) <= 1 and not forms[self.equal].any()

    def _users(self, chosen: np.ndarray) -> np.ndarray:
        """For each place, how many of the chosen rows touch it."""
        matrix = self.sampling.matrix
        return np.bincount(matrix.indices, np.repeat(chosen, np.diff(matrix.indptr)), matrix.shape[1])

    def find(
        self, factor: np.ndarray, accuracy: float, seconds: float, overdue: Callable[[], bool]
    ) -> Point | None:
        flat, sampling, width = self.flat, self.sampling, factor.shape[1]
        if not self.possible or flat.cost.operator is not None:
            return None
        block = factor / self.scale[:, None]
        diagonal = row_lengths(block) ** 2
        diagonal += 1e-3 * diagonal.mean()
        room, margins = _ROOM * accuracy * diagonal, np.zeros(flat.m)
        values = sampling.image(block)
        least = repair_seconds(flat, width)
        left = max(seconds, _SMALL_CHANGE)
        hurried = left < least * (_LEISURE if seconds <= _SMALL_CHANGE or self.equal.all() else _LONG_LEISURE)
        for round_ in range(_MOST_ROUNDS):
            inner = sampling.image_of_diagonal(room)
            if round_ or not hurried:
                lower, upper = self.lower + margins - inner, self.upper - margins - inner
                over = np.maximum(lower - values, values - upper) / self.norms
                # In a hurry, the room alone must take care of the inequalities.
                reach = math.inf if hurried else -2 * over[~self.equal].max(initial=0)
                near = self.equal | (over > np.where(self.repaired, reach, min(reach, 0)))
                left -= self._descend(block, near, lower, upper, seconds / (12 if round_ else 4), overdue)
                if overdue():
                    return None
                values = sampling.image(block)
                left -= pass_seconds(flat.n, len(sampling.rows), width)
            lengths = self.scale * np.sqrt(row_lengths(block) ** 2 + 2 * room)
            errors = 2 * image_errors(flat.terms, flat.m, lengths, width)
            correction, need, reached, errors = self._correction(values + inner, errors)
            over = np.maximum(self.lower - reached, reached - self.upper) + 2 * errors
            over[self.repaired] = 0
            if (need <= room).all() and (over <= 0).all():
                value = self._objective(block, correction + scipy.sparse.diags_array(room), lengths)
                return Point(value - price(flat, reached, 2 * errors))
            raised = np.where(need > 0.7 * room, np.maximum((4 if hurried else 1.5) * need, room), room)
            if left < 0 or not (raised < diagonal).all():
                return None
            block *= np.sqrt(1 - (raised - room) / diagonal)[:, None]
            room = raised
            margins = np.minimum(margins + 2 * np.maximum(over, 0), (self.upper - self.lower) / 2)
        return None

    def estimate(self, factor: np.ndarray, seconds: float) -> float:
        block = factor / self.scale[:, None]
        self._descend(block, np.ones(self.flat.m, bool), self.lower, self.upper, seconds / 2, bool)
        paid = price(self.flat, self.sampling.image(block), np.zeros(self.flat.m))
        return self.flat.objective(block * self.scale[:, None]) - paid

    def _correction(
        self, values: np.ndarray, errors: np.ndarray
    ) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """P, the room that each of its rows needs whatever the errors are, and A(X) with P and its errors."""
        sampling, squares = self.sampling, np.where(self.repaired, self.squares, np.inf)
        entries = ((np.clip(values, self.lower, self.upper) - values) / squares) @ sampling.matrix
        on_diagonal = sampling.rows == sampling.cols
        magnitudes = abs(sampling.matrix)
        unknown = (errors / squares) @ magnitudes
        sizes = np.where(on_diagonal, -entries, np.abs(entries)) + unknown
        need = np.bincount(sampling.rows, sizes, sampling.n).astype(float)
        need += np.bincount(sampling.cols, sizes * ~on_diagonal, sampling.n)
        upper = sampling.upper(np.where(on_diagonal, entries / 2, entries))
        correction, vectors = upper + upper.T, sampling.vectors
        reached = (
            values + sampling.matrix @ entries + sampling.forms @ (vectors * (correction @ vectors)).sum(0)
        )
        return correction, need * (1 + 1e-6), reached, errors + magnitudes @ unknown

    def _objective(self, block: np.ndarray, added: scipy.sparse.csr_array, lengths: np.ndarray) -> float:
        cost = Sampling.of(cost_terms(self.flat.cost), 1, self.scale)
        entries = np.asarray(added[cost.rows, cost.cols]) if len(cost.rows) else np.zeros(0)
        value = (
            cost.image(block)
            + cost.matrix @ entries
            + cost.forms @ (cost.vectors * (added @ cost.vectors)).sum(0)
        )
        return (
            float(value[0])
            + self.flat.offset
            - 4 * objective_error(self.flat, lengths, block.shape[1] + len(block))
        )

    def _descend(
        self,
        block: np.ndarray,
        chosen: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        seconds: float,
        overdue: Callable[[], bool],
    ) -> float:
        """Barzilai and Borwein's steps on the squared violation of the chosen rows.

        Returns the nominal seconds taken.
        """
        near = np.flatnonzero(chosen)
        weights = 1 / self.norms[near]
        sampling, lower, upper = (
            self.sampling.restricted(near, weights),
            lower[near] * weights,
            upper[near] * weights,
        )
        each = 3 * pass_seconds(len(block), len(sampling.rows), block.shape[1])
        steps = int(min(max(seconds / each, _LEAST_STEPS), _MOST_STEPS))
        size = float(np.vdot(block, block)) / len(block)
        length, best, kept, last = 0.1 / size, math.inf, block.copy(), None
        for step in range(steps + 1):
            values = sampling.image(block)
            residual = values - np.clip(values, lower, upper)
            if (violation := float(residual @ residual)) < best:
                best, kept[:] = violation, block
            if step == steps or overdue() or not (EPSILON * size) ** 2 < violation < math.inf:
                break
            gradient = sampling.adjoint(residual, block)
            if last is None:
                length = violation / max(float(np.vdot(gradient, gradient)), 1e-300) / 2
            else:
                mixed, before = float(np.vdot(last, gradient)), float(np.vdot(last, last))
                change = before - 2 * mixed + float(np.vdot(gradient, gradient))
                length *= (before - mixed) / change if before > mixed and change > 0 else 1.0
            block -= length * gradient
            last = gradient
        block[:] = kept
        return step * each
