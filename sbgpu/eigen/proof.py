"""The three ways to show that no eigenvalue of a slack matrix exceeds a shift, and the bound that follows."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sbgpu.eigen.cholesky import Factorisation, afford, dense_seconds, factorise, factorise_dense
from sbgpu.problem.flat import Flat
from sbgpu.problem.slack import EPSILON, SlackMatrix
from sbgpu.problem.trace import Trace

FAILURE_PROBABILITY = 1e-9
_UNDERFLOW = 1e-290


def dual_value(flat: Flat, trace: Trace, y: np.ndarray, shift: float, offset: float) -> float:
    """offset + <b, y> + trace * shift, rounded up. Infinite unless y is within its bounds."""
    if not ((flat.y_lower <= y) & (y <= flat.y_upper) & np.isfinite(y)).all():
        return math.inf
    terms = np.append(flat.support_terms(y)[y != 0], [offset, max(trace.low * shift, trace.high * shift)])
    # NumPy sums in pairs, over leaves of at most 128 terms; this also covers a few roundings in the data.
    value = float(terms.sum() + (24 + math.log2(len(terms))) * EPSILON * np.abs(terms).sum())
    return value if math.isfinite(value) else math.inf


def by_dominance(slack: SlackMatrix) -> float:
    """A shift from Gershgorin's theorem: crude, but it takes one pass."""
    return math.inf if slack.operator is not None else float(slack.gershgorin()[1].max())


def by_cholesky(slack: SlackMatrix, shift: float, budget: float) -> Factorisation:
    """Factorise shift * I - S less a margin. Success proves the shift.

    The computed factor is exact for a matrix that differs by at most gamma * sqrt(a_ii * a_jj) in each entry
    of a connected component, with gamma = (size + 1) roundoffs: in norm, gamma times the component's trace.
    """
    n = slack.n
    if not slack.is_sparse:
        afford(dense_seconds(n), 24.0 * n * n, budget)
        matrix, error = slack.dense()
        diagonal = _with_margin(matrix.diagonal(), error, shift, np.zeros(n, int))
        np.negative(matrix, out=matrix)
        np.fill_diagonal(matrix, diagonal)
        return factorise_dense(matrix)
    component = connected_components(slack.sparse, connection="strong")[1]
    own = slack.sparse.diagonal()
    outside = scipy.sparse.diags_array(own, format="csr") - slack.sparse
    diagonal = _with_margin(own, slack.error, shift, component)
    return factorise(outside + scipy.sparse.diags_array(diagonal, format="csr"), budget)


def _with_margin(diagonal: np.ndarray, error: np.ndarray, shift: float, component: np.ndarray) -> np.ndarray:
    shifted = shift - diagonal
    margins = (np.bincount(component) + 8) * EPSILON * np.bincount(component, np.abs(shifted))
    return shifted - (margins[component] + error + 2 * EPSILON * np.abs(shifted) + _UNDERFLOW)


def by_random_lanczos(
    slack: SlackMatrix, precision: float, max_steps: int, risk: float, generator: np.random.Generator
) -> tuple[float, int]:
    """A shift that is wrong with probability at most `risk`, about `precision` too high, and the steps taken.

    After k steps from a uniform random start, the top Ritz value of a psd matrix is below (1 - e) times its
    norm with probability at most 1.648 sqrt(n) exp(-sqrt(e) (2k - 1)) (Kuczynski and Wozniakowski, 1992).
    Used at both ends of the spectrum, that also bounds its spread. A pilot run fixes k beforehand.
    """
    exponent = math.log(2 * 1.648 * math.sqrt(slack.n) / risk)
    low, high = extreme_values(slack.__matmul__, generator.standard_normal(slack.n), 20)
    wanted = exponent * math.sqrt(1.1 * (high - low) / max(precision, _UNDERFLOW)) / 2
    steps = math.ceil(max(min(wanted, max_steps), 1.5 * exponent))
    low, high = extreme_values(slack.__matmul__, generator.standard_normal(slack.n), steps)
    share = (exponent / (2 * steps - 1)) ** 2
    rounding = slack.error.max() + (slack.n + steps) * EPSILON * max(-low, high)
    return high + share * (high - low) / (1 - 2 * share) + float(rounding), steps


def extreme_values(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> tuple[float, float]:
    """The least and the largest Ritz value after that many Lanczos steps, in three vectors of memory."""
    axpy = scipy.linalg.blas.daxpy
    previous, current = np.zeros(len(start)), start / np.linalg.norm(start)
    alpha, beta = [], [0.0]
    for _ in range(steps):
        following = axpy(previous, apply(current), a=-beta[-1])
        alpha.append(scipy.linalg.blas.ddot(following, current))
        following = axpy(current, following, a=-alpha[-1])
        beta.append(scipy.linalg.blas.dnrm2(following))
        if not math.isfinite(beta[-1]):
            return -math.inf, math.inf
        if beta[-1] < _UNDERFLOW:
            break
        following /= beta[-1]
        previous, current = current, following
    if len(alpha) == 1:
        return alpha[0], alpha[0]
    size = max(*map(abs, alpha), *beta)
    diagonal, beside = np.array(alpha) / size, np.array(beta[1:-1]) / size
    low, high = (
        scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(k, k))[0]
        for k in (0, len(alpha) - 1)
    )
    return float(low * size), float(high * size)
