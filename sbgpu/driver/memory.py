"""How much memory the iterations need, and so how wide the factor may grow."""

from typing import NamedTuple

from sbgpu.backends.protocol import Backend
from sbgpu.errors import DeviceError, InputError
from sbgpu.limits import format_bytes
from sbgpu.problem.layout import Layout
from sbgpu.refinement import conjugate, lbfgs
from sbgpu.refinement.ascent import FEW_ENTRIES
from sbgpu.refinement.factor import first_width, useful_width
from sbgpu.settings import Settings

_BLOCKS = lbfgs.SLOTS + 5
"""Arrays of the factor's size that are alive at once."""
_GHOST_BLOCKS = 4
"""The same for the rows on a rank's border: in the factor, in its product, and on their way."""
_LEAST_WIDTH = 4


class Room(NamedTuple):
    width: int
    double: bool = True
    """Whether a factor of that width also fits in float64."""


def device_bytes(n: int, m: int, places: int, width: int) -> int:
    """An upper estimate of the memory on the device, with the factor in float64."""
    # From a density of 4% on, a back end may hold C - A^T y and R R^T as dense matrices.
    dense = 16 * n * n if 50 * places > n * n else 0
    # Beyond the diagonal, constraints may also have a mean aggregate.
    vectors = 184 * m + 16 * max(m - n, 0)
    return dense + vectors + 90 * places + n * (8 * _BLOCKS * width + 400) + min(2**28, 4800 * n)


def room_for(layout: Layout, backend: Backend, settings: Settings) -> Room:
    n, m, _ = sizes = layout.n, layout.m, len(layout.places.rows)
    width = min(useful_width(n, m), settings.max_width or n)
    if settings.refine_steps == 0:
        # The factor only records the aggregate here, whose rank may exceed Pataki's bound.
        width = min(n, settings.max_width or 64)
    if device_bytes(*sizes, width) < 2**26 and backend.name != "gpu":
        return Room(width)
    parts = backend.parts() if hasattr(backend, "parts") else [(*sizes, backend.free_memory())]
    needs = [_Need.of(backend, *part) for part in parts]
    wanted, least = min(width, first_width(layout)), min(width, _LEAST_WIDTH)
    if (fitting := min(need.columns for need in needs)) >= wanted:
        return Room(min(width, fitting))
    # Too few columns stall a run far sooner than float32 does.
    single = settings.refine_steps != 0 and n * least >= FEW_ENTRIES
    if single:
        needs = [need.in_single() for need in needs]
    tightest = min(needs, key=lambda need: need.columns)
    if tightest.columns < least:
        raise (DeviceError if backend.name == "gpu" else InputError)(
            f"the solve needs about {format_bytes((tightest.fixed + least * tightest.column) / 0.9)} of "
            f"{'device ' * (backend.name == 'gpu')}memory{' on a rank' * (len(needs) > 1)}, "
            f"and {format_bytes(tightest.free)} is available"
        )
    return Room(min(wanted, tightest.columns), double=not single)


class _Need(NamedTuple):
    """In bytes, for the whole problem or for one rank's part of it."""

    rows: int
    fixed: int
    column: int
    free: int

    @staticmethod
    def of(backend: Backend, rows: int, m: int, places: int, free: int, ghosts: int = 0) -> "_Need":
        """`ghosts` are other ranks' rows, of which this one keeps copies."""
        fixed = device_bytes(rows + ghosts, m, places + ghosts, 0)
        column = device_bytes(rows, m, places, 1) - device_bytes(rows, m, places, 0)
        if backend.name != "gpu" and places < 12 * rows:
            # The host shares the layout's arrays, and builds no tiles for so few entries.
            fixed -= 50 * places
        if hasattr(backend, "parts"):
            column += 8 * (rows + _GHOST_BLOCKS * ghosts)
        return _Need(rows, fixed, column, free)

    @property
    def columns(self) -> int:
        return int(0.9 * self.free - self.fixed) // self.column

    def in_single(self) -> "_Need":
        """With conjugate gradients, and four blocks more for the oracle's copies in float64."""
        saved = 4 * (lbfgs.SLOTS - conjugate.SLOTS - 4) * self.rows
        return self._replace(column=self.column // 2 - saved)
