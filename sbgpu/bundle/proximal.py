"""The proximal term, and the trial point that an aggregate plane gives (Helmberg and Kiwiel, section 2)."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array, Prox

_DESCENT_SHARE = 0.1
"""kappa: the share of the predicted decrease that a descent step must achieve."""


def descent_threshold(value: float, predicted: float) -> float:
    """The highest f at a trial point that makes it the next centre."""
    return value - _DESCENT_SHARE * predicted


class Plane(NamedTuple):
    """The minorant cost - <image, y> + h(y) of f that a psd X of trace n gives: <C, X> and A(X)."""

    cost: float
    image: Array


@dataclass(frozen=True, eq=False)
class Trial:
    plane: Plane
    y: Array
    model_value: float
    """The plane's value at y."""
    psi: float
    """The proximal dual (2.14) at the plane, with the best multipliers for the bounds on y."""
    residual: Array
    """The plane's negative slope at its proximal point: how far X is from satisfying the constraints."""
    lag: float = 0.0
    """What `model_value` owes to multipliers that the proximal point has dropped, and not to X."""


class Proximal(Protocol):
    """What the subproblem and the weight rule need to know of a stability centre."""

    y: Array
    value: float

    def trial(self, plane: Plane) -> Trial:
        """The minimiser of the plane plus the proximal term."""

    def scaled(self, slope: Array) -> Array:
        """The inverse of the metric, applied to a slope."""

    def support(self, y: Array) -> float:
        """h(y), for a y within its bounds."""


def errors(centre: Proximal, trial: Trial) -> tuple[float, float]:
    """The predicted decrease, and the aggregate's linearisation error at the centre (Kiwiel 2007, (2.9))."""
    predicted = centre.value - trial.model_value
    return predicted, predicted - float(trial.residual @ (trial.y - centre.y))


@dataclass(eq=False)
class Centre:
    """The stability centre, and the proximal term around it."""

    maps: Maps
    y: Array
    value: float
    """An estimate of f(y) from below."""
    steps: Array
    """The inverse of the proximal term's diagonal metric: 1 / u in the papers."""

    @property
    def prox(self) -> Prox:
        return Prox(self.maps.box, self.y, self.steps)

    def trial(self, plane: Plane) -> Trial:
        """Equations (2.17) and (2.18)."""
        backend = self.maps.backend
        y, sums = backend.step(plane.image, self.prox)
        support, pairing, quadratic = backend.download(sums).tolist()
        value = plane.cost + support - pairing
        return Trial(plane, y, value, value + quadratic, (y - self.y) / self.steps)

    def redirect(self, trial: Trial, y: Array) -> Trial:
        """The same aggregate, with another point to evaluate."""
        maps = self.maps
        sums = maps.xp.stack([maps.support(y) - trial.plane.image @ y, trial.residual @ (y - trial.y)])
        rest, drop = maps.backend.download(sums).tolist()
        value = trial.plane.cost + rest
        # With h replaced by its linearisation at the proximal point, the slope is exactly -residual.
        linearised = trial.model_value - trial.lag - drop
        return replace(trial, y=y, model_value=value, lag=max(value - linearised, 0.0))

    def value_of(self, plane: Plane, y: Array) -> float:
        return plane.cost + float(self.maps.support(y) - plane.image @ y)

    def scaled(self, slope: Array) -> Array:
        return self.steps * slope

    def support(self, y: Array) -> float:
        return float(self.maps.support(y))

    def gram(self, basis: Array) -> np.ndarray:
        """The quadratic form of svec(V) -> A(P V P^T) in the inverse metric."""
        return self.maps.gram(basis, self.steps)
