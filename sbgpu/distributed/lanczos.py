"""Lanczos steps on shards. Their time goes into waiting for other ranks, so they take few sums."""

import math

import numpy as np

from sbgpu.backends.protocol import Array, Matrix
from sbgpu.distributed.halo import Border
from sbgpu.distributed.team import Rank


def one_step(rank: Rank, product: Array, basis: Array, step: int, beta: float) -> tuple[float, float]:
    """As `Backend.lanczos_step`, given the last beta. Returns alpha and the next beta."""
    if step:
        product -= beta * basis[step - 1]
    alpha = float(_total(rank, basis[step] @ product))
    basis[step + 1] = product - alpha * basis[step]
    return alpha, _normalise(rank, basis[step + 1])


def steps(
    rank: Rank, matrix: Matrix, border: Border, scale: Array | None, basis: Array, which: range, beta: float
) -> np.ndarray:
    """As `Backend.batched_lanczos`, given the last beta. Returns the new rows of the tridiagonal matrix.

    A vector is multiplied before its length is known, so that one sum serves for beta and the next alpha.
    """
    alphas, betas = [], [beta]
    for step in which:
        vector, recent = basis[step], basis[max(step - 1, 0) : step + 2]
        product = border.folded(matrix @ border.extended(vector if scale is None else vector * scale))
        basis[step + 1] = product if scale is None else product * scale
        *before, square, form = _total(rank, recent @ vector).tolist()
        inverse = 1 / math.sqrt(square) if square else 0.0
        if step > which.start:
            betas.append(math.sqrt(square))
        alphas.append((form * inverse - betas[-1] * sum(before)) * inverse)
        weights = np.array([-betas[-1], -alphas[-1] * inverse, inverse][-len(recent) :], basis.dtype)
        basis[step + 1] = rank.backend.upload(weights) @ recent
        vector *= inverse
    return np.transpose([alphas, [*betas[1:], _normalise(rank, basis[which.stop])]])


def _normalise(rank: Rank, vector: Array) -> float:
    length = math.sqrt(_total(rank, vector @ vector))
    vector *= 1 / length if length else 0.0
    return length


def _total(rank: Rank, partial: Array) -> np.ndarray:
    return rank.backend.download(rank.fabric.total(partial, everywhere=True))
