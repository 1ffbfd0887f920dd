"""Quadratic 0/1 programming, in its +-1 form (Helmberg's habilitation, 3.2)."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.graph import Graph
from sbgpu.models.base import PartitionProblem, soft_graph, symmetric
from sbgpu.problem.arrays import real_array, to_host
from sbgpu.problem.constraints import DiagonalConstraints
from sbgpu.problem.sums import add_up_exactly


class Qubo(PartitionProblem):
    anchored = True

    def _value(self, parts: np.ndarray) -> float:
        graph, ones = self.graph, parts == 1
        linear = 0.0 if graph.loops is None else graph.loops[ones].sum()
        return float(graph.offset + linear + 2 * graph.weights[ones[graph.rows] & ones[graph.cols]].sum())


def qubo(matrix: Any) -> PartitionProblem:
    """A lower bound on `x^T Q x` over 0/1 vectors. X has order n + 1, and `x_i = (1 + X[i, n]) / 2`.

    A `Graph` from a file may add an `offset`, and ask for the maximum.
    """
    graph = quadratic_form(matrix, "QUBO")
    cost, offset = signed_form(graph)
    return Qubo(
        graph,
        2,
        cost,
        DiagonalConstraints(graph.n + 1, equals=1),
        offset=offset + graph.offset,
        sense=graph.sense,
    )


def quadratic_form(matrix: Any, model: str) -> Graph:
    """The symmetric part of a matrix, which is all that `x^T Q x` depends on, as a graph with loops."""
    matrix = to_host(matrix)
    if isinstance(matrix, np.ndarray | list | tuple):
        matrix = real_array("the matrix", matrix)
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1]:
        return soft_graph(matrix, model)
    given = real_array("the matrix", matrix.tocoo().data if scipy.sparse.issparse(matrix) else matrix)
    # In single precision, the sum would be rounded by far more than a proof allows for.
    wide = matrix.astype(np.float64) if hasattr(matrix, "astype") else given
    graph = soft_graph(wide / 2 + wide.T / 2, model)
    return replace(graph, rounded=not add_up_exactly(given))


def signed_form(graph: Graph) -> tuple[scipy.sparse.csr_array, float]:
    """C and c with `x^T Q x = s^T C s + c`, where s is a +-1 vector and `x_i = (1 + s_i s_n) / 2`."""
    n = graph.n
    loops = np.zeros(n) if graph.loops is None else graph.loops
    row_sums = loops + np.bincount(graph.rows, graph.weights, n) + np.bincount(graph.cols, graph.weights, n)
    cost = symmetric(
        n + 1,
        np.concatenate([graph.rows, np.arange(n)]),
        np.concatenate([graph.cols, np.full(n, n)]),
        np.concatenate([graph.weights, row_sums]) / 4,
    )
    return cost, float(loops.sum() + graph.weights.sum()) / 2
