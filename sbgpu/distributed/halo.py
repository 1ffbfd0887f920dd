"""The rows of other ranks that a rank needs, and their way there and back."""

from collections.abc import Iterable

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.distributed.split import Split
from sbgpu.distributed.team import Held, Private, Rank, Team

_CACHE_LINE = 64


class Halo:
    """On rank 0. A rank's *extended* shard has its ghosts, by owner, and then its own rows."""

    def __init__(self, split: Split, needed: Iterable[np.ndarray]) -> None:
        """`needed` has the indices that each rank reads."""
        self.split, self._positions = split, split.positions()
        self.ghosts = []
        for number, indices in enumerate(needed):
            ghosts = np.unique(indices[split.owners[indices] != number])
            self.ghosts.append(ghosts[np.argsort(split.owners[ghosts], kind="stable")])

    def renumbered(self, number: int, indices: np.ndarray) -> np.ndarray:
        """Where these are in that rank's extended shard."""
        ghosts = self.ghosts[number]
        positions = self._positions + np.int32(len(ghosts))
        positions[ghosts] = np.arange(len(ghosts))
        return positions[indices]

    def distribute(self, team: Team) -> Held:
        """Each rank's `Border`."""
        lent: list[dict[int, np.ndarray]] = [{} for _ in self.ghosts]
        borrowed: list[dict[int, slice]] = [{} for _ in self.ghosts]
        for number, ghosts in enumerate(self.ghosts):
            runs = np.unique(self.split.owners[ghosts], return_index=True, return_counts=True)
            for owner, start, count in np.transpose(runs).tolist():
                borrowed[number][owner] = run = slice(start, start + count)
                lent[owner][number] = self._positions[ghosts[run]]
        return team.hold(Border, Private(lent.__getitem__), Private(borrowed.__getitem__))


class Border:
    """On each rank."""

    def __init__(self, rank: Rank, lent: dict[int, np.ndarray], borrowed: dict[int, slice]) -> None:
        self.rank, self.borrowed = rank, borrowed
        self.lent = {peer: rank.backend.upload(rows) for peer, rows in lent.items()}
        self.ghosts = sum(run.stop - run.start for run in borrowed.values())

    def extended(self, shard: Array) -> Array:
        whole = self._empty((self.ghosts + len(shard), *shard.shape[1:]), shard.dtype)
        outgoing = {peer: shard.take(rows, axis=0) for peer, rows in self.lent.items()}
        self.rank.fabric.exchange(outgoing, {peer: whole[run] for peer, run in self.borrowed.items()})
        whole[self.ghosts :] = shard
        return whole

    def folded(self, extended: Array) -> Array:
        """The own rows, to which is added what the other ranks have in their ghosts of them."""
        xp = self.rank.backend.xp
        extended = xp.ascontiguousarray(extended)
        shard, outgoing = (
            extended[self.ghosts :],
            {peer: extended[run] for peer, run in self.borrowed.items()},
        )
        incoming = {
            peer: xp.empty((len(rows), *shard.shape[1:]), shard.dtype) for peer, rows in self.lent.items()
        }
        self.rank.fabric.exchange(outgoing, incoming)
        for peer, rows in self.lent.items():
            shard[rows] += incoming[peer]
        return shard

    def _empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """The host's kernels are slower on rows that straddle cache lines."""
        if (xp := self.rank.backend.xp) is not np or len(shape) == 1:
            return xp.empty(shape, dtype)
        size = shape[0] * shape[1] * dtype.itemsize
        raw = np.empty(size + _CACHE_LINE, np.uint8)
        skip = -raw.ctypes.data % _CACHE_LINE
        return raw[skip : skip + size].view(dtype).reshape(shape)
