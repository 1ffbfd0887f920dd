"""Problems written out as dense matrices, in floating point or in exact fractions."""

from fractions import Fraction

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sbgpu
from sbgpu.problem.flat import cost_terms

exact = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])


def matrices(terms, count, n, number=np.asarray):
    result = number(np.zeros((count, n, n)))
    for k, i, j, value in zip(terms.index, terms.rows, terms.cols, number(terms.values), strict=True):
        result[k, i, j] += value
        if i != j:
            result[k, j, i] += value
    for k, v, weight in zip(terms.vector_index, number(terms.vectors.T), number(terms.weights), strict=True):
        result[k] += weight * np.outer(v, v)
    return result


def cost_matrix(cost, number=np.asarray):
    matrix = matrices(cost_terms(cost), 1, cost.n, number)[0]
    return matrix if cost.operator is None else matrix + number(cost.operator @ np.eye(cost.n))


def slack(flat, y, scale, number=np.asarray):
    """D (C - A^T y) D."""
    matrix = cost_matrix(flat.cost, number)
    for multiplier, constraint in zip(number(y), matrices(flat.terms, flat.m, flat.n, number), strict=True):
        matrix = matrix - multiplier * constraint
    return matrix * np.outer(number(scale), number(scale))


def support(lower, upper, y, number=np.asarray):
    return (number(np.where(y > 0, upper, np.where(y < 0, lower, 0))) * number(y)).sum()


def dual_function(flat, trace, y):
    top = np.linalg.eigvalsh(slack(flat, y, trace.scale))[-1]
    top = top if trace.constant else max(top, 0)
    return flat.offset + support(flat.lower, flat.upper, y) + trace.high * top


def is_psd(matrix):
    """Exact, for a symmetric array of fractions."""
    while len(matrix):
        pivot, row, matrix = matrix[0, 0], matrix[0, 1:], matrix[1:, 1:]
        if pivot < 0 or (pivot == 0 and any(row)):
            return False
        if pivot:
            matrix = matrix - np.outer(row, row) / pivot
    return True


def is_above(shift, matrix):
    """Whether no eigenvalue of the exact matrix exceeds the shift, or the diagonal matrix of shifts."""
    return is_psd(exact(np.diag(np.broadcast_to(shift, len(matrix)))) - matrix)


def symmetric(generator, n, density=1.0):
    upper = np.triu(generator.standard_normal((n, n)) * (generator.random((n, n)) < density))
    return upper + np.triu(upper, 1).T


def random_problem(seed, n=5, *, cost_scale=1.0, row_scale=1.0, x_scale=1.0):
    """Every kind of cost, constraint and trace by turns, and a feasible X."""
    generator = np.random.default_rng(seed)
    factor = generator.standard_normal((n, n))
    x = factor @ factor.T * x_scale
    cost = [scipy.sparse.csr_array(symmetric(generator, n, 0.6) * cost_scale)]
    if seed % 5 == 3:
        cost.append(sbgpu.LowRank(generator.standard_normal((n, 2)), [cost_scale, -cost_scale]))
    if seed % 5 == 4:
        cost.append(aslinearoperator(symmetric(generator, n) * cost_scale))
    general = [symmetric(generator, n, 0.5) * row_scale for _ in range(3)]
    values, room = np.array([np.vdot(a, x) for a in general]), row_scale * x_scale
    weights = np.diag(generator.uniform(1, 3, n)) * row_scale
    families = [
        [
            sbgpu.DiagonalConstraints(n, equals=x.diagonal()),
            sbgpu.SparseConstraints([-np.eye(n) * row_scale], equals=-x.trace() * row_scale),
            sbgpu.SparseConstraints([weights], upper=1.5 * np.vdot(weights, x)),
            sbgpu.DiagonalConstraints(n, lower=x.diagonal() / 2, upper=2 * x.diagonal()),
        ][seed % 4],
        sbgpu.SparseConstraints(
            general, lower=values - [0, np.inf, room], upper=values + np.array([0, room, np.inf])
        ),
        sbgpu.EntryConstraints([0], [n - 1], lower=x[0, -1] - x_scale),
    ]
    if seed % 3 == 2:
        vector = generator.standard_normal(n)
        families.append(
            sbgpu.LowRankConstraints(vector, row_scale, upper=2 * vector @ x @ vector * row_scale)
        )
    sense, offset = ("max", "min")[seed // 4 % 2], cost_scale * x_scale
    return sbgpu.Problem(tuple(cost), families, sense=sense, offset=offset), x


def random_y(flat, seed, size=1.0):
    """Each term of A^T y has about that size."""
    norms = np.abs(matrices(flat.terms, flat.m, flat.n)).max(axis=(1, 2), initial=0)
    y = np.random.default_rng(seed).standard_normal(flat.m) * size / np.where(norms > 0, norms, 1)
    return np.clip(y, flat.y_lower, flat.y_upper)
