"""The weighted undirected graph that readers and generators produce and models consume."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse

from sbgpu import limits
from sbgpu.errors import InputError
from sbgpu.problem.arrays import index_vector, real_array, real_vector, to_host, upper_triangle
from sbgpu.problem.sums import add_up_exactly, mended

__all__ = ["Graph", "as_graph"]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Edge e joins `rows[e] < cols[e]` (0-based). No pair appears twice."""

    n: int
    rows: np.ndarray
    cols: np.ndarray
    weights: np.ndarray
    hard: np.ndarray | None = None
    """Per edge, whether its ends must get different channels. Such an edge has weight 0."""
    loops: np.ndarray | None = None
    """Per node, the weight of its loop: the diagonal of a QUBO matrix."""
    node_weights: np.ndarray | None = None
    labels: tuple[str, ...] | None = None
    """The nodes' names in the input; None means 1 to n."""
    k: int | None = None
    """The number of channels, if the input states one."""
    notes: tuple[str, ...] = ()
    """What a user should know about how the input was read."""
    k_notes: tuple[str, ...] = ()
    """Claims about a frequency bound that hold only with at least `k` channels and no further hard edges."""
    corrections: tuple[str, ...] = ()
    """How earlier releases misread this input, which explains why their results do not match it."""
    offset: float = 0.0
    """The constant term of a QUBO."""
    sense: str = "min"
    """Whether a QUBO is minimised or maximised: `min` or `max`."""
    rounded: bool = False
    """Whether a weight may be a rounded sum of the input's numbers; not part of the public interface."""

    def __post_init__(self) -> None:
        n = whole_number("n", self.n, 1, limits.MAX_ORDER)
        rows = index_vector("rows", self.rows)
        cols = index_vector("cols", self.cols, len(rows))
        _check_pairs(n, rows, cols)
        weights = np.ascontiguousarray(real_vector("weights", self.weights, len(rows)))
        checked = {"n": n, "rows": rows, "cols": cols, "weights": weights, "notes": tuple(self.notes)}
        if self.hard is not None:
            checked["hard"] = hard = np.array(to_host(self.hard))
            if hard.dtype != bool or hard.shape != rows.shape:
                raise InputError(f"hard must be a boolean mask of shape {rows.shape}")
            if weights[hard].any():
                raise InputError("weights must be 0 on hard edges")
        for name in ("loops", "node_weights"):
            if getattr(self, name) is not None:
                checked[name] = np.ascontiguousarray(real_vector(name, getattr(self, name), n))
        if self.labels is not None:
            checked["labels"] = labels = tuple(map(str, self.labels))
            if len(labels) != n or len(set(labels)) != n:
                raise InputError(f"labels must hold {n} different names")
        if self.k is not None:
            checked["k"] = whole_number("k", self.k, 1, limits.MAX_COUNT)
        if self.sense not in ("min", "max"):
            raise InputError(f"sense must be 'min' or 'max', not {self.sense!r}")
        checked["offset"] = float(real_vector("offset", [self.offset], 1)[0])
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        hard = "" if self.hard is None else f" ({self.hard.sum():,} hard)"
        channels = "" if self.k is None else f", k = {self.k}"
        return f"<Graph: {self.n:,} nodes, {len(self.rows):,} edges{hard}{channels}>"


def as_graph(value: Any, *, hard: Any = None) -> Graph:
    """A `Graph` from a Graph, a NetworkX graph or a symmetric matrix (SciPy sparse, NumPy or CuPy).

    A matrix's nonzeros are the edges, and its diagonal the loops. NetworkX nodes keep their order, and the
    attributes `weight` (1 by default) and `hard` are used. A multigraph's parallel edges add up. `hard`
    marks more edges as hard, adding those that are missing: it is a boolean n x n matrix, or pairs of 0-based
    positions (of nodes, for NetworkX).
    """
    if isinstance(value, Graph):
        graph = value
    elif hasattr(value, "is_multigraph"):
        graph = _from_networkx(value)
        if hard is not None and not _is_mask(to_host(hard)):
            hard = _positions(hard, value)
    elif isinstance(value, str) or hasattr(value, "__fspath__"):
        raise InputError(f"a graph is needed, not the name {str(value)!r}: read it with sbgpu.io.read_graph")
    else:
        graph = _from_matrix(value)
    return graph if hard is None else _with_hard(graph, _hard_pairs(hard, graph.n))


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def pair_keys(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One integer per unordered pair; `divmod(key, n)` gives back the smaller and the larger node."""
    return np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)


def _check_pairs(n: int, rows: np.ndarray, cols: np.ndarray) -> None:
    wrong = (rows >= cols) | (cols >= n)
    if wrong.any():
        e = np.argmax(wrong)
        raise InputError(f"edge {e} is ({rows[e]}, {cols[e]}), but rows < cols < n = {n} is needed")
    keys = pair_keys(n, rows, cols)
    if not (keys[1:] > keys[:-1]).all():
        keys.sort()
        repeated = keys[1:][keys[1:] == keys[:-1]]
        if repeated.size:
            raise InputError(f"the pair {divmod(int(repeated[0]), n)} appears twice")


def _from_matrix(value: Any) -> Graph:
    matrix = upper_triangle("the graph's matrix", value)
    edge = matrix.row != matrix.col
    loops = None if edge.all() else matrix.diagonal()
    return Graph(matrix.shape[0], matrix.row[edge], matrix.col[edge], matrix.data[edge], loops=loops)


def _from_networkx(network: Any) -> Graph:
    n = len(network)
    if n == 0:
        raise InputError("the NetworkX graph has no nodes")
    edges, notes, corrections = list(network.edges(data=True)), [], []
    first, second = _positions([edge[:2] for edge in edges], network).T
    weights = real_array("the edge attribute 'weight'", [data.get("weight", 1.0) for *_, data in edges])
    if weights.ndim != 1:
        raise InputError("the edge attribute 'weight' must be a number")
    marked = [(u, v) for u, v, data in edges if data.get("hard")]
    weighted = any("weight" in data for *_, data in edges)
    arcs = first * n + second if network.is_directed() else pair_keys(n, first, second)
    _, kept, group = np.unique(arcs, True, True)
    rounded = len(kept) < len(edges) and not add_up_exactly(weights)
    if parallel := len(edges) - len(kept):
        notes.append(f"the weights of parallel edges are added up: {parallel:,} of the edges repeat a pair")
        corrections.append("earlier releases counted a multigraph's parallel edges only once")
        edges, first, second = [edges[e] for e in kept], first[kept], second[kept]
        exact = mended(sums := np.bincount(group, weights), group, weights)
        weights, weighted = sums if exact is None else exact, True
    keys, kept, group, count = np.unique(pair_keys(n, first, second), True, True, True)
    if len(keys) < len(edges):
        notes.append("an edge that comes in both directions counts once")
    if len(keys) < len(edges) and weighted:
        # As in files, a weighted edge may repeat only if all of them come in both directions alike.
        directions = np.bincount(group, np.sign(first - second))
        expected = np.where(first == second, 1, 2)
        mirrored = (count[group] == expected) & (directions[group] == 0) & (weights == weights[kept][group])
        if not mirrored.all():
            u, v, _ = edges[np.argmax(count[group] > 1)]
            raise InputError(
                f"the NetworkX graph joins {u!r} and {v!r} more than once: "
                "merge such edges into an undirected Graph, by their sum or their maximum"
            )
    rows, cols = np.divmod(keys, n)
    edge, weights = rows != cols, weights[kept]
    node_weights = [weight for _, weight in network.nodes(data="weight")]
    on_nodes = any(weight is not None for weight in node_weights)
    labels = tuple(map(str, network))
    graph = Graph(
        n,
        rows[edge],
        cols[edge],
        weights[edge],
        loops=None if edge.all() else np.bincount(rows[~edge], weights[~edge], n),
        node_weights=np.array([1.0 if w is None else w for w in node_weights]) if on_nodes else None,
        labels=labels if len(set(labels)) == n else tuple(map(repr, network)),
        notes=tuple(notes),
        corrections=tuple(corrections),
        rounded=rounded,
    )
    return _with_hard(graph, _hard_pairs(_positions(marked, network), n)) if marked else graph


def _positions(pairs: Any, network: Any) -> np.ndarray:
    position = {node: index for index, node in enumerate(network)}
    try:
        return np.array([(position[u], position[v]) for u, v in to_host(pairs)], np.int64).reshape(-1, 2)
    except KeyError as error:
        raise InputError(f"hard names {error.args[0]!r}, which is not a node of the graph") from None
    except (TypeError, ValueError):
        raise InputError("hard must be pairs of nodes or a boolean matrix") from None


def _is_mask(value: Any) -> bool:
    return scipy.sparse.issparse(value) or getattr(value, "dtype", None) == np.bool_


def _hard_pairs(hard: Any, n: int) -> np.ndarray:
    """The keys of the hard pairs."""
    hard = to_host(hard)
    if not scipy.sparse.issparse(hard):
        try:
            hard = np.asarray(hard if hasattr(hard, "shape") else list(hard))
        except (TypeError, ValueError):
            raise InputError("hard must be pairs of nodes or a boolean matrix") from None
    if _is_mask(hard):
        if hard.shape != (n, n):
            raise InputError(f"hard as a matrix must have shape ({n}, {n}), not {hard.shape}")
        first, second = hard.nonzero()
    elif hard.size and (hard.ndim != 2 or hard.shape[1] != 2):
        raise InputError(f"hard must be pairs, of shape (count, 2), or a boolean matrix, not {hard.shape}")
    else:
        first, second = index_vector("hard", hard.reshape(-1)).reshape(-1, 2).T
    if (largest := max(first.max(initial=0), second.max(initial=0))) >= n:
        raise InputError(f"hard names node {largest}, but the nodes are 0 to {n - 1}")
    if (first == second).any():
        raise InputError(f"hard pairs node {first[np.argmax(first == second)]} with itself")
    return pair_keys(n, first, second)


def _with_hard(graph: Graph, pairs: np.ndarray) -> Graph:
    old = pair_keys(graph.n, graph.rows, graph.cols)
    keys, place = np.unique(np.concatenate([old, pairs]), return_inverse=True)
    weights, hard = np.zeros(len(keys)), np.zeros(len(keys), bool)
    weights[place[: len(old)]] = graph.weights
    hard[place[: len(old)]] = False if graph.hard is None else graph.hard
    hard[place[len(old) :]] = True
    weights[hard] = 0.0
    if hard.sum() > (0 if graph.hard is None else graph.hard.sum()):
        graph = replace(graph, k_notes=())
    return replace(graph, rows=keys // graph.n, cols=keys % graph.n, weights=weights, hard=hard)
