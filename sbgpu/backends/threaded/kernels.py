"""Numba kernels on rows and vectors. Each works on `start:stop`, so that threads can share a call."""

import numpy as np
from numpy import ndarray

from sbgpu.backends.compiling import compiled
from sbgpu.backends.threaded.simd import PANEL, lanes, load, load_panel, store, total

kernel = compiled(nogil=True, error_model="numpy")
summing_kernel = compiled(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
_BLOCK = 2048
"""Numbers of one history vector that stay in the first-level cache, and in one float32 sum."""
_CACHE_BYTES = 2**21


@kernel
def aligned(count: int, like: ndarray) -> ndarray:
    """An empty vector that starts on a cache line. NumPy's seldom do, and then every load spans two."""
    raw = np.empty(count + 64 // like.itemsize, like.dtype)
    skip = -np.int64(raw.ctypes.data) % 64 // like.itemsize
    return raw[skip : skip + count]


@kernel
def gather(start: int, stop: int, entries: ndarray, place: ndarray, values: ndarray) -> float:
    """Another core has just written many of the entries, and reading them in order fetches them far sooner.

    Their sum is returned only so that the compiler keeps those reads.
    """
    touched = 0.0
    if entries.nbytes <= _CACHE_BYTES:
        for q in range(0, len(entries), 64 // entries.itemsize):
            touched += entries[np.uint64(q)]
    for q in range(np.uint64(start), np.uint64(stop)):
        values[q] = entries[np.uint32(place[q])]
    return touched


@kernel
def entries(
    start: int, stop: int, n: int, first: int, coefficients: ndarray, y: ndarray, values: ndarray
) -> None:
    for k in range(start, stop):
        taken = y[np.uint64(k - first)] if first <= k < first + len(y) else 0.0
        values[np.uint64(k)] = (coefficients[np.uint64(k)] - taken) * (1.0 if k < n else 0.5)


@kernel
def multiply_vector(
    start: int, stop: int, starts: ndarray, cols: ndarray, values: ndarray, vector: ndarray, out: ndarray
) -> None:
    """In scalars: the gathers of a vectorised loop take twice as long."""
    one = np.uint64(1)
    for i in range(start, stop):
        even = odd = values.dtype.type(0)
        q, end = np.uint64(starts[i]), np.uint64(starts[i + 1])
        while q + one < end:
            even += values[q] * vector[np.uint32(cols[q])]
            odd += values[q + one] * vector[np.uint32(cols[q + one])]
            q += one + one
        if q < end:
            even += values[q] * vector[np.uint32(cols[q])]
        out[i] = even + odd


@kernel
def multiply_block(
    start: int, stop: int, starts: ndarray, cols: ndarray, values: ndarray, block: ndarray, out: ndarray
) -> None:
    width, size = block.shape[1], lanes(block)
    for i in range(start, stop):
        terms = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for at in range(0, width, PANEL * size):
            if width - at <= size:
                narrow = load(block, 0, 0)
                for q in terms:
                    narrow = narrow + load(block, cols[q] * width + at, width - at) * values[q]
                store(out, i * width + at, width - at, narrow)
            elif width - at <= 2 * size:
                left = right = load(block, 0, 0)
                for q in terms:
                    left = left + load(block, cols[q] * width + at, size) * values[q]
                    right = right + load(block, cols[q] * width + at + size, width - at - size) * values[q]
                store(out, i * width + at, size, left)
                store(out, i * width + at + size, width - at - size, right)
            else:
                wide = load_panel(block, 0, 0)
                for q in terms:
                    wide = wide + load_panel(block, cols[q] * width + at, width - at) * values[q]
                store(out, i * width + at, width - at, wide)


@kernel
def sample(start: int, stop: int, rows: ndarray, cols: ndarray, factor: ndarray, out: ndarray) -> None:
    width = factor.shape[1]
    for q in range(start, stop):
        i, j, value = rows[q] * width, cols[q] * width, load(factor, 0, 0)
        for at in range(0, width, lanes(factor)):
            value = value + load(factor, i + at, width - at) * load(factor, j + at, width - at)
        out[q] = total(value)


@summing_kernel
def step(
    start: int,
    stop: int,
    image: ndarray,
    box: tuple[ndarray, ...],
    centre: ndarray,
    steps: ndarray,
    y: ndarray,
) -> ndarray:
    lower, upper, y_lower, y_upper = box
    support = pairing = quadratic = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        above = centre[k] + steps[k] * (image[k] - upper[k])
        below = centre[k] + steps[k] * (image[k] - lower[k])
        value = min(max(max(above, 0.0) + min(below, 0.0), y_lower[k]), y_upper[k])
        y[k] = value
        support += upper[k] * max(value, 0.0) + lower[k] * min(value, 0.0)
        pairing += image[k] * value
        quadratic += (value - centre[k]) ** 2 / steps[k]
    return np.array([support, pairing, quadratic / 2])


@summing_kernel
def lanczos_step(product: ndarray, basis: ndarray, tridiagonal: ndarray, step: int) -> None:
    real = product.dtype.type
    current, previous, following = basis[step], basis[max(step - 1, 0)], basis[step + 1]
    coupling = real(tridiagonal[step - 1, 1] if step else 0.0)
    alpha = beta = 0.0
    for i in range(len(product)):
        product[i] -= coupling * previous[i]
        alpha += np.float64(product[i]) * current[i]
    for i in range(len(product)):
        product[i] -= real(alpha) * current[i]
        beta += np.float64(product[i]) * product[i]
    beta = np.sqrt(beta)
    tridiagonal[step, 0], tridiagonal[step, 1] = alpha, beta
    inverse = real(1 / beta if beta > 1e-30 else 0.0)
    for i in range(len(product)):
        following[i] = product[i] * inverse


@kernel
def retract(
    start: int,
    stop: int,
    factor: ndarray,
    direction: ndarray,
    length: float,
    scale: tuple[ndarray, ndarray],
    out: ndarray,
) -> None:
    width, (row_scale, column_scale), real = factor.shape[1], scale, factor.dtype.type
    for i in range(start, stop):
        row, squares, multiple = i * width, load(factor, 0, 0), real(length) * row_scale[i]
        for at in range(0, width, lanes(factor)):
            move = load(direction, row + at, width - at) * load(column_scale, at, width - at)
            moved = load(factor, row + at, width - at) + move * multiple
            store(out, row + at, width - at, moved)
            squares = squares + moved * moved
        square = total(squares)
        inverse = real(1) / np.sqrt(square) if square > 0 else real(1)
        for at in range(0, width, lanes(factor)):
            store(out, row + at, width - at, load(out, row + at, width - at) * inverse)


@kernel
def tangent(
    start: int,
    stop: int,
    factor: ndarray,
    product: ndarray,
    pull: ndarray,
    pulled: bool,
    scale: tuple[ndarray, ndarray],
    out: ndarray,
    along: ndarray,
) -> None:
    width, (row_scale, column_scale) = factor.shape[1], scale
    for i in range(start, stop):
        row, sums, extras = i * width, load(factor, 0, 0), load(factor, 0, 0)
        for at in range(0, width, lanes(factor)):
            own = load(factor, row + at, width - at)
            sums = sums + own * load(product, row + at, width - at)
            extras = extras + own * load(pull, row + at, (width - at) * pulled)
        value = total(sums + extras)
        along[0, i], along[1, i] = value, total(extras)
        for at in range(0, width, lanes(factor)):
            whole = load(product, row + at, width - at) + load(pull, row + at, (width - at) * pulled)
            across = whole - load(factor, row + at, width - at) * value
            store(out, row + at, width - at, across * load(column_scale, at, width - at) * row_scale[i])


@kernel
def dots(start: int, stop: int, history: ndarray, vector: ndarray) -> ndarray:
    count, length = history.shape
    size, sums = lanes(history), np.zeros(count)
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        whole = first + (last - first) // (2 * size) * (2 * size)
        for k in range(count):
            even = odd = load(history, 0, 0)
            other = k * length
            for at in range(first, whole, 2 * size):
                even = even + load(vector, at, size) * load(history, other + at, size)
                odd = odd + load(vector, at + size, size) * load(history, other + at + size, size)
            for at in range(whole, last, size):
                even = even + load(vector, at, last - at) * load(history, other + at, last - at)
            sums[k] += total(even + odd)
    return sums


@kernel
def combine(start: int, stop: int, history: ndarray, used: ndarray, weights: ndarray, slot: int) -> None:
    length, span = history.shape[1], PANEL * lanes(history)
    for at in range(start, stop, span):
        value, left = load_panel(history, 0, 0), min(stop - at, span)
        for k in range(len(used)):
            value = value + load_panel(history, used[k] * length + at, left) * weights[k]
        store(history, slot * length + at, left, value)


@kernel
def bilinear(
    start: int,
    stop: int,
    matrices: tuple[ndarray, ...],
    basis: ndarray,
    left: ndarray,
    right: ndarray,
    out: ndarray,
) -> None:
    starts, rows, cols, values = matrices
    for k in range(start, stop):
        for q in range(starts[k], starts[k + 1]):
            first, second, half = basis[rows[q]], basis[cols[q]], values[q] / 2
            for c in range(len(left)):
                a, b = np.uint32(left[c]), np.uint32(right[c])
                out[k, c] += half * (first[a] * second[b] + first[b] * second[a])
