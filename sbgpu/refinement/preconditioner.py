"""A stand-in for the inverse Hessian of psi, which makes the steps converge sooner."""

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array, Clusters, Matrix
from sbgpu.refinement.factor import Factor
from sbgpu.refinement.loads import Loads
from sbgpu.refinement.manifold import Scale

_COLUMNS_PER_ROW = 12
"""R's width over a cluster's size, and so the clusters' matrices over R, in memory."""
_FLOOR = 0.3
_IDLE = 1e-3
"""The weight of a constraint that has no multiplier."""
_DENSEST = 0.3
_LEAST_OVERLAP = 0.45
"""Below this, a cluster's neighbours span too many columns to say much about any one of its rows."""


class Preconditioner:
    def __init__(self, maps: Maps, column_floor: float) -> None:
        self.maps, self._column_floor = maps, column_floor
        self.in_clusters = False
        """Whether the last one had a matrix for each cluster."""
        # Where most rows are neighbours, all clusters are alike, and scaling the columns does as well.
        self._local = maps.n < maps.layout.pressed < _DENSEST * maps.n**2 / 2
        self._clusters: Clusters | None = None
        self._size = 0

    def renewed(self, factor: Factor, loads: Loads, y: Array | None) -> tuple[Scale, Matrix | None]:
        """Square roots for the rows and the columns, and a matrix to go between them.

        `y` holds multipliers that have settled.
        """
        maps, columns, inverse = self.maps, np.ones(factor.width), None
        if y is not None and loads.weights is not None and (clusters := self._clusters_for(factor)):
            weights = (y[: maps.places.direct] != 0).astype(np.float64) + _IDLE
            inverse = clusters.inverse(factor.block, weights, _FLOOR)
        elif not maps.only_diagonal:
            columns = (1 + factor.shares / self._column_floor) ** -0.5
        self.in_clusters = inverse is not None
        rows = (loads.rows**-0.5).astype(factor.dtype)
        return (rows, maps.backend.upload(columns.astype(factor.dtype))), inverse

    def _clusters_for(self, factor: Factor) -> Clusters | None:
        maps, size = self.maps, 4 * max(1, round(factor.width / _COLUMNS_PER_ROW / 4))
        # The memory that is set aside for float64 holds the matrices while R is in float32.
        room = factor.may_double if factor.dtype is np.float32 else 2 * factor.width <= factor.max_width
        if not (self._local and room):
            return None
        if not self._size / 1.3 < size < 1.3 * self._size:
            self._clusters, self._size = maps.backend.clusters(maps.places, maps.layout.presses, size), size
        assert self._clusters is not None
        self._local = self._clusters.overlap >= _LEAST_OVERLAP
        return self._clusters if self._local else None
