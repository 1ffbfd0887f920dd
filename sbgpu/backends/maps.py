"""The linear maps of one problem on one back end: A(R R^T), C - A^T y, and their projections."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sbgpu.backends.protocol import Array, Backend, Matrix, Prox, Rows
from sbgpu.problem.layout import Box, Layout

_CHUNK = 2**23
"""Numbers in one temporary of the Gram matrix."""


@dataclass(eq=False)
class Sum:
    """C - A^T y where it has more than a sparse part."""

    backend: Backend
    sparse: Matrix
    vectors: Array
    weights: Array
    operator: LinearOperator | None

    def __matmul__(self, block: Array) -> Array:
        product = self.sparse @ block
        if len(self.weights):
            weights = self.weights if block.ndim == 1 else self.weights[:, None]
            product += self.vectors @ (weights * (self.vectors.T @ block))
        if self.operator is not None:
            image = self.operator @ self.backend.download(block).astype(np.float64)
            product += self.backend.upload(image.astype(block.dtype))
        return product


class Stepped(NamedTuple):
    image: Array
    """A(R R^T)."""
    y: Array
    sums: Array
    """On the device: h(y), <image, y> and the quadratic term."""


class Maps:
    def __init__(self, layout: Layout, backend: Backend) -> None:
        self.layout, self.backend, self.xp = layout, backend, backend.xp
        self.n, self.m = layout.n, layout.m
        places = self.places = layout.places
        self.pattern = backend.pattern(places)
        self.cost = backend.upload(layout.cost)
        self.box = Box(*map(backend.upload, layout.box))
        self._direct = slice(places.first, places.first + places.direct)
        self._count = len(places.rows)
        self._vectors = {
            np.dtype(t): backend.upload(layout.vectors.astype(t)) for t in (np.float32, np.float64)
        }
        self._has_general = self.m > places.direct
        if self._has_general:
            touched = np.r_[: places.sampled, self._count : len(layout.cost)]
            general = scipy.sparse.csr_array(layout.general[:, touched])
            self._general, self._adjoint = backend.csr(general), backend.csr(general.T.tocsr())
        steps = np.ones(self.m)
        steps[self.n - places.first : places.direct] = 2
        self.unit_steps = backend.upload(steps)
        """1 / |A_i|^2: the metric in which every constraint has norm one."""

    @property
    def only_diagonal(self) -> bool:
        """Whether diag(X) = 1 is all there is, so that unit rows make a factor feasible."""
        return self.layout.unit_diagonal and self.m == self.n

    @property
    def only_entries(self) -> bool:
        """Whether diag(X) = 1, every other constraint is one entry, and the cost is a sparse matrix."""
        sparse = len(self.cost) == self._count and self.layout.operator is None
        return self.layout.unit_diagonal and self.m == self.places.direct == self.places.sampled and sparse

    @cached_property
    def origin(self) -> Array:
        """The multipliers that cancel the cost on the constrained entries, as far as their bounds allow."""
        y = self.xp.zeros(self.m)
        y[: self.places.direct] = self.cost[self._direct]
        return self.clip(y)

    @cached_property
    def faces(self) -> Array | None:
        """1 at `Layout.faces` and 0 elsewhere, or None if there are none."""
        if not self.layout.faces.size:
            return None
        return self.backend.upload(np.bincount(self.layout.faces, minlength=self.m).astype(float))

    @property
    def nonzeros(self) -> int:
        """Multiplications in a product with one vector."""
        return 2 * self._count + 2 * self.layout.vectors.size

    def image(self, factor: Array) -> Array:
        """A(R R^T)."""
        entries = self.pattern.sample(factor)
        if not self._has_general:
            return entries[self._direct]
        return self.xp.concatenate([entries[self._direct], self._general_image(factor, entries)])

    def image_and_step(self, factor: Array, prox: Prox) -> Stepped:
        """A(R R^T), and the multipliers that answer it best."""
        if not self._has_general:
            entries, y, sums = self.pattern.sample_and_step(factor, prox)
            return Stepped(entries[self._direct], y, sums)
        direct = self.places.direct
        entries, y, sums = self.pattern.sample_and_step(factor, prox.part(slice(direct)))
        image = self._general_image(factor, entries)
        more, more_sums = self.backend.step(image, prox.part(slice(direct, None)))
        join = self.xp.concatenate
        return Stepped(join([entries[self._direct], image]), join([y, more]), sums + more_sums)

    def slack(self, y: Array, dtype: type = np.float64, *, with_cost: bool = True) -> Matrix:
        """C - A^T y, or -A^T y."""
        places = self.places
        coefficients = self.cost if with_cost else self.xp.zeros(len(self.cost))
        if self._has_general:
            coefficients, spread = coefficients.copy(), self._adjoint @ y[places.direct :]
            coefficients[: places.sampled] -= spread[: places.sampled]
            coefficients[self._count :] -= spread[places.sampled :]
        sparse = self.pattern.matrix(coefficients[: self._count], dtype, y[: places.direct])
        operator = self.layout.operator if with_cost else None
        if len(coefficients) == self._count and operator is None:
            return sparse
        weights = coefficients[self._count :].astype(dtype)
        return Sum(self.backend, sparse, self._vectors[np.dtype(dtype)], weights, operator)

    def support(self, y: Array) -> Array:
        """h(y), on the device."""
        return self.xp.where(y > 0, self.box.upper, self.box.lower) @ y

    def clip(self, y: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(y, self.box.y_lower), self.box.y_upper)

    def project(self, matrix: Matrix, basis: Array) -> np.ndarray:
        """P^T S P on the host."""
        small = self.backend.download(basis.T @ (matrix @ basis)).astype(np.float64)
        return (small + small.T) / 2

    def gram(self, basis: Array, steps: Array) -> np.ndarray:
        """The sum of steps[i] * svec(P^T A_i P) svec(P^T A_i P)^T, on the host.

        svec lists the upper triangle row by row, with the entries off the diagonal times sqrt(2).
        """
        left, right = np.triu_indices(basis.shape[1])
        gram = np.zeros((len(left), len(left)))
        if self.places.direct:
            gram += self._entry_gram(basis, steps, left, right)
        if self._has_general:
            total, direct = self.xp.zeros(gram.shape), self.places.direct
            for chosen, block in self._chunks(self._general_rows, basis, left, right):
                total += block.T @ (block * steps[direct:][chosen][:, None])
            gram += self.backend.download(total)
        multiples = np.where(left == right, 1.0, np.sqrt(2.0))
        return gram * multiples * multiples[:, None]

    def bilinear(self, basis: Array, left: np.ndarray, right: np.ndarray) -> Iterator[tuple[slice, Array]]:
        """Chunks of rows of the m x len(left) matrix with entries p_left^T A_i p_right, on the device."""
        return self._chunks(self._all_rows, basis, left, right)

    def _general_image(self, factor: Array, entries: Array) -> Array:
        if len(self.cost) > self._count:
            projected = (self._vectors[factor.dtype].T @ factor).astype(np.float64)
            entries = self.xp.concatenate([entries, (projected * projected).sum(axis=1)])
        return self._general @ entries

    def _entry_gram(self, basis: Array, steps: Array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """With M the matrix of the steps and row i of K equal to p_i (x) p_i, this is K^T M K rearranged."""
        xp, upload = self.xp, self.backend.upload
        coefficients = xp.zeros(self._count)
        coefficients[self._direct] = steps[: self.places.direct]
        weights = self.pattern.matrix(coefficients, np.float64)
        width = max(16, _CHUNK // self.n)
        pairs = [
            (upload(left[at : at + width].astype(np.int32)), upload(right[at : at + width].astype(np.int32)))
            for at in range(0, len(left), width)
        ]

        def columns(k: int) -> Array:
            return self.backend.bilinear(self._diagonal_rows, slice(0, self.n), basis, *pairs[k])

        blocks = []
        for k in range(len(pairs)):
            own = columns(k)
            product = weights @ own
            blocks.append(
                xp.concatenate([(own if j == k else columns(j)).T @ product for j in range(len(pairs))])
            )
        moments = self.backend.download(xp.concatenate(blocks, axis=1))
        pair = np.empty((basis.shape[1],) * 2, int)
        pair[left, right] = pair[right, left] = np.arange(len(left))
        a, c, b, d = left[:, None], right[:, None], left, right
        return (moments[pair[a, b], pair[c, d]] + moments[pair[a, d], pair[c, b]]) / 2

    def _chunks(
        self, matrices: Rows, basis: Array, left: np.ndarray, right: np.ndarray
    ) -> Iterator[tuple[slice, Array]]:
        if len(self.cost) > self._count:
            # v v^T acts on P as a diagonal entry acts on the extra row v^T P.
            basis = self.xp.concatenate([basis, self._vectors[np.dtype(np.float64)].T @ basis])
        pairs = [self.backend.upload(side.astype(np.int32)) for side in (left, right)]
        count, chunk = len(matrices.starts) - 1, max(1, _CHUNK // len(left))
        for start in range(0, count, chunk):
            chosen = slice(start, min(start + chunk, count))
            yield chosen, self.backend.bilinear(matrices, chosen, basis, *pairs)

    def _rows(self, entries: np.ndarray, general: scipy.sparse.csr_array) -> Rows:
        """Single entries at the given places, followed by general constraints."""
        extra = np.arange(self.n, self.n + self.layout.vectors.shape[1], dtype=np.int32)
        where = np.concatenate([entries, general.indices])
        arrays = (
            np.concatenate([np.arange(len(entries)), len(entries) + general.indptr.astype(np.int64)]),
            np.concatenate([self.places.rows, extra])[where],
            np.concatenate([self.places.cols, extra])[where],
            np.concatenate([np.ones(len(entries)), general.data]),
        )
        return Rows(*map(self.backend.upload, arrays))

    @cached_property
    def _diagonal_rows(self) -> Rows:
        return self._rows(np.arange(self.n), self.layout.general[:0])

    @cached_property
    def _general_rows(self) -> Rows:
        return self._rows(np.arange(0), self.layout.general)

    @cached_property
    def _all_rows(self) -> Rows:
        return self._rows(np.arange(self._direct.start, self._direct.stop), self.layout.general)
