"""From the events of a solve to its seconds on a card. The host and the device are taken never to overlap."""

from collections import defaultdict
from collections.abc import Iterable

from bench.gpu_projection.counting import Collected, Event, Factorised, Host, Iterated, Solved, Started
from sbgpu.backends.costs import A100, HOST_CALLS, Card
from sbgpu.bundle.oracle import NARROW

CARDS = {"A100": A100, "RTX 4090": Card(82.6e12, 1.29e12, 1008e9)}
WAITING = "host: waiting for a proof in its thread"
_PARTS = {"set-up": "set-up", "bound": "checks", "enclosure": "feasible value"}
_SMALL_LANCZOS_STEPS = 54
"""On R^T S R, in each iteration with a wide factor."""
_RENEWAL = 0.03
"""The host's seconds for a preconditioner in clusters. Each alignment is charged for one."""
_LAUNCH = 5e-6
"""Assumed: the driver's own time for a launch, which `bench gpu-host` cannot see."""
_LAUNCHES_IN_STEP, _LAUNCHES_IN_LANCZOS_STEP, _LAUNCHES_IN_ITERATION = 12, 0.3, 180
"""With the calls of libraries, as `bench gpu-host` counts them."""
_PASSES = 120
"""Over vectors of length m, in an iteration beside its steps."""


def project(events: Iterable[Event], card: Card) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    ready = 0.0
    for event in events:
        now = sum(seconds.values())
        match event:
            case Host():
                seconds[f"host: {_PARTS.get(event.part, 'the rest')}"] += event.seconds
            case Started():
                ready = now + event.seconds
            case Collected():
                seconds[WAITING] += max(ready - now, 0.0)
            case Factorised():
                seconds["host: checks"] += HOST_CALLS.factorisation
                seconds["device: repairs"] += card.factorisation(event.n)
            case Solved():
                seconds["host: checks"] += HOST_CALLS.solve
                seconds["device: repairs"] += card.solve(event.n, event.columns)
            case Iterated():
                for part, more in _iteration(event, card).items():
                    seconds[part] += more
    return dict(seconds)


def _iteration(event: Iterated, card: Card) -> dict[str, float]:
    size, width, double = event.size, event.width, event.double
    lanczos_steps = event.lanczos_steps + _SMALL_LANCZOS_STEPS * (width > NARROW)
    step = card.gradient(size, width, double=double)
    # The barrier and the oracle's start: three products with p x p results or factors, and an inverse.
    rest = card.seconds(operations=6 * size.n * width**2, traffic=8 * _PASSES * size.m, double=double)
    rest += card.factorisation(width) + card.solve(width, width)
    # The oracle's products with S and the final sampling are about one more step.
    rest += step + event.alignments * card.eigh(width) + event.decompositions * card.eigh(size.n)
    calls = HOST_CALLS.iteration + event.subproblems * HOST_CALLS.subproblem + event.alignments * _RENEWAL
    launches = event.steps * _LAUNCHES_IN_STEP + event.lanczos_steps * _LAUNCHES_IN_LANCZOS_STEP
    return {
        "host: refinement steps": event.steps * HOST_CALLS.gradient,
        "host: the driver's launches, assumed": (launches + _LAUNCHES_IN_ITERATION) * _LAUNCH,
        # The steps on R^T S R are part of an iteration's time.
        "host: Lanczos steps": event.lanczos_steps * HOST_CALLS.lanczos_step,
        "host: iterations, beside those": calls,
        "device: refinement steps": event.steps * step,
        "device: Lanczos steps": lanczos_steps * card.lanczos_step(size, double=double),
        "device: iterations, beside those": rest,
    }
