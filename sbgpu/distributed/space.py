"""Where arrays are, how they move, and the `xp` that works on them wherever they are."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sbgpu.backends.protocol import Array
from sbgpu.distributed.array import Shared
from sbgpu.distributed.split import Extent, Split
from sbgpu.distributed.team import Common, Each, Private, Rank, Team

_ELEMENTWISE = ("where", "clip", "ascontiguousarray")
"""Besides NumPy's ufuncs."""


class Space:
    def __init__(self, team: Team, splits: Sequence[Split]) -> None:
        """A new array takes the first of `splits` that fits: the rows' on any axis, others on axis 0."""
        self.team, self.local, self.splits = team, team.rank.backend, splits
        self.gathered = 0
        """Numbers that had to be brought to rank 0 because an operation could not be done on the shards."""

    def place_for(self, shape: Sequence[int]) -> tuple[int, Split] | None:
        for axis, size in enumerate(shape):
            if isinstance(size, Extent):
                return axis, size.split.times(size.multiple)
        if (rows := self.splits[0]).length in shape:
            return shape.index(rows.length), rows
        return next(((0, split) for split in self.splits if shape and shape[0] == split.length), None)

    def make(self, function: Callable[..., Array], shape: Any, *arguments: Any) -> Array:
        """`function` takes a rank, a shape and the arguments."""
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        place, shape = self.place_for(shape), tuple(map(int, shape))
        if place is None:
            return function(self.team.rank, shape, *arguments)
        axis, split = place
        shapes = Each([(*shape[:axis], count, *shape[axis + 1 :]) for count in split.counts])
        return Shared(self, self.team.hold(function, shapes, *arguments), axis, split)

    def scatter(self, array: np.ndarray, axis: int, split: Split) -> Shared:
        if array.shape[axis] != split.length:
            raise ValueError(f"an array of shape {array.shape} needs length {split.length} on axis {axis}")
        indices = split.indices()
        return Shared(
            self, self.team.hold(_upload, Private(lambda k: array.take(indices[k], axis))), axis, split
        )

    def download(self, array: Array) -> np.ndarray:
        if not isinstance(array, Shared):
            return self.local.download(array)
        whole = np.empty(array.shape, array.dtype)
        shards = self.team.run(_shards, array.held)
        for own in array.split.indices():
            np.moveaxis(whole, array.axis, 0)[own] = np.moveaxis(shards.pop(0), array.axis, 0)
        return whole

    def whole(self, value: Any) -> Any:
        """As an ordinary array on rank 0, unless it is no `Shared`."""
        if not isinstance(value, Shared):
            return value
        if value.split.counts[0] == value.split.length:
            return value.held.local
        self.gathered += value.size
        return self.local.upload(self.download(value))

    def wholes(self, value: Any) -> Any:
        return type(value)(map(self.wholes, value)) if type(value) in (tuple, list) else self.whole(value)

    def common(self, value: Any) -> Any:
        """As a command's argument that is the same on every rank."""
        value = self.whole(value)
        return Common(value) if isinstance(value, self.local.xp.ndarray) else value

    def split(self, array: Array, axis: int, split: Split) -> Shared:
        """The array itself if it is split like this, and otherwise a copy that is."""
        if isinstance(array, Shared) and array.axis == axis and array.split is split:
            return array
        return self.scatter(self.local.download(self.whole(array)), axis, split)

    def elementwise(self, function: Callable[..., Any] | str, *operands: Any, **options: Any) -> Array:
        """`function` may be the name of one in `xp`."""
        ndim = max(getattr(operand, "ndim", 0) for operand in operands)
        # An axis of length 1 may yet be stretched by broadcasting.
        like = next((a for a in operands if isinstance(a, Shared) and a.split.length != 1), None)
        if like is None:
            return _apply(self.team.rank, function, options, *map(self.whole, operands))
        held = self.team.hold(_apply, function, options, *(self._beside(like, a) for a in operands))
        return Shared(self, held, like.axis + ndim - like.ndim, like.split)

    def update(
        self, function: Callable[..., Any] | str, target: Shared, *operands: Any, **options: Any
    ) -> Shared:
        """By function(target, *operands), or by the function of that name in `xp` with `out=target`."""
        command = _into if isinstance(function, str) else _apply
        self.team.run(command, function, options, target.held, *(self._beside(target, a) for a in operands))
        target.writes.count += 1
        return target

    def matmul(self, left: Array, right: Array) -> Array:
        if isinstance(left, Shared) and left.axis < left.ndim - 1:
            return Shared(self, self.team.hold(_product, left.held, self.common(right)), 0, left.split)
        if isinstance(right, Shared) and right.axis:
            held = self.team.hold(_product, self.common(left), right.held)
            return Shared(self, held, left.ndim - 1, right.split)
        split = (left if isinstance(left, Shared) else right).split
        left, right = self.split(left, left.ndim - 1, split), self.split(right, 0, split)
        return self.team.run(_summed_product, left.held, right.held)

    def concatenate(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        like = next((array for array in arrays if isinstance(array, Shared)), None)
        if like is None:
            return self.local.xp.concatenate(arrays, axis)
        if (axis := axis % like.ndim) != like.axis:
            parts, split = [self.split(array, like.axis, like.split) for array in arrays], like.split
        else:
            parts = [
                a
                if isinstance(a, Shared) and a.axis == axis
                else self.split(a, axis, self.first(a.shape[axis]))
                for a in arrays
            ]
            split = parts[0].split.followed_by([part.split for part in parts[1:]])
        return Shared(
            self, self.team.hold(_concatenate, axis, *(part.held for part in parts)), like.axis, split
        )

    def first(self, length: int) -> Split:
        """The split that leaves everything to rank 0."""
        return Split.of(np.zeros(length), self.team.size)

    def _beside(self, like: Shared, operand: Any) -> Any:
        """As a command's argument that broadcasts against the shards of `like`."""
        axis = like.axis + getattr(operand, "ndim", 0) - like.ndim
        if axis < 0 or operand.shape[axis] == 1 != like.split.length:
            return self.common(operand)
        return self.split(operand, axis, like.split).held


class Namespace:
    """A function that is not provided for works on rank 0, on whole copies of its arguments."""

    def __init__(self, space: Space) -> None:
        self._space, self.concatenate, self.matmul = space, space.concatenate, space.matmul
        self.linalg = _OnRankZero(space, space.local.xp.linalg)
        self._others = _OnRankZero(space, space.local.xp)

    def __getattr__(self, name: str) -> Any:
        if name in ("zeros", "ones", "empty"):
            return lambda shape, dtype=float: self._space.make(_filled, shape, name, dtype)
        if name in ("zeros_like", "ones_like", "empty_like"):
            return lambda like, dtype=None: getattr(self, name[:-5])(like.shape, dtype or like.dtype)
        if name in _ELEMENTWISE or isinstance(getattr(np, name, None), np.ufunc):
            return partial(self._elementwise, name)
        return getattr(self._others, name)

    def _elementwise(self, name: str, *operands: Any, out: Array | None = None, **options: Any) -> Array:
        if out is None:
            return self._space.elementwise(name, *operands, **options)
        if isinstance(out, Shared):
            return self._space.update(name, out, *operands, **options)
        return getattr(self._others, name)(*operands, out=out, **options)


class _OnRankZero:
    def __init__(self, space: Space, module: Any) -> None:
        self._space, self._module = space, module

    def __getattr__(self, name: str) -> Any:
        function = getattr(self._module, name)
        if isinstance(function, type) or not callable(function):
            return function
        return lambda *arguments, **options: function(*self._space.wholes(arguments), **options)


def _into(rank: Rank, name: str, options: dict[str, Any], out: Array, *operands: Any) -> None:
    getattr(rank.backend.xp, name)(*operands, out=out, **options)


def _apply(rank: Rank, function: Callable[..., Any] | str, options: dict[str, Any], *operands: Any) -> Any:
    return (getattr(rank.backend.xp, function) if isinstance(function, str) else function)(
        *operands, **options
    )


def _filled(rank: Rank, shape: tuple[int, ...], name: str, dtype: Any) -> Array:
    return getattr(rank.backend.xp, name)(shape, dtype)


def _upload(rank: Rank, shard: np.ndarray) -> Array:
    return rank.backend.upload(shard)


def _shards(rank: Rank, shard: Array) -> list[np.ndarray]:
    return rank.post.collect(rank.backend.download(shard))


def _product(rank: Rank, left: Array, right: Array) -> Array:
    return left @ right


def _summed_product(rank: Rank, left: Array, right: Array) -> Array:
    return rank.fabric.total(left @ right)


def _concatenate(rank: Rank, axis: int, *shards: Array) -> Array:
    return rank.backend.xp.concatenate(shards, axis)
