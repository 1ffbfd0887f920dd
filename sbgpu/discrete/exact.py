"""Branch and cut over +-1 vectors, best bound first. Inside, every objective is signed to be maximised."""

import heapq
import itertools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.api import solve
from sbgpu.backends.kernel_sets import DENSE_NODES, LOCAL_SEARCH
from sbgpu.discrete.branching import Halt, Node, Rounds, best_by_enumeration, branches
from sbgpu.discrete.budget import Budget
from sbgpu.discrete.cuts import CycleSeparator
from sbgpu.discrete.fixing import fix
from sbgpu.discrete.node import Ties, inherited_start, reduced_problem
from sbgpu.discrete.rounding import search
from sbgpu.discrete.solution import Solution, binary_problem, coupling, direction, make_solution, value_step
from sbgpu.errors import InputError
from sbgpu.host import available_threads, blas_threads
from sbgpu.models.base import PartitionProblem
from sbgpu.problem.sdp import Problem
from sbgpu.problem.tolerance import Tolerance
from sbgpu.result import Result, Status
from sbgpu.settings import Settings

_ENUMERATED = 16
_LARGEST_FIXED = 500
_LARGEST_DENSE = 300
_MIN_VIOLATION = 0.01
_ROOT_EFFORT = 0.3
_NODE_EFFORT = 0.01


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExactResult:
    status: Status | None
    """`optimal`, `time_limit`, `interrupted`, or `stalled` if rounding in the data is larger than the
    tolerance. None in the reports to a callback."""
    bound: float
    """No solution is better than this."""
    bound_kind: str
    """`verified`, or `probabilistic` if any node's bound is."""
    failure_probability: float
    solution: Solution
    nodes: int
    open_nodes: int
    seconds: float
    root: Result
    """The relaxation of the whole problem, with its cuts."""

    def __repr__(self) -> str:
        state = f"{self.status or 'running'}, value {self.solution.value:.10g}, bound {self.bound!r}"
        return f"<ExactResult: {state}, {self.nodes:,} nodes>"


def solve_exact(
    problem: Problem,
    *,
    time_limit: float | None = None,
    stop: threading.Event | None = None,
    callback: Callable[[ExactResult], bool | None] | None = None,
    **settings: Any,
) -> ExactResult:
    """Solve a max-cut, QUBO or max-2-SAT problem. Whenever it stops, the bound is valid.

    With whole-number data `optimal` is exact; otherwise it is within `tol`. `callback` gets the state after
    each node, and stops the search by returning True. `settings` apply to each node's relaxation.
    """
    problem = binary_problem(problem, "branch and cut")
    if unknown := set(settings) - set(Settings.__dataclass_fields__):
        raise InputError(f"unknown setting {min(unknown)!r}")
    chosen = Settings(time_limit=time_limit, **settings)
    # Every node fixes its own trace, so a given one can add nothing but a false assumption.
    if (trace := settings.pop("trace_bound", None)) is not None and trace < problem.n:
        raise InputError(f"trace_bound is {trace:g}, but every solution has the trace {problem.n:,}")
    halt = Halt(time_limit, stop)
    LOCAL_SEARCH.prepare(time_limit)
    with ExitStack() as stack:
        if _is_dense(problem, chosen) and DENSE_NODES.prepare(time_limit):
            from sbgpu.discrete.dense.tree import DenseTree

            threads = chosen.threads or available_threads()
            stack.enter_context(blas_threads(1))
            pool = stack.enter_context(ThreadPoolExecutor(threads, thread_name_prefix="sbgpu"))
            tree: Tree = DenseTree(problem, chosen, halt, settings, pool, 2 * threads - 1)
        else:
            tree = Tree(problem, chosen, halt, settings)
        stack.callback(halt.set)
        while True:
            tree.explore_next()
            if callback is not None and callback(tree.report(None)):
                halt.set()
            if not tree.bounds():
                return tree.report(Status.OPTIMAL if tree.tight else Status.STALLED)
            if halt.is_set():
                return tree.report(Status.TIME_LIMIT if halt.remaining() <= 0 else Status.INTERRUPTED)


def _is_dense(problem: PartitionProblem, settings: Settings) -> bool:
    """Whether the compiled loops on dense matrices are allowed, and faster at a node than `solve`."""
    free = settings.method == "auto" and settings.device in ("auto", "cpu") and settings.max_iter is None
    return free and _ENUMERATED < problem.n <= _LARGEST_DENSE and bool(coupling(problem).count_nonzero())


class Tree:
    def __init__(
        self, problem: PartitionProblem, chosen: Settings, halt: Halt, settings: dict[str, Any]
    ) -> None:
        self.problem, self.tol, self.halt, self.settings = problem, chosen.tol, halt, settings
        self.sign, self.step = direction(problem), value_step(problem)
        self.generator = np.random.default_rng(settings.get("seed", 0))
        magnitudes = np.abs(problem.cost.values)
        self.unit = Tolerance.of(problem.cost, chosen).unit
        # Covers the sums that form a node's cost and a solution's value.
        size = float(2 * magnitudes.sum()) + abs(problem.offset)
        self.margin = 2 * (problem.n + 64) * float(np.finfo(float).eps) * size
        self.nodes, self.failure_probability = 0, 0.0
        self.closed_bound = -math.inf
        self.order = itertools.count()
        self.open: list[tuple[float, int, Node]] = []
        self.solution = make_solution(problem, np.zeros(problem.n, int))
        self.root, start = self._solve_root()
        # Choosing again at each node would repeat the search for a GPU, and its warning.
        self.settings = settings | {"device": self.root.device}
        self._improve(self.root.factor, _ROOT_EFFORT)
        whole = Ties(np.arange(problem.n), np.ones(problem.n, int))
        self._push(self._certified(self.root), Node(whole, start, None))

    def _solve_root(self) -> tuple[Result, Any]:
        """Without cuts. Also returns what the first node starts from."""
        return (root := self._solve(self.problem, share=0.5)), root

    def bounds(self) -> list[float]:
        """The largest bound of an unfinished node is among these. Empty once the search is over."""
        return [-self.open[0][0]] if self.open else []

    @property
    def best(self) -> float:
        return self.sign * self.solution.value

    @property
    def cutoff(self) -> float:
        """A node whose bound is below this is closed."""
        return self.best + (self.step or max(self.allowance - 2 * self.margin, 0.0))

    @property
    def allowance(self) -> float:
        return self.tol * (abs(self.best) + self.unit) / (1 + self.tol)

    @property
    def tight(self) -> bool:
        """Whether a finished search has met the tolerance, rounding included."""
        return bool(self.step) or self.margin <= self.allowance

    def report(self, status: Status | None) -> ExactResult:
        bound = max(self.best, self.closed_bound, *self.bounds())
        if not self.step:
            bound += self.margin
        elif math.isfinite(bound):
            bound = self.best + self.step * math.floor((bound - self.best) / self.step)
        return ExactResult(
            status=status,
            bound=self.sign * bound + 0.0,
            bound_kind="probabilistic" if self.failure_probability else "verified",
            failure_probability=self.failure_probability,
            solution=self.solution,
            nodes=max(self.nodes, 1),
            open_nodes=len(self.open) + max(len(self.bounds()) - bool(self.open), 0),
            seconds=time.monotonic() - self.halt.start,
            root=self.root,
        )

    def explore_next(self) -> None:
        if self.open and not self.halt.is_set():
            negated_bound, _, node = heapq.heappop(self.open)
            self.nodes += 1
            self._explore(-negated_bound, node)
        self._drop_closed()

    def _drop_closed(self) -> None:
        if self.open and -self.open[0][0] < self.cutoff:
            self.closed_bound = max(self.closed_bound, -self.open[0][0])
            self.open.clear()

    def _explore(self, bound: float, node: Node) -> None:
        relaxed, couplings = reduced_problem(self.problem, node.ties)
        if self._enumerated(node, couplings):
            return
        if node.from_parent is None:
            relaxed, start = self.problem, node.parent
        else:
            start = inherited_start(node.parent, node.from_parent, relaxed)
        separator = CycleSeparator(couplings, None, _MIN_VIOLATION)
        rounds = Rounds(separator, self.sign, self.cutoff - self.margin)
        result = self._solve(relaxed, warm_start=start, separator=rounds, callback=rounds.enough)
        bound = self._tightened(bound, node, result)
        if bound >= self.cutoff:
            self._improve(node.ties.matrix() @ result.factor, _NODE_EFFORT)
        # The arrays of a state do not fit a child, but its scalars do.
        scalars = {name: value for name, value in result.state.items() if np.ndim(value) == 0}
        parent = replace(result, history=(), state=scalars)
        self._branch(bound, node, relaxed, couplings, result, parent, fixing=node.ties.size <= _LARGEST_FIXED)

    def _enumerated(self, node: Node, couplings: scipy.sparse.csr_array) -> bool:
        if small := node.ties.size <= _ENUMERATED or not couplings.count_nonzero():
            self._offer(node.ties.signs * best_by_enumeration(couplings)[node.ties.places] > 0)
        return small

    def _tightened(self, bound: float, node: Node, result: Result) -> float:
        certified = self._certified(result)
        if node.from_parent is None and certified < bound:
            self.root = result
        return min(bound, certified)

    def _branch(
        self,
        bound: float,
        node: Node,
        relaxed: Problem,
        couplings: scipy.sparse.csr_array,
        result: Result,
        parent: Any,
        *,
        fixing: bool,
    ) -> None:
        """Unless the bound closes the node. Its children start from `parent`."""
        if bound < self.cutoff:
            self.closed_bound = max(self.closed_bound, bound)
            return
        fixed = Ties(np.arange(node.ties.size), np.ones(node.ties.size, int))
        if fixing and not self.halt.is_set():
            wanted = self.sign * (self.best + self.step - self.margin)
            found = fix(relaxed.with_constraints(result.cuts), result, self.sign, wanted)
            if found is None:
                return
            fixed = Ties.to_leaders(found.leaders, found.signs)
        for branch in [fixed] if fixed.size <= _ENUMERATED else branches(fixed, couplings, result.factor):
            self._push(bound, Node(node.ties.then(branch), parent, branch))

    def _solve(self, problem: Problem, share: float = 1.0, **options: Any) -> Result:
        seconds = max(share * self.halt.remaining(), 1e-3)
        tol = self.tol / 2
        if self.step and self.nodes:
            tol = min(tol, max(0.05 * self.step / (abs(self.best) + self.unit or 1.0), 1e-7))
        options |= self.settings | {"tol": tol, "time_limit": seconds if seconds < math.inf else None}
        return solve(problem, stop=self.halt, **options)

    def _certified(self, result: Result) -> float:
        self.failure_probability += result.failure_probability
        if result.bound is None or result.bound_conditional:
            return math.inf
        return self.sign * result.bound + self.margin

    def _improve(self, factor: np.ndarray, effort: float) -> None:
        budget = Budget(self.problem, None, self.halt, effort)
        self._offer(search(self.problem, factor, self.root.bound, budget, self.generator))

    def _offer(self, sides: np.ndarray) -> None:
        solution = make_solution(self.problem, sides)
        if self.sign * solution.value > self.best:
            self.solution = solution

    def _push(self, bound: float, node: Node) -> None:
        heapq.heappush(self.open, (-bound, next(self.order), node))
