"""Every operation of the protocol on seeded data, beside its value from dense NumPy in float64."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sbgpu.backends.protocol import Array, Ascent, Backend, Matrix, Prox, Rows
from sbgpu.problem.layout import Box, Places

_SLOTS = 13
_SMALL = 300


@dataclass(frozen=True)
class Case:
    n: int
    density: float
    width: int
    dtype: type
    hub: bool = False
    """Whether row 0 is nearly full. The last row never has more than its diagonal."""
    direct: str = "all"
    """Which places are constraints: `all`, `some` off the diagonal, or `none`."""
    seed: int = 0


class Operation(NamedTuple):
    name: str
    run: Callable[[], tuple[Array, ...]]
    """May be repeated."""
    truth: tuple[np.ndarray, ...]
    dtype: type
    """The precision that it works in."""
    flops: float
    """Without those on zeros."""
    short: bool = False
    """Whether a back end may keep its float32 operands in 16 bits."""

    @property
    def tolerance(self) -> float:
        return (2**-7 if self.short else 2e-5) if self.dtype == np.float32 else 1e-12

    def error(self, backend: Backend) -> float:
        """The largest error beside the largest true value. A wrong shape or type, or NaN, gives infinity."""
        worst = 0.0
        for array, truth in zip(self.run(), self.truth, strict=True):
            result = backend.download(array)
            if (result.shape, result.dtype) != (truth.shape, truth.dtype) or not np.isfinite(result).all():
                return np.inf
            worst = max(worst, float(np.abs(result - truth).max(initial=0) / np.abs(truth).max(initial=1)))
        return worst


def operations(backend: Backend, case: Case) -> Iterator[Operation]:
    generator = np.random.default_rng(case.seed)
    places = _places(case, generator)
    yield from _products(backend, case, places, generator)
    yield from _samples(backend, case, places, generator)
    yield from _moves(backend, case, generator)
    yield from _history(backend, case, generator)
    yield from _fused(backend, case, places, generator)
    yield _lanczos(backend, case, generator)
    yield _factorisation(backend, case, generator)
    yield from _constraints(backend, case, generator)
    yield _clusters(backend, case, generator)


def _places(case: Case, generator: np.random.Generator) -> Places:
    n = case.n
    chosen = generator.random((n, n), np.float32) < case.density
    chosen[0] |= case.hub
    chosen[:, -1] = False
    rows, cols = (np.append(np.arange(n), side).astype(np.int32) for side in np.triu(chosen, 1).nonzero())
    if case.direct == "all":
        return Places(n, rows, cols, len(rows), 0, len(rows))
    off = len(rows) - n
    return Places(n, rows, cols, n + 3 * off // 4, n, off // 2 if case.direct == "some" else 0)


def _block(case: Case, generator: np.random.Generator) -> np.ndarray:
    return (generator.standard_normal((case.n, case.width)) / np.sqrt(case.width)).astype(case.dtype)


def _products(backend: Backend, case: Case, places: Places, generator: Any) -> Iterator[Operation]:
    coefficients, block = generator.standard_normal(len(places.rows)), _block(case, generator)
    dense = np.zeros((case.n, case.n))
    y, lowered = generator.standard_normal(places.direct), coefficients.copy()
    lowered[places.first : places.first + places.direct] -= y
    dense[places.rows, places.cols] = lowered / 2
    dense = dense + dense.T
    pattern, dtype, flops = backend.pattern(places), case.dtype, 2 * int(np.count_nonzero(dense))
    values, y, wide, vector = map(backend.upload, (coefficients, y, block, block[:, 0]))
    truth, matrix = (dense @ block).astype(dtype), pattern.matrix(values, dtype, y)
    yield Operation(
        "matrix @ block",
        lambda: (pattern.matrix(values, dtype, y) @ wide,),
        (truth,),
        dtype,
        flops * case.width,
    )
    yield Operation("matrix @ vector", lambda: (matrix @ vector,), (truth[:, 0],), dtype, flops)
    scale = generator.uniform(0.5, 1, case.n).astype(dtype)
    yield from _batches(backend, "batched_lanczos", matrix, dense, scale, block[:, 0])
    small: np.ndarray = dense[:_SMALL, :_SMALL].astype(dtype)
    yield from _batches(
        backend, "batched_lanczos if dense", backend.upload(small), small, None, block[:_SMALL, 0]
    )


def _batches(
    backend: Backend,
    name: str,
    matrix: Matrix,
    dense: np.ndarray,
    scale: np.ndarray | None,
    start: np.ndarray,
) -> Iterator[Operation]:
    """Rounding errors grow from step to step, so each step's truth starts from the back end's own vectors."""
    xp, dtype, steps = backend.xp, start.dtype.type, 11
    basis = backend.upload(np.tile(start / np.linalg.norm(start), (steps + 1, 1)))
    tridiagonal = xp.zeros((steps, 2))
    advance = backend.batched_lanczos(
        matrix, None if scale is None else backend.upload(scale), basis, tridiagonal
    )
    if advance is None or len(start) <= 2 * steps:
        return
    flops = steps * (2 * int(np.count_nonzero(dense)) + 9 * len(start))
    congruent = dense.astype(float) if scale is None else dense * scale * scale[:, None]

    def run() -> tuple[Array, Array]:
        advance(0, 1)
        advance(1, steps)
        return basis, tridiagonal

    vectors, (alpha, beta) = backend.download(run()[0]).astype(float), backend.download(tridiagonal).T
    products = vectors[:-1] @ congruent
    products[1:] -= beta[:-1, None] * vectors[:-2]
    alpha = (products * vectors[:-1]).sum(axis=1)
    products -= alpha[:, None] * vectors[:-1]
    beta = np.linalg.norm(products, axis=1)
    following = np.vstack([start / np.linalg.norm(start), products / beta[:, None]])
    yield Operation(name, run, (following.astype(dtype), np.column_stack([alpha, beta])), dtype, flops)


def _samples(backend: Backend, case: Case, places: Places, generator: Any) -> Iterator[Operation]:
    block, count = _block(case, generator), places.direct
    entries = (block.astype(float) @ block.T)[places.rows, places.cols][: places.sampled]
    image = entries[places.first : places.first + count]
    lower, centre = generator.standard_normal((2, count))
    upper, steps = lower + generator.choice([0, 1.0], count), generator.uniform(0.5, 2, count)
    box = Box(lower, upper, *(generator.choice([0, 0.5, np.inf], (2, count)) * [[-1], [1]]))
    # The term is strictly convex, and quadratic on each side of zero: take the better side's minimum.
    sides = [np.clip(centre + steps * (image - lower), box.y_lower, 0)]
    sides.append(np.clip(centre + steps * (image - upper), 0, box.y_upper))
    terms = np.array(
        [[np.maximum(lower * y, upper * y), image * y, (y - centre) ** 2 / steps / 2] for y in sides]
    )
    negative = np.less(*(terms[:, 0] - terms[:, 1] + terms[:, 2]))
    answer = np.where(negative, *sides), np.where(negative, *terms).sum(axis=1)

    pattern, flops = backend.pattern(places), 2 * places.sampled * case.width
    factor, given, centre, steps = map(backend.upload, (block, image, centre, steps))
    prox = Prox(Box(*map(backend.upload, box)), centre, steps)
    yield Operation("sample", lambda: (pattern.sample(factor),), (entries,), case.dtype, flops)
    yield Operation(
        "sample_and_step",
        lambda: pattern.sample_and_step(factor, prox),
        (entries, *answer),
        case.dtype,
        flops,
    )
    yield Operation("step", lambda: backend.step(given, prox), answer, np.float64, 16 * count)


def _moves(backend: Backend, case: Case, generator: Any) -> Iterator[Operation]:
    factor, other, dtype = _block(case, generator), _block(case, generator), case.dtype
    factor[-1] = other[-1] = 0
    rows, columns = (generator.uniform(0.5, 2, size).astype(dtype) for size in factor.shape)
    weights = np.outer(rows.astype(float), columns)
    moved = factor + 0.3 * weights * other
    moved[:-1] /= np.linalg.norm(moved[:-1], axis=1, keepdims=True)
    a, b, out = map(backend.upload, (factor, other, np.zeros_like(factor)))
    scale = backend.upload(rows), backend.upload(columns)
    yield Operation(
        "retract", lambda: (backend.retract(a, b, 0.3, scale),), (moved.astype(dtype),), dtype, 6 * a.size
    )
    for name, pull in (("tangent", None), ("tangent with a pull", _block(case, generator))):
        parts = np.array([other + (0 if pull is None else pull), 0 * other if pull is None else pull], float)
        along = (factor * parts).sum(axis=2)
        rest = (weights * (parts[0] - along[0][:, None] * factor)).astype(dtype)

        def tangent(pull: Array = None if pull is None else backend.upload(pull)) -> tuple[Array, Array]:  # noqa: B008
            return backend.tangent(a, b.copy(), scale, out, pull), out

        yield Operation(name, tangent, (along, rest), dtype, 6 * a.size)


def _history(backend: Backend, case: Case, generator: Any) -> Iterator[Operation]:
    host = generator.standard_normal((_SLOTS, case.n * case.width), case.dtype)
    coefficients, slot = generator.standard_normal(_SLOTS), 4
    coefficients[[1, slot]] = 0
    history, flops = backend.upload(host.copy()), 2 * host.size
    products = np.array([row @ host[2].astype(float) for row in host])
    yield Operation("dots", lambda: (backend.dots(history, history[2]),), (products,), case.dtype, flops)

    target = backend.upload(host.copy())
    host[slot] = coefficients @ host

    def combine() -> tuple[Array]:
        """The second combination reads the slot that it writes."""
        backend.combine(target, 2 * coefficients, slot)
        backend.combine(target, np.eye(_SLOTS)[slot] / 2, slot)
        return (target,)

    yield Operation("combine", combine, (host,), case.dtype, flops)

    three, weights = backend.upload(host[:3].copy()), np.array([0.5, -2, 0])

    def combine_three() -> tuple[Array]:
        backend.combine(three, weights, 2)
        backend.combine(three, np.array([0, 0.25, 3]), 2)
        return (three[2],)

    truth = (1.5 * host[0].astype(float) - 5.75 * host[1]).astype(case.dtype)
    yield Operation("combine of three", combine_three, (truth,), case.dtype, 12 * len(truth))


def _clusters(backend: Backend, case: Case, generator: Any) -> Operation:
    """On separate cliques of 7 rows, each of which must become one cluster."""
    count, width, clique = min(case.n // 7, 40) + 1, case.width, np.triu_indices(7, 1)
    rows, cols = ((side + 7 * np.arange(count)[:, None]).ravel() for side in clique)
    n = 7 * count
    first, second = (np.append(np.arange(n), side).astype(np.int32) for side in (rows, cols))
    places = Places(n, first, second, len(first), n, len(rows))
    factor, block = generator.standard_normal((2, count, 7, width))
    factor /= np.linalg.norm(factor, axis=2, keepdims=True)
    weights = generator.uniform(0.5, 2, len(rows))
    loads = (np.bincount(rows, weights, n) + np.bincount(cols, weights, n)).reshape(count, 7, 1)
    curvature = factor.swapaxes(1, 2) @ (factor * loads * (width / 2 / loads.sum(axis=1, keepdims=True)))
    truth = (block @ np.linalg.inv(np.eye(width) + curvature)).reshape(-1, width).astype(case.dtype)
    factor, block = (backend.upload(part.reshape(-1, width).astype(case.dtype)) for part in (factor, block))
    inverse = backend.clusters(places, np.ones(len(rows), bool), 8).inverse(
        factor, backend.upload(weights), 2.0
    )
    return Operation(
        "clusters", lambda: (inverse @ block,), (truth,), case.dtype, 2 * truth.size * width, True
    )


def _fused(backend: Backend, case: Case, places: Places, generator: Any) -> Iterator[Operation]:
    """With inequalities x >= -0.1 on all places. A symmetric matrix stands in for the preconditioner."""
    n, dtype, count, upload = case.n, case.dtype, len(places.rows), backend.upload
    pattern = backend.pattern(replace(places, sampled=count, first=0, direct=count))
    factor, pull, *history = (_block(case, generator) for _ in range(5))
    cost, centre = generator.standard_normal((2, count))
    sides = np.full((4, count), [[-0.1], [-0.1], [-np.inf], [0]])
    prox = Prox(Box(*map(upload, sides)), upload(centre), upload(np.full(count, 2.0)))
    scale = tuple(generator.uniform(0.5, 2, size).astype(dtype) for size in factor.shape)
    block = upload(factor)
    for name, bent in (("fused_gradient", False), ("fused_gradient with a preconditioner", True)):
        stored, scales = upload(np.reshape(history, (3, -1))), (upload(scale[0]), upload(scale[1]))
        inverse = pattern.matrix(upload(1.0 * (np.arange(count) < n) / 2), dtype) if bent else None
        extras = upload(pull) if bent else None, stored, inverse, upload(0 * factor)
        fused = pattern.fused_gradient(Ascent(upload(cost), prox, scales, *extras))
        if fused is None:
            return
        entries = (factor.astype(float) @ factor.T)[places.rows, places.cols]
        y, slack = np.minimum(centre + 2 * (entries + 0.1), 0), np.zeros((n, n))
        slack[places.rows, places.cols] = (cost - y) / 2
        whole = (slack + slack.T) @ factor + bent * pull
        along = (whole * factor).sum(axis=1)
        gradient = ((whole - along[:, None] * factor) * np.outer(*scale)).ravel()
        after = np.array([history[0].ravel(), gradient / (1 + bent), history[2].ravel()])
        sums = [-0.1 * y.sum(), entries @ y, ((y - centre) ** 2).sum() / 4, along.sum()]
        sums += [bent * (pull.astype(float) * factor).sum(), *(after @ gradient)]
        y[:n] += along

        def run(fused: Any = fused, stored: Array = stored) -> tuple[Array, ...]:
            entries, y, sums = fused(block, 1)
            fused.accumulate(total := backend.xp.ones(count), 0.5, y)
            return entries, total, stored, upload(sums[:5]), upload(sums[5:])

        truth: Any = entries, 1 + y / 2, after.astype(dtype), np.array(sums[:5]), np.array(sums[5:])
        yield Operation(name, run, truth, dtype, 2 * (3 * count - n) * case.width)


def _lanczos(backend: Backend, case: Case, generator: Any) -> Operation:
    """Two steps on a diagonal matrix, against a QR factorisation of the Krylov vectors."""
    n, dtype = max(case.n, 8), case.dtype
    diagonal, start = np.linspace(-1, 2, n), generator.uniform(1, 2, n)
    q, r = np.linalg.qr(start[:, None] * np.vander(diagonal, 3, increasing=True))
    q *= np.sign(r.diagonal())
    small = q.T @ (diagonal[:, None] * q)
    recurrence = np.column_stack([small.diagonal()[:2], small.diagonal(1)])
    truth: tuple[np.ndarray, np.ndarray] = q.T.astype(dtype), recurrence
    matrix, basis = backend.upload(diagonal.astype(dtype)), backend.upload(truth[0][[0, 0, 0]])
    tridiagonal = backend.xp.zeros((2, 2))

    def run() -> tuple[Array, Array]:
        for step in range(2):
            backend.lanczos_step(matrix * basis[step], basis, tridiagonal, step)
        return basis, tridiagonal

    return Operation("lanczos_step", run, truth, dtype, 18 * n)


def _factorisation(backend: Backend, case: Case, generator: Any) -> Operation:
    n = min(case.n, _SMALL)
    root, truth = generator.standard_normal((n, n)), generator.standard_normal((n, 3))
    matrix = root @ root.T / n + np.eye(n)

    def run() -> tuple[Array, Array]:
        solve = backend.factorise(matrix.copy())
        if solve is None or backend.factorise(matrix - matrix[-1, -1] * np.eye(n)) is not None:
            return backend.upload(np.nan * truth), backend.upload(truth[:, 0])
        return backend.upload(solve(matrix @ truth)), backend.upload(solve(matrix @ truth[:, 0]))

    # The host keeps its triangle in float32.
    return Operation("factorise", run, (truth, truth[:, 0]), np.float32, 2 * n**3 / 3)


def _constraints(backend: Backend, case: Case, generator: Any) -> Iterator[Operation]:
    n, count = case.n, case.n + 2
    lengths = generator.integers(0, 4, count)
    lengths[1] = 40 * count if case.hub else 5
    starts = np.append(0, lengths.cumsum()).astype(np.int64)
    (rows, cols), values = (
        generator.integers(0, n, (2, starts[-1]), np.int32),
        generator.normal(size=starts[-1]),
    )
    owner = np.repeat(np.arange(count), lengths)
    basis, (left, right) = generator.standard_normal((n, 3)), np.array(np.triu_indices(3), np.int32)
    halves = np.zeros((count, 3, 3))
    np.add.at(halves, owner, values[:, None, None] / 2 * basis[rows, :, None] * basis[cols, None, :])
    truth = (halves[:, left, right] + halves[:, right, left])[1:-1]
    matrices = Rows(*map(backend.upload, (starts, rows, cols, values)))
    arguments: Any = matrices, slice(1, count - 1), *map(backend.upload, (basis, left, right))
    yield Operation("bilinear", lambda: (backend.bilinear(*arguments),), (truth,), np.float64, 30 * len(rows))

    # These rows are unsorted, and some repeat a column.
    matrix = backend.csr(scipy.sparse.csr_array((values, cols, starts), (count, n), copy=True))
    vector, image = backend.upload(basis[:, 0]), np.bincount(owner, values * basis[cols, 0], count)
    yield Operation("csr @ vector", lambda: (matrix @ vector,), (image,), np.float64, 2 * len(rows))
