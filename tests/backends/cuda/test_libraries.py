"""What NVIDIA's libraries and CuPy's pool do silently: failures, TF32 and fragmentation."""

import gc
import sys

import numpy as np
import pytest

import sbgpu
from sbgpu.backends.cuda import open_device
from sbgpu.clock import Clock
from sbgpu.driver.memory import device_bytes
from sbgpu.driver.stage import Stage, Start
from sbgpu.errors import DeviceError
from sbgpu.problem.flat import flatten
from sbgpu.problem.trace import implied_trace
from sbgpu.settings import Settings


@pytest.mark.parametrize(
    ("name", "matrix"),
    [
        ("cholesky", [[1, 2], [2, 1]]),
        ("inv", [[1, 2], [2, 4]]),
        *((name, [[1, np.nan], [np.nan, 1]]) for name in ("cholesky", "inv", "eigh")),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_failure_of_cusolver_is_named(gpu, name, matrix, dtype):
    with pytest.raises(np.linalg.LinAlgError, match="cuSOLVER"):
        getattr(gpu.xp.linalg, name)(gpu.upload(np.array(matrix, dtype)))


def test_a_solve_names_a_failure_of_cusolver(gpu, monkeypatch):
    linalg = sys.modules["cupy"].linalg
    eigh = linalg.eigh

    def sabotage(_):
        monkeypatch.setattr(linalg, "eigh", lambda a: tuple(gpu.xp.adopt(x) * np.nan for x in eigh(a)))

    problem = sbgpu.models.frequency_assignment(1 - np.eye(7), k=3)
    result = sbgpu.solve(problem, device="gpu", tol=1e-12, max_iter=9, callback=sabotage)
    assert result.status == "stalled" and "cuSOLVER's eigh gave numbers that are not finite" in result.message
    assert -np.inf < result.bound <= 7 * 4 / 6


def test_tf32_is_refused(runner):
    """CuPy reads CUPY_TF32 only once, into this setting."""
    settings = sys.modules["cupy"]._core._routines_linalg
    open_device()
    usual = settings.get_compute_type(np.float32)
    settings.set_compute_type(np.float32, settings.COMPUTE_TYPE_TF32)
    try:
        with pytest.raises(DeviceError, match=r"TF32.*unset CUPY_TF32"):
            open_device()
    finally:
        settings.set_compute_type(np.float32, usual)


def widen_to_the_limit(runner, gpu, n, width):
    """In float64, on a device that has just what the estimate asks for. Nothing needs to be computed."""
    flat = flatten(sbgpu.models.frequency_assignment(sbgpu.generate.random_graph(n, edges=12 * n), k=9))
    gc.collect()
    runner.restart(dry=True)
    runner.capacity = runner.used + device_bytes(n, 13 * n, 13 * n, width)
    settings, generator = Settings(max_width=16), np.random.default_rng(0)
    method = Stage(flat, implied_trace(flat), Start(), gpu, settings, Clock(None, None), generator).method
    factor, kept = method.factor, []
    factor.block, factor.max_width = factor.block.astype(np.float64), width
    while True:
        # As in a solve, the latest multipliers outlive the history.
        kept = [*kept[-3:], method.refinement.run(method.centre, 2)]
        if factor.width == width:
            return
        method.refinement.forget()
        factor.widen(width)


def test_the_pool_does_not_fragment_as_the_factor_widens(runner, monkeypatch):
    gpu = open_device()
    widen_to_the_limit(runner, gpu, 2000, 288)
    monkeypatch.setattr(gpu, "release", lambda: None)
    with pytest.raises(MemoryError):
        widen_to_the_limit(runner, gpu, 2000, 288)
