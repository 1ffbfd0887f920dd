"""From a bound to a decision: rounding, cutting planes, fixing and branch and cut.

Names are imported on first use, so that checking cuts loads neither Numba nor the solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbgpu.discrete.cuts import check_cuts, cut_separator
    from sbgpu.discrete.exact import ExactResult, solve_exact
    from sbgpu.discrete.fixing import Fixing, fix_variables
    from sbgpu.discrete.rounding import round_solution
    from sbgpu.discrete.solution import Solution

_HOMES = {
    "ExactResult": "exact",
    "Fixing": "fixing",
    "Solution": "solution",
    "check_cuts": "cuts",
    "cut_separator": "cuts",
    "fix_variables": "fixing",
    "round_solution": "rounding",
    "solve_exact": "exact",
}

__all__ = [
    "ExactResult",
    "Fixing",
    "Solution",
    "check_cuts",
    "cut_separator",
    "fix_variables",
    "round_solution",
    "solve_exact",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
