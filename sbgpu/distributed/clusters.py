"""The clusters of the preconditioner. Each lies within one rank's rows, so applying it needs no exchange.

Forming it does: a cluster's matrix comes from all constraints on its rows, whichever rank has them.
"""

from typing import NamedTuple

import numpy as np

from sbgpu.backends.protocol import Array, Clusters, Matrix
from sbgpu.distributed.array import Shared
from sbgpu.distributed.halo import Border, Halo
from sbgpu.distributed.partition import Division
from sbgpu.distributed.space import Space
from sbgpu.distributed.split import Split
from sbgpu.distributed.team import Held, Private, Rank
from sbgpu.problem.layout import Places


class _Share(NamedTuple):
    clusters: Clusters | None
    """None if the rank's rows have no constraints that count."""
    wanted: Array
    """Where those constraints' weights are in the extended shard."""
    rows: Border
    weights: Border


class SplitClusters:
    def __init__(
        self, space: Space, places: Places, division: Division, chosen: np.ndarray, size: int
    ) -> None:
        self.space, self.rows, team = space, division.rows, space.team
        self._direct = division.constraints.part(0, places.direct)[0]
        index = np.flatnonzero(chosen)
        ends = np.stack([places.rows[places.first + index], places.cols[places.first + index]])
        owners, apart = self.rows.owners[ends], ends[0] != ends[1]
        needed = [np.flatnonzero((owners == number).any(axis=0) & apart) for number in range(team.size)]
        rows = Halo(self.rows, (ends[:, own].ravel() for own in needed))
        weights = Halo(self._direct, (index[own] for own in needed))

        def local(number: int) -> tuple[Places, np.ndarray, int]:
            """Here the rank's own rows come first."""
            own, ghosts, count = needed[number], len(rows.ghosts[number]), self.rows.counts[number]
            n = count + ghosts
            pairs = np.sort((rows.renumbered(number, ends[:, own]) - ghosts) % n, axis=0)
            left, right = (np.append(np.arange(n), side).astype(np.int32) for side in pairs)
            return (
                Places(n, left, right, n + len(own), n, len(own)),
                weights.renumbered(number, index[own]),
                count,
            )

        borders = rows.distribute(team), weights.distribute(team)
        self._share, overlaps = team.hold_first(1, _share, Private(local), size, *borders)
        self.overlap = float(np.average(overlaps, weights=[len(own) + 1e-9 for own in needed]))

    def inverse(self, factor: Array, weights: Array, floor: float) -> Matrix:
        inputs = self.space.split(factor, 0, self.rows).held, self.space.split(weights, 0, self._direct).held
        return _Inverse(self.space, self.rows, self.space.team.hold(_inverse, self._share, *inputs, floor))


class _Inverse:
    def __init__(self, space: Space, rows: Split, held: Held) -> None:
        self.space, self.rows, self.held = space, rows, held

    def __matmul__(self, block: Array) -> Array:
        held = self.space.team.hold(_multiply, self.held, self.space.split(block, 0, self.rows).held)
        return Shared(self.space, held, 0, self.rows)


def _share(
    rank: Rank, local: tuple[Places, np.ndarray, int], size: int, rows: Border, weights: Border
) -> tuple[_Share, list[float]]:
    places, wanted, count = local
    clusters = rank.backend.clusters(places, np.ones(len(wanted), bool), size, count) if len(wanted) else None
    overlaps = rank.post.collect(0.0 if clusters is None else clusters.overlap)
    return _Share(clusters, rank.backend.upload(wanted), rows, weights), overlaps


def _inverse(rank: Rank, share: _Share, factor: Array, weights: Array, floor: float) -> Matrix | None:
    factor = rank.backend.xp.concatenate([factor, share.rows.extended(factor)[: share.rows.ghosts]])
    weights = share.weights.extended(weights)
    return (
        None if share.clusters is None else share.clusters.inverse(factor, weights.take(share.wanted), floor)
    )


def _multiply(rank: Rank, inverse: Matrix | None, block: Array) -> Array:
    return block.copy() if inverse is None else inverse @ block
