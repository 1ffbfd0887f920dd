"""The back end that needs only NumPy and SciPy. The others are tested against it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import get_blas_funcs

from sbgpu.backends import triangle
from sbgpu.backends.clusters import RowClusters
from sbgpu.backends.costs import CostModel
from sbgpu.backends.protocol import (
    Array,
    Ascent,
    Backend,
    Clusters,
    FusedGradient,
    Matrix,
    Pattern,
    Prox,
    Rows,
)
from sbgpu.backends.structure import compress, density
from sbgpu.limits import available_memory
from sbgpu.problem.flat import row_products
from sbgpu.problem.layout import Places

_DENSE = 0.04
"""Above this density BLAS beats SciPy's sparse product and NumPy's gathers on a wide block."""
_HALF_ORDER = 1000
"""Smaller matrices stay with NumPy's BLAS: SciPy's has threads of its own, and the two hinder each other."""


class HostPattern:
    """What the host's patterns share."""

    def __init__(self, backend: Backend, places: Places) -> None:
        self.backend, self.places = backend, places

    def entries(self, coefficients: Array, dtype: type, y: Array | None) -> Array:
        """The matrix entry at each place, and then a zero."""
        values: np.ndarray = np.empty(len(self.places.rows) + 1, dtype)
        values[:-1], values[-1] = coefficients, 0
        if y is not None:
            direct = slice(self.places.first, self.places.first + len(y))
            np.subtract(coefficients[direct], y, out=values[direct], casting="same_kind")
        values[self.places.n :] *= 0.5
        return values

    def sample(self, factor: Array) -> Array:
        count = self.places.sampled
        return row_products(factor, self.places.rows[:count], self.places.cols[:count])

    def sample_and_step(self, factor: Array, prox: Prox) -> tuple[Array, Array, Array]:
        entries, first = self.sample(factor), self.places.first
        return entries, *self.backend.step(entries[first : first + self.places.direct], prox)

    def fused_gradient(self, ascent: Ascent) -> FusedGradient | None:
        return None


class SparsePattern(HostPattern):
    def __init__(self, backend: Backend, places: Places) -> None:
        super().__init__(backend, places)
        self.structure = compress(places)
        starts, cols, place = self.structure
        self.template = scipy.sparse.csr_array((place, cols, starts.astype(np.int32)), (places.n, places.n))

    def matrix(self, coefficients: Array, dtype: type, y: Array | None = None) -> Matrix:
        values = self.entries(coefficients, dtype, y)[self.structure.place]
        return scipy.sparse.csr_array(
            (values, self.template.indices, self.template.indptr), self.template.shape
        )


class UpperTriangle:
    """A dense symmetric matrix of which BLAS reads one half: mirroring it would cost more than filling it.

    BLAS sees C order as the transpose, so this is its lower triangle.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.transposed = matrix.T

    def __matmul__(self, block: Array) -> Array:
        symv, symm = get_blas_funcs(("symv", "symm"), (self.transposed,))
        if block.ndim == 1:
            return symv(1.0, self.transposed, block, lower=True)
        return symm(1.0, self.transposed, block.T, side=True, lower=True).T


class DensePattern(HostPattern):
    def __init__(self, backend: Backend, places: Places) -> None:
        super().__init__(backend, places)
        self.above = places.rows.astype(np.int64) * places.n + places.cols

    @cached_property
    def below(self) -> np.ndarray:
        return self.places.cols.astype(np.int64) * self.places.n + self.places.rows

    def matrix(self, coefficients: Array, dtype: type, y: Array | None = None) -> Matrix:
        matrix: np.ndarray = np.zeros(self.places.n**2, dtype)
        matrix[self.above] = self.entries(coefficients, dtype, y)[:-1]
        if self.places.n >= _HALF_ORDER:
            return UpperTriangle(matrix.reshape(self.places.n, -1))
        matrix[self.below] = matrix[self.above]
        return matrix.reshape(self.places.n, -1)

    def sample(self, factor: Array) -> Array:
        if self.places.sampled < _DENSE / 4 * self.places.n**2:
            return super().sample(factor)
        if self.places.n >= _HALF_ORDER:
            products = get_blas_funcs("syrk", (factor,))(1.0, factor.T, trans=1, lower=True).T
        else:
            products = factor @ factor.T
        return products.take(self.above[: self.places.sampled]).astype(np.float64)


class PlainBackend:
    name = "numpy"
    xp: Any = np
    costs = CostModel()
    errors: tuple[type[BaseException], ...] = (MemoryError,)

    def free_memory(self) -> int:
        return available_memory()

    def release(self) -> None:
        """NumPy keeps nothing back."""

    def upload(self, array: np.ndarray) -> Array:
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def random(self, shape: tuple[int, ...], dtype: type, seed: int) -> Array:
        return np.random.default_rng(seed).standard_normal(shape, np.float32).astype(dtype, copy=False)

    def csr(self, matrix: scipy.sparse.csr_array) -> Any:
        return matrix

    def pattern(self, places: Places) -> Pattern:
        return (DensePattern if density(places) > _DENSE else SparsePattern)(self, places)

    def step(self, image: Array, prox: Prox) -> tuple[Array, Array]:
        (lower, upper, y_lower, y_upper), centre, steps = prox
        y = np.maximum(centre + steps * (image - upper), 0) + np.minimum(centre + steps * (image - lower), 0)
        np.minimum(np.maximum(y, y_lower, out=y), y_upper, out=y)
        move = y - centre
        return y, np.array([np.where(y > 0, upper, lower) @ y, image @ y, move @ (move / steps) / 2])

    def lanczos_step(self, product: Array, basis: Array, tridiagonal: Array, step: int) -> None:
        if step:
            product -= float(tridiagonal[step - 1, 1]) * basis[step - 1]
        alpha = float(product @ basis[step])
        product -= alpha * basis[step]
        beta = float(product @ product) ** 0.5
        tridiagonal[step] = alpha, beta
        np.multiply(product, 1 / beta if beta > 0 else 0.0, out=basis[step + 1])

    def batched_lanczos(
        self, matrix: Matrix, scale: Array | None, basis: Array, tridiagonal: Array
    ) -> Callable[[int, int], None] | None:
        return None

    def factorise(self, matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        return triangle.factorise(matrix)

    def retract(self, factor: Array, direction: Array, length: float, scale: tuple[Array, Array]) -> Array:
        moved = direction * (float(length) * scale[1])
        moved *= scale[0][:, None]
        moved += factor
        norms = np.sqrt(np.einsum("ij,ij->i", moved, moved))
        moved /= np.where(norms > 0, norms, 1)[:, None]
        return moved

    def tangent(
        self, factor: Array, product: Array, scale: tuple[Array, Array], out: Array, pull: Array | None = None
    ) -> Array:
        sums = np.zeros((2, len(factor)))
        if pull is not None:
            product += pull
            sums[1] = np.einsum("ij,ij->i", factor, pull)
        sums[0] = along = np.einsum("ij,ij->i", factor, product)
        np.subtract(product, along[:, None] * factor, out=out)
        out *= scale[0][:, None]
        out *= scale[1]
        return sums

    def dots(self, history: Array, vector: Array) -> Array:
        return (history @ vector).astype(np.float64)

    def clusters(self, places: Places, chosen: np.ndarray, size: int, count: int | None = None) -> Clusters:
        return RowClusters(self, places, chosen, size, count)

    def combine(self, history: Array, coefficients: np.ndarray, slot: int) -> None:
        history[slot] = coefficients.astype(history.dtype) @ history

    def bilinear(self, matrices: Rows, chosen: slice, basis: Array, left: Array, right: Array) -> Array:
        starts = matrices.starts[chosen.start : chosen.stop + 1]
        terms = slice(starts[0], starts[-1])
        count = terms.stop - terms.start
        sums = scipy.sparse.csc_array(
            scipy.sparse.csr_array(
                (matrices.values[terms] / 2, np.arange(count), starts - starts[0]), (len(starts) - 1, count)
            )
        )
        result = np.zeros((len(starts) - 1, len(left)))
        chunk = max(1, 2**20 // len(left))
        for start in range(0, count, chunk):
            part = slice(start, start + chunk)
            a, b = basis[matrices.rows[terms][part]], basis[matrices.cols[terms][part]]
            result += sums[:, part] @ (a[:, left] * b[:, right] + a[:, right] * b[:, left])
        return result
