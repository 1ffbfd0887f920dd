"""The rate of each kernel, beside the device's matrix-product rate and memory bandwidth."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import sbgpu
from bench.case import Job, Record
from bench.measure.machine import least_seconds
from sbgpu.backends.kernel_sets import SOLVER
from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Backend, Prox
from sbgpu.backends.select import select_backend
from sbgpu.problem.flat import flatten
from sbgpu.problem.layout import lay_out
from sbgpu.problem.trace import implied_trace
from sbgpu.problem.twins import find_twins
from sbgpu.refinement.conjugate import SLOTS

_SECONDS = 0.5
_PRODUCT_ORDER = 3072
_STREAMED = 2**26
_REFINE_STEPS = 30


class Kernel(NamedTuple):
    name: str
    run: Callable[[], Any]
    flops: float
    """Only those on nonzeros."""
    bytes: float
    """The least that must move: each operand once."""


def warm_up(job: Job) -> None:
    """Load the compiled kernels: both precisions, narrow blocks (CSR) and wide ones (tiles)."""
    settings = job.settings()
    backend = select_backend(settings["device"], job.threads)
    if backend.name == "cpu":
        # Otherwise a case with a short time limit would be measured on NumPy.
        SOLVER.compile()
    graph = sbgpu.generate.random_graph(64, density=0.8)
    problem = sbgpu.models.frequency_assignment(graph, k=8)
    maps = _maps(problem, backend)
    for dtype in (np.float32, np.float64):
        for width in (4, 64):
            for kernel in _kernels(maps, width, dtype):
                kernel.run()
    for small in (problem, sbgpu.models.max_cut(graph), sbgpu.models.lovasz_theta(graph)):
        sbgpu.solve(small, device=settings["device"], threads=job.threads, max_iter=3)


def rates(job: Job) -> Iterator[Record]:
    warm_up(job)
    backend, problem = select_backend(job.device, job.threads), job.problem()
    maps, width = _maps(problem, backend), job.case.settings["max_width"]
    product, stream = (_measured(backend, kernel, 4 * _SECONDS) for kernel in _yardsticks(backend))
    shared = {"n": problem.n, "m": problem.m, "device": backend.name}
    yield from (shared | product, shared | stream)
    for kernel in _kernels(maps, width, np.float32):
        record = shared | {"width": width} | _measured(backend, kernel, _SECONDS)
        yield record | {
            "useful_share": record["useful_gflops"] / product["useful_gflops"],
            "bandwidth_share": record["gigabytes_per_second"] / stream["gigabytes_per_second"],
        }
    flops_per_column = 2 * (maps.nonzeros + (0 if maps.only_diagonal else maps.places.sampled))
    order = maps.n
    del maps, kernel
    seconds, width = _refinement_step(job, problem, width)
    useful, dense = flops_per_column * width / seconds / 1e9, 3 * order**2 * width / seconds / 1e9
    yield shared | {
        "part": "refinement step",
        "width": width,
        "seconds": seconds,
        "useful_gflops": useful,
        "useful_share": useful / product["useful_gflops"],
        "dense_equivalent_gflops": dense,
        "dense_equivalent_share": dense / product["useful_gflops"],
    }


def _refinement_step(job: Job, problem: sbgpu.Problem, width: int) -> tuple[float, int]:
    """Seconds per gradient inside the solver, started from a random factor, and the width that it kept."""
    settings = job.settings(certify="probabilistic", refine_steps=_REFINE_STEPS, tol=1e-9)
    blank = sbgpu.solve(problem, **job.settings(max_iter=0, max_width=1))
    factor = np.random.default_rng(0).standard_normal((problem.n, width)) / np.sqrt(width)
    start = replace(blank, factor=factor, y=np.zeros_like(blank.y), state={})
    result = sbgpu.solve(problem, warm_start=start, callback=lambda _: True, **settings)
    kept = result.history[0].width
    return result.timings["refinement"] / int(result.state["age"]), kept


def _maps(problem: sbgpu.Problem, backend: Backend) -> Maps:
    """What the solver works on: with twin rows merged."""
    flat = flatten(problem)
    flat = twins.merged if (twins := find_twins(flat)) else flat
    trace = implied_trace(flat)
    assert trace is not None
    return Maps(lay_out(flat, trace), backend)


def _measured(backend: Backend, kernel: Kernel, budget: float) -> Record:
    marker = backend.upload(np.zeros(1))

    def finished() -> None:
        kernel.run()
        backend.download(marker)

    finished()
    seconds = least_seconds(finished, budget)
    return {
        "part": kernel.name,
        "seconds": seconds,
        "useful_gflops": kernel.flops / seconds / 1e9,
        "gigabytes_per_second": kernel.bytes / seconds / 1e9,
    }


def _yardsticks(backend: Backend) -> Iterator[Kernel]:
    """Both go through BLAS, which uses all threads; NumPy's own loops use one."""
    order = _PRODUCT_ORDER
    left, right = (backend.random((order, order), np.float32, seed) for seed in (0, 1))
    yield Kernel("float32 matrix product", lambda: left @ right, 2 * order**3, 12 * order**2)
    rows, vector = backend.xp.ones((_STREAMED // 1024, 1024)), backend.xp.ones(1024)
    yield Kernel("memory read", lambda: rows @ vector, 2 * _STREAMED, 8 * _STREAMED)


def _kernels(maps: Maps, width: int, dtype: type) -> list[Kernel]:
    backend, xp, n, m = maps.backend, maps.xp, maps.n, maps.m
    factor = backend.random((n, width), dtype, 0) * dtype(width**-0.5)
    y, vector = backend.random((m,), np.float64, 1), backend.random((n,), dtype, 2)
    slack, image = maps.slack(y, dtype), maps.image(factor)
    product, out, prox = slack @ factor, xp.empty_like(factor), Prox(maps.box, y, maps.unit_steps)
    scale = xp.ones(n, dtype), xp.ones(width, dtype)
    weights, history = np.arange(SLOTS) / 100, backend.random((SLOTS, factor.size), dtype, 3)
    basis, tridiagonal = backend.random((3, n), dtype, 4), xp.ones((2, 2))
    size, block, item = factor.size, factor.nbytes, factor.itemsize
    nonzeros, sampled = maps.nonzeros, maps.places.sampled
    matrix = nonzeros * (item + 4)
    return [
        Kernel("A(R R^T)", lambda: maps.image(factor), 2 * sampled * width, block + 16 * sampled),
        Kernel("slack times block", lambda: slack @ factor, 2 * nonzeros * width, matrix + 2 * block),
        Kernel("slack times vector", lambda: slack @ vector, 2 * nonzeros, matrix + 2 * n * item),
        Kernel(
            "new slack times vector", lambda: maps.slack(y, dtype) @ vector, 2 * nonzeros, matrix + 16 * m
        ),
        Kernel("multiplier step", lambda: backend.step(image, prox), 14 * m, 48 * m),
        Kernel("retract", lambda: backend.retract(factor, product, 0.1, scale), 6 * size, 3 * block),
        Kernel("tangent", lambda: backend.tangent(factor, product, scale, out), 6 * size, 3 * block),
        Kernel("inner products", lambda: backend.dots(history, history[1]), 2 * history.size, history.nbytes),
        Kernel("combination", lambda: backend.combine(history, weights, 0), 2 * history.size, history.nbytes),
        Kernel(
            "Lanczos step",
            lambda: backend.lanczos_step(vector.copy(), basis, tridiagonal, 1),
            9 * n,
            4 * n * item,
        ),
    ]
