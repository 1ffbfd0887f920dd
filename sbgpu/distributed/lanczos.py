"""Lanczos steps on shards. Each takes two sums over the ranks, besides its product."""

import numpy as np

from sbgpu.backends.protocol import Array, Matrix
from sbgpu.distributed.halo import Border
from sbgpu.distributed.team import Rank


def one_step(rank: Rank, product: Array, basis: Array, step: int, beta: Array | None) -> Array:
    """As `Backend.lanczos_step`, given the last beta in an array of length 1. Returns alpha and beta."""
    xp, dtype = rank.backend.xp, basis.dtype

    def dot(vector: Array) -> Array:
        return rank.fabric.total((vector @ product)[None].astype(np.float64), everywhere=True)

    if beta is not None:
        product -= beta.astype(dtype) * basis[step - 1]
    alpha = dot(basis[step])
    product -= alpha.astype(dtype) * basis[step]
    beta = xp.sqrt(dot(product))
    xp.divide(product, xp.where(beta > 0, beta, np.inf).astype(dtype), out=basis[step + 1])
    return xp.concatenate([alpha, beta])


def steps(
    rank: Rank,
    matrix: Matrix,
    border: Border,
    scale: Array | None,
    basis: Array,
    which: range,
    beta: Array | None,
) -> Array:
    """As `Backend.batched_lanczos`. Returns the new rows of the tridiagonal matrix."""
    rows = rank.backend.xp.empty((len(which), 2))
    for k, step in enumerate(which):
        product = border.folded(
            matrix @ border.extended(basis[step] if scale is None else basis[step] * scale)
        )
        if scale is not None:
            product *= scale
        rows[k] = one_step(rank, product, basis, step, beta)
        beta = rows[k, 1:]
    return rows
