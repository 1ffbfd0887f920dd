"""Step 2: raise psi by gradient steps on the factor, with the multipliers of the bounds eliminated."""

import math
from collections.abc import Callable

import numpy as np

from sbgpu.backends.protocol import Array, Ascent, FusedGradient, Prox
from sbgpu.bundle.proximal import Centre, Plane, Trial
from sbgpu.refinement.barrier import barrier_gradient
from sbgpu.refinement.conjugate import Conjugate
from sbgpu.refinement.faces import faces_of
from sbgpu.refinement.factor import Factor
from sbgpu.refinement.lbfgs import History
from sbgpu.refinement.loads import Loads
from sbgpu.refinement.mean import MeanAggregate
from sbgpu.refinement.preconditioner import Preconditioner
from sbgpu.refinement.search import Point, Search
from sbgpu.refinement.tuning import GENERAL, NETWORK

FEW_ENTRIES = 2**15
"""Of R. Up to here a long history costs next to nothing."""
_MEAN_SPACING = 7
"""Steps from one aggregate in the mean to the next. Taking them all gains nothing."""
_ROUNDING = {4: 2.0**-23, 8: 2.0**-52}


class Refinement:
    def __init__(self, factor: Factor, loads: Loads, interrupted: Callable[[], bool]) -> None:
        self.factor, self.maps, self.loads, self.interrupted = factor, factor.maps, loads, interrupted
        self.tuning = GENERAL if loads.weights is None else NETWORK
        self.faces = faces_of(self.maps)
        self.preconditioner = Preconditioner(self.maps, self.tuning.column_floor)
        self.mean = MeanAggregate()
        """It stays empty unless the rows have loads."""
        self.settled = False
        """Whether the multipliers show yet where the problem is hard."""
        self.gradients = 0
        self.gain = math.inf
        """How much the last call raised psi."""
        self.slope = math.inf
        """The gradient's root mean square over the rows, at the end of the last call."""
        self.smoothed = math.inf
        """The same for the average of the last call's gradients."""
        self.noise = 0.0
        """About how far rounding can move psi."""
        self.stuck = False
        """Whether the last call ended because no step could be found."""
        self._search: Search | None = None
        self._fused: FusedGradient | None = None

    def forget(self) -> None:
        """The factor has been changed from outside."""
        self._search = self._fused = None
        self.maps.backend.release()

    def run(self, centre: Centre, steps: int, *, barrier: float = 0.0, enough: float = 0.0) -> Trial:
        """Returns the refined aggregate, with an average of the multipliers met on the way as the candidate.

        Weights of 1 / |gradient|^2 smooth the steps as MINRES smooths conjugate gradients. f is convex, and
        its largest eigenvalue feels every error in y, so the average is much better than the last point.
        """
        search, prox, factor = self._prepared(centre), centre.prox, self.factor
        self._fixed = self.maps.slack(centre.y, factor.dtype) if self.maps.only_diagonal else None
        self._pull = (
            barrier_gradient(
                self.maps.xp, factor.block, self.loads.weights, barrier, self.tuning.barrier_floor
            )
            if barrier
            else None
        )
        if self._fixed is not None:
            self._fixed_sums = self.maps.backend.step(self.maps.box.upper, prox)[1]
        elif self.maps.only_entries and self.faces is None:
            vectors = search.vectors, search.inverse, search.new_gradient(0)
            self._fused = self.maps.pattern.fused_gradient(
                Ascent(self.maps.cost, prox, self._scale, self._pull, *vectors)
            )

        def move(point: Point, direction: Array, length: float, slot: int) -> Point:
            return self._evaluate(
                factor.manifold.retract(point.block, direction, length, self._scale), prox, slot
            )

        point = search.begin(lambda slot: self._evaluate(factor.block, prox, slot))
        start, weighted, total, self.stuck = point.psi, self.maps.xp.zeros(self.maps.m), 0.0, False
        for step in range(steps):
            if (moved := search.advance(point, move)) is None:
                self.stuck = True
                break
            point, factor.block = moved, moved.block
            weight = 1 / max(search.square, 1e-100)
            total += weight
            if self.faces is not None:
                self.faces.accept(float(weight / total))
            if step % _MEAN_SPACING == 0 and self.loads.weights is not None:
                self.mean.add(point.plane, weight)
            if self._fused is None:
                self.maps.xp.multiply(point.y, float(weight), out=point.y)
                weighted += point.y
            else:
                self._fused.accumulate(weighted, weight, point.y)
            self.smoothed = 1 / math.sqrt(total * self.maps.n)
            if self.smoothed < enough or self.interrupted():
                break
        self.gain, self._fused = point.psi - start, None
        self.slope = math.sqrt(abs(search.square) / self.maps.n)
        self.noise = point.noise
        average = weighted / float(total) if total else point.y
        return centre.redirect(centre.trial(point.plane), self.maps.clip(average))

    def _evaluate(self, block: Array, prox: Prox, slot: int) -> Point:
        """psi at R R^T. Half its preconditioned gradient goes into the search's slot."""
        maps, search = self.maps, self._search
        assert search is not None
        self.gradients += 1
        image, y, host = (
            self._gradient(block, prox, slot) if self._fused is None else self._fused(block, slot)
        )
        support, pairing, quadratic, value, extra = host[:5].tolist()
        search.record(slot, host[5:])
        if not math.isfinite(value + host[5 + slot]):
            raise FloatingPointError("the refinement's gradient is not finite")
        size = math.sqrt(maps.n + 2 * quadratic) + abs(pairing) / math.sqrt(maps.n) + abs(value)
        noise = 4 * _ROUNDING[block.dtype.itemsize] * size
        return Point(
            block, value + extra + support + quadratic, Plane(value - extra + pairing, image), y, noise
        )

    def _gradient(self, block: Array, prox: Prox, slot: int) -> tuple[Array, Array, np.ndarray]:
        """What a `FusedGradient` gives, for any problem."""
        maps, search, xp = self.maps, self._search, self.maps.xp
        assert search is not None
        if self._fixed is None:
            image, y, sums = maps.image_and_step(block, prox)
            product = maps.slack(y, block.dtype.type) @ block
        else:
            image, y, product = maps.box.upper, prox.centre.copy(), self._fixed @ block
            sums = self._fixed_sums
        pull = self._pull
        rest: list[Array] = []
        if self.faces is not None:
            term, *rest = self.faces.term(block)
            pull = term if pull is None else term + pull
        along = self.factor.manifold.tangent(block, product, self._scale, search.new_gradient(slot), pull)
        host = maps.backend.download(xp.concatenate([sums, along.sum(axis=1), search.dots(slot), *rest]))
        if rest:
            host = np.append(host[0] + host[-1], host[1:-1])
        if maps.layout.unit_diagonal:
            y[: maps.n] += along[0]
        return image, y, host

    def _prepared(self, centre: Centre) -> Search:
        if self._search is None:
            factor, backend = self.factor, self.maps.backend
            factor.block = factor.manifold.normalise(factor.block)
            backend.release()
            y = centre.y if self.settled else None
            self._scale, inverse = self.preconditioner.renewed(factor, self.loads, y)
            # L-BFGS copes better with the few stiff directions of badly scaled constraints.
            careful = factor.dtype is np.float64 or (
                factor.block.size < FEW_ENTRIES and not self.maps.layout.unit_diagonal
            )
            self._search = (History if careful else Conjugate)(
                backend, factor.block.shape, factor.dtype, inverse
            )
        return self._search
