"""Prove a saved result again from the problem and its multipliers. No part of the solver runs here."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sbgpu.errors import InputError
from sbgpu.problem.flat import Flat, flatten
from sbgpu.problem.sdp import Problem
from sbgpu.problem.slack import EPSILON
from sbgpu.problem.trace import Trace, assumed_trace, choose_trace
from sbgpu.proof.certificate import Certificate, Certifier
from sbgpu.proof.cuts import check_cuts
from sbgpu.proof.eigenvalue import FAILURE_PROBABILITY
from sbgpu.proof.ray import ray_fault, refutes_exactly, without_prices
from sbgpu.result import Result, Status, format_bound

_SAME_TRACE = 1e-9
_SUM_ROUNDINGS = 4
"""Machines may round the bound's last sum differently. `dual_value` has that much allowance to spare."""


@dataclass(frozen=True, kw_only=True)
class Verification:
    """What the multipliers prove, whatever the result says. It is true if the result claims no more."""

    faults: tuple[str, ...]
    """Each way in which the result claims too much."""
    sense: str
    claimed_bound: float | None
    bound: float | None
    """The bound that was proved now; None if none was, or if the problem is infeasible."""
    bound_kind: str | None
    failure_probability: float
    trace_bound: float | None
    bound_conditional: bool
    infeasible: bool
    """Whether the multipliers prove that there is no feasible X."""
    unbounded: bool = False
    """Whether the result's point and ray show that the objective has no limit."""
    cuts: int
    """The number of separated constraints that the proof uses."""

    @property
    def valid(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.valid

    def to_dict(self) -> dict[str, Any]:
        """Fit for strict JSON: a value that is not finite becomes None."""
        values = {"valid": self.valid} | asdict(self) | {"faults": list(self.faults)}
        return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()}

    def __str__(self) -> str:
        lines = [("verdict", "valid" if self.valid else "NOT CONFIRMED")]
        lines += [("fault", fault) for fault in self.faults]
        kind = str(self.bound_kind)
        if self.failure_probability:
            kind += f", wrong with probability at most {self.failure_probability:g}"
        if self.claimed_bound is not None:
            lines.append(("claimed", format_bound(self.claimed_bound, self.sense)))
        if self.bound is not None:
            side = "lower" if self.sense == "min" else "upper"
            lines.append((f"{side} bound", f"{format_bound(self.bound, self.sense)} ({kind})"))
        if self.infeasible:
            lines.append(("infeasible", f"no X meets the constraints ({kind})"))
        if self.unbounded:
            lines.append(("unbounded", "the ray improves a feasible X without end (checked up to rounding)"))
        if self.trace_bound is not None:
            source = "an assumption: the bound is conditional on it" if self.bound_conditional else "implied"
            lines.append(("trace bound", f"{self.trace_bound:.10g} ({source})"))
        if self.cuts:
            lines.append(("cuts", f"{self.cuts:,} besides the problem's constraints"))
        return "\n".join(f"{name:<12} {text}" for name, text in lines)


def verify(problem: Problem, result: Result, *, trust_cuts: bool = False) -> Verification:
    """Check the result's bound, its kind and its trace, or its claim that there is no optimum.

    Only y is taken from the result, and the shift as a hint. Each cut must be of a kind that is known to
    hold for the problem; `trust_cuts` accepts those of your own separator. `optimal` is not checked.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise InputError("verify takes a Problem and then a Result")
    if reason := problem.mismatch(result.fingerprint):
        raise InputError(f"the result belongs to another problem: {reason}")
    cuts = sum(map(len, result.cuts))
    nothing = Verification(
        faults=(),
        sense=problem.sense,
        claimed_bound=result.bound,
        bound=None,
        bound_kind=None,
        failure_probability=0.0,
        trace_bound=None,
        bound_conditional=False,
        infeasible=False,
        cuts=cuts,
    )
    if fault := _inconsistency(problem, result, cuts) or (not trust_cuts and _unknown_cut(problem, result)):
        return replace(nothing, faults=(fault,))
    if result.status == Status.UNBOUNDED:
        fault = ray_fault(problem, result)
        return replace(nothing, faults=(fault,) if fault else (), unbounded=not fault)

    flat = flatten(problem.with_constraints(result.cuts))
    ray = result.status == Status.INFEASIBLE
    if ray:
        flat = without_prices(flat)
        if refutes_exactly(flat, flat.sign * result.y):
            return replace(nothing, bound_kind="verified", infeasible=True)
    try:
        trace = choose_trace(flat, result.trace_bound if result.bound_conditional and not ray else None)
    except InputError as error:
        return replace(nothing, faults=(str(error),))
    trace = trace or assumed_trace(flat, result.trace_bound)
    certificate = _prove(flat, trace, result, ray)
    # Multipliers that need no shift hold for every trace.
    conditional = not trace.implied and (result.bound_conditional or not certificate.shift <= 0)
    probability = FAILURE_PROBABILITY if certificate.kind == "probabilistic" else 0.0
    faults = _false_trace(result, trace, conditional, ray)
    if probability > result.failure_probability or (probability and result.bound_kind == "verified"):
        faults.append("the proof is probabilistic, and the result claims a surer one")
    if ray and not certificate.value < 0:
        faults.append("the multipliers do not prove that the problem is infeasible")
    if result.bound is not None and not _reaches(flat, certificate, flat.sign * result.bound):
        excess = certificate.value - flat.sign * result.bound
        faults.append(
            f"the claimed bound is {excess:.3g} better than what its multipliers were shown to give"
        )
    return replace(
        nothing,
        faults=tuple(faults),
        bound=None if ray else flat.sign * certificate.value,
        bound_kind=certificate.kind,
        failure_probability=probability,
        trace_bound=trace.reported if trace.implied or conditional else None,
        bound_conditional=conditional,
        infeasible=ray and certificate.value < 0 and not conditional,
    )


def _inconsistency(problem: Problem, result: Result, cuts: int) -> str | None:
    ray = result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
    checks = {
        f"the result's sense is not the problem's, {problem.sense}": result.sense == problem.sense,
        "y does not have one entry for each constraint": np.shape(result.y) == (problem.m + cuts,),
        "a result has a bound unless it is infeasible or unbounded": (result.bound is None) == ray,
        "the bound is not a number": result.bound is None or not math.isnan(result.bound),
        "the kind of the bound is unknown": ray or result.bound_kind in ("verified", "probabilistic"),
        "the failure probability is no probability": 0 <= result.failure_probability <= 1,
        "the trace bound is not a positive number": 0 < result.trace_bound < math.inf,
    }
    return next((fault for fault, holds in checks.items() if not holds), None)


def _unknown_cut(problem: Problem, result: Result) -> str | None:
    if result.cuts:
        try:
            check_cuts(problem, result.cuts)
        except InputError as error:
            return str(error)
    return None


def _prove(flat: Flat, trace: Trace, result: Result, ray: bool) -> Certificate:
    mode = "verified" if result.bound_kind == "verified" or not result.failure_probability else "auto"
    # Fresh entropy: whoever wrote the file must not know the start of a probabilistic check.
    certifier = Certifier(flat, trace, mode, np.random.default_rng(), with_cost=not ray)
    with np.errstate(all="ignore"):
        try:
            y, shift = flat.sign * result.y, flat.sign * result.shift
            certificate = certifier.reestablish(y, shift, at_random=mode == "auto")
        except InputError:
            raise InputError(
                "the factorisation that checks a verified bound does not fit in memory"
            ) from None
        except (ArithmeticError, ValueError):
            # Multipliers so large that the slack matrix overflows prove nothing.
            certificate = Certificate(np.zeros(flat.m), math.inf, math.inf, "verified")
    return certificate


def _false_trace(result: Result, trace: Trace, conditional: bool, ray: bool) -> list[str]:
    if conditional and (ray or not result.bound_conditional):
        return ["the constraints imply no trace bound, and the result does not say that it rests on one"]
    understated = not trace.searched and result.trace_bound < (1 - _SAME_TRACE) * trace.reported
    if trace.implied and understated and not (ray or result.bound_conditional):
        return [f"the constraints imply a trace of at most {trace.reported:g}, not {result.trace_bound:g}"]
    return []


def _reaches(flat: Flat, certificate: Certificate, claimed: float) -> bool:
    if not math.isfinite(certificate.value):
        return claimed == math.inf
    size = np.abs(flat.support_terms(certificate.y)).sum() + abs(flat.offset)
    return bool(certificate.value - _SUM_ROUNDINGS * EPSILON * size <= claimed)
