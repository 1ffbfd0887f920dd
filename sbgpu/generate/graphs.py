"""Random and toroidal graphs, the two main families of max-cut benchmarks."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from sbgpu import limits
from sbgpu.errors import InputError
from sbgpu.graph import Graph, pair_keys, whole_number

BYTES_PER_EDGE = 96


def random_graph(
    nodes: int,
    *,
    edges: int | None = None,
    density: float | None = None,
    weights: str = "unit",
    seed: int = 0,
) -> Graph:
    """A graph drawn uniformly from those with this many `edges`, or this share of all pairs.

    With neither, the mean degree is 10. `weights` is "unit", or "signed" for +1 and -1 at random.
    """
    nodes = whole_number("nodes", nodes, 1, limits.MAX_ORDER)
    pairs = nodes * (nodes - 1) // 2
    if density is not None:
        if edges is not None:
            raise InputError("give edges or density, not both")
        if not isinstance(density, Real) or not 0 <= density <= 1:
            raise InputError(f"density must lie between 0 and 1, not {density!r}")
        edges = round(density * pairs)
    edges = min(5 * nodes, pairs) if edges is None else edges
    edges = whole_number("edges", edges, 0, min(pairs, limits.MAX_COUNT))
    # NumPy shuffles a list of all the pairs once more than one in 50 is drawn.
    shuffled = 8 * pairs if 50 * edges > pairs else 0
    limits.require_memory(BYTES_PER_EDGE * edges + shuffled, f"a graph with {edges:,} edges")
    generator = seeded(seed)
    return _weighted(nodes, random_pairs(nodes, edges, generator), weights, generator)


def toroidal_graph(shape: Sequence[int], *, weights: str = "unit", seed: int = 0) -> Graph:
    """The grid of this shape, such as (100, 100) or (8, 8, 8), closed into a ring in every direction.

    Nodes are numbered in row-major order. `weights` is "unit", or "signed" for a +1/-1 spin glass.
    """
    sides = [whole_number("a side in shape", side, 1, limits.MAX_ORDER) for side in np.ravel(shape).tolist()]
    if not sides:
        raise InputError("shape must have at least one side")
    nodes = whole_number("the number of nodes", math.prod(sides), 1, limits.MAX_ORDER)
    sides = [side for side in sides if side > 1]
    limits.require_memory(BYTES_PER_EDGE * nodes * len(sides), f"a torus with {nodes:,} nodes")
    grid = np.arange(nodes).reshape(sides)
    keys = [np.zeros(0, np.int64)]
    for axis, side in enumerate(sides):
        following = np.roll(grid, -1, axis)
        # A ring of two nodes is one edge.
        kept = following > grid if side == 2 else ...
        keys.append(pair_keys(nodes, grid[kept].ravel(), following[kept].ravel()))
    return _weighted(nodes, np.sort(np.concatenate(keys)), weights, seeded(seed))


def seeded(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))


def random_pairs(nodes: int, count: int, generator: np.random.Generator) -> np.ndarray:
    """The sorted keys of `count` different pairs."""
    drawn = generator.choice(nodes * (nodes - 1) // 2, count, replace=False, shuffle=False)
    # On a ring of the nodes, these numbers run through every pair once: a start, and a step up to half way.
    step, start = np.divmod(drawn, nodes)
    return np.sort(pair_keys(nodes, start, (start + step + 1) % nodes))


def _weighted(nodes: int, keys: np.ndarray, weights: str, generator: np.random.Generator) -> Graph:
    if weights not in ("unit", "signed"):
        raise InputError(f"weights must be 'unit' or 'signed', not {weights!r}")
    values = np.ones(len(keys)) if weights == "unit" else generator.choice([-1.0, 1.0], len(keys))
    return Graph(nodes, keys // nodes, keys % nodes, values)
