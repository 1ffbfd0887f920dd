"""The inner loops of the local search. Until Numba has compiled them, or without it, they are Python.

They lower the weight of the edges inside parts. `load[v, c]` is the weight from node v to part c, and
`crowding` the price of each node that a part already holds.
"""

import numpy as np

from sbgpu.backends.compiling import compiled, interpreted

_kernel = compiled(nogil=True)

# Work is counted in units of about one inspected entry of `load`.
_VISIT_WORK = 30
_SWAP_WORK = 20
_UPDATE_WORK = 6


def sweep_work(n: int, k: int, edges: int) -> int:
    """The work of moving every node once."""
    return n * (_VISIT_WORK + k) + 2 * edges * _UPDATE_WORK


@_kernel
def _move(
    node: int,
    target: int,
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
    sizes: np.ndarray,
    load: np.ndarray,
) -> int:
    # Unsigned indices spare the compiled loop its tests for negative ones.
    old, new = np.uint64(parts[node]), np.uint64(target)
    for edge in range(starts[node], starts[node + 1]):
        neighbour, weight = neighbours[np.uint64(edge)], weights[np.uint64(edge)]
        load[neighbour, old] -= weight
        load[neighbour, new] += weight
    parts[node] = target
    sizes[old] -= 1
    sizes[new] += 1
    return _UPDATE_WORK * (starts[node + 1] - starts[node]) + _VISIT_WORK


@_kernel
def sweep(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    rivals: np.ndarray,
    parts: np.ndarray,
    sizes: np.ndarray,
    load: np.ndarray,
    best_parts: np.ndarray,
    energies: np.ndarray,
    node: int,
    temperature: float,
    crowding: float,
    swaps: int,
    budget: int,
    generator: np.random.Generator,
) -> tuple[int, int, int]:
    """Visit the nodes in turn from `node` on, until `budget` is spent.

    A visit is a step of slice sampling: the node moves to any part that costs less than an exponentially
    distributed allowance more than its own. Then it tries to swap with some of its first `rivals[node]`
    neighbours, whose edges are too heavy to pass by single moves. `energies` holds the present energy and
    that of `best_parts`. Returns the next node, the work done and the number of moves.
    """
    n, k = load.shape
    energy, work, moves = energies[0], 0, 0
    while work < budget:
        own = parts[node]
        allowance = temperature * generator.standard_exponential()
        level = load[node, own] + crowding * (sizes[own] - 1) + allowance
        sizes[own] -= 1
        choices = 0
        for part in range(k):
            choices += load[node, part] + crowding * sizes[part] < level
        choices -= load[node, own] + crowding * sizes[own] < level
        sizes[own] += 1
        work += _VISIT_WORK + k
        # A node with one way out would otherwise go back and forth in step with the sweeps.
        if choices > 0 and (temperature == 0 or generator.random() < 0.95):
            skip = int(generator.random() * choices)
            for part in range(k):
                if part != own and load[node, part] + crowding * sizes[part] < level:
                    if skip == 0:
                        energy += load[node, part] - load[node, own]
                        work += k + _move(node, part, starts, neighbours, weights, parts, sizes, load)
                        moves += 1
                        break
                    skip -= 1
        elif swaps > 0 and rivals[node] > 0:
            tries = min(swaps, rivals[node])
            first = starts[node] + int(generator.random() * (rivals[node] - tries + 1))
            allowance = temperature * generator.standard_exponential()
            work += _SWAP_WORK + 4 * tries
            for edge in range(first, first + tries):
                rival = np.int64(neighbours[edge])
                part = parts[rival]
                change = load[node, part] - load[node, own] + load[rival, own] - load[rival, part]
                change -= 2 * weights[edge]
                if change < allowance and part != own:
                    energy += change
                    work += _move(node, part, starts, neighbours, weights, parts, sizes, load)
                    work += _move(rival, own, starts, neighbours, weights, parts, sizes, load)
                    moves += 1
                    break
        node += 1
        if node == n:
            node = 0
            if energy < energies[1] and (crowding == 0 or _is_balanced(sizes, n)):
                energies[1] = energy
                # Assigning to a slice would take Numba several seconds to compile.
                for each in range(n):
                    best_parts[each] = parts[each]
    energies[0] = energy
    return node, work, moves


@_kernel
def _is_balanced(sizes: np.ndarray, n: int) -> bool:
    uneven = 0
    for size in sizes:
        uneven += not 0 <= size - n // len(sizes) <= 1
    return uneven == 0


plain_sweep = interpreted(globals()).sweep
