"""How far apart routine checks are, and how much of a time limit to keep for the last one."""

_WORK_PER_CHECK, _MOST_WORK_PER_CHECK = 20, 80
"""Routine checks are this many times their nominal cost apart."""
_SPACING = 0.75
"""Within those limits, the interval is this share of the run so far: a bound improves ever more slowly."""
_WORK_BEFORE_FIRST = 3
"""The first guess at a check's cost is a high one, and only a check can correct it."""
_WITH_REPAIR = 3.3
"""A repair on the host makes a check this many times as long as that guess."""
_SHARE_BESIDE = 0.25
"""Of its cost: what a proof beside the iterations is charged, as the two share the interpreter's lock."""
_LEAST_INTERVAL = 1.0


class Schedule:
    """Work and costs are nominal seconds."""

    def __init__(self) -> None:
        self.checked_at = 0.0
        self.timed = False
        """Whether the cost of a check is known, and no longer guessed."""
        self._seconds = self._on_device = 0.0
        self._slowness = 2.0
        """Measured seconds per nominal second."""

    @property
    def reserve(self) -> float:
        """The real seconds that a check is likely to take."""
        return (1.2 if self.timed else 1.0) * self._slowness * self._seconds

    def guess(self, seconds: float) -> None:
        if not self.timed:
            self._seconds = seconds

    def record(self, seconds: float, on_device: float, measured: float) -> None:
        self._seconds, self._on_device, self.timed = seconds, on_device, True
        self._slowness = max(self._slowness / 2, measured / seconds)

    def on_host(self, *, host_repairs: bool) -> float:
        """The host's part of the next check."""
        return self._seconds * (_WITH_REPAIR if host_repairs and not self.timed else 1) - self._on_device

    def due(self, work: float, *, host_repairs: bool, beside: bool) -> bool:
        host = self.on_host(host_repairs=host_repairs)
        if self.timed:
            cost = self._on_device / 2 + _SHARE_BESIDE * host if beside else self._seconds
            interval = max(
                _WORK_PER_CHECK * cost, min(_SPACING * self.checked_at, _MOST_WORK_PER_CHECK * cost)
            )
        else:
            interval = host if beside else _WORK_BEFORE_FIRST * host
        return work - self.checked_at >= max(_LEAST_INTERVAL, interval)
