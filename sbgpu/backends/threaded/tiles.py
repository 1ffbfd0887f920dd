"""Products on groups of four rows that have nearly the same columns.

In an interference graph, neighbours share most of their neighbours. Storing four such rows on the union of
their columns adds some zeros, but each number loaded from the factor then serves four multiplications, as in
a dense matrix product. The factor is copied panel by panel into an aligned buffer that fits the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from sbgpu.backends.threaded.kernels import aligned, kernel
from sbgpu.backends.threaded.simd import (
    GROUP,
    PANEL,
    REGISTER_BYTES,
    lanes,
    load,
    load_group,
    load_panel,
    prefetch_panel,
    store,
    store_totals,
)

_CANDIDATES = 48
_AHEAD = 12
"""Rows of a panel lie too far apart for the hardware to fetch them ahead."""


class Tiles(NamedTuple):
    """Group g holds the rows `members[g]` on the columns `cols[starts[g]:starts[g + 1]]`.

    `place[GROUP * q + r]` is the place of member r at column q, or the number of places where there is none.
    The tiles of a product number the columns in the order of `members`, which keeps neighbours together.
    """

    members: ndarray
    starts: ndarray
    cols: ndarray
    place: ndarray


@kernel
def group_rows(starts: ndarray, cols: ndarray) -> ndarray:
    """Greedy groups, each starting next to the last so that they find their panel rows in the cache.

    The last group is filled up with repeats of its first row.
    """
    n = len(starts) - 1
    members = np.empty(((n + GROUP - 1) // GROUP, GROUP), np.int32)
    free, mark = np.ones(n, np.bool_), np.full(n, -1, np.int32)
    nearest, distances = np.empty(GROUP, np.int32), np.empty(GROUP, np.int64)
    seed = unplaced = 0
    for g in range(len(members)):
        free[seed] = False
        for q in range(starts[seed], starts[seed + 1]):
            mark[cols[q]] = g
        nearest[:], distances[:] = -1, 4 * n
        degree = starts[seed + 1] - starts[seed]
        for q in range(starts[seed], starts[seed + 1]):
            other = cols[q]
            difference = starts[other + 1] - starts[other] - degree
            if not free[other] or abs(difference) >= distances[-1]:
                continue
            stride = 1 + (degree + difference) // (4 * _CANDIDATES)
            foreign = 0
            for p in range(starts[other], starts[other + 1], stride):
                foreign += mark[np.uint32(cols[p])] != g
            distance = max(2 * foreign * stride - difference, abs(difference))
            for k in range(GROUP):
                if distance < distances[k]:
                    distance, distances[k] = distances[k], distance
                    other, nearest[k] = nearest[k], other
        members[g, 0] = seed
        for k in range(GROUP):
            if nearest[k] < 0 or not free[nearest[k]]:
                while unplaced < n and not free[unplaced]:
                    unplaced += 1
                nearest[k] = unplaced if unplaced < n else seed
            if k + 1 < GROUP:
                members[g, k + 1] = nearest[k]
                free[nearest[k]] = False
        seed = nearest[-1]
    return members


@kernel
def build(
    members: ndarray, starts: ndarray, cols: ndarray, place: ndarray, limit: int, absent: int, half: bool
) -> tuple[ndarray, ndarray, ndarray]:
    """The columns and places of each group, for the places below `limit`; with `half`, one of each pair.

    The structure is symmetric, so going through its rows by rank hands each group its columns in order.
    Plain loops, because sorting and assignments to slices would take Numba ten times as long to compile.
    """
    n, groups = len(starts) - 1, len(members)
    rank, seen = np.empty(n, np.int32), np.empty(groups, np.int32)
    for k in range(n):
        rank[members[k // GROUP, k % GROUP]] = k
    group_starts, ends = np.zeros(groups + 1, np.int64), np.zeros(groups, np.int64)
    group_cols = group_place = np.empty(0, np.int32)
    for filling in (False, True):
        for g in range(groups):
            if filling:
                group_starts[g + 1] = group_starts[g] + (ends[g] + GROUP - 1) // GROUP * GROUP
            seen[g], ends[g] = -1, group_starts[g]
        group_cols = np.zeros(group_starts[groups], np.int32)
        group_place = np.full(GROUP * group_starts[groups], absent, np.int32)
        for k in range(n):
            j = members[k // GROUP, k % GROUP]
            for q in range(starts[j], starts[j + 1]):
                own = rank[cols[q]]
                if place[q] >= limit or (half and k > own):
                    continue
                g = own // GROUP
                ends[g] += seen[g] != k
                seen[g] = k
                if filling:
                    group_cols[ends[g] - 1] = j if half else k
                    group_place[GROUP * (ends[g] - 1) + own % GROUP] = place[q]
    for q in range(group_starts[groups - 1], group_starts[groups]):
        for repeat in range(n - GROUP * (groups - 1), GROUP):
            group_place[GROUP * q + repeat] = group_place[GROUP * q]
    return group_starts, group_cols, group_place


@kernel
def multiply(
    start: int, stop: int, tiles: tuple[ndarray, ...], values: ndarray, block: ndarray, out: ndarray
) -> None:
    """Item k is group k % groups of panel k // groups, so that a thread packs only the panels it needs."""
    members, starts, cols, _ = tiles
    width, span, groups = block.shape[1], PANEL * lanes(block), len(members)
    panel, rows = aligned(len(block) * span, block), members.ravel()
    for number in range(start // groups, (stop + groups - 1) // groups):
        at = number * span
        for i in range(len(block)):
            prefetch_panel(block, rows[min(i + _AHEAD, len(rows) - 1)] * width + at)
            store(panel, i * span, span, load_panel(block, rows[i] * width + at, width - at))
        for g in range(max(start - number * groups, 0), min(stop - number * groups, groups)):
            for r in range(GROUP):
                prefetch_panel(out, members[g, r] * width + at)
            a = b = c = d = load_panel(panel, 0, 0)
            for q in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
                row, k = load_panel(panel, cols[q] * span, span), np.uint64(GROUP) * q
                a = a + row * values[k]
                b = b + row * values[k + np.uint64(1)]
                c = c + row * values[k + np.uint64(2)]
                d = d + row * values[k + np.uint64(3)]
            store(out, members[g, 3] * width + at, width - at, d)
            store(out, members[g, 2] * width + at, width - at, c)
            store(out, members[g, 1] * width + at, width - at, b)
            store(out, members[g, 0] * width + at, width - at, a)


def panel_starts(tiles: Tiles, row_bytes: int) -> ndarray:
    """The work before each of `multiply`'s items."""
    panels = -(-row_bytes // (PANEL * REGISTER_BYTES))
    whole = tiles.starts[-1]
    return np.append(np.arange(panels)[:, None] * whole + tiles.starts[:-1], panels * whole)


@kernel
def multiply_vector(
    start: int, stop: int, tiles: tuple[ndarray, ...], values: ndarray, vector: ndarray, out: ndarray
) -> None:
    members, starts, cols, _ = tiles
    vector = vector[members.ravel()]
    sums = np.empty(GROUP, values.dtype)
    for g in range(start, stop):
        a = b = c = d = load_group(values, 0, 0)
        for q in range(starts[g], starts[g + 1], GROUP):
            k = np.uint64(q)
            a = a + load_group(values, GROUP * q, GROUP) * vector[np.uint32(cols[k])]
            b = b + load_group(values, GROUP * (q + 1), GROUP) * vector[np.uint32(cols[k + np.uint64(1)])]
            c = c + load_group(values, GROUP * (q + 2), GROUP) * vector[np.uint32(cols[k + np.uint64(2)])]
            d = d + load_group(values, GROUP * (q + 3), GROUP) * vector[np.uint32(cols[k + np.uint64(3)])]
        store(sums, 0, GROUP, (a + b) + (c + d))
        for r in range(GROUP - 1, -1, -1):
            out[members[g, r]] = sums[r]


@kernel
def sample(start: int, stop: int, tiles: tuple[ndarray, ...], factor: ndarray, out: ndarray) -> None:
    """`out` gets the products in the order of the tiles' places."""
    members, starts, cols, _ = tiles
    width, size = factor.shape[1], lanes(factor)
    whole = width // size * size
    for g in range(start, stop):
        i, j, k, h = (
            members[g, 0] * width,
            members[g, 1] * width,
            members[g, 2] * width,
            members[g, 3] * width,
        )
        for q in range(np.uint64(starts[g]), np.uint64(starts[g + 1]), np.uint64(GROUP)):
            s, t = cols[q] * width, cols[q + np.uint64(1)] * width
            u, v = cols[q + np.uint64(2)] * width, cols[q + np.uint64(3)] * width
            # The columns beyond the last whole register come first, so that the loop needs no masks.
            x, left = whole, width - whole
            a, b = load(factor, i + x, left), load(factor, j + x, left)
            c, d = load(factor, k + x, left), load(factor, h + x, left)
            row = load(factor, s + x, left)
            s0, s1, s2, s3 = row * a, row * b, row * c, row * d
            row = load(factor, t + x, left)
            t0, t1, t2, t3 = row * a, row * b, row * c, row * d
            row = load(factor, u + x, left)
            u0, u1, u2, u3 = row * a, row * b, row * c, row * d
            row = load(factor, v + x, left)
            v0, v1, v2, v3 = row * a, row * b, row * c, row * d
            for x in range(0, whole, size):
                a, b = load(factor, i + x, size), load(factor, j + x, size)
                c, d = load(factor, k + x, size), load(factor, h + x, size)
                row = load(factor, s + x, size)
                s0, s1, s2, s3 = s0 + row * a, s1 + row * b, s2 + row * c, s3 + row * d
                row = load(factor, t + x, size)
                t0, t1, t2, t3 = t0 + row * a, t1 + row * b, t2 + row * c, t3 + row * d
                row = load(factor, u + x, size)
                u0, u1, u2, u3 = u0 + row * a, u1 + row * b, u2 + row * c, u3 + row * d
                row = load(factor, v + x, size)
                v0, v1, v2, v3 = v0 + row * a, v1 + row * b, v2 + row * c, v3 + row * d
            sums = s0, s1, s2, s3, t0, t1, t2, t3, u0, u1, u2, u3, v0, v1, v2, v3
            store_totals(out, GROUP * np.int64(q), sums)
