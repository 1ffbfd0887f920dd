"""Families of constraints `lower <= <A_i, X> <= upper`, each stored in a few arrays."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, TypedDict, Unpack

import numpy as np

from sbgpu.errors import InputError
from sbgpu.problem.arrays import columns, index_vector, real_array, real_vector, to_host, upper_triangle


class Sides(TypedDict, total=False):
    """Keywords of every family; each is a number or has one value per constraint."""

    equals: Any
    lower: Any
    upper: Any
    y_lower: Any
    y_upper: Any


@dataclass(frozen=True, eq=False)
class Terms:
    """The matrices of a family.

    `A[index[k]]` holds `values[k]` at `(rows[k], cols[k])` and at its mirror image, with `rows <= cols`;
    entries at the same place add up. `A[vector_index[k]]` also holds `weights[k] * v_k v_k^T`.
    """

    index: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    vector_index: np.ndarray
    vectors: np.ndarray
    weights: np.ndarray

    @classmethod
    def sparse(cls, index: np.ndarray, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> "Terms":
        low, high = np.minimum(rows, cols), np.maximum(rows, cols)
        return cls(index, low, high, values, np.zeros(0, np.int32), np.zeros((0, 0)), np.zeros(0))


class Constraints:
    """What all families share: their matrices, two sides, and bounds on the multipliers."""

    def __init__(self, count: int, terms: Terms, sides: Sides, order: int | None = None) -> None:
        unknown = set(sides) - set(Sides.__annotations__)
        if unknown:
            raise InputError(
                f"unknown keyword {unknown.pop()!r}: use equals, lower, upper, y_lower or y_upper"
            )
        given = {name: value for name, value in sides.items() if value is not None}

        def side(name: str, default: float) -> np.ndarray:
            return real_vector(name, given.get(name, default), count, infinite=name != "equals")

        if ("equals" in given) == ("lower" in given or "upper" in given):
            raise InputError("give either equals, or lower and/or upper")
        if "equals" in given:
            self.lower = self.upper = side("equals", 0.0)
        else:
            self.lower, self.upper = side("lower", -np.inf), side("upper", np.inf)
        self.y_lower, self.y_upper = side("y_lower", -np.inf), side("y_upper", np.inf)
        _check_interval("lower", "upper", self.lower, self.upper)
        _check_interval("y_lower", "y_upper", self.y_lower, self.y_upper)
        self.terms = terms
        self.order = order

    def __len__(self) -> int:
        return len(self.lower)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self):,}>"

    def select(self, keep: np.ndarray) -> Self:
        """The constraints at which the boolean mask `keep` is true."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (len(self),):
            raise InputError(f"keep must be a boolean mask of shape ({len(self)},)")
        number = (np.cumsum(keep) - 1).astype(np.int32)
        old = self.terms
        entries, vectors = keep[old.index], keep[old.vector_index]
        chosen = copy.copy(self)
        chosen.terms = Terms(
            number[old.index[entries]],
            old.rows[entries],
            old.cols[entries],
            old.values[entries],
            number[old.vector_index[vectors]],
            old.vectors[:, vectors],
            old.weights[vectors],
        )
        chosen.lower, chosen.upper = self.lower[keep], self.upper[keep]
        chosen.y_lower, chosen.y_upper = self.y_lower[keep], self.y_upper[keep]
        return chosen


class EntryConstraints(Constraints):
    """Constraint k is on the single entry `X[rows[k], cols[k]]`."""

    def __init__(self, rows: Any, cols: Any, **sides: Unpack[Sides]) -> None:
        rows = index_vector("rows", rows)
        cols = index_vector("cols", cols, len(rows))
        index = np.arange(len(rows), dtype=np.int32)
        super().__init__(len(rows), Terms.sparse(index, rows, cols, np.where(rows == cols, 1.0, 0.5)), sides)


class DiagonalConstraints(EntryConstraints):
    """Constraints on `X[i, i]`: for every i below `index` if it is a number, else for each i in it."""

    def __init__(self, index: Any, **sides: Unpack[Sides]) -> None:
        places = index_vector("index", index)
        if np.ndim(to_host(index)) == 0:
            places = np.arange(places[0])
        super().__init__(places, places, **sides)


class SparseConstraints(Constraints):
    """Constraint k is on `<matrices[k], X>`, for symmetric SciPy, NumPy or CuPy matrices."""

    def __init__(self, matrices: Iterable[Any], **sides: Unpack[Sides]) -> None:
        if not isinstance(matrices, Iterable) or len(getattr(matrices, "shape", ())) == 2:
            raise InputError("matrices must be a sequence of matrices: put a single one in a list")
        parts = [upper_triangle(f"matrices[{k}]", matrix) for k, matrix in enumerate(matrices)]
        for k, part in enumerate(parts):
            if part.shape != parts[0].shape:
                raise InputError(f"matrices[{k}] has shape {part.shape}, and matrices[0] {parts[0].shape}")
        no_index = np.zeros(0, np.int32)
        terms = Terms.sparse(
            np.repeat(np.arange(len(parts), dtype=np.int32), [part.nnz for part in parts]),
            np.concatenate([no_index, *(part.row for part in parts)]),
            np.concatenate([no_index, *(part.col for part in parts)]),
            np.concatenate([np.zeros(0), *(part.data for part in parts)]),
        )
        super().__init__(len(parts), terms, sides, parts[0].shape[0] if parts else None)

    @classmethod
    def from_triplets(
        cls,
        index: Any,
        rows: Any,
        cols: Any,
        values: Any,
        *,
        count: int | None = None,
        **sides: Unpack[Sides],
    ) -> Self:
        """Matrix `index[k]` holds `values[k]` at `(rows[k], cols[k])` and at its mirror image.

        Give each symmetric pair once: entries at the same place add up. `count` is the number of
        constraints, needed only if the last ones are empty.
        """
        index = index_vector("index", index)
        rows, cols = index_vector("rows", rows, len(index)), index_vector("cols", cols, len(index))
        terms = Terms.sparse(index, rows, cols, real_vector("values", values, len(index)))
        family = cls.__new__(cls)
        Constraints.__init__(family, _count(index, count), terms, sides)
        return family


class LowRankConstraints(Constraints):
    """Constraint i is on the sum of `weights[k] * v_k^T X v_k` over the columns k with `index[k] == i`.

    By default every column of `vectors` is a constraint of its own.
    """

    def __init__(self, vectors: Any, weights: Any = 1.0, index: Any = None, **sides: Unpack[Sides]) -> None:
        vectors = columns("vectors", vectors)
        order, rank = vectors.shape
        index = index_vector("index", np.arange(rank) if index is None else index, rank)
        no_index = np.zeros(0, np.int32)
        terms = replace(
            Terms.sparse(no_index, no_index, no_index, real_array("values", ())),
            vector_index=index,
            vectors=vectors,
            weights=real_vector("weights", weights, rank),
        )
        super().__init__(_count(index, None), terms, sides, order)


def _count(index: np.ndarray, count: int | None) -> int:
    needed = int(index.max(initial=-1)) + 1
    if count is not None and count < needed:
        raise InputError(f"index names constraint {needed - 1}, but count is {count}")
    return needed if count is None else count


def _check_interval(low_name: str, high_name: str, low: np.ndarray, high: np.ndarray) -> None:
    empty = (low > high) | (low == np.inf) | (high == -np.inf)
    if empty.any():
        k = int(np.argmax(empty))
        raise InputError(
            f"no value lies between {low_name} = {low[k]:g} and {high_name} = {high[k]:g} (at {k})"
        )
