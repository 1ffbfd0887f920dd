"""How much a search may still do: a count of work, or a span of time."""

import threading
import time

from sbgpu.backends.kernel_sets import LOCAL_SEARCH
from sbgpu.discrete.moves import sweep_work
from sbgpu.models.base import PartitionProblem

# Sizes for the compiled loops; the interpreter is a few hundred times slower.
_SLOWDOWN = 300
_WORK_PER_SECOND = 1e9
_SWEEPS = 10_000
_LEAST_WORK = 1e5
_MOST_WORK = 30 * _WORK_PER_SECOND
_LEAST_SWEEPS = 10
_LEAST_CHUNKS = 4000


class Budget:
    """The loops must have been prepared: see `KernelSet.prepare`."""

    def __init__(
        self,
        problem: PartitionProblem,
        seconds: float | None,
        stop: threading.Event | None,
        effort: float = 1.0,
    ) -> None:
        self._start, self._seconds, self._stop = time.monotonic(), seconds, stop
        sweep = sweep_work(problem.n, min(problem.k, problem.n), len(problem.cost.rows))
        wanted = effort * min(_SWEEPS * sweep, _MOST_WORK) / _slowdown()
        self._total = max(wanted, _LEAST_SWEEPS * sweep, _LEAST_WORK)
        self.work = 0

    @property
    def chunk(self) -> int:
        """The work between two looks at the clock and at `stop`. It grows once the loops are compiled."""
        pace = _WORK_PER_SECOND / _slowdown()
        expected = self._total if self._seconds is None else self._seconds * pace
        return int(min(max(expected / _LEAST_CHUNKS, 1000), pace / 50))

    def spent(self) -> float:
        """The share that is gone: 1 or more at the end."""
        if self._stop is not None and self._stop.is_set():
            return 1.0
        if self._seconds is None:
            return self.work / self._total
        return (time.monotonic() - self._start) / self._seconds if self._seconds else 1.0


def _slowdown() -> int:
    return 1 if LOCAL_SEARCH.ready else _SLOWDOWN
