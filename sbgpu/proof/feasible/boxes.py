"""A fixed diagonal and limits on single entries, as in the k-cut and frequency models, on dense matrices.

Mending only the violated entries leaves those that noise has moved the other way, and each of them costs its
multiplier. So conjugate gradients move the factor until all entries near a limit lie on it, which loses
nothing to first order. None of that is trusted. The entries are then clipped and blended with the feasible
matrix nearest to the identity, and a Cholesky factorisation proves the blend definite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, eigvalsh

from sbgpu.problem.flat import Flat
from sbgpu.problem.slack import EPSILON
from sbgpu.proof.costs import dense_seconds
from sbgpu.proof.dense import factorise_dense, margin
from sbgpu.proof.feasible.point import Point, hard_sides, objective_error, row_lengths

_STEPS, _LEAST_ROUNDS, _MOST_ROUNDS = 20, 3, 20
"""Steps between two blends, and how many such rounds."""
_NEAR = 12.0
"""An entry belongs on a limit that is within this many typical violations."""
_DAMPING = 0.03
"""A column moves in inverse proportion to its squared length plus this, so that short ones keep up."""
_PATIENCE = 3
"""Rounds in which the blend's share must halve."""
_SCALING_ERROR = 8 * EPSILON
"""Of an entry that meets a scaled limit."""


def boxes_seconds(n: int, width: int) -> float:
    """The least that is worth trying."""
    return (_LEAST_ROUNDS + 0.5) * _round_seconds(n, width)


def boxes_bytes(n: int) -> int:
    return 120 * n * n


def _round_seconds(n: int, width: int) -> float:
    return _STEPS * (2e-5 + n * n * (5e-10 + min(width, n) / 3e10)) + 10 * dense_seconds(n)


@dataclass(frozen=True, eq=False)
class Boxes:
    """The matrices are for X scaled to a unit diagonal."""

    flat: Flat
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, flat: Flat) -> "Boxes | None":
        n, terms, (low, high) = flat.n, flat.terms, hard_sides(flat)
        limited = any((np.isfinite(y) & (y != 0)).any() for y in (flat.y_lower, flat.y_upper))
        if limited or terms.weights.size or flat.cost.operator is not None:
            return None
        places = terms.rows.astype(np.int64) * n + terms.cols
        if (np.bincount(terms.index, minlength=flat.m) != 1).any() or np.bincount(
            places, minlength=1
        ).max() > 1:
            return None
        low, high, diagonal = low[terms.index], high[terms.index], terms.rows == terms.cols
        squares = np.zeros(n)
        squares[terms.rows[diagonal]] = np.where(low == high, low / terms.values, 0)[diagonal]
        scale = np.sqrt(squares)
        units = np.where(diagonal, 1, 2) * terms.values * (scale[terms.rows] * scale[terms.cols])
        if not all(((part > 1e-280) & (part < 1e280)).all() for part in (squares, np.abs(units))):
            return None
        limits = []
        for values, missing in zip(np.sort([low / units, high / units], 0), (-np.inf, np.inf), strict=True):
            limits.append(matrix := np.full((n, n), missing))
            matrix[terms.rows, terms.cols] = matrix[terms.cols, terms.rows] = values
            np.fill_diagonal(matrix, 1.0)
        boxes = cls(flat, scale, *limits)
        return boxes if boxes._anchor_room > 1e-3 else None

    def find(
        self, factor: np.ndarray, loss: float, seconds: float, overdue: Callable[[], bool]
    ) -> Point | None:
        """The search ends once the blend costs no more than `loss`."""
        block = factor / self.scale[:, None]
        squares, directions = np.linalg.eigh(block.T @ block)
        kept = squares > 1e-12 * squares[-1]
        block = block @ directions[:, kept]
        matrix = block @ block.T
        descent = _Descent(self.lower, self.upper, matrix, 1 / (squares[kept] + _DAMPING))
        rounds = int(seconds / _round_seconds(*block.shape))
        best, shares, anchor_value = (-math.inf, 1.0, block), [], self._value(self._anchor)
        for _ in range(min(max(rounds, _LEAST_ROUNDS), _MOST_ROUNDS)):
            block = block + descent.run(block, matrix, overdue)
            if overdue() or not np.isfinite(matrix := block @ block.T).all():
                break
            clipped = np.clip(matrix, self.lower, self.upper)
            shares.append(share := self._share(clipped))
            value = self._value(clipped)
            if (blended := value + share * (anchor_value - value)) > best[0]:
                best = blended, share, block
            stuck = len(shares) > _PATIENCE and share > shares[-1 - _PATIENCE] / 2
            if value - blended <= loss or stuck:
                break
        return self._proved(*best[1:]) if best[0] > -math.inf else None

    def _proved(self, share: float, block: np.ndarray) -> Point | None:
        """A matrix that meets the limits exactly is within `_SCALING_ERROR` of this one in each entry."""
        n, matrix = self.flat.n, np.triu(block @ block.T)
        matrix = np.clip(matrix + matrix.T, self.lower, self.upper)
        matrix = np.clip((1 - share) * matrix + share * self._anchor, self.lower, self.upper)
        if factorise_dense(matrix - n * _SCALING_ERROR * np.eye(n)).solve is None:
            return None
        value = self._value(matrix) - 2 * objective_error(self.flat, self.scale, 2 * n + 16)
        return Point(value, block * (self.scale / row_lengths(block))[:, None], share)

    def _share(self, matrix: np.ndarray) -> float:
        """Of the anchor, in a blend that leaves the factorisation its margin."""
        n = len(matrix)
        least = _least_eigenvalue(matrix)
        lacking = 2 * (float(margin(np.ones(1), n, n)[0]) + n * _SCALING_ERROR) - least
        return min(lacking / max(self._anchor_room - least, 1e-300), 1.0) if lacking > 0 else 0.0

    def _value(self, matrix: np.ndarray) -> float:
        cost, scale = self.flat.cost, self.scale
        entries = matrix[cost.rows, cost.cols] * (scale[cost.rows] * scale[cost.cols])
        vectors = cost.vectors * scale[:, None]
        value = cost.values @ (entries * (1 + (cost.rows != cost.cols))) + self.flat.offset
        return float(value + cost.weights @ (vectors * (matrix @ vectors)).sum(axis=0))

    @property
    def _anchor(self) -> np.ndarray:
        return np.clip(0.0, self.lower, self.upper)

    @cached_property
    def _anchor_room(self) -> float:
        anchor = self._anchor
        if not np.abs(anchor).max() <= 1:
            return -math.inf
        return 1.0 if np.count_nonzero(anchor) == len(anchor) else _least_eigenvalue(anchor)


class _Descent:
    """Least squares on the entries that are pinned to a limit, linearised afresh in each round."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.lower, self.upper, self.weights = lower, upper, weights.astype(np.float32)
        room = np.minimum(matrix - lower, upper - matrix)
        np.fill_diagonal(room, 0)
        violations = room[room < 0]
        self.pinned = room <= _NEAR * math.sqrt(violations @ violations / max(len(violations), 1))
        self.direction, self.slope = np.zeros((len(matrix), len(weights)), np.float32, "F"), math.inf

    def run(self, block: np.ndarray, matrix: np.ndarray, overdue: Callable[[], bool]) -> np.ndarray:
        """The move. Single precision is enough, because it is tiny."""
        below, above = self.lower - matrix, self.upper - matrix
        if (crossed := ((below > 0) | (above < 0)) & ~self.pinned).any():
            self.pinned |= crossed
            self.slope = math.inf
        residual = np.where(self.pinned, np.where(-below < above, below, above), 0).astype(np.float32).T
        # BLAS works in place on one triangle, in Fortran's order. The other triangle of `change` stays zero.
        mask, change = self.pinned.astype(np.float32).T, np.zeros_like(residual)
        block, direction = np.asfortranarray(block, np.float32), self.direction
        move = np.zeros_like(block)
        for _ in range(_STEPS):
            gradient = blas.ssymm(1.0, residual, block)
            scaled = gradient * self.weights
            if not (slope := _inner(gradient, scaled)) > 1e-30 or overdue():
                break
            direction *= slope / self.slope
            direction += scaled
            change, self.slope = blas.ssyr2k(1.0, direction, block, c=change, overwrite_c=True), slope
            change *= mask
            square = _inner(change, change) - _inner(change.diagonal(), change.diagonal()) / 2
            length = _inner(gradient, direction) / max(square, 1e-30)
            move += length * direction
            blas.saxpy(change.ravel("F"), residual.ravel("F"), a=-length)
        return move


def _inner(left: np.ndarray, right: np.ndarray) -> float:
    return float(blas.sdot(left.ravel("F"), right.ravel("F")))


def _least_eigenvalue(matrix: np.ndarray) -> float:
    return float(eigvalsh(matrix, subset_by_index=(0, 0), check_finite=False)[0])
