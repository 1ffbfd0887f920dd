"""Start a worker, stop it if need be, and collect what it wrote."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from bench.case import Job, Record

_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA")
_RUNS_IN_A_JOB = 4
_GRACE_SECONDS = 300.0
"""For reading, compiling and checking, which the time limit does not cover."""
_SECONDS_TO_FINISH = 30.0


class Outcome(NamedTuple):
    records: list[Record]
    interrupted: bool


def launch(job: Job, log: Path) -> Outcome:
    search = [str(Path(__file__).resolve().parent.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = {f"{library}_NUM_THREADS": str(job.threads) for library in _THREAD_VARIABLES}
    variables |= {"VECLIB_MAXIMUM_THREADS": str(job.threads), "PYTHONPATH": os.pathsep.join(search)}
    with tempfile.TemporaryDirectory(prefix="sbgpu-bench-") as folder, log.open("w") as stream:
        Path(folder, "job.json").write_text(json.dumps(asdict(job)))
        worker = subprocess.Popen(
            [sys.executable, "-m", "bench.worker"],
            cwd=folder,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=stream,
            stderr=stream,
            start_new_session=True,
        )
        status = _wait(worker, _RUNS_IN_A_JOB * job.time_limit + _GRACE_SECONDS)
        written = Path(folder, "records.jsonl")
        lines = written.read_text().split("\n")[:-1] if written.exists() else []
    # Strict JSON has no NaN or Infinity.
    records = [json.loads(line, parse_constant=lambda _: None) for line in lines]
    if worker.returncode and status != "interrupted":
        last = log.read_text(errors="replace").strip().rpartition("\n")[2]
        message = f"exit status {worker.returncode}: {last}"
        records.append({"status": status or "failed", "solved": False, "message": message})
    return Outcome(records, status == "interrupted")


def _wait(worker: subprocess.Popen[bytes], seconds: float) -> str | None:
    """The worker leads a process group, so a signal also reaches the peer's program that it started."""
    try:
        worker.wait(seconds)
    except subprocess.TimeoutExpired:
        return "killed"
    except KeyboardInterrupt:
        with suppress(subprocess.TimeoutExpired, KeyboardInterrupt, ProcessLookupError):
            os.killpg(worker.pid, signal.SIGINT)
            worker.wait(_SECONDS_TO_FINISH)
        return "interrupted"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(worker.pid, signal.SIGKILL)
        worker.wait()
    return None
