"""Peers that are programs: write their input, run them, and read their output."""

import os
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import sbgpu
from bench.measure.machine import MIB, RSS_UNIT, peak_mib
from bench.peers.attempt import Arena, Attempt, Unsuitable

_INPUT, _SOLUTION = "problem.dat-s", Path("solution.txt")
_NUMBER = r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)"


@dataclass(frozen=True)
class Execution:
    text: str
    seconds: float
    """Of the whole process."""
    killed: bool
    peak_mib: float | None
    tolerance: float | None

    def number(self, label: str) -> float:
        """The number after the last match of this pattern."""
        if not (found := re.findall(label + _NUMBER, self.text)):
            raise RuntimeError(
                f"the program printed no {label!r}; it ended with {self.text.strip()[-150:]!r}"
            )
        return float(found[-1])

    def attempt(
        self, seconds: float | None = None, objective: float | None = None, y: np.ndarray | None = None
    ) -> Attempt:
        details = {"peer_tol": self.tolerance, "process_seconds": self.seconds, "peak_mib": self.peak_mib}
        seconds = self.seconds if seconds is None else seconds
        return Attempt(seconds=seconds, objective=objective, y=y, last=self.killed, details=details)


def csdp(arena: Arena) -> Iterator[Attempt]:
    _write_for_interior_points(arena)
    for tolerance in arena.tolerances():
        if tolerance is not None:
            # CSDP reads this file from the working folder.
            Path("param.csdp").write_text(
                "".join(f"{name}={tolerance}\n" for name in ("axtol", "atytol", "objtol"))
            )
        run = _execute(arena, tolerance, _INPUT, str(_SOLUTION))
        if run.killed:
            yield run.attempt()
        else:
            objective = arena.flat.sign * run.number("Primal objective value:")
            yield run.attempt(None, objective, _multipliers(arena, _first_line()))


def dsdp(arena: Arena) -> Iterator[Attempt]:
    _write_for_interior_points(arena)
    for tolerance in arena.tolerances():
        options = [] if tolerance is None else ["-gaptol", str(tolerance)]
        run = _execute(arena, tolerance, _INPUT, "-save", str(_SOLUTION), *options)
        if run.killed:
            yield run.attempt()
        else:
            seconds = run.number("DSDP Preparation and Solve Time:")
            yield run.attempt(seconds, None, _multipliers(arena, _first_line()))


def sdplr(arena: Arena) -> Iterator[Attempt]:
    sbgpu.io.write_sdpa(arena.problem, _INPUT)
    for tolerance in arena.tolerances():
        # Settings that the file leaves out keep their defaults.
        Path("settings").write_text("" if tolerance is None else f"Feasibility tolerance : {tolerance:.2e}\n")
        run = _execute(arena, tolerance, _INPUT, "settings", "no-start", str(_SOLUTION))
        if run.killed:
            yield run.attempt()
            continue
        lines = _SOLUTION.read_text().splitlines()
        y = -np.array(lines[1 : 1 + int(lines[0].split()[-1])], float)
        # Its own clock adds up the processor time of all threads.
        seconds = min(float(lines[-3].split()[-1]), run.seconds)
        objective = -arena.flat.sign * run.number(r"\n +\d+ +\d+ ")
        yield run.attempt(seconds, objective, _multipliers(arena, y))


def lorads(arena: Arena) -> Iterator[Attempt]:
    sbgpu.io.write_sdpa(arena.problem, _INPUT)
    for tolerance in arena.tolerances():
        options = []
        if tolerance is not None:
            options = ["--phase1Tol", str(max(tolerance, 1e-3)), "--phase2Tol", str(tolerance)]
        run = _execute(arena, tolerance, _INPUT, *options)
        if run.killed:
            yield run.attempt()
        else:
            yield run.attempt(
                run.number(r"\nall_time:"), -arena.flat.sign * run.number(r"Primal Objective: *:")
            )


def mixing(arena: Arena) -> Iterator[Attempt]:
    if arena.job.case.command != "maxcut":
        raise Unsuitable("it solves only max-cut")
    sbgpu.io.write_graph(arena.job.graph(), "graph.txt")
    run = _execute(arena, None, "-s", "maxcut", "graph.txt")
    yield run.attempt() if run.killed else run.attempt(run.number(r"iter +\d+ time"), -run.number("fval"))


def _write_for_interior_points(arena: Arena) -> None:
    arena.require_memory(8.0 * arena.problem.m**2 + 80.0 * arena.flat.n**2)
    sbgpu.io.write_sdpa(arena.problem, _INPUT)


def _first_line() -> np.ndarray:
    with _SOLUTION.open() as stream:
        return np.array(stream.readline().split(), float)


def _multipliers(arena: Arena, y: np.ndarray) -> np.ndarray:
    """The file has a row for each equation and each side of an inequality, and one more for an offset."""
    families = arena.problem.constraints
    rows = [
        np.isfinite(f.lower).astype(int) + (np.isfinite(f.upper) & (f.lower != f.upper)) for f in families
    ]
    source = np.repeat(np.arange(arena.problem.m), np.concatenate(rows))
    return np.bincount(source, y[: len(source)], arena.problem.m)


def _execute(arena: Arena, tolerance: float | None, *arguments: str) -> Execution:
    _SOLUTION.unlink(missing_ok=True)
    output, limit = Path("output.txt"), arena.job.time_limit
    with output.open("w") as stream:
        began = time.perf_counter()
        process = subprocess.Popen([str(arena.job.program), *arguments], stdout=stream, stderr=stream)
        timer = threading.Timer(limit, process.kill)
        timer.daemon = True
        timer.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode, peak = os.waitstatus_to_exitcode(status), usage.ru_maxrss * RSS_UNIT / MIB
        except ChildProcessError:
            # The timer's thread collected it.
            peak = 0.0
        seconds = time.perf_counter() - began
        timer.cancel()
    text = output.read_text(errors="replace")
    print(text[-4000:], flush=True)
    # A child starts with its parent's peak, so a smaller one of its own cannot be seen.
    return Execution(text, seconds, seconds >= limit, peak if peak > 1.01 * peak_mib() else None, tolerance)
