"""Which rank owns each index along one axis. A rank keeps its own in rising order."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

_KNOWN: WeakValueDictionary[tuple[int, bytes], "Split"] = WeakValueDictionary()


class Split:
    """Equal splits are the same object. Each entry of `owners` stands for `width` indices in a row."""

    def __init__(self, owners: np.ndarray, ranks: int, width: int = 1, unit: "Split | None" = None) -> None:
        self.owners, self.ranks, self.width, self._unit = owners, ranks, width, unit
        self.length = len(owners) * width
        self._made: dict[Any, Any] = {}

    @staticmethod
    def of(owners: np.ndarray, ranks: int) -> "Split":
        owners = np.ascontiguousarray(owners, np.min_scalar_type(ranks))
        return _KNOWN.setdefault((ranks, hashlib.blake2b(owners.data).digest()), Split(owners, ranks))

    @property
    def unit(self) -> "Split":
        """The same owners, with a width of one."""
        return self._unit or self

    @cached_property
    def counts(self) -> list[int]:
        return (np.bincount(self.owners, minlength=self.ranks) * self.width).tolist()

    def indices(self) -> list[np.ndarray]:
        """Those of each rank."""
        return np.split(np.argsort(self._each(), kind="stable"), np.cumsum(self.counts[:-1]))

    def positions(self) -> np.ndarray:
        """Where each index is in its owner's shard."""
        positions = np.empty(self.length, np.int32)
        for own in self.indices():
            positions[own] = np.arange(len(own))
        return positions

    def times(self, width: int) -> "Split":
        """That of the flattened array, if `width` entries follow each index."""
        unit, width = self.unit, self.width * width
        if width != 1 and width not in unit._made:
            unit._made[width] = Split(self.owners, self.ranks, width, unit)
        return unit if width == 1 else unit._made[width]

    def part(self, start: int, stop: int) -> tuple["Split", list[slice]]:
        """The split of a range, and the range in each shard."""
        if (start, stop) not in self._made:
            part = Split.of(self._each()[start:stop], self.ranks)
            before = np.bincount(self._each()[:start], minlength=self.ranks).tolist()
            ranges = [slice(first, first + count) for first, count in zip(before, part.counts, strict=True)]
            self._made[start, stop] = part, ranges
        return self._made[start, stop]

    def followed_by(self, others: Sequence["Split"]) -> "Split":
        if (key := tuple(others)) not in self._made:
            self._made[key] = Split.of(np.concatenate([part._each() for part in (self, *key)]), self.ranks)
        return self._made[key]

    def _each(self) -> np.ndarray:
        return self.owners if self.width == 1 else np.repeat(self.owners, self.width)


class Extent(int):
    """The length of a split axis. An array that is made with it, or with a multiple, is split in step."""

    split: Split
    multiple: int

    def __new__(cls, split: Split, multiple: int = 1) -> "Extent":
        extent = super().__new__(cls, split.length * multiple)
        extent.split, extent.multiple = split, multiple
        return extent

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, int) and other > 0:
            return Extent(self.split, self.multiple * int(other))
        return int(self) * other

    __rmul__ = __mul__

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)
