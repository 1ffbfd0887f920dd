"""Whole solves on ranks that are threads: the promise, and what happens when one of them fails."""

import math
import threading

import numpy as np
import pytest

import sbgpu
from sbgpu import generate, models
from sbgpu.backends.plain import PlainBackend
from sbgpu.distributed import post
from sbgpu.distributed.space import Space
from tests.distributed.threads import other_ranks, solve

RING = models.max_cut(generate.toroidal_graph([25]))
RING_OPTIMUM = 12.5 * (1 + math.cos(math.pi / 25))
NETWORK = models.frequency_assignment(generate.cellular_network(30, k=20))


def on_main_thread():
    return threading.current_thread() is threading.main_thread()


@pytest.mark.parametrize(
    ("ranks", "problem", "optimum", "settings"),
    [
        (1, RING, RING_OPTIMUM, {}),
        (2, RING, RING_OPTIMUM, {"refine_steps": 0, "tol": 1e-2}),
        (2, models.lovasz_theta(generate.toroidal_graph([5])), math.sqrt(5), {"tol": 1e-2}),
        (4, models.max_cut(generate.toroidal_graph([3])), 2.25, {}),
    ],
)
def test_known_optima(ranks, problem, optimum, settings):
    result = solve(ranks, problem, **settings)
    assert (result.status, result.method) == ("optimal", "bundle")
    assert optimum <= result.bound <= optimum * (1 + 2 * settings.get("tol", 1e-4))
    assert sbgpu.verify(problem, result)


def test_a_checkpoint_resumes_on_another_number_of_ranks(tmp_path):
    first = solve(3, RING, max_iter=1, refine_steps=3, checkpoint=tmp_path / "run.npz")
    second = solve(2, RING, resume=tmp_path / "run.npz")
    assert first.bound > 1.001 * second.bound and RING_OPTIMUM <= second.bound <= 1.0001 * RING_OPTIMUM
    assert second.status == "optimal" and second.history[:1] == first.history


def test_the_iterations_gather_nothing(monkeypatch):
    """Null steps included. An operation that only rank 0 can do would limit the size of a problem."""
    spaces, make = [], Space.__init__
    monkeypatch.setattr(Space, "__init__", lambda *given: spaces.append(given[0]) or make(*given))
    monkeypatch.setattr("sbgpu.bundle.method.descent_threshold", lambda *_: -math.inf)
    for problem in (
        models.frequency_assignment(generate.cellular_network(700, k=12, neighbours=12)),
        models.max_cut(generate.random_graph(701)),
    ):
        result = solve(2, problem, max_iter=3, refine_steps=3)
        assert [step.descent for step in result.history] == [True, False, False]
        assert spaces[-1].gathered == 0


@pytest.mark.parametrize(
    ("operation", "calls", "on_rank_0"), [("pattern", 0, False), ("tangent", 12, True), ("dots", 12, False)]
)
def test_an_error_on_one_rank_ends_them_all_with_a_valid_bound(operation, calls, on_rank_0, monkeypatch):
    real, count, victim = getattr(PlainBackend, operation), iter(range(calls)), []

    def failing(*arguments):
        if on_main_thread() == on_rank_0:
            victim.append(threading.get_ident())
            if victim[0] == victim[-1] and next(count, None) is None:
                raise MemoryError("no room")
        return real(*arguments)

    healthy = sbgpu.solve(NETWORK, device="numpy", method="bundle", max_iter=0).bound
    monkeypatch.setattr(PlainBackend, operation, failing)
    result = solve(4, NETWORK, refine_steps=3)
    assert result.status == "stalled" and "out of memory: no room" in result.message
    assert ("rank 0" in result.message) == on_rank_0 and sbgpu.verify(NETWORK, result)
    # What the iterations had found is still fetched and proved.
    assert result.bound > healthy if calls else result.bound == healthy


def test_a_stop_on_another_rank_ends_the_run():
    stop = threading.Event()

    def pause(progress):
        stop.set()
        return progress.iteration > 20

    with other_ranks(3, lambda wire: sbgpu.solve(None, communicator=wire, stop=wire.rank == 2 and stop)) as (
        wire,
        _,
    ):
        result = sbgpu.solve(NETWORK, communicator=wire, device="numpy", callback=pause, tol=1e-9)
    assert result.status == "interrupted" and result.iterations <= 3 and sbgpu.verify(NETWORK, result)


@pytest.mark.parametrize(
    ("arguments", "own", "others", "words"),
    [
        ({"tol": -1}, sbgpu.InputError, sbgpu.InputError, "tol must be"),
        ({"method": "interior"}, sbgpu.InputError, sbgpu.InputError, "only the bundle method"),
        ({"callback": lambda _: 1 / 0}, ZeroDivisionError, RuntimeError, "division by zero"),
    ],
)
def test_an_error_that_rank_0_raises_is_raised_everywhere(arguments, own, others, words):
    with other_ranks(3) as (wire, futures), pytest.raises(own, match=words):
        sbgpu.solve(RING, communicator=wire, device="numpy", **arguments)
    for future in futures:
        assert type(future.exception()) is others and words in str(future.exception())
    assert wire.clean


def test_a_rank_that_falls_silent_is_given_up(monkeypatch):
    monkeypatch.setattr(post, "PATIENCE", 0.2)
    with other_ranks(2) as (wire, futures):

        def cut_off(progress):
            wire.wires[1].send = lambda *_: lambda: True

        result = sbgpu.solve(RING, communicator=wire, device="numpy", callback=cut_off, tol=1e-9)
    assert result.status == "stalled" and "has not answered" in result.message
    assert result.bound >= RING_OPTIMUM and sbgpu.verify(RING, result)
    assert isinstance(futures[0].exception(), sbgpu.DeviceError)
    assert [each.clean for each in wire.wires] == [False, False]


def test_a_busy_rank_0_is_not_given_up(monkeypatch):
    monkeypatch.setattr(post, "PATIENCE", 0.5)
    result = solve(2, RING, max_iter=1, callback=lambda _: threading.Event().wait(1.5))
    assert result.iterations == 1 and not result.message


def test_a_communicator_must_be_one():
    with pytest.raises(sbgpu.InputError, match="communicator must be one of mpi4py's"):
        sbgpu.solve(RING, communicator=np.arange(2))
