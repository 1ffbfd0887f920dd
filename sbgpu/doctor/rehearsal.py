"""A call of every kernel of the device `cpu`, with every kind of argument, so that Numba compiles it."""

import numpy as np

from sbgpu.backends.threaded.backend import ThreadedBackend
from sbgpu.doctor.cases import Case, operations


def rehearse() -> None:
    for dtype in (np.float32, np.float64):
        for case in (Case(61, 0.1, 8, dtype, direct="some"), Case(101, 0.5, 64, dtype)):
            for operation in operations(ThreadedBackend(1), case):
                operation.run()
