"""Messages, with waits that always end and that leave the core alone.

A rank that fails sends a *fence* to all others. Whoever meets one drops its work and sends its own, and each
discards what came before the others' fences. After that nothing is under way, and all know the cause. MPI's
collectives cannot be left half done like this, so sums and broadcasts go along a tree of plain messages.
"""

import math
import pickle
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sbgpu.distributed.wire import Wire

_DATA, _MORE, _FENCE, _STOP, _ALIVE = range(5)
_NOTHING = np.empty(0, np.uint8)
_LONGEST_MESSAGE = 2**30
"""Bytes. Some MPI libraries count in 32 bits."""
_SPIN_SECONDS, _SLEEP_SHARE, _LONGEST_SLEEP = 0.002, 0.04, 0.02
"""After a short spin a wait sleeps for a share of its length so far, and so overshoots by at most that."""
PATIENCE, PATIENCE_IN_HASTE = 600.0, 15.0
"""Seconds of silence after which a rank counts as lost; the second after a signal or the time limit."""

Value = TypeVar("Value")


class Fenced(Exception):
    """Another rank has dropped its work."""


class Lost(Exception):
    """Another rank no longer answers."""


class Post:
    def __init__(self, wire: Wire, stop: threading.Event) -> None:
        self.wire, self.rank, self.size = wire, wire.rank, wire.size
        self.stop = stop
        """Once it is set on any rank, it gets set on rank 0."""
        self.in_haste: Callable[[], bool] = bool
        lowest = self.rank & -self.rank or 2 * self.size
        self.parent = self.rank - lowest if self.rank else None
        below = (self.rank + 2**k for k in range(lowest.bit_length() - 1))
        self.children = [child for child in below if child < self.size]
        """In a binomial tree with rank 0 at its root."""
        self._leaving: list[Callable[[], bool]] = []
        self._fences: dict[int, Any] = {}
        self._told = False
        self._silence = 0.0
        """Counted in sleeps and not by the clock, so that a suspended job can carry on."""

    def send(self, to: int, data: np.ndarray) -> None:
        """The array must be contiguous, and stay as it is until `flush`."""
        data = data.reshape(-1).view(np.uint8)
        while len(data) > _LONGEST_MESSAGE:
            self._leaving.append(self.wire.send(to, _MORE, data[:_LONGEST_MESSAGE]))
            data = data[_LONGEST_MESSAGE:]
        self._leaving.append(self.wire.send(to, _DATA, data))

    def flush(self) -> None:
        """A long message moves only while its sender is inside MPI."""
        while self._leaving:
            if not self._leaving[-1]():
                self.wait(self._leaving[-1])
            self._leaving.pop()

    def receive(self, source: int) -> np.ndarray:
        parts: list[np.ndarray] = []
        while True:
            tag, data = self.wire.take(source) or self.wait(lambda: self.wire.take(source))
            if tag == _DATA:
                return np.concatenate([*parts, data]) if parts else data
            if tag == _MORE:
                parts.append(data)
            elif self._note(source, tag, data):
                raise Fenced

    def send_object(self, to: int, value: object) -> None:
        self.send(to, packed(value))
        self.flush()

    def receive_object(self, source: int) -> Any:
        return pickle.loads(self.receive(source).data)

    def broadcast(self, data: np.ndarray = _NOTHING) -> np.ndarray:
        """Rank 0's array, which the others get as bytes."""
        if self.parent is not None:
            data = self.receive(self.parent)
        for child in reversed(self.children):
            self.send(child, data)
        self.flush()
        return data

    def add_up(self, array: np.ndarray) -> np.ndarray:
        """On rank 0, the sum of all ranks' contiguous arrays, in an order that never varies."""
        for child in self.children:
            array = array + self.receive(child).view(array.dtype).reshape(array.shape)
        if self.parent is not None:
            self.send(self.parent, array)
            self.flush()
        return array

    def add_up_everywhere(self, array: np.ndarray) -> np.ndarray:
        """Where the ranks can pair off again and again, that takes half the time of up and down the tree."""
        if self.size.bit_count() > 1:
            return self.broadcast(self.add_up(array)).view(array.dtype).reshape(array.shape)
        for level in range(self.size.bit_length() - 1):
            self.send(partner := self.rank ^ 2**level, array)
            array = array + self.receive(partner).view(array.dtype).reshape(array.shape)
        self.flush()
        return array

    def collect(self, value: Value) -> list[Value]:
        """On rank 0, every rank's value."""
        if self.rank:
            self.send_object(0, value)
            return []
        return [value, *map(self.receive_object, range(1, self.size))]

    def meet(self) -> None:
        """Returns once every rank has got this far."""
        self.add_up_everywhere(_NOTHING)

    def fence(self, word: object) -> list[Any]:
        """Drop whatever is under way. Returns each rank's word."""
        others, data = [rank for rank in range(self.size) if rank != self.rank], packed(word)
        self._leaving += [self.wire.send(to, _FENCE, data) for to in others]
        self._fences[self.rank] = word

        def all_in() -> bool:
            for source in others:
                while source not in self._fences and (message := self.wire.take(source)):
                    self._note(source, *message)
            self._leaving = [has_left for has_left in self._leaving if not has_left()]
            return len(self._fences) == self.size and not self._leaving

        self.wait(all_in, fencing=True)
        return [self._fences.pop(rank) for rank in range(self.size)]

    def wait(self, ready: Callable[[], Value | None], *, fencing: bool = False) -> Value:
        """Until `ready` gives a true value."""
        began, self._silence = time.perf_counter(), 0.0
        while not (value := ready()):
            if (waited := time.perf_counter() - began) < _SPIN_SECONDS:
                self.wire.pause(0.0)
                continue
            self.wire.pause(seconds := min(_SLEEP_SHARE * waited, _LONGEST_SLEEP))
            self._silence += seconds
            if not fencing:
                self.pass_on_stop()
                if self.wire.has(_FENCE):
                    raise Fenced
            if self.rank and self._silence > PATIENCE / 60 and self.wire.take(0, _ALIVE):
                self._silence = 0.0
            if self._silence > (patience := self._patience()):
                raise Lost(f"a rank has not answered for {patience:g} s")
        return value

    def pass_on_stop(self) -> None:
        if not self.rank:
            # The message stays where it is, since two threads look for it.
            if self.wire.has(_STOP):
                self.stop.set()
        elif self.stop.is_set() and not self._told:
            self._told = True
            self._leaving.append(self.wire.send(0, _STOP, _NOTHING))

    def keep_watch(self, done: threading.Event) -> None:
        """A thread of rank 0, which may spend hours in a proof: it hears stops, and says that it is alive."""
        leaving: list[Callable[[], bool]] = []
        last = time.monotonic()
        while not done.wait(0.1):
            self.pass_on_stop()
            leaving = [has_left for has_left in leaving if not has_left()]
            if not leaving and time.monotonic() - last > PATIENCE / 60:
                last = time.monotonic()
                leaving = [self.wire.send(to, _ALIVE, _NOTHING) for to in range(1, self.size)]

    def _patience(self) -> float:
        if self.rank:
            # Longer than rank 0's, which has a result to report first.
            return 2 * PATIENCE if self.wire.threadsafe else math.inf
        return PATIENCE_IN_HASTE if self.in_haste() else PATIENCE

    def _note(self, source: int, tag: int, data: np.ndarray) -> bool:
        """Act on a message that carries no data. Returns whether it is a fence."""
        self._silence = 0.0
        if tag == _STOP:
            self.stop.set()
        elif tag == _FENCE:
            self._fences[source] = pickle.loads(data.data)
        return tag == _FENCE


def packed(value: object) -> np.ndarray:
    return np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
