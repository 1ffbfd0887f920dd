"""A fixed diagonal and limits on entries, at orders too large for the feasible values of Newton's method."""

import itertools

import numpy as np

from bench.stress.planting import Planted
from bench.stress.trial import Case, source


def boxed(generator: np.random.Generator, order: int) -> Planted:
    """Zero meets most of the limits, as in the k-cut models. A few may exclude it."""
    draft = Planted(generator, (order,))
    for i in range(order):
        draft.add(draft.entry(i, i), "equals")
    share, strays = generator.uniform(0.5, 0.95), generator.choice([0, 0, 1 / order**2])
    for i, j in itertools.combinations(range(order), 2):
        if draft.point[i, j] ** 2 < draft.point[i, i] * draft.point[j, j] and generator.random() < share:
            kind = "lower" if draft.point[i, j] <= 0 else "upper"
            draft.add(draft.entry(i, j), None if generator.random() < strays else kind)
    return draft


@source(0.3)
def boxes(generator: np.random.Generator) -> Case:
    return boxed(generator, int(generator.integers(28, 35))).case(orders=20, spread=3)
