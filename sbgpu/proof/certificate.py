"""Turn multipliers and an estimate of their value into a bound, on the host and from the original data."""

import itertools
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sbgpu.errors import InputError
from sbgpu.problem.flat import Flat
from sbgpu.problem.slack import SlackMatrix, assemble
from sbgpu.problem.trace import Trace
from sbgpu.proof import eigenvalue
from sbgpu.proof.cholesky import Pattern
from sbgpu.proof.costs import (
    TooCostly,
    assembly_seconds,
    dense_seconds,
    dissection_seconds,
    fits,
    product_seconds,
)

ALWAYS_VERIFIED = 5_000
_AFFORDABLE_SECONDS = 8.0
"""Nominal, for one factorisation under `auto`. It grows with the size of the data, up to eightfold."""
_CAUTION = 4.0
"""A search takes this many margins, so that another ordering or random start can confirm what it finds."""
_GRACE_SECONDS = 0.2
"""Allowed even past the deadline: a small problem should not lose its bound to a late start."""
_OVERRUN_SECONDS = 1.0
"""How far past the deadline one more factorisation may end, if none has succeeded."""
_MOST_ATTEMPTS = 14
_LEAST_STEPS, _USUAL_STEPS, _MOST_STEPS = 32, 500, 50_000
_LANCZOS_SECONDS, _LANCZOS_STEPS = 60.0, 3_000
"""A random check may take that long, or that many steps if they take longer."""
_HOPELESS = 0.8
"""A Ritz value that has used up this share of the room below the aim leaves too little for the margin."""
_WORTH_GIVING_UP = 0.25
"""Nominal seconds. A quicker check may as well finish."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """No eigenvalue of the scaled C - A^T y exceeds `shift`, so no feasible X exceeds `value`."""

    y: np.ndarray
    shift: float
    value: float
    kind: str
    estimate: float = math.nan
    """A random check's estimate of f(y), from below."""
    cut_short: bool = False
    """Whether more steps would have given a better bound."""


def shares_of_risk() -> Iterator[float]:
    """One failure probability for each random check. Together they stay within the stated one."""
    return (eigenvalue.FAILURE_PROBABILITY / (k * (k + 1)) for k in itertools.count(1))


def pattern_of(flat: Flat) -> Pattern:
    return Pattern(flat.n, (flat.cost.rows, flat.cost.cols), (flat.terms.rows, flat.terms.cols))


class Certifier:
    """With `with_cost=False` it bounds the zero objective, so that a negative value proves infeasibility."""

    def __init__(
        self,
        flat: Flat,
        trace: Trace,
        mode: str,
        generator: np.random.Generator,
        *,
        with_cost: bool = True,
        risks: Iterator[float] | None = None,
        threads: int = 1,
    ) -> None:
        self.flat, self.trace, self.mode, self.generator = flat, trace, mode, generator
        self.with_cost, self._risks, self.threads = with_cost, risks or shares_of_risk(), threads
        self.factorisable = mode != "probabilistic"
        self.cutoff = math.inf
        """A deadline that another thread may set while a check runs."""
        self.pattern = pattern_of(flat)
        nonzeros = len(flat.cost.rows) + len(flat.terms.rows)
        self._assembly_seconds = assembly_seconds(nonzeros)
        affordable = _AFFORDABLE_SECONDS * min(1 + 6 * self._assembly_seconds, 8)
        self.budget = math.inf if mode == "verified" or flat.n <= ALWAYS_VERIFIED else affordable
        """Nominal seconds for one factorisation."""
        self._product_seconds = product_seconds(flat.n, nonzeros)
        self._most_steps = min(_MOST_STEPS, max(_LANCZOS_SECONDS / self._product_seconds, _LANCZOS_STEPS))
        sparse = dissection_seconds(flat.n, nonzeros) / 3
        self.seconds = 4 * (min(dense_seconds(flat.n), sparse) + self._assembly_seconds)
        """The nominal cost of a check: a guess at first, then that of the last one."""
        self.too_large = 3 * sparse > self.budget
        """Whether even ordering the rows would pass the budget, so that the check must be random."""
        if self.too_large:
            self.factorisable = False
            self.seconds = _USUAL_STEPS * self._product_seconds
        if mode == "verified" and not fits(8.0 * flat.n**2):
            # An early first check: if the factor does not fit either, little work is lost.
            self.seconds = self._assembly_seconds

    @np.errstate(all="ignore")
    def crude(self, y: np.ndarray) -> Certificate:
        """A bound that takes one pass over the data."""
        slack = self._slack(y)
        if slack.operator is not None:
            return self._random(y, 0.0, 0.0, 0.0)
        return self._certificate(y, self._floor(eigenvalue.by_dominance(slack)), "verified")

    @np.errstate(all="ignore")
    def establish(
        self, y: np.ndarray, estimate: float, precision: float, deadline: float, *, aim: float | None = None
    ) -> Certificate:
        """A bound within about `precision` of f(y), of which `estimate` is a guess from below.

        If the value `aim` can be proved, that will do. A guess that is far off, or a deadline that is near,
        gives a looser bound.
        """
        deadline = max(min(deadline, self.cutoff), time.perf_counter() + _GRACE_SECONDS)
        shift = self._floor((estimate - self._value(y, 0.0)) / self.trace.high)
        if not math.isfinite(shift):
            return self.crude(y)
        precision = max(precision / self.trace.high, 1e-15 * abs(shift), 1e-280)
        aim = aim if aim is not None and aim > estimate else None
        first = 10 * precision if aim is None else (aim - estimate) / self.trace.high
        if self.factorisable:
            left = deadline - time.perf_counter()
            try:
                found = self._search(y, shift, max(first, 1e-280), precision, deadline, aim is not None)
                if found is not None or self.budget == math.inf:
                    return found or self.crude(y)
            except TooCostly:
                if self.budget < 4 * left:
                    self.factorisable = False
                elif self.mode == "verified" and deadline == math.inf:
                    raise InputError(
                        "the Cholesky factor that a verified bound needs does not fit in memory: "
                        "use --certify auto"
                    ) from None
                elif self.budget == math.inf:
                    return self.crude(y)
        if aim is None:
            return self._random(y, shift, precision, deadline)
        return self._random(y, shift, first / 2, deadline, first)

    @np.errstate(all="ignore")
    def confirm(self, y: np.ndarray, shift: float) -> Certificate | None:
        """Prove a given certificate again, with no search."""
        slack = self._slack(y)
        if eigenvalue.by_dominance(slack) <= shift:
            return self._certificate(y, shift, "verified")
        try:
            if (
                self.factorisable
                and eigenvalue.by_cholesky(slack, shift, self.budget, self.pattern, keep=False).solve
                is not None
            ):
                return self._certificate(y, shift, "verified")
        except TooCostly:
            pass
        return None

    @np.errstate(all="ignore")
    def reestablish(
        self, y: np.ndarray, shift: float, deadline: float = math.inf, *, at_random: bool = False
    ) -> Certificate:
        """A saved certificate if it can be proved again, and otherwise the best bound that its y gives.

        `at_random` is for one that a random check gave, whose shift may be too tight for a factorisation.
        """
        y = np.clip(np.nan_to_num(y, posinf=0, neginf=0), self.flat.y_lower, self.flat.y_upper)
        if math.isfinite(shift):
            confirmed = self.confirm(y, shift)
            if confirmed is None and self.mode != "verified" and (at_random or not self.factorisable):
                confirmed = self._confirm_at_random(y, shift, deadline)
            if confirmed is not None:
                return confirmed
        start = self.generator.standard_normal(self.flat.n)
        low, high = eigenvalue.extreme_values(self._slack(y).__matmul__, start, 300)
        precision = self.trace.high * max((shift - high) / 4 if shift > high else 0.0, 1e-9 * (high - low))
        return self.establish(y, self._value(y, self._floor(high)), precision, deadline)

    def _confirm_at_random(self, y: np.ndarray, shift: float, deadline: float) -> Certificate | None:
        """Another start may need more steps than the one that found the shift."""
        most = _CAUTION * self._most_steps

        def will_do(found: eigenvalue.RandomShift) -> bool:
            undecided = found.ritz <= shift < found.shift
            return not undecided or found.steps >= most or time.perf_counter() > deadline

        slack, risk = self._slack(y), next(self._risks)
        found = eigenvalue.by_random_lanczos(slack, risk, self.generator, will_do, self.threads)
        return self._certificate(y, shift, "probabilistic") if found.shift <= shift else None

    def _search(
        self, y: np.ndarray, low: float, pad: float, precision: float, deadline: float, first_will_do: bool
    ) -> Certificate | None:
        """Raise the shift until a factorisation succeeds, then find the eigenvalue by inverse iteration."""
        best, guess, high, seconds, last = None, low, math.inf, 0.0, False
        for attempt in range(_MOST_ATTEMPTS):
            began, shift = time.perf_counter(), low + pad
            folded, rest = self._fold(y, shift)
            slack = self._slack(folded)
            budget = math.inf if attempt else min(self.budget, 4 * (deadline - began))
            try:
                factorisation = eigenvalue.by_cholesky(
                    slack,
                    rest,
                    budget,
                    self.pattern,
                    keep=not (first_will_do and attempt == 0),
                    margins=_CAUTION,
                )
            except TooCostly:
                if best is None:
                    raise
                break
            seconds += factorisation.seconds + self._assembly_seconds
            now, deadline = time.perf_counter(), min(deadline, self.cutoff)
            late = last or now + 1.5 * (now - began) > deadline
            if factorisation.solve is not None:
                best, high = self._certificate(folded, rest, "verified"), shift
                if late or pad <= 2 * precision or (first_will_do and attempt == 0):
                    break
                start = self.generator.standard_normal(self.flat.n)
                with suppress(TooCostly):
                    if (inverse := eigenvalue.extreme_values(factorisation.solve, start, 16)[1]) > 0:
                        low = max(low, shift - 1 / inverse)
                # Inverse iteration is good to about 1% of its distance, and a far-off guess needs few digits.
                precision = pad = max(precision, min(shift - low, low - guess) / 100)
            else:
                low, pad = shift, max(pad * (3 + attempt**2), precision)
                if attempt >= 2:
                    # Steps below the rounding error would use up the attempts.
                    pad = max(pad, float(slack.error.mean()))
                if best is None and (late or attempt == _MOST_ATTEMPTS - 4):
                    if last or 2 * now - began > deadline + _OVERRUN_SECONDS:
                        break
                    pad, last, late = max(pad, self._safe_shift(y, factorisation.seconds) - low), late, False
            del factorisation
            if late or not high - low > 2 * precision:
                break
            pad = min(pad, (high - low) / 2)
        self.seconds = max(seconds, 3 * seconds / (attempt + 1))
        return best

    def _safe_shift(self, y: np.ndarray, seconds: float) -> float:
        """A shift that will very likely factorise, whatever the estimate was."""
        steps = int(min(max(seconds / 4 / self._product_seconds, 40), 400))
        start = self.generator.standard_normal(self.flat.n)
        low, high = eigenvalue.extreme_values(self._slack(y).__matmul__, start, steps)
        return high + (high - low) * (3 / steps) ** 2

    def _random(
        self, y: np.ndarray, shift: float, precision: float, deadline: float, room: float | None = None
    ) -> Certificate:
        """A shift that is `room` above the given one will do. A long check gives up if that is hopeless."""
        folded, rest = self._fold(y, shift)
        slack, each = self._slack(folded), self._product_seconds
        most = self._most_steps
        aim, hopeless = (-math.inf, math.inf) if room is None else (rest + room, rest + _HOPELESS * room)

        def will_do(found: eigenvalue.RandomShift) -> bool:
            nonlocal most
            if found.ritz > hopeless and _USUAL_STEPS * each > _WORTH_GIVING_UP:
                # The Ritz value is still rising, and the method should learn how far.
                most = min(most, 2 * found.steps)
            close = found.shift - found.ritz <= precision and not found.ritz <= hopeless < math.inf
            late = time.perf_counter() > min(deadline, self.cutoff)
            return (
                found.shift <= aim or close or found.steps >= most or (late and found.steps >= _LEAST_STEPS)
            )

        risk = next(self._risks)
        found = eigenvalue.by_random_lanczos(slack, risk, self.generator, will_do, self.threads, _CAUTION)
        self.seconds = self._assembly_seconds + found.steps * each
        certificate = self._certificate(folded, self._floor(found.shift), "probabilistic")
        short = found.shift > aim and not found.shift - found.ritz <= precision
        if short and (dominant := eigenvalue.by_dominance(slack)) < found.shift:
            certificate = self._certificate(folded, self._floor(dominant), "verified")
        estimate = certificate.value - self.trace.high * (certificate.shift - self._floor(found.ritz))
        return replace(certificate, estimate=estimate, cut_short=short)

    def _fold(self, y: np.ndarray, shift: float) -> tuple[np.ndarray, float]:
        """Move the shift into y where the constraints allow it, which makes y dual feasible."""
        if self.trace.multipliers is None:
            return y, shift
        return np.clip(y + shift * self.trace.multipliers, self.flat.y_lower, self.flat.y_upper), 0.0

    def _floor(self, shift: float) -> float:
        return shift if self.trace.constant else max(shift, 0.0)

    def _slack(self, y: np.ndarray) -> SlackMatrix:
        return assemble(self.flat, y, self.trace.scale, with_cost=self.with_cost)

    def _value(self, y: np.ndarray, shift: float) -> float:
        return eigenvalue.dual_value(
            self.flat, self.trace, y, shift, self.flat.offset if self.with_cost else 0.0
        )

    def _certificate(self, y: np.ndarray, shift: float, kind: str) -> Certificate:
        return Certificate(y, shift, self._value(y, shift), kind)
