"""The inner loops of the search. Until Numba has compiled them, or without it, NumPy runs them.

A move is accepted if it costs no more than a threshold, drawn from the exponential distribution whose mean
is the temperature. That is the Metropolis rule, and one threshold serves for every move of a carrier.
"""

from typing import Any, NamedTuple

import numpy as np

from sbgpu.backends.compiling import compiled, interpreted
from sbgpu.planning.network import Network

_THRESHOLD_BITS = 13
_THRESHOLDS = -np.log((np.arange(2**_THRESHOLD_BITS) + 0.5) / 2**_THRESHOLD_BITS).astype(np.float32)
_RIVALS_PER_VISIT = 5
_LARGEST = 2**31 - 1
_ONE, _ZERO = np.float32(1), np.float32(0)

# Nothing here allocates, and counting references to a dozen arrays would cost more than a move.
kernel = compiled(nogil=True, error_model="numpy", _nrt=False)
inlined = compiled(nogil=True, error_model="numpy", _nrt=False, forceinline=True)
index: Any = np.uint64
"""Compiled code checks a signed index for being negative."""
Span = tuple[int, int]


class State(NamedTuple):
    slot: np.ndarray
    """Per carrier."""
    table: np.ndarray
    """Per group and slot, what a carrier would pay there to the carriers of other groups."""
    table_bits: np.ndarray
    """The table's memory as int32. Positive floats keep their order, and their minimum is quicker to find."""
    barred: np.ndarray
    """Per carrier and slot, not 0 where it may not move: closed, its own, or too near a sibling."""
    escape: np.ndarray
    """Per carrier, the cheapest other slot when it was last visited."""
    price: np.ndarray
    """The network's `cost`, with a finite penalty in place of each hard rule."""
    rivals: np.ndarray
    """From where a group's edges start, the `rival_count` of them that are dear enough to block a move."""
    rival_count: np.ndarray
    pause: np.ndarray
    """Per carrier, a power of 2 less 1: it rests for that many sweeps after each visit."""
    moves: np.ndarray
    """Per carrier, a count."""


@kernel
def sweep(network: Network, state: State, temperature: float, turns: Span, carriers: Span, seed: int) -> None:
    """Visit the carriers in order. One that cannot move alone tries to oust the carriers of a few rivals."""
    heat, low_bits = np.float32(temperature), 1
    while low_bits < len(network.channel):
        low_bits = 2 * low_bits + 1
    for turn in range(turns[0], turns[1]):
        for carrier in range(max(carriers[0], 0), carriers[1]):
            if turn & state.pause[carrier]:
                continue
            # A linear congruential generator: its high bits give the threshold, and the middle ones a choice.
            seed = (seed * 6364136223846793005 + 1442695040888963407) & (2**63 - 1)
            group, draw = index(network.group[carrier]), (seed >> 30) & (2**20 - 1)
            costs, barred = state.table[group], state.barred[carrier]
            limit = (
                costs[index(state.slot[carrier])] + heat * _THRESHOLDS[index(seed >> (63 - _THRESHOLD_BITS))]
            )
            cheapest = _cheapest(state.table_bits[group], barred, network.numbers, low_bits)
            if cheapest < 0:
                continue
            state.escape[carrier] = cheapest
            if costs[index(cheapest)] <= limit:
                _move(network, state, carrier, _choose(costs, barred, limit, draw))
                continue
            rivals = state.rival_count[group]
            place = draw * rivals >> 20
            for _ in range(min(_RIVALS_PER_VISIT, rivals)):
                place = place + 1 if place + 1 < rivals else 0
                if _oust(
                    network, state, carrier, index(state.rivals[network.starts[group, 0] + place]), limit
                ):
                    break


@inlined
def _oust(network: Network, state: State, carrier: int, edge: Any, limit: float) -> bool:
    """Move to, or next to, a rival's slot. The rival takes its escape, or goes where the carrier was."""
    other, old = network.neighbour[edge], state.slot[carrier]
    ours, theirs = state.table[index(network.group[carrier])], state.table[other]
    swap = _relieved(theirs, old, state.price[edge, 0], state.price[edge, 1])
    for rival in range(index(network.members[other]), index(network.members[other + index(1)])):
        taken, escape = state.slot[rival], state.escape[rival]
        budget = limit + theirs[index(taken)]
        least = min(swap, theirs[index(escape)])
        if _relieved(ours, taken, state.price[edge, 0], state.price[edge, 1]) + least > budget:
            continue
        budget -= _price(network, state, edge, old - taken)
        for new in (taken, taken - 1, taken + 1):
            rest = budget - ours[index(new)] + _price(network, state, edge, new - taken)
            if rest < least or state.barred[carrier, new]:
                continue
            for refuge in (escape, old, old - 1, old + 1):
                change = _price(network, state, edge, refuge - new) - _price(
                    network, state, edge, refuge - old
                )
                if theirs[index(refuge)] + change <= rest and not state.barred[rival, refuge]:
                    _move(network, state, carrier, new)
                    _move(network, state, np.int64(rival), refuge)
                    return True
    return False


@inlined
def _relieved(costs: np.ndarray, slot: int, co: float, adjacent: float) -> float:
    """The least cost at or next to the slot, once the carrier that is there has left."""
    return min(costs[index(slot)] - co, min(costs[index(slot - 1)], costs[index(slot + 1)]) - adjacent)


@inlined
def _price(network: Network, state: State, edge: Any, difference: int) -> Any:
    distance = abs(difference)
    return state.price[edge, index(distance > 0)] if distance < network.reach[edge] else _ZERO


@kernel
def _move(network: Network, state: State, carrier: int, new: int) -> None:
    group, old = network.group[carrier], state.slot[carrier]
    state.slot[carrier], state.escape[carrier] = new, old
    state.moves[carrier] += 1
    _spread(network, state, group, old, new, _ONE)
    for sibling in range(network.members[group], network.members[group + 1]):
        barred, reach = state.barred[sibling], 1 if sibling == carrier else network.co_cell
        for slot in range(max(old - reach + 1, 0), min(old + reach, len(barred))):
            barred[index(slot)] -= 1
        for slot in range(max(new - reach + 1, 0), min(new + reach, len(barred))):
            barred[index(slot)] += 1


@kernel
def rebuild(network: Network, state: State) -> None:
    """Fill the table from the prices. This also clears the rounding errors of its updates."""
    for group in range(len(state.table)):
        for slot in range(len(network.channel)):
            state.table[group, slot] = 0
    for carrier in range(len(state.slot)):
        _spread(network, state, network.group[carrier], state.slot[carrier], state.slot[carrier], _ZERO)


@inlined
def _cheapest(bits: np.ndarray, barred: np.ndarray, numbers: np.ndarray, low_bits: int) -> Any:
    """Nearly the cheapest open slot, or -1. The slot rides in the lowest bits of its cost."""
    least, high_bits = np.int32(_LARGEST), np.int32(~low_bits)
    # With no branch, and all in 32 bits, this compiles to vector instructions.
    for slot in range(len(bits)):
        cost = max(bits[slot], np.int32(0)) & high_bits
        least = min(least, np.int32(cost | numbers[slot] | (barred[slot] != 0) * _LARGEST))
    return -1 if least == _LARGEST else least & low_bits


@inlined
def _choose(costs: np.ndarray, barred: np.ndarray, limit: float, draw: int) -> int:
    """One of the open slots within the limit, by a draw of 20 bits."""
    count = np.int32(0)
    for slot in range(len(costs)):
        count = np.int32(count + np.int32((costs[slot] <= limit) & (barred[slot] == 0)))
    left, slot = draw * count >> 20, -1
    while left >= 0:
        slot += 1
        left -= (costs[index(slot)] <= limit) & (barred[index(slot)] == 0)
    return slot


@inlined
def _spread(network: Network, state: State, group: int, old: int, new: int, share: float) -> None:
    """Tell the neighbours' rows that a carrier has come to `new`, and `share` of one has left `old`."""
    table, price, starts = state.table, state.price, network.starts[group]
    _spread_far(network, state, group, old, new, share)
    for edge in range(index(starts[1]), index(starts[2])):
        row, co, adjacent = table[network.neighbour[edge]], price[edge, 0], price[edge, 1]
        row[index(old - 1)] -= share * adjacent
        row[index(old)] -= share * co
        row[index(old + 1)] -= share * adjacent
        row[index(new - 1)] += adjacent
        row[index(new)] += co
        row[index(new + 1)] += adjacent
    for edge in range(index(starts[2]), index(starts[3])):
        row, co = table[network.neighbour[edge]], price[edge, 0]
        row[index(old)] -= share * co
        row[index(new)] += co


@inlined
def _spread_far(network: Network, state: State, group: int, old: int, new: int, share: float) -> None:
    for edge in range(network.starts[group, 0], network.starts[group, 1]):
        row, reach = state.table[network.neighbour[edge]], network.reach[edge]
        for centre, weight in ((old, -share), (new, _ONE)):
            for slot in range(max(centre - reach + 1, 0), min(centre + reach, len(row))):
                row[slot] += weight * state.price[edge, int(slot != centre)]


def _cheapest_in_numpy(bits: np.ndarray, barred: np.ndarray, numbers: np.ndarray, low_bits: int) -> Any:
    slot = np.where(barred, _LARGEST, bits).argmin()
    return -1 if barred[slot] else int(slot)


def _choose_in_numpy(costs: np.ndarray, barred: np.ndarray, limit: float, draw: int) -> int:
    slots = np.flatnonzero((costs <= limit) & (barred == 0))
    return int(slots[draw * len(slots) >> 20])


def _spread_in_numpy(network: Network, state: State, group: int, old: int, new: int, share: float) -> None:
    _spread_far(network, state, group, old, new, share)
    edges = slice(network.starts[group, 1], network.starts[group, 3])
    rows, prices = network.neighbour[edges], state.price[edges, [1, 0, 1]]
    state.table[rows, old - 1 : old + 2] -= share * prices
    state.table[rows, new - 1 : new + 2] += prices


plain = interpreted(
    globals(), index=int, _cheapest=_cheapest_in_numpy, _choose=_choose_in_numpy, _spread=_spread_in_numpy
)
