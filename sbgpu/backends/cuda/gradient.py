"""A refinement step's work on the device in few calls, with all that stays the same prepared once."""

from typing import TYPE_CHECKING

import numpy as np

from sbgpu.backends.cuda.launch import bits_of_team, covering, striding
from sbgpu.backends.protocol import Array, Ascent

if TYPE_CHECKING:
    from sbgpu.backends.cuda.pattern import CudaPattern

LARGEST_ORDER = 2**15
"""One block adds up n numbers here. Past this order the device sets the pace anyway."""


class CudaGradient:
    def __init__(self, pattern: "CudaPattern", ascent: Ascent) -> None:
        backend = pattern.backend
        xp, history, n = backend.xp, ascent.history, pattern.n
        (slots, size), dtype, width = history.shape, history.dtype, len(ascent.scale[1])
        self._backend, self._pattern, self._inverse, self._dtype = backend, pattern, ascent.inverse, dtype
        (self._cost,) = backend.packed(np.float64, ascent.cost)
        self._sample, projection = pattern.sampler(ascent.scratch, ascent.prox)
        self._slack = pattern.blank(dtype)
        self._slots = [history[slot].reshape(n, width) for slot in range(slots)]
        self._plain = None if ascent.inverse is None else ascent.scratch

        bits, self._along = bits_of_team(width), xp.empty((2, n))
        self._tangent = dtype, covering(n << bits), n, width, bits, int(ascent.pull is not None)
        self._fixed = backend.packed(dtype, history if ascent.pull is None else ascent.pull, *ascent.scale)
        blocks = striding(size // 8)
        products, self._sums = xp.empty((slots, blocks)), xp.empty(5 + slots)
        self._dots = [
            backend.launch.prepared("dots", dtype, blocks, slots, size, vector, history, products)
            for vector in (self._slots if self._plain is None else [self._plain] * slots)
        ]
        lengths, rows = (projection.shape[1], blocks), (projection, self._along, products)
        self._finish = 5 + slots + covering(n), n, slots, *lengths, *rows, self._sums

    def __call__(self, factor: Array, slot: int) -> tuple[Array, Array, np.ndarray]:
        launch, (factor,) = self._backend.launch, self._backend.packed(self._dtype, factor)
        entries, y = self._sample(factor)
        self._pattern.fill(self._slack, self._cost, y)
        product, out = self._slack @ factor, self._slots[slot] if self._plain is None else self._plain
        launch("tangent", *self._tangent, factor, product, *self._fixed, out, self._along)
        if self._inverse is not None:
            self._slots[slot][...] = self._inverse @ out
        self._dots[slot]()
        launch("finish", None, *self._finish, y)
        return entries, y, self._sums.get()

    def accumulate(self, total: Array, weight: float, y: Array) -> None:
        self._backend.launch("accumulate", None, striding(len(y)), len(y), float(weight), y, total)
