"""Rank 0 sends commands, and every rank carries them out on its own values.

A command is a function of a module, whose first argument is the `Rank`. Rank 0 runs it too, at once.
"""

import itertools
import pickle
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sbgpu.backends.plain import PlainBackend
from sbgpu.backends.protocol import Array, Backend
from sbgpu.clock import Clock
from sbgpu.distributed.fabric import Fabric, HostFabric
from sbgpu.distributed.launcher import signals_set
from sbgpu.distributed.post import Fenced, Lost, Post, packed
from sbgpu.distributed.wire import MpiWire, Wire
from sbgpu.errors import DeviceError, InputError

_PLAIN, _HELD, _EACH, _PRIVATE, _COMMON = range(5)

Value = TypeVar("Value")


class RankError(DeviceError):
    """A rank failed, or no longer answers."""


class Held:
    """A value of which every rank has its own. They all let go of it when this goes."""

    __slots__ = ("_queue", "key", "local")

    def __init__(self, queue: deque[Any], key: int, local: Any) -> None:
        self._queue, self.key, self.local = queue, key, local

    def __del__(self) -> None:
        self._queue.append(self.key)


@dataclass(frozen=True)
class Each:
    """A small argument for each rank."""

    values: Sequence[Any]


@dataclass(frozen=True)
class Private:
    """A large argument for each rank, which is made when its turn comes and sent to that rank alone."""

    make: Callable[[int], Any]


@dataclass(frozen=True)
class Common:
    """An array of rank 0's back end, of which every rank gets a copy."""

    array: Array


class _End(NamedTuple):
    """Rank 0's word in the last fence."""

    error: BaseException | None


class Rank:
    def __init__(self, post: Post) -> None:
        self.post, self.number = post, post.rank
        self.backend: Backend = PlainBackend()
        self.fabric: Fabric = HostFabric(post)
        self.until_the_end = ExitStack()

    def drop_work(self, error: BaseException) -> list[Any]:
        """Returns what each rank has to say."""
        with suppress(Exception):
            self.fabric.close()
        if isinstance(error, Lost):
            raise error
        name = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
        cause = f"rank {self.number}: {name}: {' '.join(str(error).split())}".removesuffix(": ")
        return self.post.fence(None if isinstance(error, Fenced) else cause)


class Team:
    """Rank 0's side."""

    def __init__(self, post: Post) -> None:
        self.post, self.size, self.rank = post, post.size, Rank(post)
        self.lost: str | None = None
        self._keys = itertools.count()
        self._queue: deque[Any] = deque()
        """Commands that have not been sent yet, and keys of values to let go of."""

    def follow(self, clock: Clock) -> None:
        """From now on a stop on any rank stops this clock."""
        clock.stop = clock.stop or self.post.stop
        earlier, self.post.stop = self.post.stop, clock.stop
        if earlier.is_set():
            clock.stop.set()
        self.post.in_haste = lambda: clock.stopped or clock.elapsed > clock.limit

    def run(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """Returns what the function gives on rank 0."""
        return self._command(function, arguments, (), True)

    def hold(self, function: Callable[..., Any], *arguments: Any, urgent: bool = True) -> Held:
        """Each rank keeps what the function gives. If it is not `urgent`, it goes with the next command."""
        key = next(self._keys)
        return Held(self._queue, key, self._command(function, arguments, key, urgent))

    def hold_first(self, count: int, function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
        """The function gives a tuple, whose first values are kept. The others are rank 0's."""
        keys = tuple(itertools.islice(self._keys, count))
        values = self._command(function, arguments, keys, True)
        return *(Held(self._queue, *pair) for pair in zip(keys, values, strict=False)), *values[count:]

    def close(self, error: BaseException | None) -> None:
        """Let the other ranks go. They raise the like of `error`."""
        if self.lost is None:
            try:
                self.post.fence(_End(None if error is None else _portable(error)))
            except Lost as lost:
                self.lost = str(lost)
        with suppress(Exception):
            self.rank.fabric.close()

    def _command(
        self, function: Callable[..., Any], arguments: Sequence[Any], keys: Any, urgent: bool
    ) -> Any:
        if self.lost is not None:
            raise RankError(self.lost)
        try:
            self._queue.append((function, keys, [_encoded(argument) for argument in arguments]))
            if urgent:
                self.post.broadcast(packed([self._queue.popleft() for _ in range(len(self._queue))]))
            return function(self.rank, *map(self._own, arguments))
        except BaseException as error:
            self._queue.clear()
            # Until the fence is through, a second Ctrl-C must not leave the ranks half way.
            self.lost = "the ranks are out of step"
            try:
                cause = "; ".join(filter(None, self.rank.drop_work(error)))
                self.lost = None
            except Exception as second:
                cause = self.lost = " ".join(str(second).split())
            if not isinstance(error, Exception):
                raise
            raise RankError(cause) from error

    def _own(self, argument: Any) -> Any:
        kind = type(argument)
        if kind is Held:
            return argument.local
        if kind is Each:
            return argument.values[0]
        if kind is Private:
            for to in range(1, self.size):
                self.post.send_object(to, argument.make(to))
            return argument.make(0)
        if kind is Common:
            array = argument.array if argument.array.flags.c_contiguous else argument.array.copy()
            self.rank.fabric.spread(array)
            return array
        return argument


def _encoded(argument: Any) -> tuple[int, Any]:
    kind = type(argument)
    if kind is Held:
        return _HELD, argument.key
    if kind is Each:
        return _EACH, argument.values
    if kind is Private:
        return _PRIVATE, None
    if kind is Common:
        return _COMMON, (argument.array.shape, argument.array.dtype.str)
    return _PLAIN, argument


class _Server:
    """The side of every other rank."""

    def __init__(self, post: Post) -> None:
        self.post, self.rank = post, Rank(post)
        self._values: dict[int, Any] = {}

    def serve(self) -> BaseException | None:
        """Returns the error with which rank 0 ended, if any."""
        with self.rank.until_the_end, np.errstate(all="ignore"):
            while True:
                try:
                    while True:
                        self.post.pass_on_stop()
                        for command in pickle.loads(self.post.broadcast().data):
                            self._obey(command)
                except BaseException as error:
                    if isinstance(word := self.rank.drop_work(error)[0], _End):
                        return word.error

    def _obey(self, command: Any) -> None:
        if type(command) is int:
            self._values.pop(command, None)
            return
        function, keys, arguments = command
        value = function(self.rank, *itertools.starmap(self._decoded, arguments))
        if type(keys) is int:
            self._values[keys] = value
        elif keys:
            self._values.update(zip(keys, value, strict=False))

    def _decoded(self, kind: int, value: Any) -> Any:
        if kind == _HELD:
            return self._values[value]
        if kind == _EACH:
            return value[self.rank.number]
        if kind == _PRIVATE:
            return self.post.receive_object(0)
        if kind == _COMMON:
            self.rank.fabric.spread(value := self.rank.backend.xp.empty(*value))
        return value


def together(communicator: Any, stop: threading.Event, work: Callable[[Team], Value]) -> Value | None:
    """Every rank calls this. Rank 0 does the `work`, while the others serve its team and then get None.

    If the work raises an error, so do they all.
    """
    wire = communicator if isinstance(communicator, Wire) else MpiWire(communicator)
    post, clean = Post(wire, stop), False
    try:
        if wire.rank:
            try:
                with signals_set(stop):
                    failure = _Server(post).serve()
            except Lost as lost:
                raise RankError(str(lost)) from None
            clean = True
            if failure is not None:
                raise failure
            return None
        team, done, failure = Team(post), threading.Event(), None
        watcher = threading.Thread(target=post.keep_watch, args=(done,), daemon=True)
        if wire.threadsafe:
            watcher.start()
        try:
            return work(team)
        except BaseException as error:
            failure = error
            raise
        finally:
            done.set()
            if wire.threadsafe:
                watcher.join()
            # The work is over, so a rank that is silent now is not busy.
            post.in_haste = lambda: True
            team.close(failure)
            clean = team.lost is None
    finally:
        wire.close(clean=clean)


def _portable(error: BaseException) -> BaseException:
    """One that is sure to be unpickled."""
    for kind in (InputError, DeviceError, MemoryError, KeyboardInterrupt):
        if isinstance(error, kind):
            return kind(str(error))
    return RuntimeError(f"rank 0 raised {type(error).__name__}: {error}")
