"""The Lanczos recurrence on the host, in three vectors of memory, and what its coefficients show."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

from sbgpu.problem.slack import SlackMatrix
from sbgpu.proof.dense import UNDERFLOW

Steps = Iterator[tuple[float, float]]
"""Each step's alpha and beta. It ends after a breakdown."""

_STRIP = 2**16
"""Rows whose share of each vector stays in the cache."""


def steps_with(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Steps:
    blas = scipy.linalg.blas
    previous, current, beta = np.zeros(len(start)), start / np.linalg.norm(start), 0.0
    while True:
        following = blas.daxpy(previous, apply(current), a=-beta)
        alpha = blas.ddot(following, current)
        following = blas.daxpy(current, following, a=-alpha)
        beta = blas.dnrm2(following)
        yield alpha, beta
        if not UNDERFLOW <= beta < math.inf:
            return
        following /= beta
        previous, current = current, following


def steps_on(slack: SlackMatrix, start: np.ndarray, threads: int) -> Steps:
    if slack.is_sparse and slack.n > 2 * _STRIP and slack.sparse.nnz:
        # Strips square their vectors without scaling them first.
        size = max(slack.sparse.data.max(), -slack.sparse.data.min())
        if 1e-50 < size < 1e50:
            return _steps_in_strips(slack.sparse, start, threads)
    return steps_with(slack.__matmul__, start)


def _steps_in_strips(matrix: scipy.sparse.csr_array, start: np.ndarray, threads: int) -> Steps:
    """Two passes over memory a step, since no vector is normalised. Any count of threads gives one result."""
    strips = [_strip(matrix, first) for first in range(0, len(start), _STRIP)]
    previous, current = np.zeros(len(start)), start / np.linalg.norm(start)
    alpha, length, length_before = 0.0, 1.0, 1.0

    def multiply(strip: tuple[slice, scipy.sparse.csr_array]) -> float:
        rows, part = strip
        product, following = part @ current, previous[rows]
        product *= 1 / length
        following *= -length / length_before
        following += product
        return float(np.einsum("i,i", following, current[rows]))

    def project(strip: tuple[slice, scipy.sparse.csr_array]) -> float:
        following = previous[strip[0]]
        following -= alpha / length * current[strip[0]]
        return float(np.einsum("i,i", following, following))

    with ThreadPoolExecutor(threads) as pool:
        each = pool.map if threads > 1 else map
        while True:
            alpha = sum(each(multiply, strips)) / length
            length, length_before = math.sqrt(sum(each(project, strips))), length
            yield alpha, length
            if not 1e-100 < length < math.inf:
                return
            previous, current = current, previous


def _strip(matrix: scipy.sparse.csr_array, first: int) -> tuple[slice, scipy.sparse.csr_array]:
    """A view of some rows. SciPy's slices and its constructor would copy them."""
    starts = matrix.indptr[first : first + _STRIP + 1]
    part, entries = scipy.sparse.csr_array((len(starts) - 1, matrix.shape[1])), slice(starts[0], starts[-1])
    part.data, part.indices, part.indptr = matrix.data[entries], matrix.indices[entries], starts - starts[0]
    return slice(first, first + _STRIP), part


class Tridiagonal:
    """The coefficients of the steps so far."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self.alpha: list[float] = []
        self.beta: list[float] = []
        self.ended = False

    def extend(self, count: int) -> None:
        wanted = len(self.alpha) + count
        for alpha, beta in itertools.islice(self._steps, count):
            self.alpha.append(alpha)
            self.beta.append(beta)
        self.ended = len(self.alpha) < wanted

    def extremes(self) -> tuple[float, float]:
        """The least and the largest Ritz value."""
        alpha, beta = np.array(self.alpha), np.array(self.beta)
        if not np.isfinite(alpha + beta).all():
            return -math.inf, math.inf
        if len(alpha) == 1:
            return self.alpha[0], self.alpha[0]
        size = max(np.abs(alpha).max(), beta.max())
        values = partial(scipy.linalg.eigvalsh_tridiagonal, alpha / size, beta[:-1] / size)
        try:
            low, high = (values("i", (k, k))[0] for k in (0, len(alpha) - 1))
        except np.linalg.LinAlgError:
            # Bisection cannot single out one of many equal values.
            low, high = values(lapack_driver="sterf")[[0, -1]]
        return float(low * size), float(high * size)

    def rules_out(self, shift: float, growth: float) -> bool:
        """Whether some step's polynomial is above exp(growth) at `shift`, and so everywhere beyond it.

        After k steps the newest vector is p(S) times the first, where p(t) = det(t I - T) / prod(beta) and T
        is the tridiagonal matrix. The pivots of t I - T give the determinant. If they are positive, t is
        beyond every root of p.
        """
        size = max(*map(abs, self.alpha), *self.beta, abs(shift), UNDERFLOW)
        pivots, _, failed = scipy.linalg.lapack.dpttrf(
            np.append(shift - np.array(self.alpha), size) / size, np.array(self.beta) / size
        )
        count = failed - 1 if failed else len(self.alpha)
        with np.errstate(divide="ignore"):
            factors = np.log(pivots[:count]) - np.log(np.array(self.beta[:count]) / size)
        return bool((np.cumsum(factors) >= growth).any())
