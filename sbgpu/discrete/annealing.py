"""Simulated annealing, with temperatures taken from the instance and a schedule stretched to the budget."""

from collections.abc import Callable

import numpy as np

from sbgpu.discrete.budget import Budget
from sbgpu.discrete.state import State

# Each run: the share of the budget at which it ends, and its first temperature in typical gaps.
# Every run starts from the best split so far. The cool ones keep its large shapes, such as rounding found.
_RUNS = ((0.02, 0.15), (0.08, 0.4), (0.85, 0.4), (1.0, 0.2))
_FREEZING = 1 / 30
_RIVAL_WEIGHT = 2.0
_SWAPS = 16
_COLOURING_RUNS = (0.03, 0.05, 0.1, 0.2, 0.4, 0.8)


def anneal(
    state: State, budget: Budget, *, balanced: bool, barrier: float, finished: Callable[[np.ndarray], bool]
) -> None:
    """Improve `state.best_parts`. A move that costs `barrier` or more breaks a hard edge."""
    for end, heat in _RUNS:
        if budget.spent() >= 1 or finished(state.best_parts):
            return
        state.return_to_best()
        gap = state.typical_gap(barrier)
        state.choose_rivals(_RIVAL_WEIGHT * gap)
        _cool(state, budget, end, heat * gap, _FREEZING * gap, balanced=balanced)


def colour(state: State, budget: Budget) -> bool:
    """Look for parts with no edge inside, on unit weights, in ever longer runs."""
    for end in _COLOURING_RUNS:
        _cool(state, budget, end, 0.5, 0.12, target=0.5)
    return bool(state.energies[1] < 0.5)


def descend(state: State, budget: Budget) -> None:
    """A few sweeps of improving moves. They do not keep a balance."""
    for _ in range(10):
        moves, before = 0, -1
        while state.node > before and budget.spent() < 1:
            before = state.node
            moves += state.run(0, 0, 0, budget.chunk)[1]
        if not moves:
            return


def _cool(
    state: State,
    budget: Budget,
    end: float,
    hot: float,
    cold: float,
    *,
    balanced: bool = False,
    target: float = -np.inf,
) -> None:
    start = budget.spent()
    # Less than this, and attracting edges would pull all nodes into one part.
    crowding = 2 * np.abs(state.weights).sum() / state.n**2 + cold if balanced else 0.0
    lowest, highest = crowding / 1000, crowding * state.n * 1000
    while (spent := budget.spent()) < end and state.energies[1] > target:
        share = (spent - start) / (end - start)
        temperature = np.exp(np.interp(share, [0, 0.9, 0.98], np.log([hot, cold, cold / 100])))
        budget.work += state.run(temperature, crowding, _SWAPS, budget.chunk)[0]
        if balanced:
            # Settles where about half of the states are balanced.
            crowding *= 1.2 if np.ptp(state.sizes) > 1 else 1 / 1.2
            crowding = min(max(crowding, lowest), highest)
