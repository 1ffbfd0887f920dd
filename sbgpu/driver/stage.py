"""The method on one fixed set of constraints and one trace, seen in the user's units.

Adding cuts or enlarging an assumed trace starts a new stage from the last one's point.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Array, Backend
from sbgpu.bundle.classic import Classic
from sbgpu.bundle.method import Iteration, SpectralBundle
from sbgpu.bundle.oracle import NARROW
from sbgpu.clock import Clock
from sbgpu.driver.memory import room_for
from sbgpu.host import blas_threads
from sbgpu.problem.faces import with_implied_faces
from sbgpu.problem.flat import Flat
from sbgpu.problem.layout import lay_out
from sbgpu.problem.trace import Trace
from sbgpu.problem.twins import Twins, find_twins
from sbgpu.refinement.factor import Factor, first_width
from sbgpu.refinement.method import Refined
from sbgpu.settings import Settings

_GROWN = 1.2


@dataclass(frozen=True, eq=False)
class Start:
    """Where a stage begins, in Flat's units. Any part may be missing."""

    y: np.ndarray | None = None
    factor: np.ndarray | None = None
    step: float | None = None
    age: int = 0
    origin: np.ndarray | None = None
    """`Maps.origin` for the cost that y belongs to."""
    first_width: int | None = None
    """What a cold start would have taken for the problem that the factor belongs to."""


class Stage:
    def __init__(
        self,
        flat: Flat,
        trace: Trace,
        start: Start,
        backend: Backend,
        settings: Settings,
        clock: Clock,
        generator: np.random.Generator,
    ) -> None:
        self.flat, self.trace, self.backend = flat, trace, backend
        with clock.timing("set-up"):
            self.twins, settings = _twins(flat, trace, settings)
            self.merged = (flat, trace) if self.twins is None else (self.twins.merged, self.twins.trace)
            """The problem that the method works on."""
            layout = with_implied_faces(lay_out(*self.merged), self.twins)
            self.units = layout.units
            # A back end that spans several ranks first divides the problem among them.
            self.backend = backend = backend.divided(layout) if hasattr(backend, "divided") else backend
            room = room_for(layout, backend, settings)
            self.maps = Maps(layout, backend)
            factor = self._first_factor(start.factor, room.width, generator)
            self._make_room(factor, start.first_width)
            factor.may_double = room.double
            y = self._first_y(start)
        self.method: SpectralBundle
        if settings.refine_steps == 0:
            self.method = Classic(factor, y, start.step, settings, clock)
        else:
            with clock.timing("set-up"):
                self.method = Refined(factor, y, start.step, start.age, settings, clock)

    def iterate(self) -> Iteration:
        """Products with a narrow factor are too small for BLAS's threads, which then only spin in the way."""
        sparse = self.backend.name == "cpu" and self.maps.nonzeros < self.maps.n**2 / 2
        narrow = isinstance(self.method, Refined) and self.method.factor.width <= NARROW
        with blas_threads(1 if sparse and narrow else None):
            return self.method.iterate()

    def y(self, y: Array) -> np.ndarray:
        """On the host, and within its bounds whatever the device did."""
        y = self.merged_y(y)
        return y if self.twins is None else self.twins.y_to_whole(y)

    def merged_y(self, y: Array) -> np.ndarray:
        y = np.nan_to_num(self.units.y_to_flat(self.backend.download(y)), posinf=0, neginf=0)
        return np.clip(y, self.merged[0].y_lower, self.merged[0].y_upper)

    def factor(self) -> np.ndarray:
        block = self.backend.download(self.method.factor.block)[: self.merged[0].n].astype(np.float64)
        scale = self.units.rows
        if self.maps.layout.unit_diagonal:
            lengths = np.sqrt(np.einsum("ij,ij->i", block, block))
            block[lengths == 0, 0] = 1
            scale = scale / np.where(lengths == 0, 1, lengths)
        block *= scale[:, None]
        return block if self.twins is None else self.twins.factor_to_whole(block)

    def point(self) -> Start:
        method = self.method
        age = method.control.age if isinstance(method, Refined) else 0
        y, origin = self.y(method.centre.y), self.y(self.maps.origin)
        return Start(y, self.factor(), method.step, age, origin, first_width(self.maps.layout))

    def release(self) -> None:
        """Give up the bulk of the memory, before the next stage asks how much is free."""
        if isinstance(self.method, Refined):
            self.method.refinement.forget()

    def unused_trace(self) -> float:
        """The share of a trace bound that the aggregate leaves."""
        last = self.method.factor.block[self.flat.n :]
        return float((last * last).sum()) / self.maps.n

    def _scaled(self, y: np.ndarray) -> Array:
        merged = y if self.twins is None else self.twins.y_from_whole(y)
        return self.backend.upload(self.units.y_from_flat(merged))

    def _first_y(self, start: Start) -> Array:
        """Active multipliers follow a change of the cost, so that C - A^T y stays as it was."""
        maps = self.maps
        if start.y is None:
            return maps.origin
        y = self._scaled(start.y)
        if start.origin is not None:
            y = y + (y != 0) * (maps.origin - self._scaled(start.origin))
        return maps.clip(y)

    def _first_factor(
        self, given: np.ndarray | None, max_width: int, generator: np.random.Generator
    ) -> Factor:
        maps = self.maps
        if given is not None and self.twins is not None:
            given = self.twins.factor_from_whole(given)
        if given is None or not given.any():
            width = min(first_width(maps.layout), max_width)
            block = self.backend.random((maps.n, width), np.float32, int(generator.integers(2**31)))
            factor = Factor(maps, block, max_width, generator)
        else:
            block = np.zeros((maps.n, given.shape[1]), np.float32)
            block[: len(given)] = given / self.units.rows[:, None]
            # A zero row or column would never move.
            block += 1e-4 / math.sqrt(block.shape[1]) * generator.standard_normal(block.shape, np.float32)
            if maps.n > self.flat.n:
                block[-1, 0] = math.sqrt(max(maps.n - float((block**2).sum(dtype=float)), 1e-3))
            factor = Factor(maps, self.backend.upload(block), max_width, generator)
            factor.align(max_width)
        factor.block = factor.manifold.normalise(factor.block)
        return factor

    def _make_room(self, factor: Factor, earlier: int | None) -> None:
        """A problem that has grown, as when new weights part twins, has a solution of higher rank."""
        wanted = first_width(self.maps.layout)
        if earlier is not None and wanted > _GROWN * earlier:
            while factor.width < min(wanted, factor.max_width):
                factor.widen(wanted)


def _twins(flat: Flat, trace: Trace, settings: Settings) -> tuple[Twins | None, Settings]:
    """Twins get columns of their own in the result, which count against `max_width`."""
    twins = find_twins(flat) if trace.fixed_diagonal and settings.refine_steps != 0 else None
    if twins is None or settings.max_width is None:
        return twins, settings
    if 2 * twins.extra_width > settings.max_width:
        return None, settings
    return twins, replace(settings, max_width=settings.max_width - twins.extra_width)
