"""An array that is split over the ranks along one axis, as rank 0 sees it.

Small arrays, such as R^T R, are ordinary ones on rank 0. The two kinds mix freely: a split only says where
the numbers are, and never changes a result. An operand in the wrong place is moved, which only costs time.
"""

import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.distributed.split import Extent, Split
from sbgpu.distributed.team import Each, Held, Rank

if TYPE_CHECKING:
    from sbgpu.distributed.space import Space

_ALL = slice(None)


class Writes:
    """A count that an array shares with its views, so that a copy of it can tell when it is out of date."""

    count = 0


def _binary(function: Callable[..., Any], *, reflected: bool = False) -> Callable[["Shared", Any], Any]:
    if reflected:
        return lambda self, other: self.space.elementwise(function, other, self)
    return lambda self, other: self.space.elementwise(function, self, other)


def _in_place(function: Callable[..., Any]) -> Callable[["Shared", Any], Any]:
    return lambda self, other: self.space.update(function, self, other)


class Shared:
    __array_ufunc__ = None
    """Makes the operators of NumPy's and CuPy's arrays give way to ours."""

    def __init__(
        self, space: "Space", held: Held, axis: int, split: Split, writes: Writes | None = None
    ) -> None:
        self.space, self.held, self.axis, self.split = space, held, axis, split
        self.writes = writes or Writes()
        shape = held.local.shape
        self.shape: tuple[int, ...] = (*shape[:axis], Extent(split), *shape[axis + 1 :])
        self.ndim, self.dtype = len(shape), held.local.dtype

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, reflected=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, reflected=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, reflected=True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, reflected=True)
    __and__, __or__ = _binary(operator.and_), _binary(operator.or_)
    __lt__, __le__, __gt__, __ge__ = map(_binary, (operator.lt, operator.le, operator.gt, operator.ge))
    __iadd__, __isub__ = _in_place(operator.iadd), _in_place(operator.isub)
    __imul__, __itruediv__ = _in_place(operator.imul), _in_place(operator.itruediv)

    def __eq__(self, other: object) -> Any:
        return self.space.elementwise(operator.eq, self, other)

    def __ne__(self, other: object) -> Any:
        return self.space.elementwise(operator.ne, self, other)

    def __neg__(self) -> Array:
        return self.space.elementwise(operator.neg, self)

    def __invert__(self) -> Array:
        return self.space.elementwise(operator.invert, self)

    def __abs__(self) -> Array:
        return self.space.elementwise(operator.abs, self)

    def __matmul__(self, other: Array) -> Array:
        return self.space.matmul(self, other)

    def __rmatmul__(self, other: Array) -> Array:
        return self.space.matmul(other, self)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return bool(self.space.whole(self))

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("this array is spread over the ranks: download it")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def itemsize(self) -> int:
        return int(self.dtype.itemsize)

    @property
    def T(self) -> "Shared":
        return self._view(self.ndim - 1 - self.axis, self.split, "transpose")

    def astype(self, dtype: Any, *, copy: bool = True) -> "Shared":
        return self if not copy and self.dtype == dtype else self._new("astype", dtype)

    def copy(self) -> "Shared":
        return self._new("copy")

    def reshape(self, *shape: Any) -> "Shared":
        """Only what leaves every number on its rank. Anything else could not be a view."""
        sizes = [int(size) for size in (shape[0] if isinstance(shape[0], tuple) else shape)]
        if -1 in sizes:
            sizes[sizes.index(-1)] = self.size // -math.prod(sizes)
        unit, before = self.split.unit, math.prod(self.shape[: self.axis])
        for axis, size in enumerate(sizes):
            if math.prod(sizes[:axis]) == before and size and size % unit.length == 0:
                split = unit.times(size // unit.length)
                shapes = [(*sizes[:axis], count, *sizes[axis + 1 :]) for count in split.counts]
                return self._view(axis, split, "reshape", Each(shapes))
        raise TypeError(f"an array of shape {self.shape} that is spread over ranks cannot get shape {sizes}")

    def sum(self, axis: int | None = None, **options: Any) -> Array:
        if axis is None or axis % self.ndim == self.axis:
            return self.space.team.run(_total, self.held, axis, options)
        moved = axis % self.ndim < self.axis and not options.get("keepdims")
        held = self.space.team.hold(_sum, self.held, axis, options)
        return Shared(self.space, held, self.axis - moved, self.split)

    def mean(self, axis: int | None = None) -> Array:
        return self.sum(axis) / int(self.size if axis is None else self.shape[axis])

    def max(self) -> Array:
        return self._extreme("max")

    def min(self) -> Array:
        return self._extreme("min")

    def trace(self) -> Array:
        return self.space.whole(self).trace()

    def __getitem__(self, index: Any) -> Array:
        view = self._indexed(index)
        return self.space.whole(self)[self.space.wholes(index)] if view is None else view

    def __setitem__(self, index: Any, value: Any) -> None:
        if (view := self._indexed(index)) is None:
            view, part, value = self, value, self.space.whole(self)
            value[self.space.wholes(index)] = self.space.whole(part)
        self.space.update(_assign, view, value)

    def _indexed(self, index: Any) -> "Shared | None":
        """A view, if the index has no arrays and takes a plain range of the split axis."""
        items = list(index) if type(index) is tuple else [index]
        if not all(
            item is None or item is ... or isinstance(item, slice | int | np.integer) for item in items
        ):
            return None
        at = items.index(...) if ... in items else len(items)
        given = sum(item is not None and item is not ... for item in items)
        items[at : at + 1] = [_ALL] * (self.ndim - given)
        at = [k for k, item in enumerate(items) if item is not None][self.axis]
        if not isinstance(items[at], slice):
            return None
        start, stop, stride = items[at].indices(self.split.length)
        if stride != 1:
            return None
        axis = sum(item is None or isinstance(item, slice) for item in items[:at])
        if stop - start == self.split.length:
            items[at] = _ALL
            return (
                self
                if items == [_ALL] * self.ndim
                else self._view(axis, self.split, "__getitem__", (*items,))
            )
        split, ranges = self.split.part(start, max(start, stop))
        return self._view(
            axis, split, "__getitem__", Each([(*items[:at], own, *items[at + 1 :]) for own in ranges])
        )

    def _view(self, axis: int, split: Split, method: str, *arguments: Any) -> "Shared":
        held = self.space.team.hold(_method, self.held, method, *arguments, urgent=False)
        return Shared(self.space, held, axis, split, self.writes)

    def _new(self, method: str, *arguments: Any) -> "Shared":
        return Shared(
            self.space, self.space.team.hold(_method, self.held, method, *arguments), self.axis, self.split
        )

    def _extreme(self, name: str) -> Array:
        extremes = np.concatenate(self.space.team.run(_extremes, self.held, name))
        return getattr(self.space.local.upload(extremes), name)()


def _assign(target: Array, value: Any) -> None:
    target[...] = value


def _method(rank: Rank, shard: Array, name: str, *arguments: Any) -> Array:
    return getattr(shard, name)(*arguments)


def _sum(rank: Rank, shard: Array, axis: int | None, options: dict[str, Any]) -> Array:
    return shard.sum(axis, **options)


def _total(rank: Rank, shard: Array, axis: int | None, options: dict[str, Any]) -> Array:
    return rank.fabric.total(shard.sum(axis, **options))


def _extremes(rank: Rank, shard: Array, name: str) -> list[np.ndarray]:
    own = getattr(shard, name)(keepdims=True) if shard.size else shard
    return rank.post.collect(rank.backend.download(own).ravel())
