"""The cost matrix: a sum of sparse, low-rank and matrix-free terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sbgpu.errors import InputError
from sbgpu.problem.arrays import columns, real_vector, upper_triangle


class LowRank:
    """The matrix `sum_k weights[k] * v_k v_k^T` over the columns of `vectors`. It is never formed."""

    def __init__(self, vectors: Any, weights: Any = 1.0) -> None:
        self.vectors = columns("vectors", vectors)
        self.weights = real_vector("weights", weights, self.vectors.shape[1])


@dataclass(frozen=True, eq=False)
class Cost:
    """C = the symmetric matrix with these entries + `vectors diag(weights) vectors^T` + `operator`."""

    n: int
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    """Entries with `rows <= cols`. Those at the same place add up."""
    vectors: np.ndarray
    weights: np.ndarray
    operator: LinearOperator | None


def as_cost(cost: Any) -> Cost:
    """Accept one term, or a tuple of terms that are added."""
    if isinstance(cost, Cost):
        return cost
    is_sum = isinstance(cost, tuple | list) and len(cost) > 0 and all(map(_is_term, cost))
    sparse: list[scipy.sparse.coo_array] = []
    low_rank: list[LowRank] = []
    operator = None
    orders = set()
    for term in cost if is_sum else [cost]:
        if isinstance(term, LowRank):
            low_rank.append(term)
            orders.add(len(term.vectors))
        elif isinstance(term, LinearOperator):
            _check_operator(term)
            orders.add(term.shape[0])
            operator = term if operator is None or len(orders) > 1 else operator + term
        else:
            sparse.append(upper_triangle("cost", term))
            orders.add(sparse[-1].shape[0])
    if len(orders) > 1:
        raise InputError(f"the terms of cost have different orders: {sorted(orders)}")
    n = int(orders.pop())
    no_index = np.zeros(0, np.int32)
    return Cost(
        n,
        np.concatenate([no_index, *(term.row for term in sparse)]),
        np.concatenate([no_index, *(term.col for term in sparse)]),
        np.concatenate([np.zeros(0), *(term.data for term in sparse)]),
        np.hstack([np.zeros((n, 0)), *(term.vectors for term in low_rank)]),
        np.concatenate([np.zeros(0), *(term.weights for term in low_rank)]),
        operator,
    )


def _is_term(value: Any) -> bool:
    return isinstance(value, LowRank) or len(getattr(value, "shape", ())) == 2


def _check_operator(operator: LinearOperator) -> None:
    n = operator.shape[0]
    if operator.shape != (n, n) or n == 0:
        raise InputError(f"cost must be a square operator, not shape {operator.shape}")
    probes = np.random.default_rng(0).standard_normal((n, 2))
    images = np.asarray(operator @ probes)
    if np.iscomplexobj(images) or not np.isfinite(images).all():
        raise InputError("cost returned NaN, an infinite or a complex value")
    products = probes.T @ images
    if abs(products[0, 1] - products[1, 0]) > 1e-10 * np.hypot.reduce(images.ravel()):
        raise InputError("cost is not symmetric: u.(C v) differs from v.(C u) for random u and v")
