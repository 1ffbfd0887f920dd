"""From the relaxation's factor to a discrete solution: random projections, then local search."""

import math
import threading
import time

import numpy as np
import scipy.sparse

from sbgpu.backends.kernel_sets import LOCAL_SEARCH
from sbgpu.discrete.annealing import anneal, colour, descend
from sbgpu.discrete.budget import Budget
from sbgpu.discrete.solution import (
    Solution,
    coupling,
    direction,
    make_solution,
    node_parts,
    partition_problem,
    value_step,
)
from sbgpu.discrete.state import State
from sbgpu.errors import InputError
from sbgpu.limits import require_memory
from sbgpu.models.base import PartitionProblem, symmetric
from sbgpu.problem.sdp import Problem
from sbgpu.result import Result
from sbgpu.settings import check_integer, check_positive

_PROJECTIONS = 32


def round_solution(
    problem: Problem,
    result: Result,
    *,
    time_limit: float | None = None,
    seed: int = 0,
    stop: threading.Event | None = None,
) -> Solution | None:
    """The best feasible solution that a search from `result.factor` finds, or None if it finds none.

    Without `time_limit` the effort is fixed and the answer repeats. With one, the search uses all of it,
    unless the bound proves a solution optimal. Setting `stop` ends it with the best so far.
    """
    problem = partition_problem(problem, "rounding")
    check_integer("seed", seed, 0)
    if time_limit == math.inf:
        time_limit = None
    if time_limit is not None and time_limit != 0:
        check_positive("time_limit", time_limit)
    if len(result.factor) != problem.n:
        raise InputError(f"the result has order {len(result.factor):,}, and the problem {problem.n:,}")
    if result.status == "infeasible":
        return None
    began = time.monotonic()
    LOCAL_SEARCH.prepare(time_limit)
    budget = Budget(problem, time_limit and max(time_limit - (time.monotonic() - began), 0.0), stop)
    sides = search(problem, result.factor, result.bound, budget, np.random.default_rng(seed))
    solution = make_solution(problem, sides)
    return solution if problem.is_feasible(solution.parts) else None


def search(
    problem: PartitionProblem,
    factor: np.ndarray,
    bound: float | None,
    budget: Budget,
    generator: np.random.Generator,
) -> np.ndarray:
    """A part for each row of X. It breaks a hard edge only if nothing better was found."""
    graph, k = problem.graph, min(problem.k, problem.n)
    require_memory(24 * problem.n * k + 120 * len(graph.rows), f"the local search for {k:,} parts")
    soft = -coupling(problem)
    if soft.nnz:
        soft.data /= np.abs(soft.data).max()
    # More than any move can gain on soft edges.
    barrier = 2 * abs(soft).sum(axis=1).max() + 1
    is_hard = np.zeros(len(graph.rows), bool) if graph.hard is None else graph.hard
    hard = symmetric(problem.n, graph.rows[is_hard], graph.cols[is_hard], np.ones(is_hard.sum()))
    weights = soft + 2 * barrier * hard
    state = State(weights, k, _project(factor, weights, k, problem.balanced, budget, generator), generator)
    if not problem.balanced:
        descend(state, budget)
    if not problem.is_feasible(node_parts(problem, state.best_parts)):
        colouring = State(hard, k, state.best_parts, generator)
        if not colour(colouring, budget):
            return colouring.best_parts
        state.best_parts = colouring.best_parts
    step = value_step(problem)

    def proved_optimal(sides: np.ndarray) -> bool:
        value = problem.value(node_parts(problem, sides))
        return bound is not None and direction(problem) * (bound - value) <= 0.999 * step

    if soft.nnz:
        anneal(state, budget, balanced=problem.balanced, barrier=barrier, finished=proved_optimal)
    return state.best_parts


def _project(
    factor: np.ndarray,
    weights: scipy.sparse.csr_array,
    k: int,
    balanced: bool,
    budget: Budget,
    generator: np.random.Generator,
) -> np.ndarray:
    """Each row joins the nearest of k random vectors (Frieze and Jerrum); for k = 2, a random hyperplane."""
    edges = weights.tocoo()
    best, least = np.zeros(0, np.int64), np.inf
    for _ in range(_PROJECTIONS):
        scores = factor @ generator.standard_normal((factor.shape[1], k)).astype(factor.dtype)
        parts = _fill_evenly(scores) if balanced else scores.argmax(axis=1)
        energy = edges.data @ (parts[edges.row] == parts[edges.col])
        if energy < least:
            best, least = parts, energy
        if budget.spent() > 0.02:
            break
    return best


def _fill_evenly(scores: np.ndarray) -> np.ndarray:
    """Each part in turn takes its share of the remaining nodes: those that prefer it most."""
    n, k = scores.shape
    parts, left = np.full(n, k - 1), np.arange(n)
    best_later = np.maximum.accumulate(scores[:, ::-1], axis=1)[:, ::-1]
    for part in range(k - 1):
        left = left[np.argsort(best_later[left, part + 1] - scores[left, part], kind="stable")]
        size = len(left) // (k - part)
        parts[left[:size]], left = part, left[size:]
    return parts
