"""Reference values, and how far a value is from them."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import sbgpu
from bench.case import Record

Interval = tuple[float | None, float | None]
References = dict[tuple[str, str], Interval]
"""By file and command."""


def read_references(folder: Path) -> References:
    path = folder / "references.tsv"
    try:
        with path.open(newline="", encoding="utf-8") as stream:
            return {
                (row["file"], row["command"]): (_number(row["low"]), _number(row["high"]))
                for row in csv.DictReader(stream, delimiter="\t")
            }
    except OSError as error:
        raise sbgpu.InputError(f"{path}: {error.strerror}") from None
    except (KeyError, ValueError):
        raise sbgpu.InputError(f"{path}: expected columns file, command, and numbers low and high") from None


def _number(cell: str | None) -> float | None:
    return float(cell) if cell else None


def cost_scale(problem: sbgpu.Problem) -> float:
    """The s of `tol * (|bound| + s)`. A low-rank part counts by its diagonal."""
    cost = problem.cost
    entries = np.concatenate([cost.values, cost.vectors**2 @ cost.weights])
    return min(1.0, float(np.abs(entries).max())) or 1.0


def passes(bound: float | None, level: float, sense: str) -> bool:
    return bound is not None and (bound >= level if sense == "min" else bound <= level)


@dataclass(frozen=True)
class Judge:
    reference: Interval
    sense: str
    scale: float
    tol: float

    @property
    def attained(self) -> float | None:
        """The end of the interval that no valid bound can pass."""
        return self.reference[self.sense == "min"]

    def error(self, value: float | None) -> float | None:
        """The relative distance to the interval, or to `attained` if that is the only end known."""
        if value is None or self.attained is None:
            return None
        low, high = (self.attained if end is None else end for end in self.reference)
        return max(low - value, value - high, 0.0) / (abs(value) + self.scale)

    def accurate(self, value: float | None) -> bool | None:
        error = self.error(value)
        return None if error is None else error <= self.tol

    def verdict(self, bound: float | None) -> Record:
        if bound is None or self.attained is None:
            return {}
        short = self.attained - bound if self.sense == "min" else bound - self.attained
        return {
            "error": self.error(bound),
            "error_at_most": abs(short) / (abs(bound) + self.scale),
            "accurate": self.accurate(bound),
            "valid": short >= 0,
        }
