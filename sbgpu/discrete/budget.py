"""How much a search may still do: a count of work, or a span of time."""

import threading
import time

from sbgpu.discrete.moves import COMPILED, sweep_work
from sbgpu.models.base import PartitionProblem

# Sizes for the compiled loops; the interpreter is a few hundred times slower.
_SLOWDOWN = 1 if COMPILED else 300
_WORK_PER_SECOND = 1e9 / _SLOWDOWN
_SWEEPS = 10_000 / _SLOWDOWN
_LEAST_WORK = 1e5
_MOST_WORK = 30 * _WORK_PER_SECOND
_LEAST_SWEEPS = 10
_LEAST_CHUNKS = 4000


class Budget:
    def __init__(
        self,
        problem: PartitionProblem,
        seconds: float | None,
        stop: threading.Event | None,
        effort: float = 1.0,
    ) -> None:
        self._start, self._seconds, self._stop = time.monotonic(), seconds, stop
        sweep = sweep_work(problem.n, min(problem.k, problem.n), len(problem.cost.rows))
        self._total = max(effort * min(_SWEEPS * sweep, _MOST_WORK), _LEAST_SWEEPS * sweep, _LEAST_WORK)
        self.work = 0
        expected = self._total if seconds is None else seconds * _WORK_PER_SECOND
        self.chunk = int(min(max(expected / _LEAST_CHUNKS, 1000), _WORK_PER_SECOND / 50))
        """The work between two looks at the clock and at `stop`."""

    def spent(self) -> float:
        """The share that is gone: 1 or more at the end."""
        if self._stop is not None and self._stop.is_set():
            return 1.0
        if self._seconds is None:
            return self.work / self._total
        return (time.monotonic() - self._start) / self._seconds if self._seconds else 1.0
