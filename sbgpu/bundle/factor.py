"""The factored aggregate X = R R^T, and how its width adapts."""

import math

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array
from sbgpu.bundle.manifold import Sphere, UnitRows
from sbgpu.bundle.model import Combination

_LANES = 16
"""Widths are multiples of this where possible: a cache line of float32, and half a warp."""
_SURPLUS = 3.2
"""Entries of R for each constraint, at the start."""
_FRESH = 0.03
"""A new column's squared length, as a share of the mean."""
_CROWDED = 0.01
_DEAD = 1e-5
"""Shares of the mean eigenvalue of R^T R: all columns above the one need company, any below the other go."""


def useful_width(n: int, m: int) -> int:
    """Some optimal X has rank r with r (r + 1) / 2 <= m + 1 (Pataki), and spare columns speed the search."""
    return min(n, _whole(1.1 * math.sqrt(2 * m + 2) + 1))


def first_width(n: int, m: int) -> int:
    """R needs more entries than X has active constraints. Up to 32 columns are cheap while R is small."""
    return min(
        useful_width(n, m), _whole(max(min(_SURPLUS * m / n, 1024), min(math.sqrt(2 * m) / 3, 32, 2**22 / n)))
    )


def _whole(width: float) -> int:
    return _LANES * max(1, math.ceil(width / _LANES))


class Factor:
    def __init__(self, maps: Maps, block: Array, max_width: int, generator: np.random.Generator) -> None:
        self.maps, self.max_width, self.generator = maps, max_width, generator
        self.manifold = (UnitRows if maps.layout.unit_diagonal else Sphere)(maps.backend)
        self.block = block
        self.shares = np.ones(block.shape[1])
        """The eigenvalues of R^T R over their mean, in falling order, as of the last `align`."""

    @property
    def width(self) -> int:
        return int(self.block.shape[1])

    @property
    def dtype(self) -> type:
        return self.block.dtype.type

    @property
    def crowded(self) -> bool:
        """Whether every column is in use, so that the rank of the solution may exceed the width."""
        return self.width < self.max_width and self.shares[-1] > _CROWDED

    def align(self, width: int | None = None, weights: Array | None = None) -> None:
        """Rotate to orthogonal columns in falling order, which leaves X alone, and keep the first `width`.

        By default, drop the dead columns but a few. `weights` are the rows' in the inner product.
        """
        backend, block = self.maps.backend, self.block
        weighted = block if weights is None else block * (weights**0.5).astype(self.dtype)[:, None]
        values, vectors = backend.xp.linalg.eigh(weighted.T @ weighted)
        values = np.maximum(backend.download(values)[::-1].astype(float), 0)
        shares = values / max(values.mean(), 1e-300)
        if width is None:
            width = _whole(1.05 * (shares > _DEAD).sum() + 4)
        self.block = block @ backend.xp.ascontiguousarray(vectors[:, ::-1][:, :width])
        self.shares = shares[:width] / shares[:width].mean()

    def widen(self, limit: int) -> None:
        """Add half as many columns again, small and random, up to `limit` in all."""
        added = min(self.max_width, limit, _whole(1.5 * self.width)) - self.width
        fresh = self.maps.backend.random(
            (self.maps.n, added), self.dtype, int(self.generator.integers(2**31))
        )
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
            keep = max(width, _whole((self.shares > 1e-3).sum()))
            self.block, self.shares = self.block[:, :keep].copy(), self.shares[:keep]
