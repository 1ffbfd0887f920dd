"""What a back end provides. The solver touches large arrays only through this.

Arrays are C-contiguous. Vectors of length m and coefficients are float64; blocks (n x p) and Lanczos
vectors are float32 or float64. A result marked "on the device" must not make the host wait.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from sbgpu.backends.costs import CostModel
from sbgpu.problem.layout import Box, Places

Array = Any
"""An array of the back end's `xp`."""


class Prox(NamedTuple):
    """The term h(y) + sum of (y - centre)^2 / (2 * steps), with h given by `box`."""

    box: Box
    centre: Array
    steps: Array

    def part(self, chosen: slice) -> "Prox":
        return Prox(Box(*(side[chosen] for side in self.box)), self.centre[chosen], self.steps[chosen])


class Rows(NamedTuple):
    """Matrix k is the sum over q in `starts[k]:starts[k + 1]` of values[q] * (e_i e_j^T + e_j e_i^T) / 2,
    with i = rows[q] and j = cols[q]. `starts` is int64, `rows` and `cols` int32, `values` float64."""

    starts: Array
    rows: Array
    cols: Array
    values: Array


class Matrix(Protocol):
    """A symmetric matrix in one precision."""

    def __matmul__(self, block: Array) -> Array:
        """The product with a vector or an n x p block of that precision, as a new array."""


class Ascent(NamedTuple):
    """What stays the same over a series of refinement steps."""

    cost: Array
    prox: Prox
    scale: tuple[Array, Array]
    pull: Array | None
    history: Array
    inverse: Matrix | None
    """A preconditioner for the gradient."""
    scratch: Array
    """A block that takes the plain gradient if there is a preconditioner."""


class FusedGradient(Protocol):
    def __call__(self, factor: Array, slot: int) -> tuple[Array, Array, np.ndarray]:
        """`sample_and_step`, the product with that y's matrix, `tangent` into history[slot], and `dots`.

        Returns the entries, y with the tangent's d added to its first n, and on the host the step's three
        sums, the totals of the tangent's two rows, and the products of the plain gradient with the history.
        """

    def accumulate(self, total: Array, weight: float, y: Array) -> None:
        """total += weight * y."""


class Pattern(Protocol):
    """The fixed places of C - A^T y."""

    def matrix(self, coefficients: Array, dtype: type, y: Array | None = None) -> Matrix:
        """The matrix with coefficient k at diagonal place k, or half of it at place k and at its mirror.

        `y` has one number for each of the `direct` places, which is first taken off its coefficient.
        """

    def sample(self, factor: Array) -> Array:
        """The entries of R R^T at the first `sampled` places, in float64."""

    def sample_and_step(self, factor: Array, prox: Prox) -> tuple[Array, Array, Array]:
        """`sample`, followed by what `Backend.step` gives for the `direct` entries from `first` on."""

    def fused_gradient(self, ascent: Ascent) -> FusedGradient | None:
        """Where few calls are quicker than many, and otherwise None. Every sampled place must be direct."""


class Clusters(Protocol):
    """Groups of rows that have nearly the same neighbours."""

    overlap: float
    """The share of a cluster's rows that one of its neighbours has a constraint with, on average."""

    def inverse(self, factor: Array, weights: Array, floor: float) -> Matrix:
        """Multiplies each row of a block by its cluster's (I + M / (floor * M's mean eigenvalue))^-1.

        M is the sum of w r_j r_j^T over the cluster's rows i and their chosen constraints (i, j). `weights`
        has w for each direct constraint, and the rows of `factor` have unit length.
        """


class Backend(Protocol):
    name: str
    """`numpy`, `cpu` or `gpu`."""
    xp: Any
    """NumPy or CuPy: for elementwise operations, slices, reductions, dense products and `linalg.eigh`."""
    costs: CostModel
    """What its operations take, for every decision that weighs one kind of work against another."""
    errors: tuple[type[BaseException], ...]
    """The exceptions that mean that the device failed or is full."""

    def free_memory(self) -> int:
        """Bytes that arrays may still take."""

    def release(self) -> None:
        """Give back the memory of arrays that are gone, before arrays of another size take their place."""

    def upload(self, array: np.ndarray) -> Array:
        """The array on the device, C-contiguous. It may share memory with the argument."""

    def download(self, array: Array) -> np.ndarray:
        """Wait for the device, and return the array on the host. It may share memory with the argument."""

    def random(self, shape: tuple[int, ...], dtype: type, seed: int) -> Array:
        """Standard normal numbers, made on the device."""

    def csr(self, matrix: scipy.sparse.csr_array) -> Any:
        """A float64 matrix with at least one row, that supports `@` with a vector."""

    def pattern(self, places: Places) -> Pattern: ...

    def step(self, image: Array, prox: Prox) -> tuple[Array, Array]:
        """The y that minimises prox(y) - <image, y>, and on the device [h(y), <image, y>, quadratic term].

        y = clip(max(centre + steps * (image - upper), 0) + min(centre + steps * (image - lower), 0)).
        """

    def lanczos_step(self, product: Array, basis: Array, tridiagonal: Array, step: int) -> None:
        """Given product = S @ basis[step], fill basis[step + 1], and (alpha, beta) at tridiagonal[step].

        `tridiagonal` is float64, and `product` may be overwritten. A beta of zero gives a zero vector.
        """

    def batched_lanczos(
        self, matrix: Matrix, scale: Array | None, basis: Array, tridiagonal: Array
    ) -> Callable[[int, int], None] | None:
        """A function that makes the steps in range(start, stop) as `lanczos_step` would, but sooner, or None.

        S is Diag(scale) @ matrix @ Diag(scale). A call starts at 0 or where the last one stopped.
        """

    def factorise(self, matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function that solves with a symmetric matrix, or None unless that is positive definite.

        The matrix, which may be overwritten, and the vectors or blocks are float64 on the host.
        """

    def retract(self, factor: Array, direction: Array, length: float, scale: tuple[Array, Array]) -> Array:
        """Each row of factor + length * scale[0][:, None] * direction * scale[1], brought to length 1.

        The scales have the factor's precision. A zero row stays zero.
        """

    def tangent(
        self, factor: Array, product: Array, scale: tuple[Array, Array], out: Array, pull: Array | None = None
    ) -> Array:
        """With G = product + pull and d[i] = <factor[i], G[i]>, fill out with G - d[:, None] * factor, times
        scale[0][:, None] * scale[1]. Return d and the part of it that is due to `pull`, as 2 x n float64.

        `product` may be overwritten.
        """

    def clusters(self, places: Places, chosen: np.ndarray, size: int, count: int | None = None) -> Clusters:
        """Of at most `size` rows, a multiple of 4. `chosen` marks the direct constraints that count.

        With `count`, only so many rows are clustered, and the later ones are merely their neighbours.
        """

    def dots(self, history: Array, vector: Array) -> Array:
        """history @ vector for a two-dimensional history, in float64 on the device."""

    def combine(self, history: Array, coefficients: np.ndarray, slot: int) -> None:
        """history[slot] = coefficients @ history, for float64 coefficients on the host."""

    def bilinear(self, matrices: Rows, chosen: slice, basis: Array, left: Array, right: Array) -> Array:
        """Entry (k, c) is basis[:, left[c]] @ A_k @ basis[:, right[c]], for the chosen matrices A_k.

        `basis` is float64, `left` and `right` are int32, and `chosen` has a start and a stop.
        """
