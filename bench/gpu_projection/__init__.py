"""`python -m bench gpu-projection`: a whole solve on a GPU, projected from one on the CPU."""

import argparse

import sbgpu
from bench.gpu_projection.counting import Event, Factorised, Iterated, Started, count
from bench.gpu_projection.timeline import CARDS, WAITING, project
from sbgpu.backends.select import select_backend
from sbgpu.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument("file", nargs="?", help="a network, as for `sbgpu fap`")
    source.add_argument("--nodes", type=int, default=2000, help="without a file, generate this many (2000)")
    parser.add_argument("--tol", type=float, default=1e-4, help="the tolerance (1e-4)")
    parser.add_argument("--seed", type=int, default=0, help="the solver's seed (0)")
    parser.add_argument("--threads", type=int, help="the CPU's threads (all)")
    parser.add_argument("--compare", action="store_true", help="also count the steps of the CPU's schedule")


def run(options: argparse.Namespace) -> int:
    settings = Settings(tol=options.tol, seed=options.seed, threads=options.threads)
    if options.file is None:
        graph = sbgpu.generate.cellular_network(options.nodes)
    else:
        graph = sbgpu.io.read_graph(options.file, kind="fap")
    problem = sbgpu.models.frequency_assignment(graph)
    _warm_up(settings)
    result, events = count(problem, settings)
    print(f"The GPU's schedule, run on the CPU: {_outcome(result)}", _counts(events), sep="\n", flush=True)
    print("\nA projection, in seconds. No GPU took part.\n", *_table(events), sep="\n", flush=True)
    if options.compare:
        own = sbgpu.solve(
            problem,
            method="bundle",
            device="cpu",
            tol=settings.tol,
            seed=settings.seed,
            threads=settings.threads,
        )
        print(f"\nThe CPU's schedule: {_outcome(own)}")
        print(f"The GPU's takes {result.state['age'] / own.state['age']:.2f} times the steps.")
    return int(result.status != "optimal")


def _warm_up(settings: Settings) -> None:
    """Loading Numba and the solver's modules is not part of a solve."""
    select_backend("cpu", settings.threads)
    problem = sbgpu.models.frequency_assignment(sbgpu.generate.cellular_network(60))
    sbgpu.solve(problem, method="bundle", device="cpu", threads=settings.threads, max_iter=3)


def _outcome(result: sbgpu.Result) -> str:
    steps = int(result.state["age"])
    return (
        f"{result.status} after {result.iterations} iterations and {steps:,} steps, bound {result.bound:.7g}"
    )


def _counts(events: list[Event]) -> str:
    iterations = [event for event in events if isinstance(event, Iterated)]
    size, width = iterations[-1].size, max(event.width for event in iterations)
    return (
        f"{size.n:,} rows and {size.m:,} constraints after presolve, and up to {width} columns; "
        f"{sum(event.steps for event in iterations if event.double):,} steps in float64, "
        f"{sum(event.lanczos_steps for event in iterations):,} Lanczos steps, "
        f"{sum(isinstance(event, Factorised) for event in events)} factorisations on the device, "
        f"{sum(isinstance(event, Started) for event in events)} proofs in a thread"
    )


def _table(events: list[Event]) -> list[str]:
    columns = [project(events, card) for card in CARDS.values()]
    proofs = sum(event.seconds for event in events if isinstance(event, Started))
    parts = sorted(columns[0], key=lambda part: (part.startswith("device"), -columns[0][part]))
    rows = {part: [column[part] for column in columns] for part in parts}
    rows["the host in all"] = [sum(s for part, s in c.items() if part.startswith("host")) for c in columns]
    rows["beside it: the proofs in their thread"] = [proofs] * len(columns)
    rows["the whole solve"] = [sum(column.values()) for column in columns]
    rows["the same, if the thread gains nothing"] = [
        sum(column.values()) - column.get(WAITING, 0.0) + proofs for column in columns
    ]
    lines = [f"{name:<42}" + "".join(f"{value:>10.2f}" for value in values) for name, values in rows.items()]
    return [" " * 42 + "".join(f"{name:>10}" for name in CARDS), *lines]
