"""Run each part of the report in a process of its own, so that a crash or a hang loses only that part."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Generator
from contextlib import closing
from pathlib import Path

from bench.case import Record
from bench.gpu_report.document import Document

PARTS = ("device", "operations", "rates", "thresholds", "gpu solve", "cpu solve")
WORKER = [sys.executable, "-m", "bench.gpu_report.worker"]
_SILENT_SECONDS = 300.0
"""A part that reports nothing for so long is taken to hang."""
_LOG_CHARACTERS = 4000


class NoGpu(Exception):
    pass


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", type=Path, default=Path("gpu-report.json"), metavar="FILE", help="default: %(default)s")
    add("--small", action="store_true", help="tiny sizes, to try the command: its times mean nothing")


def run(options: argparse.Namespace) -> int:
    document, status = Document(options.output, small=options.small), 0
    # A new cache shows how long a first use compiles, and leaves the user's own as it is.
    with tempfile.TemporaryDirectory(prefix="sbgpu-report-") as cache:
        try:
            for part in PARTS:
                _run_part(part, document, options.small, cache)
            document.finish()
        except NoGpu as reason:
            print(f"bench: gpu-report needs a GPU: {reason}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            document.save()
            status = 130
    print(document.summary())
    return status or int(bool(document.problems))


def _run_part(part: str, document: Document, small: bool, cache: str) -> None:
    began = time.perf_counter()
    with closing(_records(part, small, cache)) as records:
        for record in records:
            if "no_gpu" in record:
                raise NoGpu(record["no_gpu"])
            document.add(part, record)
    print(f"{part}: {time.perf_counter() - began:.0f} s", file=sys.stderr)


def _records(part: str, small: bool, cache: str) -> Generator[Record, None, None]:
    search = [str(Path(__file__).resolve().parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(search), "CUPY_CACHE_DIR": cache}
    command, pipe = [*WORKER, part, "small" if small else "full"], subprocess.PIPE
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL, stdout=pipe, stderr=log) as worker,
    ):
        try:
            while (line := _next_line(worker)).endswith(b"\n"):
                # Strict JSON has no NaN or Infinity.
                yield json.loads(line, parse_constant=lambda _: None)
        finally:
            worker.kill()
        log.seek(0)
        text = log.read()[-_LOG_CHARACTERS:]
    if worker.returncode:
        hung = f"it reported nothing for {_SILENT_SECONDS:g} s, or aborted"
        cause = hung if worker.returncode == -signal.SIGABRT else f"exit status {worker.returncode}"
        yield {"name": "the process", "ok": False, "error": cause, "log": text}
    elif text:
        yield {"name": "messages", "log": text}


def _next_line(worker: subprocess.Popen[bytes]) -> bytes:
    """Empty once the worker has ended. SIGABRT makes one that hangs log where it is, and end."""
    assert worker.stdout is not None
    watchdog = threading.Timer(_SILENT_SECONDS, worker.send_signal, [signal.SIGABRT])
    watchdog.start()
    try:
        if not (line := worker.stdout.readline()).endswith(b"\n"):
            worker.wait()
        return line
    finally:
        watchdog.cancel()
