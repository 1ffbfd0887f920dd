"""Nominal seconds on several ranks."""

from dataclasses import dataclass, replace

from sbgpu.backends.costs import CostModel, GpuCostModel, Sizes

_GRADIENT_CALLS, _LANCZOS_CALLS = 1e-3, 6e-4
"""What commands, NCCL and the waits for it add to the host's time. Assumptions: no GPU has been timed."""


@dataclass(frozen=True)
class _Cards(GpuCostModel):
    """No graph can replay a Lanczos step that spans ranks, so the oracle affords far fewer."""

    def gradient(self, sizes: Sizes, row_bytes: int) -> float:
        return _GRADIENT_CALLS + super().gradient(sizes, row_bytes)

    def lanczos_step(self, sizes: Sizes, *, double: bool = False) -> float:
        return _LANCZOS_CALLS + super().lanczos_step(sizes, double=double)


def shared_by(ranks: int, costs: CostModel) -> CostModel:
    return replace(_Cards() if isinstance(costs, GpuCostModel) else costs, speed=ranks * costs.speed)
