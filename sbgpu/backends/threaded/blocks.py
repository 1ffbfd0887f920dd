"""The product of each cluster's rows with its own matrix, which is kept in 16 bits if it is float32."""

import numpy as np
from numpy import ndarray

from sbgpu.backends.threaded.kernels import aligned, kernel
from sbgpu.backends.threaded.simd import GROUP, PANEL, lanes, load_panel, prefetch_panel, store

_DEPTH = 64
"""Rows of a panel that stay in the first-level cache."""


@kernel
def pack(start: int, stop: int, matrices: ndarray, packed: ndarray) -> None:
    """`packed[c, k]` becomes the k-th panel of matrix c, so that a product reads it in order."""
    _, panels, width, span = packed.shape
    for c in range(start, stop):
        for i in range(width):
            for k in range(panels):
                row = load_panel(matrices, (c * width + i) * width + k * span, width - k * span)
                store(packed, ((c * panels + k) * width + i) * span, span, row)


@kernel
def multiply(start: int, stop: int, members: ndarray, packed: ndarray, block: ndarray, out: ndarray) -> None:
    """A row of `members` has a multiple of GROUP entries, and may end in repeats."""
    (_, panels, width, _), span, size = packed.shape, PANEL * lanes(block), members.shape[1]
    panel, sums, flat = aligned(_DEPTH * span, block), aligned(size * span, block), block.reshape(-1)
    for cluster in range(start, stop):
        rows, used = members[cluster], size
        while used > GROUP and rows[used - GROUP] == rows[used - GROUP - 1]:
            used -= GROUP
        share = -(-_DEPTH // (used // GROUP))
        for number in range(panels):
            for first in range(0, width, _DEPTH):
                depth, source = (
                    min(_DEPTH, width - first),
                    ((cluster * panels + number) * width + first) * span,
                )
                for k in range(depth):
                    store(panel, k * span, span, load_panel(packed, source + k * span, span))
                for r in range(0, used, GROUP):
                    for k in range(share):
                        prefetch_panel(packed, source + (depth + r // GROUP * share + k) * span)
                    kept = span if first else 0
                    a, b = load_panel(sums, r * span, kept), load_panel(sums, (r + 1) * span, kept)
                    c, d = load_panel(sums, (r + 2) * span, kept), load_panel(sums, (r + 3) * span, kept)
                    s, t = np.uint64(rows[r] * width + first), np.uint64(rows[r + 1] * width + first)
                    u, v = np.uint64(rows[r + 2] * width + first), np.uint64(rows[r + 3] * width + first)
                    for q in range(np.uint64(depth)):
                        row = load_panel(panel, np.int64(q) * span, span)
                        a = a + row * flat[s + q]
                        b = b + row * flat[t + q]
                        c = c + row * flat[u + q]
                        d = d + row * flat[v + q]
                    store(sums, r * span, span, a)
                    store(sums, (r + 1) * span, span, b)
                    store(sums, (r + 2) * span, span, c)
                    store(sums, (r + 3) * span, span, d)
            at = number * span
            for r in range(used):
                store(out, rows[r] * width + at, width - at, load_panel(sums, r * span, span))
