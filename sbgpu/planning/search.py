"""Simulated annealing on every core, in runs that are stretched or squeezed to the time at hand."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from sbgpu.backends.kernel_sets import PLAN_SEARCH
from sbgpu.planning.chain import Chain, HardPairs, Rating, random_slots
from sbgpu.planning.network import build_network
from sbgpu.scenario import Plan

_SCOUTING_RANGE = 300.0
"""The first run knows no freezing point. It starts at what a carrier pays by chance, and cools this much."""
_RUNS = ((0.05, 0.6, 0.07), (0.88, 0.6, 0.07), (1.0, 0.22, 0.06))
"""Each later run: the share of the time at which it ends, and its first and last temperature in freezing
points. All start from the best plan so far, which only the cool one remembers."""
_QUENCH_SHARE, _QUENCH_RANGE = 0.04, 30.0
_LAST_STEPS = (1.0, 0.5, 0.2, 0.05, 0.01, 0.0)
"""However a run ends, it takes these steps, in units of its last temperature, so that it ends cold."""
_LAST_SWEEPS, _LAST_SECONDS = 16, 0.03
_LOOKS, _LONGEST_STEP = 300, 0.05
"""A run looks at its plan, and at the clock, at least this often, and at least once in this many seconds."""
_REPORT_SECONDS = 0.1
_ROUNDING = 1e-6


class Step(NamedTuple):
    """The state of a search. A value is None while its plan breaks a hard rule."""

    seconds: float
    current: float | None
    """The value of the plan that is being annealed, which rises whenever a run starts hot."""
    best: float | None
    broken: int
    """The fewest pairs of carriers that were too close in any plan so far."""


class Search:
    def __init__(
        self, start: Plan, threads: int, seed: int, stop: threading.Event, report: Callable[[Step], object]
    ) -> None:
        """Only the fixed carriers of `start` count here: `offer` takes a whole plan."""
        fixed = np.flatnonzero(start.fixed)
        self._network = build_network(start.scenario, dict(zip(fixed, start.channels[fixed], strict=True)))
        self._hard, self._start, self._stop, self._report = HardPairs(self._network), start, stop, report
        self._generators = np.random.default_rng(seed).spawn(threads)
        self._slots = random_slots(self._network, self._generators[0])
        self._best = self._current = Rating(len(self._hard.broken(self._slots)) // 2, math.inf)
        self._guard, self._began = threading.Lock(), time.perf_counter()
        self.enough = 0.0
        """The search ends once it has a plan of this value."""
        # The mean cost of a carrier whose neighbours are spread evenly.
        soft = np.where(self._network.cost < np.inf, self._network.cost, 0.0) @ [1.0, 2.0]
        sizes = np.diff(self._network.members)
        pairs = sizes[self._hard.source] * sizes[self._network.neighbour]
        self._chance = float(soft @ pairs) / len(self._slots) / start.scenario.channel_count or 0.1
        self._typical = float(soft @ soft / soft.sum()) if soft.any() else 1.0
        if PLAN_SEARCH.ready:
            # This loads the loops before any schedule starts.
            self._chain(self._chance).run(0.0, 1, 0)

    @property
    def plan(self) -> Plan:
        """The best so far."""
        channels = np.empty_like(self._slots)
        channels[self._network.carrier] = self._network.channel[self._slots]
        return Plan(self._start.scenario, channels, self._start.fixed)

    @property
    def feasible(self) -> bool:
        return not self._best.broken

    @property
    def finished(self) -> bool:
        return self._stop.is_set() or self._best.value <= self.enough * (1 + _ROUNDING)

    def offer(self, plan: Plan, value: float) -> None:
        """Take over a plan that breaks no rule, if it is the best so far."""
        network = self._network
        usable = np.flatnonzero(~network.closed.all(axis=0))
        slots = usable[np.searchsorted(network.channel[usable], plan.channels[network.carrier])]
        self._keep(Rating(0, value), slots)

    def scout(self, seconds: float) -> None:
        """A first plan, from which the later runs take their temperatures."""
        self._run(time.perf_counter() + seconds, self._chance, self._chance / _SCOUTING_RANGE)

    def improve(self, seconds: float) -> None:
        began = time.perf_counter()
        for end, hot, cold in _RUNS:
            if self.finished or time.perf_counter() >= began + seconds:
                return
            # Penalties would distort the scales, so a plan that breaks rules goes by the scenario's costs.
            point = None if self._best.broken else self._chain(1.0).freezing_point()
            point = point or self._typical
            self._run(began + end * seconds, hot * point, cold * point)

    def _chain(self, hot: float) -> Chain:
        return Chain(self._network, self._hard, self._slots, hot)

    def _run(self, deadline: float, hot: float, cold: float) -> None:
        # Threads of the interpreter would only take turns.
        generators = self._generators if PLAN_SEARCH.ready else self._generators[:1]
        with ThreadPoolExecutor(len(generators)) as pool:
            jobs = [pool.submit(self._anneal, generator, deadline, hot, cold) for generator in generators]
            try:
                while wait(jobs, _REPORT_SECONDS).not_done:
                    self._tell()
            except KeyboardInterrupt:
                self._stop.set()
            except BaseException:
                self._stop.set()
                raise
        for job in jobs:
            job.result()
        self._tell()

    def _anneal(self, generator: np.random.Generator, deadline: float, hot: float, cold: float) -> None:
        chain = self._chain(hot)
        began, sweeps, pace = time.perf_counter(), 1, math.inf
        wanted = min((deadline - began) / _LOOKS, _LONGEST_STEP)
        schedule = np.log([hot, cold, cold / _QUENCH_RANGE])
        temperature = cold
        while (now := time.perf_counter()) < deadline and not self.finished:
            share = (now - began) / (deadline - began)
            temperature = math.exp(np.interp(share, [0, 1 - _QUENCH_SHARE, 1], schedule))
            chain.run(temperature, sweeps, int(generator.integers(2**62)), deadline)
            swept = time.perf_counter()
            self._keep(chain.look(self._best, urgent=share > 1 - _QUENCH_SHARE), chain.slots)
            # Looking must not take most of the time, however short the run.
            pace, seconds = max(swept - now, 1e-9) / sweeps, max(wanted, 2 * (time.perf_counter() - swept))
            sweeps = max(1, min(int(seconds / pace), 2 * sweeps))
        end = time.perf_counter() + len(_LAST_STEPS) * _LAST_SECONDS
        slow = pace > _LAST_SECONDS and not PLAN_SEARCH.ready
        for share in _LAST_STEPS[-1:] if slow else _LAST_STEPS:
            sweeps = max(1, min(int(_LAST_SECONDS / pace), _LAST_SWEEPS))
            chain.run(share * min(temperature, cold), sweeps, int(generator.integers(2**62)), end)
            self._keep(chain.look(self._best, urgent=True), chain.slots)

    def _keep(self, rating: Rating, slots: np.ndarray) -> None:
        with self._guard:
            self._current = rating
            if rating < self._best:
                self._best, self._slots = rating, slots.copy()

    def _tell(self) -> None:
        current, best = (None if math.isinf(value) else value for _, value in (self._current, self._best))
        self._report(Step(time.perf_counter() - self._began, current, best, self._best.broken))
