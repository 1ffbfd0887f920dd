"""The card's rates and delays, beside what the cost model assumes of an A100."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bench.case import Record
from bench.gpu_report.sizes import Sizes
from bench.gpu_report.timing import seconds_each, untried_backend
from sbgpu.backends.costs import A100
from sbgpu.backends.cuda.backend import CudaBackend

_KERNELS_IN_GRAPH = 100
_COLUMNS = 16


def rates(sizes: Sizes) -> Iterator[Record]:
    backend = untried_backend()
    for name, work, facts in _work(backend, sizes):
        yield {"name": name, "seconds": seconds_each(backend, work, 2 * sizes.seconds), **facts}


def _work(backend: CudaBackend, sizes: Sizes) -> Iterator[tuple[str, Callable[[], object], Record]]:
    xp, n = backend.xp, sizes.square
    for dtype in (np.float32, np.float64):
        square, double = backend.random((n, n), dtype, 0), dtype is np.float64
        facts = {"operations": 2 * n**3, "assumed": A100.seconds(operations=2 * n**3, double=double)}
        facts["taken_for_fast"] = backend.fast_double or not double
        yield f"product in {dtype.__name__}", partial(square.__matmul__, square), facts
    traffic = 2 * square.nbytes
    yield (
        "pass over memory",
        lambda: square * 2.0,
        {"bytes": traffic, "assumed": A100.seconds(traffic=traffic)},
    )
    host = backend.download(square)
    yield "upload", lambda: backend.upload(host), {"bytes": host.nbytes}
    yield "download", lambda: backend.download(square), {"bytes": host.nbytes}

    number = xp.ones(1)
    tiny = partial(xp.multiply, number, 1.0, out=number)
    yield "launch", tiny, {}
    yield "launch and wait", lambda: backend.download(tiny()), {}
    with xp.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        for _ in range(_KERNELS_IN_GRAPH):
            tiny()
        graph = stream.end_capture()
    yield "graph", graph.launch, {"kernels": _KERNELS_IN_GRAPH}

    small, order = backend.upload(_definite(sizes.width)), sizes.order
    yield "eigh", lambda: xp.linalg.eigh(small), {"n": sizes.width, "assumed": A100.eigh(sizes.width)}
    yield "inverse", lambda: xp.linalg.inv(small), {"n": sizes.width}
    matrix, block = _definite(order), np.ones((order, _COLUMNS))
    yield (
        "factorisation",
        lambda: backend.factorise(matrix),
        {"n": order, "assumed": A100.factorisation(order)},
    )
    if (solve := backend.factorise(matrix)) is None or not np.allclose(matrix @ solve(block), block):
        raise ArithmeticError("the factorisation of a well-conditioned matrix does not solve with it")
    yield "solve", partial(solve, block), {"n": order, "assumed": A100.solve(order, _COLUMNS)}


def _definite(n: int) -> np.ndarray:
    half = np.random.default_rng(0).standard_normal((n, n))
    return half + half.T + 4 * np.sqrt(n) * np.eye(n)
