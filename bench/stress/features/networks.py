"""Sparse networks of towns, large enough for the preconditioner that works on clusters of rows."""

from fractions import Fraction

import numpy as np

from bench.stress.trial import Case, source
from sbgpu import Graph, models


@source(2)
def towns(generator: np.random.Generator) -> Case:
    """Cliques with even weights, joined in a tree by single edges, with the nodes in a random order.

    In a clique of s >= k nodes the entries off the diagonal add up to -s / 2 at least, and a regular simplex
    reaches that. A town can be turned as a whole, so an edge of the tree costs nothing.
    """
    k, count = int(generator.choice([3, 4])), int(generator.integers(5, 9))
    sizes = generator.integers(6, 11, count)
    starts, scale = np.cumsum(sizes) - sizes, 2.0 ** (generator.integers(-30, 10) * generator.integers(2))
    loads = 24.0 * scale * 2.0 ** generator.integers(0, 8, count)
    edges = [
        (start + i, start + j, load)
        for start, size, load in zip(starts, sizes, loads, strict=True)
        for i, j in zip(*np.triu_indices(size, 1), strict=True)
    ]
    edges += [(starts[generator.integers(town)], starts[town] + 1, 24.0 * scale) for town in range(1, count)]
    first, second, weights = map(np.array, zip(*edges, strict=True))
    names = generator.permutation(sizes.sum())
    rows, cols = np.sort([names[first], names[second]], axis=0)
    problem = models.frequency_assignment(Graph(len(names), rows, cols, weights), k)
    optimum = sum(Fraction(w) * int(s * (s - k)) / (2 * k) for w, s in zip(loads, sizes, strict=True))
    return Case(problem, optimum, unit=min(1.0, float(np.abs(problem.cost.values).max())))
