"""`find_plan`: share the time between a search for a full plan and a bound to judge it by."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbgpu.backends.kernel_sets import PLAN_SEARCH
from sbgpu.errors import InputError
from sbgpu.host import available_threads
from sbgpu.planning.bounds import lower_bound
from sbgpu.planning.network import spaced
from sbgpu.planning.scoring import Score, Violation, score
from sbgpu.planning.search import Search, Step
from sbgpu.result import Progress, Result, Status
from sbgpu.scenario import Plan, Scenario
from sbgpu.settings import Settings, check_positive

_SCOUTING_SHARE, _BOUND_SHARE = 0.02, 1 / 3
_BOUND_TOLERANCE = 1e-3
"""The gap to a plan is of tens of percent, so more digits are not worth the search's time."""
_SECONDS_PER_PAIR, _LEAST_SECONDS = 0.005, 0.3
"""These cap the search, so that a generous time limit is not spent on a handful of carriers."""
_INTERPRETED_SLOWDOWN = 10
_CLOSING_SECONDS, _CLOSING_SECONDS_PER_CARRIER = 0.2, 2e-4
"""Held back for the last cooling, and for scoring the plan."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Planning:
    """What `find_plan` found."""

    plan: Plan | None
    """The best plan that breaks no hard rule. None if there was none."""
    score: Score | None
    conflicts: tuple[Violation, ...]
    """Without a plan, the rules that the nearest attempt broke, or that no plan can keep."""
    result: Result
    """That of `lower_bound`, which `verify_bound` proves again."""
    start_score: Score | None
    interrupted: bool
    seconds: float
    history: tuple[Step, ...]

    @property
    def value(self) -> float | None:
        return None if self.score is None else self.score.total

    @property
    def bound(self) -> float | None:
        """No plan has less interference. None if it was proved that no plan exists."""
        return None if self.result.bound is None else max(self.result.bound, 0.0)

    @property
    def gap(self) -> float | None:
        """The most that another plan could save, as a share of this one's interference."""
        if self.value is None or self.bound is None:
            return None
        return (self.value - self.bound) / (self.value or 1.0)

    def __repr__(self) -> str:
        return f"<Planning: value {self.value!r}, bound {self.bound!r}, {self.seconds:.3g} s>"


def find_plan(
    scenario: Scenario,
    *,
    start: Plan | None = None,
    time_limit: float = 60.0,
    callback: Callable[[Step | Progress], object] | None = None,
    stop: threading.Event | None = None,
    **settings: Any,
) -> Planning:
    """Search for a full plan that breaks no hard rule, and prove a bound to go with it.

    The fixed carriers of `start` keep their channels. If it breaks no rule, the plan is no worse than it.
    `callback` sees each `Step` of the search and each `Progress` of the bound. A true value from it, setting
    `stop`, or Ctrl-C ends the run with the best plan so far. `settings` are those of `lower_bound`;
    `threads` and `seed` apply to the search too.
    """
    began = time.perf_counter()
    check_positive("time_limit", time_limit)
    chosen = Settings(threads=settings.get("threads"), seed=settings.get("seed", 0))
    start_score = _checked_start(scenario, start)
    blank = Plan(scenario, np.zeros(scenario.carriers, int), assigned=np.array(False))
    start = blank if start_score is None else start_score.plan
    halt, history = _Halt(stop), []

    def left() -> float:
        closing = _CLOSING_SECONDS + _CLOSING_SECONDS_PER_CARRIER * scenario.carriers
        return time_limit - min(closing, time_limit / 4) - (time.perf_counter() - began)

    def report(step: Step | Progress) -> None:
        if isinstance(step, Step):
            history.append(step := step._replace(seconds=time.perf_counter() - began))
        if callback is not None and callback(step):
            halt.set()

    conflicts = _certain_conflicts(start)
    slowdown = 1 if conflicts or PLAN_SEARCH.prepare(time_limit) else _INTERPRETED_SLOWDOWN
    search = (
        None if conflicts else Search(start, chosen.threads or available_threads(), chosen.seed, halt, report)
    )
    enough = max(_SECONDS_PER_PAIR * scenario.carriers**2, _LEAST_SECONDS) * slowdown
    if search is not None:
        search.scout(_SCOUTING_SHARE * min(left(), enough))
        if start_score is not None and start_score.feasible:
            search.offer(start, start_score.total)
    # With no cost left, or no plan possible, a better bound would tell nobody anything.
    seconds = 0.0 if search is None or search.finished else _BOUND_SHARE * left()
    settings = {"tol": _BOUND_TOLERANCE} | settings | {"time_limit": max(seconds, 0.1)}
    result = lower_bound(scenario, callback=report, stop=halt, **settings)
    if result.status == Status.INTERRUPTED:
        halt.set()
    found = None
    if search is not None:
        search.enough = max(result.bound or 0.0, 0.0)
        # A search for any plan at all goes on for as long as it may, unless none exists.
        enough *= _SCOUTING_SHARE if result.bound is None else 1.0
        search.improve(min(left(), enough))
        while result.bound is not None and not (search.feasible or search.finished) and left() > 0:
            enough *= 2
            search.improve(min(left(), enough))
        found = score(search.plan)
        if (
            start_score is not None
            and start_score.feasible
            and not (found.feasible and found.total < start_score.total)
        ):
            found = start_score
        conflicts, found = found.violations, found if found.feasible else None
    return Planning(
        plan=None if found is None else found.plan,
        score=found,
        conflicts=conflicts,
        result=result,
        start_score=start_score,
        interrupted=halt.is_set(),
        seconds=time.perf_counter() - began,
        history=tuple(history),
    )


class _Halt(threading.Event):
    """Set whenever the caller's event is. Setting it leaves that one as it was."""

    def __init__(self, outer: threading.Event | None) -> None:
        super().__init__()
        self._outer = outer

    def is_set(self) -> bool:
        return super().is_set() or (self._outer is not None and self._outer.is_set())


def _checked_start(scenario: Scenario, start: Plan | None) -> Score | None:
    if not isinstance(scenario, Scenario):
        raise InputError(f"a Scenario is needed, as from read_scenario, not {type(scenario).__name__}")
    if start is None:
        return None
    if not isinstance(start, Plan):
        raise InputError(f"start must be a Plan, as from read_plan, not {type(start).__name__}")
    if [(cell.name, cell.demand) for cell in start.scenario.cells] != [
        (c.name, c.demand) for c in scenario.cells
    ]:
        raise InputError("start is a plan for other cells, or other demands, than the scenario's")
    return score(replace(start, scenario=scenario))


def _certain_conflicts(start: Plan) -> tuple[Violation, ...]:
    """What no search can mend: a cell with too few channels, and rules that fixed carriers alone break."""
    scenario, conflicts = start.scenario, []
    room: dict[tuple[tuple[int, ...], int], int] = {}
    for cell in scenario.cells:
        if (key := (cell.blocked, cell.demand)) not in room:
            free = np.setdiff1d(scenario.channels, np.array(cell.blocked, np.int64))
            room[key] = (
                len(spaced(free, scenario.co_cell, cell.demand))
                if scenario.co_cell
                else cell.demand * bool(len(free))
            )
        if room[key] < cell.demand:
            message = (
                f"cell {cell.name} has {cell.demand} carriers, and its channels have room for {room[key]}"
            )
            conflicts.append(Violation("demand", (cell.name,), message))
    if start.fixed.any():
        broken = score(replace(start, assigned=start.fixed)).violations
        conflicts += [
            each._replace(message=f"fixed: {each.message}") for each in broken if each.rule != "unassigned"
        ]
    return tuple(conflicts)
