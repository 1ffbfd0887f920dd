"""State outright a face of the psd cone that fixed entries imply.

If diag(X) = 1 and all pairs of k rows are fixed at -1/(k-1), as where k mutually hard cells use up all k
channels, then e^T X e = 0 on those rows. No feasible X is definite, and the multipliers must diverge along
one direction. As a redundant constraint of its own, that direction can take the long steps that it needs.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from sbgpu.problem.layout import Box, Layout

_MOST_FACES = 256
_MOST_SEEDS = 2_000
_MOST_NEIGHBOURS = 500
_MOST_VECTOR_ENTRIES = 2**23


def with_implied_faces(layout: Layout) -> Layout:
    n, places, box = layout.n, layout.places, layout.box
    if not layout.unit_diagonal:
        return layout
    direct = slice(places.direct)
    free = (box.y_lower[direct] == -np.inf) & (box.y_upper[direct] == np.inf)
    fixed = np.flatnonzero(free & (box.lower[direct] == box.upper[direct]) & (box.upper[direct] < 0))
    if not fixed.size:
        return layout
    sizes = 1 - 1 / np.minimum(box.upper[fixed], -1 / n)
    size = int(np.round(np.median(sizes)))
    fixed = fixed[np.abs(sizes - size) <= 1e-12 * size]
    graph = scipy.sparse.csr_array((fixed, (places.rows[fixed], places.cols[fixed])), (n, n))
    graph = (graph + graph.T).tocsr()
    cliques = _cliques(graph, size, min(_MOST_FACES, _MOST_VECTOR_ENTRIES // n))
    if not cliques:
        return layout

    count = len(cliques)
    vectors, parts = np.zeros((n, count)), scipy.sparse.lil_array((count, layout.m))
    for k, clique in enumerate(cliques):
        vectors[clique, k] = size**-0.5
        parts[k, clique] = 1 / size
        parts[k, np.unique(graph[clique][:, clique].data)] = 2 / size
    general = scipy.sparse.block_diag([layout.general, scipy.sparse.eye_array(count)], format="csr")
    sides = (
        np.append(side, np.full(count, value)) for side, value in zip(box, (0, 0, 0, np.inf), strict=True)
    )
    return replace(
        layout,
        vectors=np.hstack([layout.vectors, vectors]),
        cost=np.append(layout.cost, np.zeros(count)),
        general=scipy.sparse.csr_array(general),
        box=Box(*sides),
        units=replace(layout.units, redundant=parts.tocsr()),
    )


def _cliques(graph: scipy.sparse.csr_array, size: int, most: int) -> list[np.ndarray]:
    """Cliques of that size: around each node, peel off the least connected neighbours."""
    degree = np.diff(graph.indptr)
    found: set[tuple[int, ...]] = set()
    seeds = np.flatnonzero((degree >= size - 1) & (degree <= _MOST_NEIGHBOURS))
    for seed in seeds[np.argsort(degree[seeds], kind="stable")][:_MOST_SEEDS]:
        if len(found) == most:
            break
        nodes = graph.indices[graph.indptr[seed] : graph.indptr[seed + 1]]
        adjacent = graph[nodes][:, nodes].toarray() != 0
        while len(nodes) >= size - 1:
            inner = adjacent.sum(axis=1)
            if inner.min() == len(nodes) - 1:
                found.add(tuple(sorted([*nodes[: size - 1], seed])))
                break
            keep = inner >= size - 2
            keep[np.argmin(inner)] = False
            nodes, adjacent = nodes[keep], adjacent[keep][:, keep]
    return [np.array(clique) for clique in sorted(found)]
