"""Independent truth for small problems: dense matrices, Clarabel, and enumeration."""

import itertools

import numpy as np
import pytest

from sbgpu import Graph, Result, Status


def random_graph(n, seed, *, density=0.6, low=1, high=6):
    generator = np.random.default_rng(seed)
    rows, cols = np.triu_indices(n, 1)
    keep = generator.random(len(rows)) < density
    return Graph(n, rows[keep], cols[keep], generator.integers(low, high, keep.sum()).astype(float))


def adjacency(graph):
    matrix = np.zeros((graph.n, graph.n))
    matrix[graph.rows, graph.cols] = graph.weights
    return matrix + matrix.T


def assignments(n, k=2):
    return np.array(list(itertools.product(range(k), repeat=n)))


def cut_weights(graph, parts):
    return (parts[..., graph.rows] != parts[..., graph.cols]) @ graph.weights


def gram(parts, k):
    return np.where(np.equal.outer(parts, parts), 1, -1 / (k - 1))


def dense_cost(problem):
    cost = problem.cost
    matrix = np.zeros((problem.n, problem.n))
    np.add.at(matrix, (cost.rows, cost.cols), cost.values)
    return matrix + np.triu(matrix, 1).T + cost.vectors * cost.weights @ cost.vectors.T


def dense_constraints(n, families):
    """The matrices, stacked, and both sides."""
    stacks = []
    for family in families:
        terms, stack = family.terms, np.zeros((len(family), n, n))
        np.add.at(stack, (terms.index, terms.rows, terms.cols), terms.values)
        stack += np.triu(stack, 1).transpose(0, 2, 1)
        for index, vector, weight in zip(terms.vector_index, terms.vectors.T, terms.weights, strict=True):
            stack[index] += weight * np.outer(vector, vector)
        stacks.append(stack)
    lower, upper = (np.concatenate([getattr(f, side) for f in families]) for side in ("lower", "upper"))
    return np.concatenate(stacks), lower, upper


def objective(problem, matrix):
    return np.vdot(dense_cost(problem), matrix) + problem.offset


def violations(families, matrix):
    stack, lower, upper = dense_constraints(len(matrix), families)
    sides = np.tensordot(stack, matrix)
    return np.maximum(lower - sides, sides - upper)


def clarabel(problem):
    """The optimum and X; (None, None) if there is no feasible X."""
    cvxpy = pytest.importorskip("cvxpy")
    stack, lower, upper = dense_constraints(problem.n, problem.constraints)
    matrix = cvxpy.Variable((problem.n, problem.n), PSD=True)
    rows, flat, equal = stack.reshape(len(stack), -1), cvxpy.vec(matrix, order="C"), lower == upper
    below, above = ~equal & np.isfinite(lower), ~equal & np.isfinite(upper)
    constraints = [rows[equal] @ flat == lower[equal]] if equal.any() else []
    constraints += [rows[below] @ flat >= lower[below]] if below.any() else []
    constraints += [rows[above] @ flat <= upper[above]] if above.any() else []
    goal = cvxpy.Maximize if problem.sense == "max" else cvxpy.Minimize
    program = cvxpy.Problem(goal(dense_cost(problem).ravel() @ flat + problem.offset), constraints)
    program.solve("CLARABEL")
    return (None, None) if "infeasible" in program.status else (program.value, matrix.value)


def stand_in_result(problem, factor, **fields):
    """A result that holds a chosen factor, and by default no bound."""
    numbers = dict.fromkeys(("failure_probability", "objective", "infeasibility", "seconds", "shift"), 0.0)
    defaults = dict(
        numbers,
        status=Status.ITERATION_LIMIT,
        sense=problem.sense,
        bound=None,
        bound_kind=None,
        trace_bound=problem.n,
        bound_conditional=False,
        gap=None,
        n=problem.n,
        m=problem.m,
        iterations=0,
        oracle_calls=0,
        device="numpy",
        y=np.zeros(problem.m),
        fingerprint=problem.fingerprint(),
    )
    return Result(factor=factor, **defaults | fields)


def unit_rows(n, width, seed=0):
    factor = np.random.default_rng(seed).standard_normal((n, width))
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)
