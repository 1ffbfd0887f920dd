"""One invocation: turn cases into jobs, and their outcomes into rows of the results."""

import sys
from argparse import Namespace
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from bench import plots
from bench.accuracy import Interval, References, passes
from bench.case import Case, Job, Record
from bench.launch import launch
from bench.report import seconds_to_goal, summary
from bench.store import Store

_PATIENCE = 20
"""Where there are levels, a peer gets this many times what sbgpu took to pass the first."""


class Session:
    def __init__(
        self, options: Namespace, references: References, programs: dict[str, str], store: Store
    ) -> None:
        self.options, self.references, self.programs, self.store = options, references, programs, store
        self.failures = 0
        self._eighs: dict[str, float | None] = {}
        self._optima: dict[str, Interval] = {}

    def run(self, suite: str, cases: list[Case]) -> None:
        try:
            for case in cases:
                for solver in self.options.solvers:
                    if solver == "sbgpu" or _open_to_peers(case):
                        self._measure(suite, case, solver)
        finally:
            if find_spec("matplotlib"):
                plots.draw(suite, self.store.records, self.store.folder)
            else:
                print("no plots: Matplotlib is not installed", file=sys.stderr)

    def _measure(self, suite: str, case: Case, solver: str) -> None:
        options = self.options
        job = Job(
            case=case,
            data=options.data,
            device=options.device,
            threads=options.threads,
            time_limit=options.time_limit or case.time_limit,
            stop_at_level=options.stop_at_level,
            peer_defaults=options.peer_defaults,
        )
        eigh = self._eigh(job) if case.eigh_limit and case.measure == "solve" else None
        job = replace(
            job,
            solver=solver,
            program=self.programs.get(solver),
            reference=self._reference(job),
            time_limit=self._time_limit(suite, case, solver, eigh),
        )
        outcome = launch(job, self._log(suite, case.name, solver))
        records = outcome.records
        self.failures += any(record.get("status") in ("failed", "killed") for record in records)
        if solver != "sbgpu" and records:
            # Each of a peer's records brings the earlier ones up to date.
            records = [{key: value for record in records for key, value in record.items()}]
            if outcome.interrupted and not records[0]["solved"]:
                records[0]["status"] = "interrupted"
        if records:
            rows = [_row(suite, job, eigh, record) for record in records]
            self.store.add(rows)
            self.failures += any(map(_wrong, rows))
            print(*map(summary, rows), sep="\n", file=sys.stderr, flush=True)
        if outcome.interrupted:
            raise KeyboardInterrupt

    def _time_limit(self, suite: str, case: Case, solver: str, eigh: float | None) -> float:
        options, peer = self.options, solver != "sbgpu"
        if given := (peer and options.peer_time_limit) or options.time_limit:
            return given
        if peer and case.levels:
            for record in self.store.find(suite, case.name, "sbgpu"):
                if seconds := seconds_to_goal(record):
                    return _PATIENCE * seconds
        return case.eigh_limit * eigh if case.eigh_limit and eigh else case.time_limit

    def _eigh(self, job: Job) -> float | None:
        """Cases from one file have one order, and share the measurement."""
        if job.case.source not in self._eighs:
            self._eighs[job.case.source] = self._aside(job, "eigh").get("seconds")
        return self._eighs[job.case.source]

    def _reference(self, job: Job) -> Interval:
        case = job.case
        if case.generator is None or case.measure != "solve" or self.options.solvers == ["sbgpu"]:
            return self.references.get((case.source, case.command), (None, None))
        if case.name not in self._optima:
            found = self._aside(job, "reference")
            self._optima[case.name] = found.get("low"), found.get("high")
        return self._optima[case.name]

    def _aside(self, job: Job, measure: str) -> Record:
        outcome = launch(
            replace(job, case=replace(job.case, measure=measure)), self._log(measure, job.case.name)
        )
        if outcome.interrupted:
            raise KeyboardInterrupt
        return outcome.records[-1] if outcome.records else {}

    def _log(self, *names: str) -> Path:
        return self.store.folder / "logs" / f"{'.'.join(names)}.log"


def _open_to_peers(case: Case) -> bool:
    return case.measure == "solve" and not case.settings and "--cuts" not in case.command


def _wrong(row: Record) -> bool:
    """A false bound, or a false `optimal`."""
    return row.get("valid") is False or (row.get("status") == "optimal" and row.get("accurate") is False)


def _row(suite: str, job: Job, eigh: float | None, record: Record) -> Record:
    case = job.case
    row: Record = {"suite": suite, "case": case.name, "solver": job.solver, "measure": case.measure}
    row |= {"source": case.source, "command": case.command, "tol": case.tol, "threads": job.threads}
    row |= {
        "time_limit": job.time_limit,
        "reference_low": job.reference[0],
        "reference_high": job.reference[1],
    }
    row |= record
    if eigh and "seconds" in record:
        row |= {"eigh_seconds": eigh, "eighs": record["seconds"] / eigh}
    if case.levels and case.measure == "solve":
        row["levels"] = {f"{level:.10g}": first_passage(record, level, eigh) for level in case.levels}
    return row


def first_passage(record: Record, level: float, eigh: float | None) -> Record | None:
    for seconds, bound in record.get("trace", []):
        if passes(bound, level, record["sense"]):
            return {"seconds": seconds, "eighs": seconds / eigh if eigh else None}
    return None
