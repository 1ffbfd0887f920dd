"""The weighted undirected graph that readers and generators produce and models consume."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Graph:
    """Edge e joins `rows[e] < cols[e]` (0-based). No pair appears twice."""

    n: int
    rows: np.ndarray
    cols: np.ndarray
    weights: np.ndarray
    hard: np.ndarray | None = None
    """Per edge, whether its ends must get different channels. Such an edge has weight 0."""
    loops: np.ndarray | None = None
    """Per node, the weight of its loop: the diagonal of a QUBO matrix."""
    node_weights: np.ndarray | None = None
    labels: tuple[str, ...] | None = None
    """The nodes' names in the input; None means 1 to n."""
    k: int | None = None
    """The number of channels, if the input states one."""
    notes: tuple[str, ...] = ()
    """What a user should know about how the input was read."""
