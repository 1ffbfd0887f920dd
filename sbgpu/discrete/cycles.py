"""Violated odd-cycle inequalities on the edges of a graph, by shortest paths."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from sbgpu.models.base import symmetric

_EDGE_VISITS = 2**23
_BLOCK_ENTRIES = 2**20
_LEAST_SOURCES = 64
# A toll on each edge, so that of two equally violated cycles the shorter one is found.
_TOLL = 1e-3


def violated_cycles(
    n: int, edges: np.ndarray, entries: np.ndarray, least: float, generator: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Cycles with a sign for each step, an odd number of them positive, and `sum(1 + sign * X) < 2 - least`.

    `entries` is X on `edges`. In a double of the graph a positive step changes sides, so such a cycle is a
    short path from a node to its twin.
    """
    if len(edges) < 3:
        return []
    rows, cols = edges.T
    entries = np.clip(entries, -1, 1)
    toll = min(_TOLL, least) * generator.uniform(0.5, 1, len(edges))
    stay, cross = 1 - entries + toll, 1 + entries + toll
    double = symmetric(
        2 * n,
        np.concatenate([rows, rows + n, rows, rows + n]),
        np.concatenate([cols, cols + n, cols + n, cols]),
        np.concatenate([stay, stay, cross, cross]),
    )
    sources = generator.permutation(np.flatnonzero(np.bincount(edges.ravel()) > 1))
    sources = sources[: max(_LEAST_SOURCES, _EDGE_VISITS // (len(edges) + n))]
    height = max(1, _BLOCK_ENTRIES // n)
    found = []
    for start in range(0, len(sources), height):
        block = sources[start : start + height]
        distances, before = dijkstra(double, indices=block, limit=2 - least, return_predecessors=True)
        for row, twin in enumerate(block + n):
            if distances[row, twin] < 2 - least:
                found.append(_cycle(before[row], int(twin), n))
    return found


def _cycle(before: np.ndarray, node: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Walk back to the first node whose twin has been passed: what lies between is a simple odd cycle."""
    places: dict[int, int] = {}
    while (twin := (node + n) % (2 * n)) not in places:
        places[node] = len(places)
        node = int(before[node])
    walk = np.array([*places, node])[places[twin] :]
    return walk[:-1] % n, np.where(np.diff(walk // n) != 0, 1.0, -1.0)
