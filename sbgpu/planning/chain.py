"""One plan under annealing, with the penalties that steer it towards the hard rules."""

import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from sbgpu.backends.kernel_sets import PLAN_SEARCH
from sbgpu.planning import moves
from sbgpu.planning.network import Network, build_network, spaced
from sbgpu.scenario import all_pairs

_PENALTY = 6.0
"""The least price of a broken rule, as a multiple of the temperature at which the chain starts."""
_RAISED, _KEPT, _MOST_PENALTY = 1.2, 0.998, 1e3
"""At each look that finds a rule broken, its price rises, and what the others have gained fades."""
_URGENCY = 3.0
"""When time is nearly up, every price rises by this factor as well."""
_DEAR = 6.0
"""Two groups are rivals if their edge costs this many times the starting temperature."""
_BUSY, _MOST_PAUSE_BITS = 0.08, 4
"""A carrier that moves at more than this share of its visits is merely flickering, and is visited less."""
_SWEEPS_PER_REBUILD = 2000
_PLAIN_VISITS = 100
"""Between two looks at the clock, where the loops are not compiled."""


class Rating(NamedTuple):
    """Ratings compare as plans should: by the broken rules first."""

    broken: int
    """The pairs of carriers that are too close."""
    value: float
    """The interference in the scenario's units, to single precision. Infinite while a rule is broken."""


class HardPairs:
    """The pairs of carriers that must keep a distance, in both directions."""

    def __init__(self, network: Network) -> None:
        self.source = np.repeat(np.arange(len(network.starts)), network.starts[:, 3] - network.starts[:, 0])
        """The group that each of the network's edges leaves."""
        edges, sizes = np.flatnonzero(network.separation > 0), np.diff(network.members)
        one, other = self.source[edges], network.neighbour[edges]
        row, i, j = all_pairs(sizes[one], sizes[other])
        self._first, self._second = network.members[one[row]] + i, network.members[other[row]] + j
        self._edge, self._separation = edges[row], network.separation[edges[row]]

    def broken(self, slots: np.ndarray) -> np.ndarray:
        """The edge of each pair that is too close."""
        return self._edge[np.abs(slots[self._first] - slots[self._second]) < self._separation]


def random_slots(network: Network, generator: np.random.Generator) -> np.ndarray:
    """Open slots that keep the distance within each group."""
    slots = []
    for closed, size in zip(network.closed, np.diff(network.members), strict=True):
        free = np.flatnonzero(closed == 0)
        chosen = spaced(generator.permutation(free), network.co_cell, size)
        slots += chosen if len(chosen) == size else spaced(free, network.co_cell, size)
    return np.array(slots, np.int64)


class Chain:
    """`slots` must be open and keep the distance within each group. Moves never break those two rules."""

    def __init__(self, network: Network, hard: HardPairs, slots: np.ndarray, hot: float) -> None:
        self._network, self._hard, self._least_penalty = network, hard, _PENALTY * hot
        self._penalty = np.full(len(network.cost), self._least_penalty)
        self._activity = np.zeros(len(slots))
        self._sweeps = self._rebuilt = 0
        table = np.zeros(network.closed.shape, np.float32)
        dear = network.cost.max(axis=1) > _DEAR * hot
        self._state = moves.State(
            slot=slots.copy(),
            table=table,
            table_bits=table.view(np.int32),
            barred=_barred(network, slots),
            escape=slots.copy(),
            price=np.zeros(network.cost.shape, np.float32),
            rivals=np.argsort(2 * hard.source + ~dear, kind="stable").astype(np.int32),
            rival_count=np.bincount(hard.source[dear], minlength=len(table)),
            pause=np.zeros(len(slots), np.int64),
            moves=np.zeros(len(slots), np.int64),
        )
        self._reprice()

    @property
    def slots(self) -> np.ndarray:
        return self._state.slot

    def run(self, temperature: float, sweeps: int, seed: int, deadline: float = math.inf) -> None:
        """Until the loops are compiled, a sweep is so slow that `deadline` must be able to cut it short."""
        state, count, turns = self._state, len(self.slots), (self._sweeps, self._sweeps + sweeps)
        state.moves[:] = 0
        if PLAN_SEARCH.ready:
            moves.sweep(self._network, state, temperature, turns, (0, count), seed)
        else:
            generator = np.random.default_rng(seed)
            for turn, first in itertools.product(range(*turns), range(0, count, _PLAIN_VISITS)):
                spans = (turn, turn + 1), (first, min(first + _PLAIN_VISITS, count))
                moves.plain.sweep(self._network, state, temperature, *spans, int(generator.integers(2**62)))
                if time.perf_counter() > deadline:
                    break
        self._sweeps += sweeps
        self._activity += min(sweeps / 256, 0.5) * (state.moves * (state.pause + 1) / sweeps - self._activity)
        state.pause[:] = 2 ** np.log2(np.clip(self._activity / _BUSY, 1, 2**_MOST_PAUSE_BITS)).astype(int) - 1

    def look(self, best: Rating, *, urgent: bool = False) -> Rating:
        """Rate the plan, with most care if it may beat `best`, and raise the price of each broken rule."""
        broken = self._hard.broken(self.slots)
        if len(broken):
            self._penalty += (1 - _KEPT) * (self._least_penalty - self._penalty)
            self._penalty[broken] *= _RAISED
            self._penalty = np.minimum(self._penalty * (_URGENCY if urgent else 1.0), _MOST_PENALTY)
            self._reprice()
            return Rating(len(broken) // 2, math.inf)
        if self._value() < best.value or self._sweeps - self._rebuilt > _SWEEPS_PER_REBUILD:
            self._rebuild()
        return Rating(0, self._value())

    def freezing_point(self) -> float | None:
        """About the temperature below which this plan's costly parts stop changing; None if it has none.

        It is the geometric mean of two scales: what a costly carrier pays, and what the cheapest moves of
        such carriers would add.
        """
        self._rebuild()
        paid = self._paid()
        rows = np.where(self._state.barred, np.inf, self._state.table[self._network.group])
        gaps = rows.min(axis=1) - paid
        counted = np.flatnonzero((paid > 0) & (gaps > 1e-4 * paid) & (gaps < np.inf))
        if not len(counted):
            return None
        counted = counted[np.argsort(gaps[counted])]
        weights = paid[counted].cumsum()
        gap = gaps[counted[np.searchsorted(weights, 0.1 * weights[-1])]]
        return math.sqrt(gap * (paid @ paid) / paid.sum())

    def _paid(self) -> np.ndarray:
        return self._state.table[self._network.group, self.slots].astype(float)

    def _value(self) -> float:
        return self._network.unit * float(self._paid().sum()) / 2

    def _reprice(self) -> None:
        cost = self._network.cost
        self._state.price[:] = np.where(cost < np.inf, cost, self._penalty[:, None])
        self._rebuild()

    def _rebuild(self) -> None:
        (moves if PLAN_SEARCH.ready else moves.plain).rebuild(self._network, self._state)
        self._rebuilt = self._sweeps


def rehearse() -> None:
    """Compile the loops."""
    from sbgpu.generate.scenario import cellular_scenario

    network = build_network(cellular_scenario(4), {})
    state = Chain(network, HardPairs(network), random_slots(network, np.random.default_rng(0)), 1.0)._state
    moves.rebuild(network, state)
    moves.sweep(network, state, 0.0, (0, 1), (0, len(state.slot)), 0)


def _barred(network: Network, slots: np.ndarray) -> np.ndarray:
    distance = np.abs(network.numbers - slots.astype(np.int32)[:, None])
    near = (distance < network.co_cell).astype(np.uint8)
    siblings = np.add.reduceat(near, network.members[:-1], dtype=np.uint8)[network.group] - near
    return network.closed[network.group] + siblings + (distance == 0)
