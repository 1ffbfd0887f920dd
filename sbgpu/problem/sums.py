"""Sums of a user's numbers that become one number of a model.

A proof allows for a few roundings relative to the model's own numbers. That does not cover a term which is
lost beside two larger ones that then cancel, nor a sum that only looks whole because a term was lost.
"""

import itertools
import math
from contextlib import suppress

import numpy as np

FINEST_WEIGHT = 2.0**-10
_LARGEST_SUM = 2.0**48
_COVERED = 2 * float(np.finfo(np.float64).eps)
CANCELLED = "earlier releases lost small terms in a sum whose large terms cancel"


@np.errstate(over="ignore")
def add_up_exactly(values: np.ndarray) -> bool:
    """Whether they are so few multiples of `FINEST_WEIGHT` that no sum in a model can be rounded."""
    units = np.abs(values) / FINEST_WEIGHT
    return bool((units == np.round(units)).all() and units.sum() < _LARGEST_SUM)


@np.errstate(over="ignore", invalid="ignore")
def mended(sums: np.ndarray, group: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The correctly rounded sum of each group's values, or None if `sums` are as good as a proof needs.

    Keeping those leaves a model's fingerprint as it was.
    """
    counts = np.bincount(group, minlength=len(sums))
    if counts.max(initial=0) <= 2 or add_up_exactly(values):
        return None
    long = counts > 2
    chosen = np.flatnonzero(long[group])
    terms = values[chosen[np.argsort(group[chosen], kind="stable")]].tolist()
    ends, exact = itertools.pairwise([0, *counts[long].cumsum().tolist()]), sums.copy()
    with suppress(OverflowError):
        exact[long] = [math.fsum(terms[start:end]) for start, end in ends]
    return exact if np.abs(exact - sums).sum() > _COVERED * np.abs(exact).sum() else None
