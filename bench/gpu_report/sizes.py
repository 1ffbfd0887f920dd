"""How large each part of the report is."""

from typing import NamedTuple

import numpy as np

from sbgpu.doctor.cases import Case


class Sizes(NamedTuple):
    cases: dict[str, Case]
    """For the check of every operation. Each runs in both precisions."""
    order: int
    width: int
    """Of the factor whose products are timed."""
    densities: tuple[float, ...]
    widths: tuple[int, ...]
    lanczos_orders: tuple[int, ...]
    oracle_orders: tuple[int, ...]
    hub_order: int
    hub_lengths: tuple[int, ...]
    square: int
    """The order of the matrices that show the card's peak rates."""
    seconds: float
    """For one timing."""
    transceivers: int
    time_limit: float


FULL = Sizes(
    cases={
        # The shape of fap36 once its twins are merged, and a network that is too long for one block.
        "wide": Case(1869, 0.14, 432, np.float32),
        "long": Case(8301, 0.01, 48, np.float32, hub=True, direct="some"),
    },
    order=2000,
    width=432,
    densities=(0.01, 0.03, 0.06, 0.12, 0.3, 0.6),
    widths=(8, 16, 32, 64, 128),
    lanczos_orders=(2048, 4096, 8192, 16_384, 65_536),
    oracle_orders=(64, 128, 256, 512, 1024),
    hub_order=20_000,
    hub_lengths=(64, 128, 256, 1024, 4096),
    square=4096,
    seconds=0.1,
    transceivers=4000,
    time_limit=90.0,
)
SMALL = Sizes(
    cases={"wide": Case(45, 0.3, 32, np.float32), "long": Case(150, 0.02, 5, np.float32, hub=True)},
    order=48,
    width=32,
    densities=(0.01, 0.7),
    widths=(8,),
    lanczos_orders=(300,),
    oracle_orders=(40,),
    hub_order=200,
    hub_lengths=(150,),
    square=64,
    seconds=0.0,
    transceivers=60,
    time_limit=90.0,
)
