import tracemalloc

import numpy as np
import pytest

import sbgpu
from sbgpu import generate, models
from sbgpu.backends.plain import PlainBackend
from sbgpu.driver.memory import device_bytes
from sbgpu.refinement.control import Control

SIDE = 100
N = SIDE**2


def torus():
    return models.max_cut(generate.toroidal_graph((SIDE, SIDE), weights="signed"))


def test_a_factor_that_fits_only_in_float32_keeps_its_width_and_its_precision(monkeypatch):
    free, seen, adapt = device_bytes(N, N, 3 * N, 6) / 0.9, [], Control.adapt
    monkeypatch.setattr(PlainBackend, "free_memory", lambda self: free)

    def stuck(self, y, tolerance):
        self.refinement.stuck = True
        adapt(self, y, tolerance)
        seen.append((self.factor.width, self.factor.dtype))
        tracemalloc.reset_peak()

    monkeypatch.setattr(Control, "adapt", stuck)
    problem, peaks = torus(), []
    tracemalloc.start()
    try:
        sbgpu.solve(
            problem,
            device="numpy",
            max_iter=2,
            refine_steps=8,
            callback=lambda _: peaks.append(tracemalloc.get_traced_memory()[1]),
        )
    finally:
        tracemalloc.stop()
    assert all(width > 6 and dtype is np.float32 for width, dtype in seen) and len(seen) == 2
    assert max(peaks) <= free


def test_too_little_memory_for_four_columns_is_refused_with_both_sizes(monkeypatch):
    monkeypatch.setattr(PlainBackend, "free_memory", lambda self: 2**20)
    with pytest.raises(sbgpu.InputError, match=r"needs about .* MiB of memory, and 1 MiB is available"):
        sbgpu.solve(torus(), device="numpy")
