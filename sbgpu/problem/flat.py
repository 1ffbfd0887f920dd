"""The problem as one list of terms, to be maximised: the data that a bound is proved from.

Every step here is exact in floating point, and the constraints keep their numbers.
"""

from dataclasses import dataclass, replace

import numpy as np

from sbgpu.errors import InputError
from sbgpu.problem.constraints import Terms
from sbgpu.problem.cost import Cost
from sbgpu.problem.sdp import Problem


@dataclass(frozen=True, eq=False)
class Slacks:
    """Rows of X that only turned an inequality into an equation: one for each such constraint."""

    rows: np.ndarray
    index: np.ndarray
    values: np.ndarray
    sides: np.ndarray


@dataclass(frozen=True, eq=False)
class Flat:
    """max <C, X> + offset subject to lower <= A(X) <= upper. For `min`, C, offset and y are negated."""

    sign: float
    cost: Cost
    offset: float
    terms: Terms
    lower: np.ndarray
    upper: np.ndarray
    y_lower: np.ndarray
    y_upper: np.ndarray
    """The user's bounds on y, and the sign that a missing side forces."""
    kept: np.ndarray
    """For each row of the user's X, whether it is a row here."""
    slacks: Slacks | None = None

    @property
    def n(self) -> int:
        return self.cost.n

    @property
    def m(self) -> int:
        return len(self.lower)

    def support_terms(self, y: np.ndarray) -> np.ndarray:
        """The terms of <b, y>: the upper side where y is positive, the lower one where it is negative."""
        return np.where(y > 0, self.upper, np.where(y < 0, self.lower, 0.0)) * y

    def expand_factor(self, factor: np.ndarray) -> np.ndarray:
        """The factor with the user's rows: slacks take up what their constraints leave."""
        if self.kept.all():
            return factor
        whole = np.zeros((len(self.kept), factor.shape[1]))
        whole[self.kept] = factor
        if self.slacks is not None:
            left = (
                self.slacks.sides - image(self.terms, self.m, factor)[self.slacks.index]
            ) / self.slacks.values
            whole[self.slacks.rows, 0] = np.sqrt(np.maximum(left, 0))
        return whole

    def objective(self, factor: np.ndarray) -> float:
        """<C, R R^T> + offset."""
        value = image(cost_terms(self.cost), 1, factor)[0] + self.offset
        if self.cost.operator is not None:
            value += np.vdot(factor, self.cost.operator @ factor)
        return float(value)


def cost_terms(cost: Cost) -> Terms:
    """The cost without its matrix-free part, as a family of one."""
    index, vector_index = np.zeros(len(cost.rows), np.int32), np.zeros(len(cost.weights), np.int32)
    return Terms(index, cost.rows, cost.cols, cost.values, vector_index, cost.vectors, cost.weights)


def image(terms: Terms, count: int, factor: np.ndarray) -> np.ndarray:
    """A(R R^T) for a family of `count` matrices."""
    products = row_products(factor, terms.rows, terms.cols) * (1 + (terms.rows != terms.cols))
    values = np.bincount(terms.index, terms.values * products, count).astype(float)
    if len(terms.weights):
        values += np.bincount(
            terms.vector_index, terms.weights * ((terms.vectors.T @ factor) ** 2).sum(1), count
        )
    return values


def row_products(factor: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The entries of R R^T at the given places, in chunks that stay in the cache."""
    products = np.empty(len(rows))
    chunk = max(1, 2**16 // max(1, factor.shape[1]))
    for start in range(0, len(rows), chunk):
        part = slice(start, start + chunk)
        products[part] = np.einsum("ij,ij->i", factor[rows[part]], factor[cols[part]])
    return products


def flatten(problem: Problem) -> Flat:
    sign = 1.0 if problem.sense == "max" else -1.0
    families = problem.constraints
    starts = np.cumsum([0, *map(len, families)]).tolist()
    parts = [family.terms for family in families]

    def joined(arrays: list[np.ndarray], dtype: type = np.float64) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype), *arrays])

    terms = Terms(
        joined([part.index + start for part, start in zip(parts, starts, strict=False)], np.int32),
        joined([part.rows for part in parts], np.int32),
        joined([part.cols for part in parts], np.int32),
        joined([part.values for part in parts]),
        joined([part.vector_index + start for part, start in zip(parts, starts, strict=False)], np.int32),
        np.hstack([np.zeros((problem.n, 0)), *(part.vectors for part in parts if part.vectors.size)]),
        joined([part.weights for part in parts]),
    )
    y_lower, y_upper = (joined([getattr(f, name) for f in families]) for name in ("y_lower", "y_upper"))
    cost = problem.cost
    if sign < 0:
        y_lower, y_upper = -y_upper, -y_lower
        operator = None if cost.operator is None else -cost.operator
        cost = replace(cost, values=-cost.values, weights=-cost.weights, operator=operator)
    lower, upper = joined([f.lower for f in families]), joined([f.upper for f in families])
    kept = np.ones(problem.n, bool)
    flat = _without_slacks(
        Flat(sign, cost, sign * problem.offset, terms, lower, upper, y_lower, y_upper, kept)
    )
    np.maximum(flat.y_lower, 0, out=flat.y_lower, where=flat.lower == -np.inf)
    np.minimum(flat.y_upper, 0, out=flat.y_upper, where=flat.upper == np.inf)
    if (clash := flat.y_lower > flat.y_upper).any():
        raise InputError(
            f"y_lower or y_upper of constraint {np.argmax(clash)} asks for a multiplier "
            "of the sign that belongs to its missing side"
        )
    return flat


def _without_slacks(flat: Flat) -> Flat:
    """Drop the rows of X that nothing uses, and those whose diagonal entry is only a slack variable."""
    cost, terms, n = flat.cost, flat.terms, flat.n
    used = np.asarray(cost.vectors.any(axis=1) | terms.vectors.any(axis=1))
    used[cost.rows] = used[cost.cols] = True
    if cost.operator is not None or used.all():
        return flat
    uses = np.bincount(terms.rows, minlength=n) + np.bincount(terms.cols, minlength=n)
    lone = (terms.rows == terms.cols) & (uses[terms.rows] == 2) & ~used[terms.rows] & (terms.values != 0)
    eligible = np.bincount(terms.index[~lone], minlength=flat.m) > 0
    eligible[terms.vector_index] = True
    eligible &= np.bincount(terms.index[lone], minlength=flat.m) == 1
    eligible &= np.isinf(flat.y_lower) & np.isinf(flat.y_upper) & (flat.lower == flat.upper)
    slack = lone & eligible[terms.index]
    kept = used | (uses > 0)
    kept[terms.rows[slack]] = False
    if kept.all() or not kept.any():
        return flat
    index, values = terms.index[slack], terms.values[slack]
    slacks = Slacks(terms.rows[slack], index, values, flat.upper[index])
    flat.lower[index[values > 0]] = -np.inf
    flat.upper[index[values < 0]] = np.inf
    number = (np.cumsum(kept) - 1).astype(np.int32)
    rest = ~slack
    return replace(
        flat,
        cost=replace(
            cost,
            n=int(kept.sum()),
            rows=number[cost.rows],
            cols=number[cost.cols],
            vectors=cost.vectors[kept],
        ),
        terms=replace(
            terms,
            index=terms.index[rest],
            rows=number[terms.rows[rest]],
            cols=number[terms.cols[rest]],
            values=terms.values[rest],
            vectors=terms.vectors[kept],
        ),
        kept=kept,
        slacks=slacks if len(index) else None,
    )
