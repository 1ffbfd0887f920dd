"""The scaled problem that the solver works on, laid out for the back ends."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sbgpu.problem.constraints import Terms
from sbgpu.problem.dependence import Mixing, separate
from sbgpu.problem.flat import Flat, cost_terms
from sbgpu.problem.presolve import extract_constant, extract_rank_one, merge_repeats
from sbgpu.problem.trace import Trace


class Box(NamedTuple):
    """The term h(y) = sum of upper * max(y, 0) + lower * min(y, 0), for y_lower <= y <= y_upper.

    Both sides are finite: a missing one repeats the other, and the bounds on y shut it off.
    """

    lower: Any
    upper: Any
    y_lower: Any
    y_upper: Any


@dataclass(frozen=True, eq=False)
class Places:
    """The entries of X that the problem touches, with `rows <= cols`.

    The n diagonal ones come first. Constraints touch only the first `sampled`, and constraint k below
    `direct` is the single entry at place `first + k`.
    """

    n: int
    rows: np.ndarray
    cols: np.ndarray
    sampled: int
    first: int
    direct: int


@dataclass(frozen=True, eq=False)
class Units:
    """The way between the scaled problem and `Flat`."""

    cost: float
    offset: float
    rows: np.ndarray
    """X = Diag(rows) X_scaled Diag(rows)."""
    norms: np.ndarray
    """Each of Flat's constraints was divided by its entry here."""
    below: np.ndarray
    above: np.ndarray
    """The constraint of Flat that a negative, and a positive, multiplier belongs to."""
    redundant: scipy.sparse.csr_array | None = None
    """Constraints added at the end, each as a combination of the others."""
    mixing: Mixing | None = None
    """How nearly dependent equations were replaced."""

    def value(self, scaled: float) -> float:
        return self.cost * scaled + self.offset

    def y_to_flat(self, y: np.ndarray) -> np.ndarray:
        if self.redundant is not None:
            y = y[: len(self.above)] + y[len(self.above) :] @ self.redundant
        if self.mixing is not None:
            y = y @ self.mixing.forward
        flat = np.zeros(len(self.norms))
        flat[np.where(y > 0, self.above, self.below)] = y
        return flat * (self.cost / self.norms)

    def y_from_flat(self, flat: np.ndarray) -> np.ndarray:
        y = flat * (self.norms / self.cost)
        y = y[self.above] + np.where(self.below == self.above, 0, y[self.below])
        if self.mixing is not None:
            y = y @ self.mixing.backward
        return y if self.redundant is None else np.append(y, np.zeros(self.redundant.shape[0]))


@dataclass(frozen=True, eq=False)
class Layout:
    """max <cost, z(X)> over psd X of trace n, with sides on `z[first : first + direct]` and `general @ z`.

    z(X) lists X's entries at `places`, then v^T X v for the columns of `vectors`. Where the trace is only
    bounded, X has one more row that takes up the rest.
    """

    places: Places
    vectors: np.ndarray
    cost: np.ndarray
    operator: LinearOperator | None
    general: scipy.sparse.csr_array
    box: Box
    unit_diagonal: bool
    """Whether the first n constraints say diag(X) = 1."""
    units: Units

    @property
    def n(self) -> int:
        return self.places.n

    @property
    def m(self) -> int:
        return len(self.box.lower)

    @cached_property
    def pressed(self) -> int:
        """The number of constraints, less the inequalities on entries that have no cost."""
        return self.m - int(np.count_nonzero(~self.presses))

    @cached_property
    def presses(self) -> np.ndarray:
        """For each direct constraint, whether it is an equation or its entry has a cost."""
        first, direct = self.places.first, self.places.direct
        one_sided = (self.box.y_lower[:direct] == 0) | (self.box.y_upper[:direct] == 0)
        return ~one_sided | (self.cost[first : first + direct] != 0)

    @cached_property
    def faces(self) -> np.ndarray:
        """Constraints that hold a psd low-rank form at zero. They leave no interior, so y must diverge."""
        general, direct = self.general, self.places.direct
        owner = np.repeat(np.arange(general.shape[0]), np.diff(general.indptr))
        other = (general.indices < len(self.places.rows)) | (general.data < 0)
        psd = (np.bincount(owner[other], minlength=general.shape[0]) == 0) & (np.diff(general.indptr) > 0)
        return direct + np.flatnonzero(psd & (self.box.upper[direct:] == 0))

    @cached_property
    def largest_side(self) -> float:
        """At most 1, and 1 if all sides are zero. Sides that rule out X = 0 come first: a cap may be idle."""
        lower, upper, y_lower, y_upper = self.box
        needed = float(max(lower[y_lower < 0].max(initial=0), -upper[y_upper > 0].min(initial=0)))
        return min(1.0, needed or max(float(np.abs(side).max(initial=0)) for side in (lower, upper))) or 1.0


def lay_out(flat: Flat, trace: Trace) -> Layout:
    n = flat.n + (not trace.constant)
    scale = trace.scale if trace.fixed_diagonal else trace.scale * np.sqrt(trace.high / n)
    objective = extract_constant(extract_rank_one(cost_terms(flat.cost), flat.n), flat.n)
    terms = extract_rank_one(flat.terms, flat.n)
    keys, (cost_row, matrix), vectors = _coordinates(n, scale, (objective, 1), (terms, flat.m))
    rows, cols = (part.astype(np.int32) for part in np.divmod(keys, n))
    squared_norms = np.concatenate([np.where(rows == cols, 1.0, 0.5), np.ones(vectors.shape[1])])

    norms = _normalise(matrix, squared_norms)
    flipped = norms < 0
    lower, upper = (np.where(flipped, a, b) / norms for a, b in _both_ways(flat.upper, flat.lower))
    mergeable = ((flat.y_lower == -np.inf) | ((flat.y_lower == 0) & (flat.lower == -np.inf))) & (
        (flat.y_upper == np.inf) | ((flat.y_upper == 0) & (flat.upper == np.inf))
    )
    merged = merge_repeats(matrix, lower, upper, mergeable)
    order, sequence, places = _order(n, rows, cols, matrix, merged.above, mergeable)
    below, above = merged.below[order], merged.above[order]

    cost = cost_row.toarray()[0]
    operator, operator_square = _scaled_operator(flat.cost.operator, scale, n)
    varying = cost * np.append(rows != cols, np.ones(vectors.shape[1])) if trace.fixed_diagonal else cost
    size = max(np.abs(varying).max(), np.sqrt(operator_square)) or np.abs(cost).max() or 1.0
    size *= np.sqrt(((varying / size) ** 2 @ squared_norms + operator_square / size / size) / n) or 1.0
    y_lower, y_upper = (
        np.where(flipped, a, b) * (norms / size) for a, b in _both_ways(flat.y_upper, flat.y_lower)
    )
    box = _finite_sides(lower[below], upper[above], y_lower[below], y_upper[above])
    on_diagonal = places.first == 0 and np.allclose([box.lower[:n], box.upper[:n]], 1, rtol=1e-12, atol=0)
    general = scipy.sparse.csr_array(matrix[above[places.direct :]][:, sequence])
    general, box, mixing = _well_conditioned(places, general, box)
    return Layout(
        places,
        vectors,
        cost[sequence] / size,
        None if operator is None else operator * (1 / size),
        general,
        box,
        trace.fixed_diagonal and on_diagonal,
        Units(float(size), flat.offset, scale, norms, below, above, mixing=mixing),
    )


def _well_conditioned(
    places: Places, general: scipy.sparse.csr_array, box: Box
) -> tuple[scipy.sparse.csr_array, Box, Mixing | None]:
    if not general.shape[0]:
        return general, box, None
    direct, shape = places.direct, (places.direct, general.shape[1])
    equations = (box.lower == box.upper) & (box.y_lower == -np.inf) & (box.y_upper == np.inf)
    fixed = np.full(general.shape[1], -1)
    fixed[places.first : places.first + direct] = np.where(equations[:direct], np.arange(direct), -1)
    if (mixing := separate(general, equations[direct:], fixed, len(equations))) is None:
        return general, box, None
    rows = scipy.sparse.vstack([scipy.sparse.eye_array(*shape, k=places.first), general], format="csr")
    sides = box._replace(lower=mixing.forward @ box.lower, upper=mixing.forward @ box.upper)
    return scipy.sparse.csr_array((mixing.forward @ rows)[direct:]), sides, mixing


def _both_ways(a: np.ndarray, b: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    return (a, b), (b, a)


def _coordinates(
    n: int, scale: np.ndarray, *groups: tuple[Terms, int]
) -> tuple[np.ndarray, list[scipy.sparse.csr_array], np.ndarray]:
    """The sorted keys i * n + j of all places, each group as a matrix on z, and the unit vectors."""
    lists = [np.arange(n) * (n + 1), *(terms.rows.astype(np.int64) * n + terms.cols for terms, _ in groups)]
    keys, place = np.unique(np.concatenate(lists), return_inverse=True)
    del lists
    vectors = np.hstack([terms.vectors for terms, _ in groups]) * scale[:, None]
    lengths = np.linalg.norm(vectors, axis=0)
    vectors = np.pad(vectors / np.where(lengths > 0, lengths, 1), ((0, n - len(scale)), (0, 0)))
    matrices, start, column = [], n, 0
    for terms, count in groups:
        own = np.arange(column, column + len(terms.weights))
        values = terms.values * scale[terms.rows] * scale[terms.cols] * (1 + (terms.rows != terms.cols))
        data = np.concatenate([values, terms.weights * lengths[own] ** 2])
        index = np.concatenate([terms.index, terms.vector_index])
        where = np.concatenate([place[start : start + len(values)], len(keys) + own]).astype(np.int32)
        matrices.append(scipy.sparse.csr_array((data, (index, where)), (count, len(keys) + len(lengths))))
        matrices[-1].eliminate_zeros()
        start, column = start + len(values), column + len(own)
    return keys, matrices, vectors


def _normalise(matrix: scipy.sparse.csr_array, squared_norms: np.ndarray) -> np.ndarray:
    """Divide each row so that it starts positive, with Frobenius norm 1 or a single entry of 1."""
    counts = np.diff(matrix.indptr)
    starts = matrix.indptr[:-1][counts > 0]
    norms = np.ones(len(counts))
    norms[counts > 0] = matrix.data[starts]
    if (counts > 1).any():
        norms[counts > 0] = np.copysign(np.maximum.reduceat(np.abs(matrix.data), starts), matrix.data[starts])
        squares = (matrix.data / np.repeat(norms, counts)) ** 2 * squared_norms[matrix.indices]
        norms[counts > 1] *= np.sqrt(np.add.reduceat(squares, starts))[counts[counts > 0] > 1]
    matrix.data /= np.repeat(norms, counts)
    return norms


def _order(
    n: int,
    rows: np.ndarray,
    cols: np.ndarray,
    matrix: scipy.sparse.csr_array,
    kept: np.ndarray,
    mergeable: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Places]:
    """The order of the kept constraints and of the coordinates: single entries first, side by side."""
    single = np.flatnonzero(np.diff(matrix.indptr)[kept] == 1).astype(np.int32)
    owner = np.full(matrix.shape[1], -1, np.int32)
    for chosen in (single, single[mergeable[kept[single]]]):
        owner[matrix.indices[matrix.indptr[kept[chosen]]]] = chosen
    owner = owner[: len(rows)]
    diagonal = rows == cols
    whole_diagonal = bool((owner[diagonal] >= 0).all())
    if not whole_diagonal:
        owner[diagonal] = -1
    touched = np.zeros(matrix.shape[1], bool)
    touched[matrix.indices] = True
    kind = np.where(owner >= 0, 1, np.where(touched[: len(rows)], 2, 3)).astype(np.int8)
    kind[diagonal] = 0
    sequence = np.argsort(kind, kind="stable")
    direct = owner[sequence]
    direct = direct[direct >= 0]
    general = np.ones(len(kept), bool)
    general[direct] = False
    places = Places(
        n, rows[sequence], cols[sequence], int((kind < 3).sum()), 0 if whole_diagonal else n, len(direct)
    )
    return (
        np.concatenate([direct, np.flatnonzero(general)]),
        np.concatenate([sequence, np.arange(len(rows), matrix.shape[1])]),
        places,
    )


def _finite_sides(lower: np.ndarray, upper: np.ndarray, y_lower: np.ndarray, y_upper: np.ndarray) -> Box:
    upper = np.where(np.isfinite(upper), upper, np.where(np.isfinite(lower), lower, 0.0))
    return Box(np.where(np.isfinite(lower), np.minimum(lower, upper), upper), upper, y_lower, y_upper)


def _scaled_operator(
    operator: LinearOperator | None, scale: np.ndarray, n: int
) -> tuple[LinearOperator | None, float]:
    """The operator on the scaled rows, and an estimate of its squared norm."""
    if operator is None:
        return None, 0.0
    order = len(scale)

    def multiply(block: np.ndarray) -> np.ndarray:
        product = np.zeros(block.shape)
        product[:order] = scale[:, None] * (operator @ (scale[:, None] * block[:order]))
        return product

    scaled = LinearOperator((n, n), lambda v: multiply(v.reshape(n, 1)), matmat=multiply, dtype=np.float64)
    probes = np.random.default_rng(0).standard_normal((n, 4))
    return scaled, float((multiply(probes) ** 2).sum() / 4)
