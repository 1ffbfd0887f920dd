"""What is compiled on first use, and that no time limit counts it."""

import sys
import time

import numpy as np
import pytest

import sbgpu
from sbgpu import clock
from sbgpu.backends.cuda import launch


def test_every_instance_is_in_its_module():
    for instance in launch.instances():
        code, names = launch.module_of(instance)
        assert instance in names if "<" in instance else f"void {instance}(" in code
    assert len({launch.module_of(name) for name in launch.instances() if "<double>" not in name}) == 1


def test_time_off_the_clock_extends_the_limits_that_are_running(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    running = clock.Clock(5, None)
    with clock.off_the_clock():
        now[0] += 3
        with clock.off_the_clock():
            now[0] += 7
    later = clock.Clock(5, None)
    assert (running.elapsed, running.expired) == (10, False)
    assert running.deadline == pytest.approx(15) == later.deadline
    now[0] += 5.5
    assert running.expired and later.expired


def test_compiling_does_not_use_up_the_time_limit(gpu, monkeypatch):
    module, real, delay = sys.modules["cupy"].RawModule, time.perf_counter, [0.0]

    def slow(**options):
        delay[0] += 1e4
        return module(**options)

    monkeypatch.setattr(time, "perf_counter", lambda: real() + delay[0])
    monkeypatch.setattr("cupy.RawModule", slow)
    result = sbgpu.solve(sbgpu.models.max_cut(1 - np.eye(5)), device="gpu", tol=1e-3, time_limit=5000)
    assert result.status == "optimal" and result.seconds > 1e4


@pytest.mark.parametrize(
    "model", [sbgpu.models.max_cut, lambda graph: sbgpu.models.frequency_assignment(graph, k=9)]
)
def test_a_solve_needs_few_of_cupys_kernels(runner, model):
    """Each would be a module to compile. These few are in its own calls of cuSOLVER and cuSPARSE."""
    weights = np.tril(np.triu(np.random.default_rng(0).uniform(0.1, 1, (130, 130)), 1), 14)
    sbgpu.solve(model(weights + weights.T), device="gpu", max_iter=7, tol=1e-9)
    theirs = {name for name in runner.kernels if "cupy" in name}
    assert theirs <= {
        "cupy_any",
        "cupy_not_equal__int32_int_bool",
        "cupy_tril_kernel",
        "cupy_copy__int32_int32",
    }
