"""With diag(X) = 1, pay for a positive eigenvalue only on the rows where it lives.

f(y) shifts all n rows by the largest eigenvalue of S = C - A^T y. For weights w with mean 1, the top
eigenvalue t of the pencil (S, Diag(w)) serves too: adding t * w to the diagonal's multipliers makes S
negative semidefinite, at the price n * t. The best w follows the top eigenvectors, which change slowly.
"""

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array
from sbgpu.bundle.lanczos import Ritz

_PRIOR_SHARE = 0.45
"""Keeps every weight away from zero, and so the pencil well conditioned."""
_LEARNING_RATE = 0.2


class Pencil:
    def __init__(self, maps: Maps, prior: Array) -> None:
        self.maps = maps
        self._prior = self._learnt = self.weights = prior / prior.mean()

    def apply(self, y: Array, ritz: Ritz) -> Array:
        """The shifted multipliers, given the top of the scaled matrix's spectrum. Then adapt the weights."""
        maps, top = self.maps, float(ritz.values[0])
        y = y.copy()
        y[: maps.n] += top * self.weights
        if top > 0:
            # The cheapest diagonal matrix above v v^T is proportional to |v|.
            shares = maps.backend.upload(np.maximum(ritz.values / top, 0) ** 2)
            sizes = maps.xp.sqrt(self.weights * ((ritz.vectors * ritz.vectors) @ shares))
            self._learnt = self._learnt + _LEARNING_RATE * (sizes / sizes.mean() - self._learnt)
            self.weights = _PRIOR_SHARE * self._prior + (1 - _PRIOR_SHARE) * self._learnt
        return y
