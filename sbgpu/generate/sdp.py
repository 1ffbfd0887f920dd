"""The random sparse SDPs of Helmberg, Overton and Rendl.

Source: "The spectral bundle method with second-order information", section 6.
"""

import numpy as np
import scipy.sparse

from sbgpu import limits
from sbgpu.generate.graphs import BYTES_PER_EDGE, random_pairs, seeded
from sbgpu.graph import pair_keys, whole_number
from sbgpu.problem.constraints import SparseConstraints
from sbgpu.problem.sdp import Problem


def random_sdp(n: int, m: int, p: int, seed: int = 0) -> Problem:
    """max `<C, X>` of order n, strictly feasible, under m + 1 equations.

    The first fixes the trace. Each of the others is a random p x p principal submatrix of norm 1.
    """
    n = whole_number("n", n, 1, limits.MAX_ORDER)
    m = whole_number("m", m, 0, limits.MAX_COUNT - 1)
    p = whole_number("p", p, 1, n)
    rank = -(-n // 4)
    limits.require_memory(8 * n * rank + BYTES_PER_EDGE * p * (n + m * p), f"a random SDP of order {n:,}")
    generator = seeded(seed)
    adjacency = _connected_graph(n, n * p, generator)
    slack = scipy.sparse.diags_array(generator.uniform(1, 11, n) + adjacency.sum(axis=1)) - adjacency

    # The feasible point is X = factor factor^T + Diag(diagonal).
    factor, diagonal = generator.standard_normal((n, rank)), generator.uniform(1, 11, n)
    low, high = np.triu_indices(p)
    multiplicity = np.where(low == high, 1.0, 2.0)
    places, values, right = np.empty((m, p), np.int64), np.zeros((m, len(low))), np.empty(m)
    for i in range(m):
        places[i] = chosen = generator.choice(n, p, replace=False)
        while not values[i].any():
            values[i] = generator.integers(-100, 101, len(low))
        values[i] /= np.sqrt(multiplicity @ values[i] ** 2)
        part = factor[chosen] @ factor[chosen].T + np.diag(diagonal[chosen])
        right[i] = (multiplicity * values[i]) @ part[low, high]

    rows, cols = places[:, low].ravel(), places[:, high].ravel()
    halves = generator.standard_normal((m, 1)) * values * (multiplicity / 2)
    half = scipy.sparse.coo_array((halves.ravel(), (rows, cols)), shape=(n, n))
    nodes = np.arange(n)
    constraints = SparseConstraints.from_triplets(
        np.concatenate([np.zeros(n, int), np.repeat(np.arange(1, m + 1), len(low))]),
        np.concatenate([nodes, rows]),
        np.concatenate([nodes, cols]),
        np.concatenate([np.ones(n), values.ravel()]),
        equals=np.concatenate([[np.vdot(factor, factor) + diagonal.sum()], right]),
    )
    return Problem(slack + (half + half.T), constraints, sense="max")


def _connected_graph(n: int, edges: int, generator: np.random.Generator) -> scipy.sparse.csr_array:
    """A random tree and random further edges, about `edges` in all, with weights in [-1/2, 1/2]."""
    order, later = generator.permutation(n), np.arange(1, n)
    tree = pair_keys(n, order[later], order[generator.integers(later)])
    keys = np.union1d(tree, random_pairs(n, min(edges - len(tree), n * (n - 1) // 2), generator))
    upper = scipy.sparse.csr_array((generator.uniform(-0.5, 0.5, len(keys)), np.divmod(keys, n)), (n, n))
    return upper + upper.T
