"""The command line: `python -m bench SUITE...`, or `python -m bench COMMAND`."""

import argparse
import hashlib
import math
import os
import re
import shlex
import shutil
import signal
import sys
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import sbgpu
from bench.accuracy import References, read_references
from bench.case import Case, Record
from bench.measure.machine import describe
from bench.peers.contest import PEERS, PROGRAMS
from bench.session import Session
from bench.store import Store
from bench.suites import SUITES
from sbgpu.host import available_threads
from sbgpu.settings import DEVICES, check_integer, check_positive

COMMANDS = {
    "gpu-report": "check and time this machine's GPU, and write one file to send us",
    "gpu-host": "the host's time in the CUDA back end, and its compiling, with no GPU",
    "gpu-projection": "project a whole solve on a GPU from one on the CPU",
    "distributed": "several ranks: the traffic of a step by count, and their time and memory here",
}
"""Each is the module of that name, with `add_arguments(parser)` and `run(options)` for the exit status."""


def main(arguments: Sequence[str]) -> int:
    if arguments and arguments[0] in COMMANDS:
        return _command(arguments[0], arguments[1:])
    options = _parser().parse_args(arguments)
    try:
        _check_numbers(options)
        references = _references(options)
        chosen = _cases(options, references)
        if options.list:
            print(*(f"{suite} {case.name}" for suite, cases in chosen.items() for case in cases), sep="\n")
            return 0
        programs = _programs(options)
        store = Store(options.output, _run(arguments, options, programs))
    except sbgpu.InputError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 2
    session = Session(options, references, programs, store)
    try:
        for suite, cases in chosen.items():
            session.run(suite, cases)
    except KeyboardInterrupt:
        return 130
    print(options.output / "results.md")
    return 1 if session.failures else 0


def _command(name: str, arguments: Sequence[str]) -> int:
    module = import_module(f"bench.{name.replace('-', '_')}")
    parser = argparse.ArgumentParser(
        f"python -m bench {name}", description=COMMANDS[name], allow_abbrev=False
    )
    module.add_arguments(parser)
    try:
        return module.run(parser.parse_args(arguments)) or 0
    except sbgpu.InputError as error:
        print(f"bench: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    suites = (f"  {name:16}{suite.about}{' *' * suite.needs_data}" for name, suite in SUITES.items())
    commands = (f"  {name:16}{about}" for name, about in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description="Measure sbgpu and its peers.",
        epilog="\n".join(
            ["suites (* needs --data):", *suites, "", "commands, each with its own --help:", *commands]
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("suites", nargs="+", choices=SUITES, metavar="SUITE")
    add(
        "--data", default=os.environ.get("SBGPU_DATA"), metavar="DIR", help="instances (default: $SBGPU_DATA)"
    )
    add("--only", default="", metavar="REGEX", help="the cases whose names it matches")
    add("--list", action="store_true", help="print the chosen cases, and run nothing")
    solvers = ["sbgpu", *PEERS]
    add("--solvers", nargs="+", choices=solvers, default=["sbgpu"], metavar="NAME", help=", ".join(solvers))
    add("--device", choices=DEVICES, default="cpu", help="for sbgpu (default: cpu)")
    add("--threads", type=int, default=available_threads(), help="for every solver (default: all)")
    add("--time-limit", type=float, metavar="SECONDS", help="of each run, in place of the suite's")
    add("--peer-time-limit", type=float, metavar="SECONDS", help="the same, for peers alone")
    add("--peer-defaults", action="store_true", help="run each peer once, at its own tolerances")
    add("--levels", nargs="+", type=float, metavar="BOUND", help="bounds to pass, weakest first")
    add("--stop-at-level", action="store_true", help="stop sbgpu once it has passed the last level")
    add("--output", type=Path, default=Path("bench-results"), metavar="DIR", help="default: bench-results")
    for peer, program in PROGRAMS.items():
        add(f"--{peer}", default=program, metavar="PATH", help=f"the program (default: {program})")
    return parser


def _check_numbers(options: argparse.Namespace) -> None:
    check_integer("--threads", options.threads, 1)
    for name, value in (("--time-limit", options.time_limit), ("--peer-time-limit", options.peer_time_limit)):
        if value is not None:
            check_positive(name, value)
    if not all(map(math.isfinite, options.levels or ())):
        raise sbgpu.InputError("--levels must be finite")


def _references(options: argparse.Namespace) -> References:
    needy = [suite for suite in options.suites if SUITES[suite].needs_data]
    if not needy:
        return {}
    if not options.data:
        raise sbgpu.InputError(
            f"the suite {needy[0]} needs the public instances: give --data or set SBGPU_DATA"
        )
    options.data = os.path.abspath(options.data)
    return read_references(Path(options.data))


def _cases(options: argparse.Namespace, references: References) -> dict[str, list[Case]]:
    try:
        only = re.compile(options.only)
    except re.error as error:
        raise sbgpu.InputError(f"--only is not a regular expression: {error}") from None
    chosen = {}
    for suite in options.suites:
        cases = [case for case in SUITES[suite].cases(references) if only.search(case.name)]
        for case in cases:
            if case.source and case.generator is None and not Path(options.data, case.source).is_file():
                raise sbgpu.InputError(f"{options.data} has no {case.source}: leave it out with --only")
        if cases:
            chosen[suite] = [replace(case, levels=tuple(options.levels or case.levels)) for case in cases]
    if not chosen:
        raise sbgpu.InputError("no case is left: see --only, and --list without it")
    return chosen


def _programs(options: argparse.Namespace) -> dict[str, str]:
    if {"scs", "scs-primal"} & set(options.solvers) and not find_spec("scs"):
        raise sbgpu.InputError("SCS is not installed: the extra `bench` brings it")
    programs = {}
    for peer in filter(PROGRAMS.__contains__, options.solvers):
        if not (path := shutil.which(getattr(options, peer))):
            raise sbgpu.InputError(f"{getattr(options, peer)} is not a program: give its path with --{peer}")
        programs[peer] = os.path.abspath(path)
    return programs


def _run(arguments: Sequence[str], options: argparse.Namespace, programs: dict[str, str]) -> Record:
    return {
        "command": shlex.join(["python", "-m", "bench", *arguments]),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "threads": options.threads,
        **describe(),
        "programs": {
            peer: {"path": path, "sha256": hashlib.sha256(Path(path).read_bytes()).hexdigest()}
            for peer, path in programs.items()
        },
    }


if __name__ == "__main__":
    # The worker has a session of its own, so it must be stopped from here.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    sys.exit(main(sys.argv[1:]))
