"""C - A^T y as a sum of one matrix for each rank, on that rank's own rows and its ghosts.

So a rank's share is an ordinary pattern of its own back end. A product fetches the ghosts, multiplies, and
returns what has landed on the ghosts to their owners.
"""

import weakref
from collections.abc import Callable

import numpy as np

from sbgpu.backends.protocol import Array, Ascent, Matrix, Pattern, Prox
from sbgpu.distributed.array import Shared
from sbgpu.distributed.halo import Border, Halo
from sbgpu.distributed.partition import Division
from sbgpu.distributed.space import Space
from sbgpu.distributed.split import Split
from sbgpu.distributed.team import Held, Private, Rank
from sbgpu.problem.layout import Box, Places


def halo_of(places: Places, division: Division) -> Halo:
    return Halo(
        division.rows, (np.append(places.rows[own], places.cols[own]) for own in division.places.indices())
    )


class _LastCopy:
    """Something made from an array, which serves for as long as that array is the same."""

    def __init__(self) -> None:
        self._held: Held | None = None
        self._array: Callable[[], Shared | None] = lambda: None
        self._writes = 0

    def of(self, array: Shared, make: Callable[[Held], Held], *, keep: bool = True) -> Held:
        held, self._held = self._held, None
        if held is None or self._array() is not array or self._writes != array.writes.count:
            del held
            held = make(array.held)
        if keep:
            self._held, self._array, self._writes = held, weakref.ref(array), array.writes.count
        return held


class SplitPattern:
    def __init__(self, space: Space, places: Places, division: Division, halo: Halo) -> None:
        self.space, self.team, self.rows, self._places = space, space.team, division.rows, division.places
        self._sampled = division.places.part(0, places.sampled)[0]
        self._direct = division.places.part(places.first, places.first + places.direct)[0]
        self._padded, self._extended = _LastCopy(), _LastCopy()
        indices = division.places.indices()

        def local_places(number: int) -> Places:
            """The ghosts' diagonal comes first, so that the rank's own places follow without a break."""
            ghosts, own = len(halo.ghosts[number]), self.rows.counts[number]
            pairs = indices[number][own:]
            ends = halo.renumbered(number, np.stack([places.rows[pairs], places.cols[pairs]]))
            diagonal = np.arange(ghosts + own, dtype=np.int32)
            return Places(
                ghosts + own,
                np.append(diagonal, ends.min(axis=0)),
                np.append(diagonal, ends.max(axis=0)),
                ghosts + self._sampled.counts[number],
                ghosts + (own if places.first else 0),
                self._direct.counts[number],
            )

        self.border = halo.distribute(self.team)
        self._pattern = self.team.hold(_pattern, Private(local_places))

    def matrix(self, coefficients: Array, dtype: type, y: Array | None = None) -> Matrix:
        padded = self._padded.of(
            self.space.split(coefficients, 0, self._places),
            lambda held: self.team.hold(_pad, self.border, held),
        )
        taken = None if y is None or not len(y) else self.space.split(y, 0, self._direct).held
        return SplitMatrix(self, self.team.hold(_matrix, self._pattern, padded, dtype, taken))

    def sample(self, factor: Array) -> Array:
        held = self.team.hold(_sample, self._pattern, self.border, self.extended(factor))
        return Shared(self.space, held, 0, self._sampled)

    def fused_gradient(self, ascent: Ascent) -> None:
        return None

    def sample_and_step(self, factor: Array, prox: Prox) -> tuple[Array, Array, Array]:
        inputs = self.extended(factor, keep=True), *split_prox(self.space, prox, self._direct)
        entries, y, sums = self.team.hold_first(2, _sample_and_step, self._pattern, self.border, *inputs)
        return Shared(self.space, entries, 0, self._sampled), Shared(self.space, y, 0, self._direct), sums

    def extended(self, block: Array, *, keep: bool = False) -> Held:
        """A refinement step samples a block and then multiplies it, and one fetch serves both."""
        block = self.space.split(block, 0, self.rows)
        return self._extended.of(block, lambda held: self.team.hold(_extend, self.border, held), keep=keep)


class SplitMatrix:
    def __init__(self, pattern: SplitPattern, held: Held) -> None:
        self.pattern, self.held = pattern, held

    def __matmul__(self, block: Array) -> Array:
        pattern = self.pattern
        product = pattern.team.hold(_multiply, self.held, pattern.border, pattern.extended(block))
        return Shared(pattern.space, product, 0, pattern.rows)


def split_prox(space: Space, prox: Prox, split: Split) -> list[Held]:
    return [space.split(array, 0, split).held for array in (*prox.box, prox.centre, prox.steps)]


def joined_prox(arrays: tuple[Array, ...]) -> Prox:
    return Prox(Box(*arrays[:-2]), *arrays[-2:])


def _pattern(rank: Rank, places: Places) -> Pattern:
    return rank.backend.pattern(places)


def _pad(rank: Rank, border: Border, coefficients: Array) -> Array:
    xp = rank.backend.xp
    return xp.concatenate([xp.zeros(border.ghosts), coefficients]) if border.ghosts else coefficients


def _matrix(rank: Rank, pattern: Pattern, coefficients: Array, dtype: type, y: Array | None) -> Matrix:
    return pattern.matrix(coefficients, dtype, y)


def _extend(rank: Rank, border: Border, block: Array) -> Array:
    return border.extended(block)


def _multiply(rank: Rank, matrix: Matrix, border: Border, extended: Array) -> Array:
    return border.folded(matrix @ extended)


def _sample(rank: Rank, pattern: Pattern, border: Border, extended: Array) -> Array:
    return pattern.sample(extended)[border.ghosts :]


def _sample_and_step(
    rank: Rank, pattern: Pattern, border: Border, extended: Array, *prox: Array
) -> tuple[Array, Array, Array]:
    entries, y, sums = pattern.sample_and_step(extended, joined_prox(prox))
    return entries[border.ghosts :], y, rank.fabric.total(sums)
