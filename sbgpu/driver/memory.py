"""How much memory the iterations need, and so how wide the factor may grow."""

from typing import NamedTuple

from sbgpu.backends.protocol import Backend
from sbgpu.errors import DeviceError, InputError
from sbgpu.limits import format_bytes
from sbgpu.problem.layout import Layout
from sbgpu.refinement.ascent import MEMORY
from sbgpu.refinement.factor import first_width, useful_width
from sbgpu.refinement.lbfgs import COMPACT_SIZE, History
from sbgpu.settings import Settings

_BLOCKS = History.slots(MEMORY) + 5
"""Arrays of the factor's size that are alive at once."""
_LEAST_WIDTH = 4


class Room(NamedTuple):
    width: int
    double: bool = True
    """Whether a factor of that width also fits in float64."""


def device_bytes(n: int, m: int, places: int, width: int) -> int:
    """An upper estimate of the memory on the device, with the factor in float64."""
    # From a density of 4% on, a back end may hold C - A^T y and R R^T as dense matrices.
    dense = 16 * n * n if 50 * places > n * n else 0
    return dense + 184 * m + 90 * places + n * (8 * _BLOCKS * width + 400) + min(2**28, 4800 * n)


def room_for(layout: Layout, backend: Backend, settings: Settings) -> Room:
    n, m, places = sizes = layout.n, layout.m, len(layout.places.rows)
    width = min(useful_width(n, m), settings.max_width or n)
    if settings.refine_steps == 0:
        # The factor only records the aggregate here, whose rank may exceed Pataki's bound.
        width = min(n, settings.max_width or 64)
    if device_bytes(*sizes, width) < 2**26 and backend.name != "gpu":
        return Room(width)
    free, fixed = backend.free_memory(), device_bytes(*sizes, 0)
    column = device_bytes(*sizes, 1) - fixed
    if backend.name != "gpu" and places < 12 * n:
        # The host shares the layout's arrays, and builds no tiles for so few entries.
        fixed -= 50 * places
    spare, wanted, least = int(0.9 * free - fixed), min(width, first_width(n, m)), min(width, _LEAST_WIDTH)
    if spare // column >= wanted:
        return Room(min(width, spare // column))
    # Too few columns stall a run far sooner than float32 does.
    single = settings.refine_steps != 0 and n * least >= COMPACT_SIZE
    if single:
        column = column // 2 - (2 * History.slots(MEMORY) - 8) * n * backend.compact_history
    if spare // column < least:
        raise (DeviceError if backend.name == "gpu" else InputError)(
            f"the solve needs about {format_bytes((fixed + least * column) / 0.9)} of "
            f"{'device ' * (backend.name == 'gpu')}memory, and {format_bytes(free)} is available"
        )
    return Room(min(wanted, spare // column), double=not single)
