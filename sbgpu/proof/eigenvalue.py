"""The three ways to show that no eigenvalue of a slack matrix exceeds a shift, and the bound that follows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgpu.problem.flat import Flat
from sbgpu.problem.slack import EPSILON, TINY, SlackMatrix
from sbgpu.problem.trace import Trace
from sbgpu.proof.cholesky import Pattern, factorise
from sbgpu.proof.costs import afford, dense_seconds, round_seconds
from sbgpu.proof.dense import UNDERFLOW, Factorisation, factorise_dense
from sbgpu.proof.lanczos import Tridiagonal, steps_on, steps_with
from sbgpu.proof.multifrontal import Border
from sbgpu.proof.rounds import diagonal_matrix

FAILURE_PROBABILITY = 1e-9
_BATCH = 16


def dual_value(flat: Flat, trace: Trace, y: np.ndarray, shift: float, offset: float) -> float:
    """offset + <b, y> + trace * shift, rounded up. Infinite unless y is within its bounds."""
    if not ((flat.y_lower <= y) & (y <= flat.y_upper) & np.isfinite(y)).all():
        return math.inf
    terms = np.append(flat.support_terms(y)[y != 0], [offset, max(trace.low * shift, trace.high * shift)])
    # Beyond the sum's own roundings this covers a few in the data, and each product that may underflow.
    allowance = (24 + math.log2(len(terms))) * EPSILON * np.abs(terms).sum()
    allowance += (len(terms) - 2 + (shift != 0)) * EPSILON * TINY
    value = _sum_in_pairs(terms) + float(allowance)
    return value if math.isfinite(value) else math.inf


def _sum_in_pairs(terms: np.ndarray) -> float:
    """No term is rounded more than log2(count) + 1 times, which `np.sum` does not promise. Overwrites."""
    while len(terms) > 1:
        kept = (len(terms) + 1) // 2
        terms[: len(terms) - kept] += terms[kept:]
        terms = terms[:kept]
    return float(terms[0])


def by_dominance(slack: SlackMatrix) -> float:
    """A shift from Gershgorin's theorem: crude, but it takes one pass."""
    shift = math.inf if slack.operator is not None else float(slack.gershgorin()[1].max())
    return shift if math.isfinite(shift) else math.inf


def by_cholesky(
    slack: SlackMatrix,
    shift: float,
    budget: float,
    pattern: Pattern | None = None,
    *,
    keep: bool = True,
    margins: float = 1.0,
) -> Factorisation:
    """Factorise shift * I - S less its errors. Success proves the shift."""
    n = slack.n
    if slack.operator is None and dense_seconds(n) > round_seconds(slack.sparse.nnz):
        lowered = _lowered(shift, slack.sparse.diagonal(), slack.error)
        border = Border(slack.vectors * np.sqrt(np.abs(slack.weights)), np.copysign(1.0, slack.weights))
        return factorise(
            diagonal_matrix(lowered) - slack.sparse, budget, pattern, border, keep=keep, margins=margins
        )
    afford(dense_seconds(n), (24.0 if slack.operator is None else 32.0) * n * n, budget)
    matrix, error = slack.dense()
    diagonal = _lowered(shift, matrix.diagonal(), error) - matrix.diagonal()
    np.negative(matrix, out=matrix)
    np.fill_diagonal(matrix, diagonal)
    return factorise_dense(matrix)


def _lowered(shift: float, diagonal: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The shift, less the error of S and that of subtracting S's diagonal from the result."""
    return shift - (error + 2 * EPSILON * (abs(shift) + np.abs(diagonal) + error))


class RandomShift(NamedTuple):
    shift: float
    ritz: float
    """The top Ritz value: no shift below it can be proved."""
    steps: int


def by_random_lanczos(
    slack: SlackMatrix,
    risk: float,
    generator: np.random.Generator,
    will_do: Callable[[RandomShift], bool],
    threads: int = 1,
    margins: float = 1.0,
) -> RandomShift:
    """A shift that is wrong with probability at most `risk`. It falls step by step until it `will_do`.

    A uniform unit vector has a component below c along the top eigenvector with probability at most
    c sqrt(2 n / pi). Lanczos multiplies that component by p(eigenvalue), for a polynomial p that it knows,
    and the vector keeps length 1. So, short of that chance, p(eigenvalue) <= 1 / c. The chance is in the
    start alone, so the steps may stop at any time. Rounding is allowed for `margins` times.
    """
    # The 2 leaves half of the component to rounding.
    growth = math.log(2 * math.sqrt(2 * slack.n / math.pi) / risk)
    matrix = Tridiagonal(steps_on(slack, generator.standard_normal(slack.n), threads))
    error = float(slack.error.max()) + 4 * UNDERFLOW
    while True:
        matrix.extend(max(_BATCH, len(matrix.alpha) // 24))
        (low, high), steps = matrix.extremes(), len(matrix.alpha)
        if not math.isfinite(high - low):
            return RandomShift(math.inf, -math.inf, steps)
        rounding = margins * (error + (slack.n + steps) * EPSILON * max(-low, high))
        shift = high + _least_margin(matrix, high, rounding, growth) + rounding
        found = RandomShift(shift if math.isfinite(shift) else math.inf, high, steps)
        if matrix.ended or will_do(found):
            return found


def _least_margin(matrix: Tridiagonal, ritz: float, least: float, growth: float) -> float:
    """By bisection of its logarithm, to within 1%."""
    low, high = least, max(max(matrix.beta) * (2 + math.exp(growth / len(matrix.beta))), least)
    if not (math.isfinite(ritz + high) and matrix.rules_out(ritz + high, growth)):
        return math.inf
    while high > 1.01 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if matrix.rules_out(ritz + middle, growth) else (middle, high)
    return high


def extreme_values(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> tuple[float, float]:
    """The least and the largest Ritz value after that many Lanczos steps."""
    matrix = Tridiagonal(steps_with(apply, start))
    matrix.extend(steps)
    return matrix.extremes()
