"""The term mu * log det(R^T R + c I) that the refinement adds to psi.

It keeps columns from collapsing while y is still far off, since they regrow only slowly. It also leaves the
slack matrix a margin where X is small, which is where a margin costs least.
"""

from typing import Any

from sbgpu.backends.inverse import definite_inverse
from sbgpu.backends.protocol import Array


def barrier_gradient(xp: Any, block: Array, weights: Array | None, price: float, floor: float) -> Array:
    """Half the gradient, with the mu that costs the bound about `price`. `weights` are the rows' in R^T R.

    `floor` is c, as a share of the mean eigenvalue of R^T R.
    """
    width = block.shape[1]
    if weights is not None:
        roots = xp.sqrt(weights / weights.mean()).astype(block.dtype)[:, None]
        return roots * barrier_gradient(xp, block * roots, None, price, floor)
    floor = floor * len(block) / width
    inverse = definite_inverse(xp, block.T @ block + floor * xp.eye(width, dtype=block.dtype))
    rank = max(width - floor * float(inverse.trace()), 1.0)
    return block @ (inverse * (price / rank))
