"""Wall-clock limits and requests to stop, and a record of where the time went."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

_OVERRUN = 0.02


class _Excused:
    """The time that this process has spent off the clock."""

    seconds = 0.0
    lock = threading.RLock()


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Work that no time limit counts, such as compiling. Every running clock's limit grows by its length."""
    with _Excused.lock:
        began, before = time.perf_counter(), _Excused.seconds
        try:
            yield
        finally:
            _Excused.seconds = before + time.perf_counter() - began


class Clock:
    def __init__(self, time_limit: float | None, stop: threading.Event | None) -> None:
        self.began = time.perf_counter()
        self._limit = math.inf if time_limit is None else time_limit
        self._excused_before = _Excused.seconds
        self.stop = stop
        self.reserve = 0.0
        """Seconds held back for the final check."""
        self.tail = 0.0
        """Seconds that an iteration may still take once it has been told to stop."""
        self.timings: dict[str, float] = defaultdict(float)

    @property
    def limit(self) -> float:
        """On `elapsed`."""
        return self._limit + (_Excused.seconds - self._excused_before)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def deadline(self) -> float:
        return self.began + self.limit

    @property
    def stopped(self) -> bool:
        return self.stop is not None and self.stop.is_set()

    @property
    def expired(self) -> bool:
        return self.elapsed > self.limit - min(self.reserve + self.tail, self._limit / 2)

    @property
    def last_deadline(self) -> float:
        """For the final check: a slight overrun is better than losing all work since the check before."""
        return max(self.deadline, time.perf_counter() + min(2 * self.reserve, _OVERRUN * self._limit))

    def interrupted(self) -> bool:
        return self.stopped or self.expired

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.timings[part] += time.perf_counter() - began
