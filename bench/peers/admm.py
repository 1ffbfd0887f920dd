"""A dense baseline: ADMM on the dual (Wen, Goldfarb and Yin, 2010), with one eigh an iteration."""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from bench.peers.attempt import Arena, Attempt
from bench.peers.packed import Packed, places

_RELAXATION = 1.6
_BALANCE_EVERY = 10
_REPORT_GROWTH = 1.1


def attempts(arena: Arena) -> Iterator[Attempt]:
    """One run. It has no stopping test: it pauses, with its clock, for our check."""
    flat = arena.flat
    arena.require_memory(150.0 * flat.n**2)
    packed = Packed(flat)
    began, seconds, report_at = time.perf_counter(), 0.0, _BALANCE_EVERY
    norms = np.sqrt(packed.matrix.power(2).sum(axis=1))
    norms[norms == 0] = 1
    matrix = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / norms) @ packed.matrix)
    lower, upper, cost = flat.lower / norms, flat.upper / norms, packed.cost
    update, project = _multiplier_update(matrix, lower, upper), _projection(packed)
    cost_size = float(np.linalg.norm(cost)) or 1.0
    side_size = float(np.linalg.norm(np.clip(0, lower, upper))) or 1.0
    penalty = side_size / cost_size
    x, slack, y = np.zeros(packed.length), np.zeros(packed.length), np.zeros(flat.m)
    for iteration in itertools.count(1):
        y = update(y, cost + slack + x / penalty, penalty)
        exact, earlier = matrix.T @ y - cost, slack
        slack = project(exact - x / penalty)
        x -= _RELAXATION * penalty * (exact - slack)
        if iteration % _BALANCE_EVERY == 0:
            primal = penalty * np.linalg.norm(matrix @ (slack - earlier)) / side_size
            dual = np.linalg.norm(exact - slack) / cost_size
            # The changes die away, which keeps the method convergent.
            most = 1 + 1 / (1 + iteration / 200)
            penalty *= float(np.clip(np.sqrt((dual + 1e-300) / (primal + 1e-300)), 1 / most, most))
        elapsed = seconds + time.perf_counter() - began
        if iteration >= report_at or elapsed >= arena.job.time_limit:
            seconds, report_at = elapsed, max(iteration + 5, int(_REPORT_GROWTH * iteration))
            objective = flat.sign * (cost @ x + flat.offset)
            yield Attempt(
                seconds=seconds, objective=objective, y=y / norms, details={"iterations": iteration}
            )
            began = time.perf_counter()


def _multiplier_update(
    matrix: scipy.sparse.csr_array, lower: np.ndarray, upper: np.ndarray
) -> Callable[[np.ndarray, np.ndarray, float], np.ndarray]:
    """Minimise h(y) + penalty / 2 * |A^T y - target|^2.

    This is exact for orthogonal rows or for equations alone, and otherwise a proximal gradient step.
    """
    gram = matrix @ matrix.T
    largest = float(abs(gram).sum(axis=1).max())
    if largest > 1 + 1e-9 and (lower == upper).all():
        factors = splu(
            (gram + 1e-12 * scipy.sparse.eye_array(len(lower))).tocsc(), permc_spec="MMD_AT_PLUS_A"
        )
        return lambda _, target, penalty: factors.solve(matrix @ target - upper / penalty)

    def step(y: np.ndarray, target: np.ndarray, penalty: float) -> np.ndarray:
        point = y + (matrix @ target - gram @ y) / largest
        return point - np.clip(point, lower / (penalty * largest), upper / (penalty * largest))

    return step


def _projection(packed: Packed) -> Callable[[np.ndarray], np.ndarray]:
    """Onto the psd cones. Blocks of one size are stacked."""
    stacks = []
    for size in np.unique(packed.sizes).tolist():
        rows, cols = np.indices((size, size))
        place = places(np.minimum(rows, cols), np.maximum(rows, cols), size)
        weights = np.where(rows == cols, 1.0, np.sqrt(2.0))
        stacks.append((packed.starts[packed.sizes == size, None, None] + place, weights))

    def project(vector: np.ndarray) -> np.ndarray:
        projected = np.empty_like(vector)
        for place, weights in stacks:
            blocks = vector[place] / weights
            values, vectors = np.linalg.eigh(blocks)
            # The negative part is X, whose rank is usually the smaller.
            some = slice(int((values < 0).sum(axis=1).max()))
            root = vectors[:, :, some] * np.sqrt(np.maximum(-values[:, None, some], 0))
            projected[place] = (blocks + root @ root.transpose(0, 2, 1)) * weights
        return projected

    return project
