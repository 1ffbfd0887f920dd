"""The refinement's constants that depend on the kind of problem. docs/method.md says how they were chosen."""

from typing import NamedTuple


class Tuning(NamedTuple):
    step_share: float
    """An iteration takes this share of the steps so far: the gap falls like a power of their number."""
    window: int
    """A descent step must improve on the worst of this many centres."""
    column_floor: float
    """The preconditioner is (R^T R + c I)^-1, with c this many times the mean eigenvalue."""
    barrier_floor: float
    """The same for the c of the barrier."""
    barrier_price: float
    """What the barrier may cost the bound, as a share of the error in f."""
    barrier_decay: float
    """The barrier keeps at most this share of its strength from one iteration to the next."""
    alignment_spacing: float
    """The steps so far grow by this ratio from one alignment to the next."""
    oracle_share: float
    """Lanczos may take this share of the refinement's time."""


GENERAL = Tuning(0.04, 4, 1.5, 0.01, 0.25, 0.97, 1.5, 0.15)
NETWORK = Tuning(0.06, 12, 1.0, 0.1, 0.16, 0.9, 1.8, 0.06)
"""For a fixed diagonal, a sparse cost and further constraints: the problems that have `Loads.weights`."""
