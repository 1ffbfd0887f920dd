"""Nominal seconds: what an operation should take on a back end, worked out from its sizes alone.

Every schedule asks this and not the clock, so that a seed fixes a run. The host's rates were measured on two
cores of a 2 GHz Xeon. The proof runs on the host whatever the back end, and has its own in `proof/costs.py`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol


class Sizes(Protocol):
    n: int
    m: int

    @property
    def nonzeros(self) -> int: ...


@dataclass(frozen=True)
class CostModel:
    speed: float = 1.0
    """How many such devices share the work."""
    idle_host: bool = False
    """Whether the iterations leave the host's cores free, so that a proof can run beside them."""
    iteration: float = 0.0
    """What an iteration takes beside its steps, where that counts."""

    def gradient(self, sizes: Sizes, row_bytes: int) -> float:
        """One refinement step on a factor with rows of that length."""
        return (2e-4 + row_bytes * (sizes.nonzeros * 2e-11 + sizes.n * 4e-9) + 1e-8 * sizes.m) / self.speed

    def lanczos_step(self, sizes: Sizes, *, double: bool = False) -> float:
        """In float32, long rows cost less for each entry."""
        if double:
            return (1e-5 + 2e-9 * sizes.nonzeros) / self.speed
        return (1e-5 + 6e-10 * sizes.nonzeros + 1.4e-9 * min(sizes.nonzeros, 32 * sizes.n)) / self.speed

    def subproblem(self, sizes: Sizes, order: int) -> float:
        return (0.01 + 1e-9 * order**2 * (sizes.nonzeros + order**4 / 10)) / self.speed

    def prefers_dense_oracle(self, n: int, steps: int) -> bool:
        """At a small order, an eigendecomposition costs less than the overhead of so many Lanczos steps."""
        return 1e-7 * n**2 + 3e-10 * n**3 < (3e-3 + steps * 1e-4) / self.speed

    def factorisation(self, n: int) -> float:
        """`Backend.factorise`. Infinite where that would only be the host again."""
        return math.inf

    def solve(self, n: int, columns: int) -> float:
        """One call of what `Backend.factorise` returns."""
        return math.inf


class Card(NamedTuple):
    """Peak rates, without tensor cores. docs/gpu-projection.md gives their sources."""

    single: float
    double: float
    """Operations a second."""
    bandwidth: float
    """Bytes a second."""

    def seconds(self, *, operations: float = 0.0, traffic: float = 0.0, double: bool = False) -> float:
        rate = self.double if double else self.single
        return (operations / rate + traffic / self.bandwidth) / _SHARE_OF_PEAK

    def gradient(self, sizes: Sizes, width: int, *, double: bool = False) -> float:
        """The device's part of a refinement step."""
        n, size = sizes.n, 8 if double else 4
        passes = 17 * n * width * size + 170 * sizes.m
        # The product is the preconditioner's.
        rest = 20 * _KERNEL + self.seconds(operations=2 * n * width**2, traffic=passes, double=double)
        # The sparse kernels fetch a row of the factor for each entry of S, and two for each constraint.
        sparse = self.seconds(traffic=(sizes.nonzeros + 2 * sizes.m) * width * size)
        if sizes.nonzeros < _DENSE * n * n:
            return rest + sparse
        dense = self.seconds(operations=4 * n * n * width, traffic=4 * n * n * size, double=double)
        return rest + min(dense, sparse)

    def lanczos_step(self, sizes: Sizes, *, double: bool = False) -> float:
        size = 8 if double else 4
        return 3 * _KERNEL + self.seconds(traffic=(4 + size) * sizes.nonzeros + 10 * size * sizes.n)

    def eigh(self, n: int) -> float:
        """Its reduction takes the columns one by one."""
        return 1e-3 + n * 6 * _KERNEL + self.seconds(operations=10 * n**3, double=True)

    def factorisation(self, n: int) -> float:
        """Cholesky's reaches a smaller share of the peak than a product does."""
        return 8 * n * n / _LINK + n * _KERNEL / 4 + 3 * self.seconds(operations=n**3 / 3, double=True)

    def solve(self, n: int, columns: int) -> float:
        work = self.seconds(operations=2 * n * n * columns, traffic=8 * n * n, double=True)
        return 16 * n * columns / _LINK + n * _KERNEL / 16 + work


A100 = Card(19.5e12, 9.7e12, 1555e9)

# These are assumptions: no GPU has been timed.
_SHARE_OF_PEAK = 0.7
_KERNEL = 5e-6
"""The least that a kernel takes, if the next has to wait for it."""
_LINK = 8e9
"""Bytes a second between the host's ordinary memory and the device."""
_DENSE = 0.06
"""The density from which the CUDA back end leaves its products to cuBLAS."""


class HostCalls(NamedTuple):
    """The host's seconds for one of each, from `python -m bench gpu-host`."""

    gradient: float
    lanczos_step: float
    iteration: float
    """Beside its steps."""
    subproblem: float
    factorisation: float
    solve: float


HOST_CALLS = HostCalls(5e-4, 1.8e-5, 0.0154, 0.017, 1e-3, 1.9e-4)


@dataclass(frozen=True)
class GpuCostModel(CostModel):
    """An A100's, whatever the card, so that all follow one schedule. More cards do not help the host."""

    idle_host: bool = True
    iteration: float = HOST_CALLS.iteration

    def gradient(self, sizes: Sizes, row_bytes: int) -> float:
        # On an A100, a column in float64 costs as much as two in float32.
        return HOST_CALLS.gradient + A100.gradient(sizes, row_bytes // 4) / self.speed

    def lanczos_step(self, sizes: Sizes, *, double: bool = False) -> float:
        """The host runs ahead within a batch."""
        return max(HOST_CALLS.lanczos_step, A100.lanczos_step(sizes, double=double) / self.speed)

    def subproblem(self, sizes: Sizes, order: int) -> float:
        """Only the Gram matrix is formed on the device."""
        gram = A100.seconds(operations=order**4 * sizes.m / 2, traffic=16 * order**2 * sizes.m, double=True)
        return HOST_CALLS.subproblem + 1e-10 * order**6 + gram / self.speed

    def prefers_dense_oracle(self, n: int, steps: int) -> bool:
        return A100.eigh(n) < 3e-3 + steps * 3 * _KERNEL

    def factorisation(self, n: int) -> float:
        """With the host's copy of the matrix."""
        return HOST_CALLS.factorisation + 3e-9 * n * n + A100.factorisation(n)

    def solve(self, n: int, columns: int) -> float:
        """With the host's arithmetic on the block."""
        return HOST_CALLS.solve + 1e-8 * n * columns + A100.solve(n, columns)
