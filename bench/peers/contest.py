"""Run a peer until it reaches the case's goal, and count only the run that did."""

from collections.abc import Callable, Iterator
from functools import partial

from bench.case import Job, Record
from bench.measure.machine import peak_mib
from bench.peers import admm, conic, programs
from bench.peers.attempt import Arena, Attempt, Unsuitable

PEERS: dict[str, Callable[[Arena], Iterator[Attempt]]] = {
    "scs": partial(conic.attempts, dual=True),
    "scs-primal": partial(conic.attempts, dual=False),
    "admm": admm.attempts,
    "csdp": programs.csdp,
    "dsdp": programs.dsdp,
    "sdplr": programs.sdplr,
    "lorads": programs.lorads,
    "mixing": programs.mixing,
}
PROGRAMS = {"csdp": "csdp", "dsdp": "dsdp5", "sdplr": "sdplr", "lorads": "lorads", "mixing": "mixing"}
"""The names that are looked for on the search path."""


def contest(job: Job) -> Iterator[Record]:
    """Yields the state after each attempt, so that the last one stands if the process is stopped."""
    arena = Arena(job, job.problem())
    shared = {"n": arena.problem.n, "m": arena.problem.m, "sense": arena.problem.sense, "device": "cpu"}
    shared["scale"] = arena.judge.scale
    trace, scores = [], Record()
    try:
        for count, attempt in enumerate(PEERS[job.solver](arena), 1):
            checked = None if attempt.y is None else arena.bound(attempt.y)
            value = attempt.objective if checked is None else checked[0]
            if value is not None:
                # An attempt that was killed has nothing to show, and leaves these as they were.
                arena.error = arena.judge.error(value)
                scores = {"error": arena.error, "accurate": arena.judge.accurate(value)}
                scores |= {
                    "objective": attempt.objective,
                    "objective_error": arena.judge.error(attempt.objective),
                }
            if checked is not None:
                scores |= {"bound": value, "bound_kind": checked[1]} | arena.judge.verdict(value)
                trace.append((attempt.seconds, value))
            reached, late = arena.reached(value), attempt.seconds >= job.time_limit
            status = "reached" if reached else "time_limit" if late else "short"
            if value is not None and not late and arena.error is None and not job.case.levels:
                status = "unjudged"
            yield {
                **shared,
                **scores,
                "status": status,
                # Mixing has no tolerance to match: it is timed as it stops, with its error beside it.
                "solved": reached or (job.solver == "mixing" and value is not None),
                "seconds": attempt.seconds,
                "attempts": count,
                "peak_mib": peak_mib(),
                "trace": sorted(trace),
                **attempt.details,
            }
            if reached or late or attempt.last:
                break
    except Unsuitable as reason:
        yield shared | {"status": "skipped", "solved": False, "message": str(reason)}
