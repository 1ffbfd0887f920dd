"""The matrix C - A^T y on the host in float64, with a bound on the error of its assembly."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sbgpu.problem.flat import Flat

EPSILON = float(np.finfo(np.float64).eps)
"""Twice the unit roundoff, so k * EPSILON covers k roundings and their second-order terms."""
TINY = float(np.finfo(np.float64).tiny)
"""The least normal number. A product that underflows is off by at most EPSILON * TINY."""
_SHALLOW = 32
"""Up to here a row's repeats stand in for those of its worst entry, which take longer to count."""


@dataclass(frozen=True, eq=False)
class SlackMatrix:
    """S = D (C - A^T y) D, as a sparse symmetric part, a low-rank part and a matrix-free part."""

    sparse: scipy.sparse.csr_array
    vectors: np.ndarray
    weights: np.ndarray
    operator: LinearOperator | None
    scale: np.ndarray
    """The diagonal of D."""
    error: np.ndarray
    """The exact S is within Diag(error) of the computed one (dense or not), in the psd order."""

    @property
    def n(self) -> int:
        return len(self.scale)

    @property
    def is_sparse(self) -> bool:
        return self.operator is None and not self.weights.size

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        product = self.sparse @ vector
        if self.weights.size:
            product += self.vectors @ (self.weights * (vector @ self.vectors))
        if self.operator is not None:
            product += self.scale * (self.operator @ (self.scale * vector))
        return product

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and its `error`. A matrix-free cost is what it returns on the unit vectors."""
        matrix, error = self.sparse.toarray(), self.error.copy()
        if self.weights.size:
            matrix += (self.vectors * self.weights) @ self.vectors.T
        if self.operator is not None:
            part = np.asarray(self.operator @ np.eye(self.n)) * np.outer(self.scale, self.scale)
            error += 8 * EPSILON * (np.abs(part).sum(axis=0) + np.abs(part).sum(axis=1))
            matrix += (part + part.T) / 2
        return matrix, error

    def gershgorin(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors `low` and `high` with Diag(low) <= S <= Diag(high), leaving out a matrix-free part."""
        diagonal = self.sparse.diagonal()
        size = abs(self.sparse).sum(axis=1)
        squares = self.weights * (self.vectors**2).sum(axis=0)
        roundings = np.diff(self.sparse.indptr) + 4 + (self.n + len(squares) if squares.size else 0)
        radius = size - np.abs(diagonal) + self.error + roundings * EPSILON * (size + np.abs(squares).sum())
        return diagonal - radius + squares[squares < 0].sum(), diagonal + radius + squares[squares > 0].sum()


def assemble(flat: Flat, y: np.ndarray, scale: np.ndarray, *, with_cost: bool = True) -> SlackMatrix:
    n, cost, terms = flat.n, flat.cost, flat.terms
    active = np.flatnonzero((y != 0)[terms.index])
    some = slice(None if with_cost else 0)
    rows = np.concatenate([cost.rows[some], terms.rows[active]])
    cols = np.concatenate([cost.cols[some], terms.cols[active]])
    values = np.concatenate([cost.values[some], -y[terms.index[active]] * terms.values[active]])
    values *= scale[rows] * scale[cols]
    values[rows == cols] /= 2

    def summed(numbers: np.ndarray) -> scipy.sparse.csr_array:
        # The cost and the terms are usually in order, each by itself. Merging them is quicker than sorting.
        first, second = (
            scipy.sparse.csr_array((numbers[part], (rows[part], cols[part])), shape=(n, n))
            for part in (slice(len(cost.rows[some])), slice(len(cost.rows[some]), None))
        )
        return first + second

    upper = summed(values)

    multiples = np.concatenate([np.ones(len(cost.weights))[some], -y[terms.vector_index]])
    weights = np.concatenate([cost.weights[some], terms.weights])
    present = (multiples != 0) & (weights != 0)
    vectors = np.hstack([cost.vectors[:, some], terms.vectors])[:, present] * scale[:, None]
    weights = multiples[present] * weights[present]

    # An entry sums at most `depth` rounded products, and a symmetric matrix is below its absolute row sums.
    # The small additions cover products that underflow and are then multiplied by something large.
    depth = np.bincount(rows, minlength=n) - np.diff(upper.indptr)
    if depth.max(initial=0) > _SHALLOW:
        depth = summed(np.ones(len(rows))).max(axis=1).toarray().ravel()
    depth = depth + 8 + len(weights)
    sizes = (np.abs(values) + TINY * max(1.0, scale.max()) ** 2) * depth[rows]
    error = (np.bincount(rows, sizes, n) + np.bincount(cols, sizes, n)).astype(float)
    if len(weights):
        lengths = np.abs(vectors) + TINY**0.5
        sums = lengths.sum(axis=0)
        spread = lengths @ ((np.abs(weights) + TINY) * sums) + TINY * (n * len(sums) + sums.sum())
        error += (len(weights) + 12) * spread
    operator = cost.operator if with_cost else None
    return SlackMatrix((upper + upper.T).tocsr(), vectors, weights, operator, scale, EPSILON * error)
