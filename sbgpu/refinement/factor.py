"""The aggregate as the refinement moves it: the set that R stays on, and how R gains columns."""

import math

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array
from sbgpu.bundle.aggregate import Aggregate, whole_width
from sbgpu.bundle.cutting_model import Combination
from sbgpu.problem.layout import Layout
from sbgpu.refinement.manifold import Sphere, UnitRows

_SURPLUS, _WIDE_SURPLUS, _WIDE = 3.2, 2.4, 128
"""Entries of R for each constraint at the start: up to a width of `_WIDE`, and beyond it."""
_UNPRESSED_SHARE = 0.2
"""An inequality on an entry that has no cost counts this much, as few of them end up active."""
_LARGE = 2**26
"""Entries of R."""
_FRESH = 0.03
"""A new column's squared length, as a share of the mean."""
_CROWDED = 0.01
"""If every eigenvalue of R^T R is above this share of their mean, R may need more columns."""


def useful_width(n: int, m: int) -> int:
    """Some optimal X has rank r with r (r + 1) / 2 <= m + 1 (Pataki), and spare columns speed the search."""
    return min(n, whole_width(1.1 * math.sqrt(2 * m + 2) + 1))


def first_width(layout: Layout) -> int:
    """R needs more entries than X has active constraints. Up to 32 columns are cheap while R is small."""
    n, m = layout.n, layout.m
    needed = min(_SURPLUS * m / n, 1024)
    if layout.unit_diagonal and needed > _WIDE:
        active = layout.pressed + _UNPRESSED_SHARE * (m - layout.pressed)
        needed = min(max(_WIDE_SURPLUS * active / n, _WIDE), 1024)
    width = whole_width(max(needed, min(math.sqrt(2 * m) / 3, 32, 2**22 / n)))
    # Where memory is what counts, a cache line is better shared by two rows than filled up.
    if n * width > _LARGE and needed <= width / 2:
        width //= 2
    return min(useful_width(n, m), width)


class Factor(Aggregate):
    def __init__(self, maps: Maps, block: Array, max_width: int, generator: np.random.Generator) -> None:
        super().__init__(maps, block, max_width, generator)
        self.manifold = (UnitRows if maps.layout.unit_diagonal else Sphere)(maps.backend)
        self.may_double = True
        """Whether there is memory for float64."""
        self.missed: np.ndarray | None = None
        """Unit rows on the host, whose columns span directions that the last check found R to lack."""

    @property
    def crowded(self) -> bool:
        """Whether every column is in use, so that the rank of the solution may exceed the width."""
        return self.width < self.max_width and self.shares[-1] > _CROWDED

    def widen(self, limit: int) -> None:
        """Add half as many columns again, small and random or `missed`, up to `limit` in all."""
        added = min(self.max_width, limit, whole_width(1.5 * self.width)) - self.width
        fresh = self.maps.backend.random(
            (self.maps.n, added), self.dtype, int(self.generator.integers(2**31))
        )
        if self.missed is not None:
            missed, self.missed = self.missed[:, :added], None
            fresh[:, : missed.shape[1]] = self.maps.backend.upload(missed * math.sqrt(missed.shape[1]))
        fresh *= math.sqrt(_FRESH / self.width)
        self.shares = np.append(self.shares, np.full(added, _FRESH))
        self.block = self.manifold.normalise(self.maps.xp.concatenate([self.block, fresh], axis=1))

    def absorb(self, combination: Combination) -> None:
        """Become the subproblem's solution, with R standing in for its planes, as far as the width allows."""
        maps, width = self.maps, self.width
        new = combination.vectors * maps.backend.upload(np.sqrt(maps.n * combination.weights))
        old = self.block * math.sqrt(combination.scalars.sum())
        self.block = maps.xp.concatenate([old, new.astype(self.dtype)], axis=1)
        self.align(self.max_width)
        if self.width > width:
            keep = max(width, whole_width((self.shares > 1e-3).sum()))
            self.block, self.shares = self.block[:, :keep].copy(), self.shares[:keep]
