"""Several ranks: what a step sends, by count, and what ranks on this machine gain in time and memory.

python -m bench distributed traffic [--nodes N | --file FAP] [--devices P ...]
mpiexec -n P python -m bench distributed speed  [--nodes N | --file FAP] [--iterations K]
mpiexec -n P python -m bench distributed memory [--nodes N | --file FAP] [--iterations K]
"""

import argparse
import gc
import threading
import tracemalloc
from typing import Any, NamedTuple

import numpy as np

import sbgpu
from sbgpu import generate, io, models
from sbgpu.backends.select import select_backend
from sbgpu.clock import Clock
from sbgpu.distributed.backend import select_backends
from sbgpu.distributed.launcher import world
from sbgpu.distributed.partition import divide
from sbgpu.distributed.pattern import halo_of
from sbgpu.distributed.team import Rank, Team, together
from sbgpu.driver.stage import Stage, Start
from sbgpu.host import blas_threads
from sbgpu.problem.flat import flatten
from sbgpu.problem.layout import Layout, lay_out
from sbgpu.problem.trace import implied_trace
from sbgpu.problem.twins import find_twins
from sbgpu.refinement.factor import first_width
from sbgpu.settings import Settings, check_integer

_ITERATION_PARTS = ("refinement", "oracle", "subproblem")


class Traffic(NamedTuple):
    """Of one refinement step, in which each ghost goes out as a row of R and comes back as one of S R."""

    total: int
    busiest: int
    """The most bytes that one rank sends. It receives as many."""
    peers: int
    share: float
    """The largest share of the rows or of the entries that a rank has."""


def traffic(layout: Layout, ranks: int, width: int) -> Traffic:
    division = divide(layout, ranks)
    ghosts = halo_of(layout.places, division).ghosts
    rows = np.array([np.bincount(division.rows.owners[own], minlength=ranks) for own in ghosts])
    sent = (rows + rows.T) * width * np.dtype(np.float32).itemsize
    share = max(max(split.counts) / split.length for split in (division.rows, division.places))
    return Traffic(int(sent.sum()), int(sent.sum(axis=1).max()), int((sent > 0).sum(axis=1).max()), share)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "what", choices=("traffic", "speed", "memory"), help="start the last two with mpiexec"
    )
    parser.add_argument("--nodes", type=int, default=12_000, help="of `sbgpu generate cellular`")
    parser.add_argument("--file", help="a network in its place")
    parser.add_argument("--devices", type=int, nargs="+", default=[2, 4, 8, 16, 32, 64], metavar="P")
    parser.add_argument("--width", type=int, help="of the factor (default: the one that a run starts with)")
    parser.add_argument("--iterations", type=int, default=12, metavar="K")


def run(options: argparse.Namespace) -> int:
    counts = {"--nodes": options.nodes, "--iterations": options.iterations, "--devices": min(options.devices)}
    for name, count in (counts | {"--width": options.width or 1}).items():
        check_integer(name, count, 1)
    if options.what == "traffic":
        _report_traffic(options)
    else:
        report = _report_speed if options.what == "speed" else _report_memory
        together(world(), threading.Event(), lambda team: report(team, options))
    return 0


def _problem(options: argparse.Namespace) -> sbgpu.Problem:
    graph = (
        io.read_graph(options.file, kind="fap") if options.file else generate.cellular_network(options.nodes)
    )
    return models.frequency_assignment(graph)


def _report_traffic(options: argparse.Namespace) -> None:
    flat = flatten(_problem(options))
    twins, trace = find_twins(flat), implied_trace(flat)
    assert trace is not None
    layout = lay_out(flat, trace) if twins is None else lay_out(twins.merged, twins.trace)
    width = options.width or first_width(layout)
    print(f"A projection, by count: {layout.n:,} rows after merging twins, m = {layout.m:,}, width {width}")
    print("| devices | MB in all | MB from the busiest | most peers | largest part |\n" + "| --- " * 5 + "|")
    for ranks in options.devices:
        total, busiest, peers, share = traffic(layout, min(ranks, layout.n), width)
        print(f"| {ranks} | {total / 1e6:.3g} | {busiest / 1e6:.3g} | {peers} | {share:.1%} |")


def _report_speed(team: Team, options: argparse.Namespace) -> None:
    settings: dict[str, Any] = {"device": "cpu", "threads": 1, "communicator": team}
    # The first solve loads the kernels.
    sbgpu.solve(models.frequency_assignment(generate.cellular_network(2000)), max_iter=8, **settings)
    result = sbgpu.solve(_problem(options), max_iter=options.iterations, **settings)
    seconds = sum(result.timings.get(part, 0.0) for part in _ITERATION_PARTS)
    print(f"{team.size} ranks of one thread: {result.iterations} iterations, {result.state['age']} steps")
    print(f"{seconds:.2f} s in the iterations, {result.seconds:.2f} s in all; bound {result.bound:.6g}")
    print(", ".join(f"{part} {value:.2f} s" for part, value in result.timings.items()))


def _report_memory(team: Team, options: argparse.Namespace) -> None:
    """The peak of what is allocated during the iterations, less rank 0's copies of the whole problem."""
    backend: Any = select_backends(team, "cpu", 1) if team.size > 1 else select_backend("cpu", 1)

    def stage_of(problem: sbgpu.Problem) -> Stage:
        trace, generator = implied_trace(flat := flatten(problem)), np.random.default_rng(0)
        assert trace is not None
        return Stage(flat, trace, Start(), backend, Settings(), Clock(None, None), generator)

    with blas_threads(1):
        stage_of(models.frequency_assignment(generate.cellular_network(2000))).iterate()
        problem = _problem(options)
        team.run(_trace_memory)
        stage = stage_of(problem)
        team.run(_trace_memory)
        for _ in range(options.iterations):
            stage.iterate()
    peaks, _copies = team.run(_trace_memory), (stage.flat, stage.trace, stage.twins, stage.maps.layout)
    del stage
    gc.collect()
    peaks[0] -= (copies := tracemalloc.get_traced_memory()[0])
    print("MiB in the iterations, by rank:", ", ".join(f"{peak / 2**20:.0f}" for peak in peaks))
    print(f"rank 0 also holds {copies / 2**20:.0f} MiB of copies of the problem on the host")


def _trace_memory(rank: Rank) -> list[int]:
    """Each rank's peak since the last call."""
    tracemalloc.start()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.reset_peak()
    return rank.post.collect(peak)
