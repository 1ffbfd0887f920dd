"""A split of the nodes into k parts, with the tables that make a move cheap to price."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from sbgpu.backends.kernel_sets import LOCAL_SEARCH
from sbgpu.discrete.moves import plain_sweep, sweep


class State:
    """The energy is the weight inside the parts, for a symmetric `weights` with an empty diagonal."""

    def __init__(
        self, weights: scipy.sparse.csr_array, k: int, parts: np.ndarray, generator: np.random.Generator
    ) -> None:
        self.n, self.k = weights.shape[0], k
        self.matrix = weights
        self.generator = generator
        self.starts = weights.indptr.astype(np.int64)
        self.owners = np.repeat(np.arange(self.n), np.diff(self.starts))
        heaviest_first = np.lexsort((-weights.data, self.owners))
        self.neighbours = weights.indices[heaviest_first].astype(np.uint32)
        self.weights = weights.data[heaviest_first]
        self.rivals = np.zeros(self.n, np.int64)
        self.best_parts = parts.astype(np.int64)
        self.energies = np.zeros(2)
        self.return_to_best()

    def return_to_best(self) -> None:
        self.parts = self.best_parts.copy()
        self.sizes = np.bincount(self.parts, minlength=self.k)
        members = scipy.sparse.csr_array((np.ones(self.n), (np.arange(self.n), self.parts)), (self.n, self.k))
        self.load = (self.matrix @ members).toarray()
        self.energies[:] = self.load[np.arange(self.n), self.parts].sum() / 2
        self.node = 0

    def choose_rivals(self, least_weight: float) -> None:
        self.rivals = np.bincount(self.owners[self.weights > least_weight], minlength=self.n)

    def run(self, temperature: float, crowding: float, swaps: int, budget: int) -> tuple[int, int]:
        """Returns the work done and the number of moves."""
        return self._run(sweep if LOCAL_SEARCH.ready else plain_sweep, temperature, crowding, swaps, budget)

    def _run(
        self, loop: Callable[..., Any], temperature: float, crowding: float, swaps: int, budget: int
    ) -> tuple[int, int]:
        self.node, work, moves = loop(
            self.starts, self.neighbours, self.weights, self.rivals, self.parts, self.sizes, self.load,
            self.best_parts, self.energies, self.node, float(temperature), float(crowding), swaps, budget,
            self.generator,
        )  # fmt: skip
        return work, moves

    def typical_gap(self, below: float) -> float:
        """The median price of a node's cheapest move, over those between 0 and `below`."""
        nodes = np.arange(self.n)
        prices = self.load - self.load[nodes, self.parts][:, None]
        prices[nodes, self.parts] = np.inf
        gaps, sizes = np.abs(prices.min(axis=1)), np.abs(self.weights)
        # A gap below 1e-12 * `below` is rounding error in `load`.
        for candidates in (gaps[(gaps > 1e-12 * below) & (gaps < below)], sizes[sizes < below]):
            if candidates.any():
                return float(np.median(candidates))
        return below


def rehearse() -> None:
    """Compile the loops."""
    pair = scipy.sparse.csr_array(1 - np.eye(2))
    State(pair, 2, np.arange(2), np.random.default_rng(0))._run(sweep, 0, 0, 0, 1)
