"""The options of a solve."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real

from sbgpu.errors import InputError

METHODS = ("auto", "bundle", "interior")
DEVICES = ("auto", "cpu", "gpu", "numpy")
CERTIFY = ("auto", "verified", "probabilistic")
METRICS = ("auto", "none", "diagonal", "low_rank", "approximate_low_rank", "newton")
MAX_BUNDLE_SIZE = 40


@dataclass(frozen=True, kw_only=True)
class Settings:
    tol: float = 1e-4
    """`optimal` means |bound - optimum| <= tol * |bound| + abs_tol."""
    abs_tol: float | None = None
    """By default tol * min(1, largest |C_ij|); 0 makes the tolerance purely relative."""
    method: str = "auto"
    """`auto` chooses by predicted cost. A setting that only the bundle method has selects `bundle`."""
    time_limit: float | None = None
    """Seconds for set-up, solve and the final check of the bound."""
    max_iter: int | None = None
    """Iterations, null steps included."""
    device: str = "auto"
    """`cpu` uses Numba if it is installed; `numpy` never does, and `auto` not for tiny problems."""
    threads: int | None = None
    """CPU threads; by default all that the process may use."""
    seed: int = 0
    """The same seed and threads give the same answer on the CPU."""
    refine_steps: int | None = None
    """Refinement steps per iteration. By default they adapt; 0 gives the papers' method."""
    certify: str = "auto"
    """How the bound is established; `auto` verifies wherever that is affordable."""
    trace_bound: float | None = None
    """An upper limit on the trace of X, for problems whose constraints imply none."""
    metric: str = "auto"
    """The scaling of the proximal term. Any but `auto` and `none` implies `refine_steps=0`."""
    bundle_size: int | None = None
    """The largest order of the quadratic subproblem, at most 40."""
    max_width: int | None = None
    """The most columns that the factor may have; by default what memory allows."""

    def __post_init__(self) -> None:
        check_positive("tol", self.tol)
        for name in ("time_limit", "trace_bound"):
            value = getattr(self, name)
            if value is not None and (name, value) != ("time_limit", math.inf):
                check_positive(name, value)
        if self.abs_tol is not None and (isinstance(self.abs_tol, bool) or self.abs_tol != 0):
            check_positive("abs_tol", self.abs_tol, "zero or a positive number")
        check_integer("seed", self.seed, 0)
        least = {"max_iter": 0, "threads": 1, "refine_steps": 0, "bundle_size": 2, "max_width": 1}
        for name, minimum in least.items():
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), minimum)
        if (self.bundle_size or 0) > MAX_BUNDLE_SIZE:
            raise InputError(f"bundle_size must be at most {MAX_BUNDLE_SIZE}, not {self.bundle_size}")
        named = {"method": METHODS, "device": DEVICES, "certify": CERTIFY, "metric": METRICS}
        for name, choices in named.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if only := self._bundle_setting():
            if self.method == "interior":
                raise InputError(f"{only} belongs to the bundle method: leave it out, or method interior")
            object.__setattr__(self, "method", "bundle")
        if self.metric not in ("auto", "none"):
            if self.refine_steps:
                raise InputError(
                    f"the {self.metric} metric belongs to the papers' method: leave refine_steps out"
                )
            object.__setattr__(self, "refine_steps", 0)

    def for_ranks(self) -> "Settings":
        """Those of a distributed solve."""
        if self.method == "interior":
            raise InputError("only the bundle method can be distributed: leave out method interior")
        return replace(self, method="bundle")

    def _bundle_setting(self) -> str | None:
        """The first of the given settings that the interior-point method has no use for."""
        given = {
            name: getattr(self, name) is not None for name in ("refine_steps", "bundle_size", "max_width")
        }
        given |= {"metric": self.metric != "auto", "device gpu": self.device == "gpu"}
        return next((name for name, is_given in given.items() if is_given), None)


def check_positive(name: str, value: object, wanted: str = "a positive number") -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be {wanted}, not {value!r}")


def check_integer(name: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}")
