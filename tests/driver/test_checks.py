import math
import threading
import time

import numpy as np
import pytest

import sbgpu
from bench.stress.features.beside import checks_beside
from sbgpu import generate, models
from sbgpu.backends.plain import PlainBackend
from sbgpu.bundle.oracle import Oracle
from sbgpu.clock import Clock
from sbgpu.driver import checks
from sbgpu.driver.candidate import Candidate
from sbgpu.proof import certificate, eigenvalue


def test_a_random_check_that_falls_short_gives_up_early_and_corrects_the_estimate(monkeypatch):
    """The oracle gets so few steps that it misses the top eigenvalue, as it does on millions of rows."""
    found, evaluate, check = [], Oracle.evaluate, eigenvalue.by_random_lanczos
    monkeypatch.setattr(certificate, "_WORTH_GIVING_UP", 0.0)
    monkeypatch.setattr(Oracle, "evaluate", lambda *given, **named: evaluate(*given[:4], 6, **named))
    monkeypatch.setattr(
        eigenvalue, "by_random_lanczos", lambda *given: found.append(check(*given)) or found[-1]
    )
    problem = models.max_cut(generate.toroidal_graph((60, 60), weights="signed"))
    result = sbgpu.solve(problem, device="numpy", tol=1e-2, certify="probabilistic", max_width=4)
    assert result.status == "optimal" and result.bound_kind == "probabilistic"
    assert 2 <= len(found) <= 4 and found[0].steps < found[-1].steps / 2
    assert sbgpu.solve(problem, device="numpy", tol=1e-3).feasible_objective <= result.bound


def network():
    return models.frequency_assignment(generate.cellular_network(30))


def solve(problem, **settings):
    return sbgpu.solve(problem, **{"device": "numpy", "method": "bundle", "threads": 1} | settings)


def in_thread():
    return threading.current_thread() is not threading.main_thread()


@pytest.fixture
def before_proof(monkeypatch):
    """Calls a function before each proof in a thread, and afterwards sees that no such thread is left."""
    prove, threads = Candidate.prove, []

    def install(act):
        def watched(point, *given):
            if in_thread():
                threads.append(threading.current_thread())
                act(point)
            return prove(point, *given)

        monkeypatch.setattr(Candidate, "prove", watched)

    yield install
    assert threads
    for thread in threads:
        thread.join(5)
        assert not thread.is_alive()


def until_cut_off(point):
    """Stands for a proof that would take minutes, unless it is told to hurry."""
    end = time.monotonic() + 60
    while point.certifier.cutoff == math.inf:
        assert time.monotonic() < end
        time.sleep(0.002)


@pytest.fixture
def never_ready(monkeypatch):
    monkeypatch.setattr(checks, "_LATENESS", math.inf)


@pytest.mark.parametrize("device_repairs", [False, True])
def test_the_seed_fixes_a_run_however_long_the_thread_takes(before_proof, monkeypatch, device_repairs):
    monkeypatch.setattr(checks, "_LATENESS", 60.0)
    results = []
    for delay in (0.0, 0.06):
        before_proof(lambda _, delay=delay: time.sleep(delay))
        with checks_beside(device_repairs=device_repairs):
            results.append(solve(network(), max_iter=12))
    quick, slow = ([step.bound for step in result.history] for result in results)
    assert quick == slow and len(set(quick)) > 2
    assert np.array_equal(results[0].y, results[1].y) and sbgpu.verify(network(), results[0])


@pytest.mark.parametrize("device_repairs", [False, True])
def test_only_the_main_thread_calls_the_back_end(before_proof, monkeypatch, device_repairs):
    calls = set()

    def watched(backend, name):
        calls.add((name, in_thread()))
        return object.__getattribute__(backend, name)

    before_proof(lambda _: None)
    monkeypatch.setattr(PlainBackend, "__getattribute__", watched, raising=False)
    with checks_beside(device_repairs=device_repairs):
        solve(network(), max_iter=8)
    assert not any(thread for _, thread in calls) and (("factorise", False) in calls) == device_repairs


@pytest.mark.parametrize("fault", [MemoryError, np.linalg.LinAlgError, None])
def test_a_device_that_cannot_repair_costs_no_bound(monkeypatch, fault):
    def factorise(_, matrix):
        if fault is not None:
            raise fault
        return lambda block: block * np.nan

    with checks_beside():
        sound = solve(network(), max_iter=8)
        monkeypatch.setattr(PlainBackend, "factorise", factorise)
        result = solve(network(), max_iter=8)
    assert result.status == "iteration_limit" and sbgpu.verify(network(), result)
    assert fault is None or result.bound == pytest.approx(sound.bound, rel=0.1)


@pytest.mark.parametrize("ending", ["callback", "keyboard", "stop", "time"])
def test_a_run_that_ends_hurries_the_thread_and_keeps_the_best_bound(before_proof, never_ready, ending):
    before_proof(until_cut_off)
    stop = threading.Event()

    def callback(progress):
        if progress.iteration == 9 and ending == "keyboard":
            raise KeyboardInterrupt
        if progress.iteration == 9 and ending == "stop":
            stop.set()
        return progress.iteration == 9 and ending == "callback"

    limits = {"time_limit": 1000, "max_iter": 9} if ending == "time" else {}
    with checks_beside():
        result = solve(network(), callback=callback, stop=stop, **limits)
    assert result.status == ("iteration_limit" if limits else "interrupted") and sbgpu.verify(
        network(), result
    )
    last = max(result.history, key=lambda step: step.estimate)
    assert result.bound >= last.estimate - last.gap * abs(last.estimate)


@pytest.mark.parametrize("ending", ["stop", "time"])
def test_a_wait_for_the_thread_ends_with_the_run(before_proof, monkeypatch, ending):
    stop = threading.Event()
    if ending == "time":
        monkeypatch.setattr(Clock, "expired", property(lambda _: stop.is_set()))
    before_proof(lambda point: (time.sleep(0.3), stop.set(), until_cut_off(point)))
    with checks_beside():
        result = solve(network(), **({"stop": stop} if ending == "stop" else {"time_limit": 1000}))
    assert result.status == ("interrupted" if ending == "stop" else "time_limit")
    assert sbgpu.verify(network(), result)


def test_an_error_of_the_callback_leaves_no_thread(before_proof, never_ready):
    before_proof(until_cut_off)
    with checks_beside(), pytest.raises(ZeroDivisionError):
        solve(network(), callback=lambda progress: not 1 / (progress.iteration - 5))


@pytest.mark.parametrize("lateness", [0.0, math.inf])
def test_a_thread_that_runs_out_of_memory_leaves_a_bound(before_proof, monkeypatch, lateness):
    def fail(_):
        raise MemoryError("no room")

    before_proof(fail)
    monkeypatch.setattr(checks, "_LATENESS", lateness)
    with checks_beside():
        result = solve(network(), max_iter=6)
    assert "no room" in result.message and sbgpu.verify(network(), result)
    assert result.bound > solve(network(), max_iter=0).bound


def test_any_other_error_of_the_thread_is_raised(before_proof):
    before_proof(lambda _: 1 / 0)
    with checks_beside(), pytest.raises(ZeroDivisionError):
        solve(network(), max_iter=6)


def test_a_checkpoint_does_not_wait_for_the_thread(before_proof, never_ready, monkeypatch, tmp_path):
    before_proof(until_cut_off)
    monkeypatch.setattr("sbgpu.driver.run._SNAPSHOT_SECONDS", 0.0)
    path, saved = tmp_path / "run.npz", []

    def callback(progress):
        if progress.iteration == 6:
            saved.append(sbgpu.io.load_result(path))
        return bool(saved)

    with checks_beside():
        result = solve(network(), checkpoint=path, callback=callback)
    assert saved[0].iterations == 5 and sbgpu.verify(network(), saved[0]) and result.bound >= saved[0].bound


def test_a_proof_keeps_its_cuts_when_the_stage_changes(before_proof, monkeypatch):
    problem = models.max_cut(generate.random_graph(20, density=0.5))
    monkeypatch.setattr(checks, "_LATENESS", 2000.0)
    collect, crossed = checks.Checks.collect, []

    def watched(self, *given):
        if self._running is not None:
            crossed.append(self._running.point.certifier is not self.certifier)
        collect(self, *given)
        if self.best is not None:
            assert len(self.best.certificate.y) == problem.m + sum(map(len, self.best.cuts))

    before_proof(lambda _: None)
    monkeypatch.setattr(checks.Checks, "collect", watched)
    with checks_beside():
        result = solve(problem, separator=sbgpu.discrete.cut_separator(problem), max_iter=25)
    assert any(crossed) and result.cuts and sbgpu.verify(problem, result)
