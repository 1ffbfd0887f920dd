"""A device that is missing, broken or full."""

import sys

import pytest

import sbgpu
import sbgpu.discrete
from sbgpu.backends.cuda import open_device
from sbgpu.backends.cuda.pattern import CudaPattern
from sbgpu.backends.select import select_backend
from sbgpu.driver import checks
from sbgpu.errors import DeviceError
from tests.backends.cuda.arrays import OutOfMemoryError
from tests.backends.cuda.standin import CUDARuntimeError, stand_in
from tests.backends.cuda.test_solve import KNOWN, clique

FAULTS = {
    "full": (OutOfMemoryError("Out of memory allocating 512 bytes"), False, "the GPU ran out of memory"),
    "once": (CUDARuntimeError("cudaErrorLaunchFailure"), False, "the GPU failed"),
    "sticky": (CUDARuntimeError("cudaErrorIllegalAddress"), True, "the GPU failed"),
}
build, OPTIMUM = KNOWN["frequencies"]
LARGER = sbgpu.models.frequency_assignment(clique(40), k=3)


def raising(error):
    def function(*arguments, **options):
        raise error

    return function


@pytest.mark.parametrize(
    ("target", "replacement", "reason"),
    [
        ("cupy.cuda.runtime.getDeviceCount", raising(CUDARuntimeError("old\ndriver")), "old driver"),
        ("cupy.cuda.runtime.getDeviceCount", lambda: 0, "no CUDA device"),
        ("cupy.RawModule", raising(RuntimeError("no libnvrtc")), r"no libnvrtc.*sbgpu\[cuda13\]"),
        ("cupy.linalg.eigh", raising(ImportError("no libcusolver" + "!" * 999)), "no libcusolver"),
        ("cupy.ndarray.__matmul__", raising(RuntimeError("no kernel image")), "no kernel image"),
        ("cupy.asarray", raising(OutOfMemoryError()), "memory is full"),
        ("cupy.RawModule.get_function", lambda *_: lambda *_: None, "a kernel gave a wrong answer"),
    ],
)
def test_auto_falls_back_and_gpu_does_not(device, monkeypatch, caplog, target, replacement, reason):
    monkeypatch.setattr(target, replacement)
    with pytest.raises(DeviceError, match=reason) as caught:
        sbgpu.solve(build(), device="gpu")
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 400
    assert select_backend("auto", 1).name != "gpu"
    assert caplog.messages == [f"using the CPU: {caught.value}"]


def test_without_cupy(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(DeviceError, match="CuPy is not installed"):
        open_device()
    assert select_backend("auto", 1).name != "gpu" and not caplog.messages


def test_a_device_that_is_too_small():
    with stand_in(capacity=250_000), pytest.raises(DeviceError, match=r"needs about .* of device memory"):
        sbgpu.solve(LARGER, device="gpu")


def test_auto_leaves_a_device_that_is_too_small(caplog):
    with stand_in(capacity=250_000):
        result = sbgpu.solve(LARGER, device="auto", method="bundle", max_iter=2)
    assert result.device != "gpu" and -float("inf") < result.bound <= 40 * (40 - 3) / 6
    assert caplog.messages[0].startswith("using the CPU: the solve needs about")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_anywhere_leaves_a_valid_bound(fault):
    error, sticky, words = FAULTS[fault]
    settings = {"device": "gpu", "max_iter": 2, "refine_steps": 2}
    with stand_in() as device:
        open_device()
        opening = device.calls
        sbgpu.solve(build(), **settings)
    total = device.calls - opening
    # Set-up and the last calls closely, and the iterations between them coarsely.
    for after in [
        *range(opening, opening + 45, 3),
        *range(opening + 45, total, 23),
        *range(total - 4, total),
    ]:
        with stand_in() as device:
            device.fail(error, after=after, sticky=sticky)
            result = sbgpu.solve(build(), **settings)
        assert -float("inf") < result.bound <= OPTIMUM and result.bound_kind == "verified", after
        assert result.message.startswith(words) and str(error) in result.message, after


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_keeps_the_progress(device, fault, monkeypatch, caplog):
    """A dead device loses what came after the last check. One that still answers loses nothing."""
    error, sticky, words = FAULTS[fault]
    if sticky:
        monkeypatch.setattr(checks.Checks, "due", lambda *_: True)

    def sabotage(progress):
        if abs(progress.estimate - OPTIMUM) < 0.01:
            device.fail(error, after=7, sticky=sticky)

    result = sbgpu.solve(build(), device="gpu", tol=1e-12, max_iter=30, callback=sabotage)
    assert result.status == "stalled" and result.message.startswith(words)
    assert OPTIMUM - 0.05 < result.bound <= OPTIMUM
    assert caplog.messages == [result.message]


def test_cuts_that_do_not_fit_keep_the_bound(device):
    problem = sbgpu.models.max_cut(clique(5))

    def separator(factor):
        device.capacity = device.used + 5000
        return sbgpu.discrete.cut_separator(problem)(factor)

    result = sbgpu.solve(problem, device="gpu", separator=separator, max_iter=30)
    assert result.status == "stalled" and "memory" in result.message
    assert 6.25 <= result.bound < 6.3


def test_a_callback_error_is_not_blamed_on_the_device(device):
    with pytest.raises(RuntimeError, match="mine"):
        sbgpu.solve(build(), device="gpu", callback=raising(RuntimeError("mine")))


def test_a_wrong_kernel_cannot_give_a_false_bound(device, monkeypatch):
    matrix = CudaPattern.matrix

    def halved(pattern, coefficients, *rest):
        return matrix(pattern, coefficients * (1 if pattern.n == 3 else 0.5), *rest)

    monkeypatch.setattr(CudaPattern, "matrix", halved)
    assert sbgpu.solve(build(), device="gpu", max_iter=6).bound <= OPTIMUM
