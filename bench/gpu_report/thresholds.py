"""Where the back end chooses between two routes by a figure from a data sheet, time both on either side."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from bench.case import Record
from bench.gpu_report.sizes import Sizes
from bench.gpu_report.timing import seconds_each, untried_backend
from sbgpu.backends.cuda import lanczos
from sbgpu.backends.cuda import pattern as patterns
from sbgpu.backends.cuda.backend import CudaBackend
from sbgpu.backends.protocol import Array
from sbgpu.bundle.lanczos import largest
from sbgpu.problem.layout import Places

_ALWAYS = 2**30
_STEPS = 64
_HUBS = 16
_SPARSE_ROW = 30
_ORACLE_STEPS = 200
_AGREEMENT = 1e-3
"""Routes round differently. This is to catch one that is fast because it is wrong."""

Route = Callable[..., Array]


def thresholds(sizes: Sizes) -> Iterator[Record]:
    backend = untried_backend()
    for contests in (_dense_products, _long_rows, _lanczos_steps, _oracles):
        for name, where, chosen, routes in contests(backend, sizes):
            yield {"name": name, **where, **_race(backend, routes, chosen, sizes.seconds)}


def _race(backend: CudaBackend, routes: Mapping[str, Route], chosen: str, budget: float) -> Record:
    """`loss` is the chosen route's time over the best one's."""
    seconds = {name: seconds_each(backend, route, budget) for name, route in routes.items()}
    first, *others = (backend.download(route()) for route in routes.values())
    record = {"times": seconds, "chosen": chosen, "loss": seconds[chosen] / min(seconds.values()), "ok": True}
    if not all(np.abs(other - first).max() <= _AGREEMENT * np.abs(first).max() for other in others):
        record |= {"ok": False, "error": "the routes give different answers"}
    return record


Contest = tuple[str, Record, str, Mapping[str, Route]]
"""Its name, the sizes, the route that the back end takes by itself, and all routes."""


def _dense_products(backend: CudaBackend, sizes: Sizes) -> Iterator[Contest]:
    n = sizes.order
    shapes = [(density, sizes.width) for density in sizes.densities]
    for density, width in shapes + [(0.14, width) for width in sizes.widths]:
        places = _places(n, density * n)
        usual, forced = backend.pattern(places), {}
        for name, dense in (("sparse", False), ("dense", True)):
            forced[name] = backend.pattern(places)
            forced[name].prefers_dense = lambda share, block, dense=dense: dense  # type: ignore[attr-defined]
        assert isinstance(usual, patterns.CudaPattern)
        values = backend.random((len(places.rows),), np.float64, 1)
        for dtype in (np.float32, np.float64):
            block = backend.random((n, width), dtype, 2)
            where = {"n": n, "density": usual.density, "width": width, "dtype": dtype.__name__}
            chosen = "dense" if usual.prefers_dense(usual.density, block) else "sparse"
            products = {name: partial(_product, each, values, block) for name, each in forced.items()}
            yield "S R", where, chosen, products
            yield "R R^T", where, chosen, {name: partial(each.sample, block) for name, each in forced.items()}


def _product(pattern: Any, values: Array, block: Array) -> Array:
    """With a new matrix, as in a refinement step."""
    return pattern.matrix(values, block.dtype.type) @ block


def _long_rows(backend: CudaBackend, sizes: Sizes) -> Iterator[Contest]:
    n = sizes.hub_order
    for length in sizes.hub_lengths:
        places = _places(n, 4, hub_length=length)
        usual, values = backend.pattern(places), backend.random((len(places.rows),), np.float64, 1)
        assert isinstance(usual, patterns.CudaPattern)
        for name, constant, long, shape in (
            ("long rows in S R", "_LONG_ROW", usual.long_rows, (n, 16)),
            ("long rows in S v", "_MOST_PER_THREAD", usual.hubs, (n,)),
        ):
            block, routes = backend.random(shape, np.float32, 2), {}
            # A team for a vector has 2 threads at this density, so both limits part the hubs from the rest.
            for route, limit in (("teams", _ALWAYS >> 5), ("blocks", 24)):
                with patch.object(patterns, constant, limit):
                    matrix = backend.pattern(places).matrix(values, np.float32)
                routes[route] = partial(_with_constant, patterns, constant, limit, matrix.__matmul__, block)
            yield name, {"n": n, "length": length}, "blocks" if len(long) else "teams", routes


def _with_constant(module: Any, name: str, value: int, work: Callable[..., Any], *arguments: Any) -> Any:
    """Quicker than `patch`, whose own time would be more than a kernel's."""
    usual = getattr(module, name)
    setattr(module, name, value)
    try:
        return work(*arguments)
    finally:
        setattr(module, name, usual)


def _lanczos_steps(backend: CudaBackend, sizes: Sizes) -> Iterator[Contest]:
    """Each route makes a new graph and then its steps, as the oracle does for each matrix."""
    for n in sizes.lanczos_orders:
        places = _places(n, _SPARSE_ROW)
        matrix = backend.pattern(places).matrix(
            backend.random((len(places.rows),), np.float64, 1), np.float32
        )
        basis = backend.xp.ones((_STEPS + 1, n), np.float32) * n**-0.5
        steps = partial(_steps, backend, matrix, basis, backend.xp.zeros((_STEPS, 2)))
        where, varied = {"n": n, "steps": _STEPS}, partial(partial, _with_constant, lanczos)
        routes = {"one": varied("_ONE_BLOCK", _ALWAYS, steps), "many": varied("_ONE_BLOCK", 0, steps)}
        yield "blocks in a Lanczos step", where, "one" if n <= lanczos._ONE_BLOCK else "many", routes
        if n == sizes.lanczos_orders[0]:
            counts = sorted({2, 32, lanczos._STEPS_IN_GRAPH})
            routes = {str(count): varied("_STEPS_IN_GRAPH", count, steps) for count in counts}
            yield "steps in a graph", where, str(lanczos._STEPS_IN_GRAPH), routes


def _steps(backend: CudaBackend, matrix: Any, basis: Array, tridiagonal: Array) -> Array:
    advance = backend.batched_lanczos(matrix, None, basis, tridiagonal)
    assert advance is not None
    advance(0, _STEPS)
    # Rounding errors grow from step to step, so only the first few can be compared.
    return tridiagonal[:4]


def _oracles(backend: CudaBackend, sizes: Sizes) -> Iterator[Contest]:
    xp = backend.xp
    for n in sizes.oracle_orders:
        half, start = backend.random((n, n), np.float64, 1), backend.random((n,), np.float64, 2)
        matrix, steps = half + half.T, min(n, _ORACLE_STEPS)

        def by_lanczos(matrix: Array = matrix, start: Array = start, steps: int = steps) -> Array:
            none = xp.zeros((len(start), 0))
            ritz, _ = largest(backend, matrix, np.float64, start, none, count=1, accuracy=0, max_steps=steps)
            return backend.upload(np.asarray(ritz.values[:1]))

        routes = {"eigh": lambda matrix=matrix: xp.linalg.eigh(matrix)[0][-1:], "Lanczos": by_lanczos}
        chosen = "eigh" if backend.costs.prefers_dense_oracle(n, steps) else "Lanczos"
        yield "the oracle", {"n": n, "steps": steps}, chosen, routes


def _places(n: int, in_row: float, *, hub_length: int = 0) -> Places:
    """The diagonal, about so many other entries in a row, and more in the first few rows."""
    generator = np.random.default_rng(0)
    rows, cols = generator.integers(0, n, (2, int(-n * n / 2 * np.log1p(-in_row / n))))
    for hub in range(_HUBS):
        rows = np.append(rows, np.full(hub_length, hub))
        cols = np.append(cols, generator.choice(n, hub_length, replace=False))
    keys = np.unique((np.minimum(rows, cols) * n + np.maximum(rows, cols))[rows != cols])
    rows, cols = (np.append(np.arange(n), side).astype(np.int32) for side in np.divmod(keys, n))
    return Places(n, rows, cols, len(rows), 0, len(rows))
