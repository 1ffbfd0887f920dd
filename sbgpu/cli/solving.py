"""The solving commands: check the paths, read, solve, round, save and print."""

import math
import os
import threading
import time
from argparse import Namespace
from importlib import import_module
from typing import Any

import sbgpu
from sbgpu import __version__
from sbgpu.api import solve
from sbgpu.backends.select import device_for_one_run
from sbgpu.cli import plot
from sbgpu.cli.console import Exit, answer, complain, print_json
from sbgpu.cli.display import Display, showing_progress
from sbgpu.cli.instance import describe, input_path, load_problem, origin_of
from sbgpu.cli.outcome import Outcome
from sbgpu.cli.outputs import Outputs, flag
from sbgpu.cli.signals import stop_on_signals
from sbgpu.cli.solver_options import SETTINGS
from sbgpu.errors import InputError
from sbgpu.io import load_result, save_result, write_solution
from sbgpu.problem.sdp import Problem
from sbgpu.settings import Settings
from sbgpu.storage.results import Destination

_RELAXATION_SHARE = 2 / 3
"""Of the time limit, when a search for a solution follows."""
_SEARCH_SECONDS_PER_PAIR = 0.01
"""Caps the search, so that a generous time limit is not spent on a handful of nodes."""
_RESULT_FILES = {"output", "checkpoint", "resume", "warm_start"}
_ADJACENT_NOTE = "the bound holds for every full plan of this scenario, and counts adjacent channels too"
_NOT_WITH_ADJACENT = {
    **dict.fromkeys(("round", "solution"), "sbgpu plan searches for a full plan"),
    **dict.fromkeys(("k", "hard_above"), "the scenario states the channels and the hard rules"),
}


def run(options: Namespace) -> Exit:
    _check_options(options)
    outputs = Outputs(options, inputs=("file", "resume", "warm_start"), may_share=[_RESULT_FILES])
    with showing_progress(options.quiet) as display:
        job = (_AdjacentJob if options.adjacent else _ModelJob)(options, display, outputs)
        with stop_on_signals(lambda: display.note("stopping; Ctrl-C again quits without a result")) as stop:
            outcome = job.run(stop)
            display.begin("")
            display.erase()
            for failure in outputs.failures:
                complain(failure)
            if options.json:
                print_json(outcome.to_dict())
            else:
                answer(("" if options.quiet else "\n") + outcome.summary())
    return Exit.INTERRUPTED if stop.is_set() else Exit.FAILED if outputs.failures else Exit.DONE


def _check_options(options: Namespace) -> None:
    for name in ("checkpoint", "resume", "warm_start"):
        if options.exact and getattr(options, name) is not None:
            raise InputError(f"--exact cannot be combined with {flag(name)}: the search tree is not saved")
    if options.exact and options.distributed:
        raise InputError("--exact cannot be combined with --distributed: its nodes are too small to divide")
    for name, reason in _NOT_WITH_ADJACENT.items():
        if options.adjacent and (value := getattr(options, name)) is not None and value is not False:
            raise InputError(f"--adjacent cannot be combined with {flag(name)}: {reason}")
    if options.adjacent and options.format not in (None, "cost259"):
        raise InputError(f"--adjacent needs a COST 259 scenario, not --format {options.format}")
    if getattr(options, "pairs", "") is None:
        options.pairs = "auto" if options.adjacent else "edges"


class _Job:
    """What the commands share: the settings, a start, and the files that take the outcome."""

    origin: dict[str, Any]

    def __init__(self, options: Namespace, display: Display, outputs: Outputs) -> None:
        self.options, self.display, self.outputs = options, display, outputs
        self.settings = {name: value for name in SETTINGS if (value := getattr(options, name)) is not None}
        # Settings that clash are refused before a large file is read.
        chosen = Settings(**self.settings)
        if options.distributed:
            chosen.for_ranks()
        display.begin("reading")
        self.warm_start = None if options.warm_start is None else load_result(options.warm_start)

    def run(self, stop: threading.Event) -> Outcome:
        raise NotImplementedError

    def _announce(self, size: str, notes: list[str]) -> None:
        self.display.note(f"sbgpu {__version__} {self.options.command}: {size}")
        for note in notes:
            self.display.note(f"note: {note}")
        self.display.begin("setting up")

    def _hooks(self, stop: threading.Event) -> dict[str, Any]:
        options = self.options
        return {
            "warm_start": self.warm_start,
            "callback": self.display.iteration,
            "stop": stop,
            "checkpoint": None
            if options.checkpoint is None
            else Destination(options.checkpoint, self.origin),
            "resume": options.resume,
            "communicator": options.team,
        }

    def _save(self, outcome: Outcome) -> None:
        self.display.begin("saving")
        self.outputs.write("output", lambda path: save_result(outcome.result, Destination(path, self.origin)))

    def _plot(self, outcome: Outcome) -> None:
        name = "standard input" if self.options.file == "-" else os.path.basename(self.options.file)
        self.outputs.write("plot", lambda path: plot.draw(outcome, f"{name}: {describe(self.origin)}", path))


class _AdjacentJob(_Job):
    def __init__(self, options: Namespace, display: Display, outputs: Outputs) -> None:
        from sbgpu.cli.planning import adjacent_origin

        super().__init__(options, display, outputs)
        self.origin = adjacent_origin(options)
        self.scenario = sbgpu.planning.read_scenario(input_path(options.file), encoding=options.encoding)

    def run(self, stop: threading.Event) -> Outcome:
        scenario, notes = self.scenario, [_ADJACENT_NOTE, *self.scenario.notes]
        self._announce(f"{scenario.carriers:,} carriers, {scenario.channel_count:,} channels", notes)
        arguments = self._hooks(stop) | self.settings
        outcome = Outcome(sbgpu.planning.lower_bound(scenario, pairs=self.options.pairs, **arguments), notes)
        self._save(outcome)
        self._plot(outcome)
        return outcome


class _ModelJob(_Job):
    def __init__(self, options: Namespace, display: Display, outputs: Outputs) -> None:
        super().__init__(options, display, outputs)
        self.origin = origin_of(options)
        self.limit = self.settings.get("time_limit", math.inf)
        self.rounds = options.round or options.solution is not None
        self.problem: Problem = load_problem(options.file, self.origin)
        display.sense = self.problem.sense

    def run(self, stop: threading.Event) -> Outcome:
        options, problem, began = self.options, self.problem, time.perf_counter()
        channels = f", k = {problem.k}" if hasattr(options, "k") and hasattr(problem, "k") else ""
        notes = list(problem.notes)
        self._announce(f"n = {problem.n:,}, m = {problem.m:,}{channels}", notes)
        outcome = self._branch(stop) if options.exact else self._relax(stop)
        outcome.notes = notes
        # The bound is safe on the disk before the search begins.
        self._save(outcome)
        if self.rounds and not options.exact:
            import_module("sbgpu.discrete.rounding")  # Loading Numba counts towards the limit.
            self._round(outcome, self.limit - (time.perf_counter() - began), stop)
        if (solution := outcome.solution) is not None:
            self.outputs.write("solution", lambda path: write_solution(solution, path))
        elif options.solution is not None:
            notes.append(f"{options.solution} was not written")
        self._plot(outcome)
        return outcome

    def _relax(self, stop: threading.Event) -> Outcome:
        options, settings = self.options, dict(self.settings)
        if self.rounds:
            settings["time_limit"] = _RELAXATION_SHARE * self.limit
        if settings.get("device", "auto") == "auto" and not (options.cuts or self.rounds):
            tol = settings.get("tol", Settings.tol)
            settings["device"] = device_for_one_run(self.problem, tol, settings.get("time_limit"))
        separator = sbgpu.discrete.cut_separator(self.problem) if options.cuts else None
        return Outcome(solve(self.problem, separator=separator, **self._hooks(stop), **settings))

    def _branch(self, stop: threading.Event) -> Outcome:
        steps = []

        def record(tree: "sbgpu.discrete.ExactResult") -> None:
            steps.append((tree.seconds, tree.bound, tree.solution.value))
            self.display.node(tree)

        self.display.begin("solving the root")
        tree = sbgpu.discrete.solve_exact(self.problem, stop=stop, callback=record, **self.settings)
        return Outcome(tree.root, rounded=True, solution=tree.solution, tree=tree, steps=steps)

    def _round(self, outcome: Outcome, left: float, stop: threading.Event) -> None:
        began = time.perf_counter()
        enough = max(_SEARCH_SECONDS_PER_PAIR * self.problem.n**2, 1.0)
        seconds = None if left == math.inf else min(max(left, 0.0), enough)
        self.display.begin("searching for a solution")
        if seconds is not None and not stop.is_set():
            self.display.note(f"searching for a solution for up to {seconds:.1f} s")
        outcome.rounded = True
        try:
            outcome.solution = sbgpu.discrete.round_solution(
                self.problem, outcome.result, time_limit=seconds, seed=self.options.seed or 0, stop=stop
            )
        except (InputError, MemoryError) as error:
            self.outputs.failures.append(f"the search for a solution failed: {str(error) or 'out of memory'}")
        outcome.rounding_seconds = time.perf_counter() - began
        self.display.begin("saving")
