"""A device that is missing, broken or full."""

import re
import sys

import pytest

import sbgpu
import sbgpu.discrete
from sbgpu.backends.cuda import open_device
from sbgpu.backends.cuda.pattern import CudaPattern
from sbgpu.backends.select import select_backend
from sbgpu.driver import checks
from sbgpu.errors import DeviceError
from tests.backends.cuda.ptx.device import ILLEGAL_ADDRESS, LAUNCH_FAILURE
from tests.backends.cuda.standin import stand_in
from tests.backends.cuda.test_solve import KNOWN, clique

FAULTS = {"full": "the GPU ran out of memory", "once": "the GPU failed", "sticky": "the GPU failed"}
build, OPTIMUM = KNOWN["frequencies"]
LARGER = sbgpu.models.frequency_assignment(clique(40), k=3)


@pytest.fixture
def emulated():
    with stand_in():
        yield


class Saboteur:
    """Counts and fails allocations if the fault is `full`, and otherwise the calls into CUDA."""

    def __init__(self, runner, fault):
        import cupy

        self._cupy, self._runner, self._fault = cupy, runner, fault
        self._allocations, self._refused = 0, None

    @property
    def calls(self):
        return self._allocations if self._fault == "full" else self._runner.calls

    def fail(self, after):
        if self._fault == "full":
            self._refused = self._allocations + after + 1
        else:
            sticky = self._fault == "sticky"
            self._runner.fail(ILLEGAL_ADDRESS if sticky else LAUNCH_FAILURE, after=after, sticky=sticky)

    def solve(self, **settings):
        with self._cupy.cuda.using_allocator(self._allocate):
            return sbgpu.solve(build(), device="gpu", **settings)

    def _allocate(self, size):
        self._allocations += 1
        if self._allocations == self._refused:
            raise self._cupy.cuda.memory.OutOfMemoryError(size, self._runner.used)
        return self._cupy.get_default_memory_pool().malloc(size)


def raising(error):
    def function(*arguments, **options):
        raise error

    return function


@pytest.mark.parametrize(
    ("target", "replacement", "reason"),
    [
        ("cupy.cuda.runtime.getDeviceCount", raising(RuntimeError("old\ndriver")), "old driver"),
        ("cupy.cuda.runtime.getDeviceCount", lambda: 0, "no CUDA device"),
        ("cupy.RawModule", raising(RuntimeError("no libnvrtc")), r"no libnvrtc.*sbgpu\[cuda13\]"),
        ("cupy.linalg.eigh", raising(ImportError("no libcusolver" + "!" * 999)), "no libcusolver"),
        ("cupy.ndarray.__matmul__", raising(RuntimeError("no kernel image")), "no kernel image"),
        ("cupy.asarray", raising(MemoryError()), "memory is full"),
        (
            "tests.backends.cuda.emulator.Library.launch",
            lambda *_, **__: None,
            "a kernel gave a wrong answer",
        ),
    ],
)
def test_auto_falls_back_and_gpu_does_not(emulated, monkeypatch, caplog, target, replacement, reason):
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


def test_a_device_that_is_too_small(runner):
    runner.capacity = runner.used + 250_000
    with pytest.raises(DeviceError, match=r"needs about .* of device memory"):
        sbgpu.solve(LARGER, device="gpu")


def test_auto_leaves_a_device_that_is_too_small(runner, caplog):
    runner.capacity = runner.used + 250_000
    result = sbgpu.solve(LARGER, device="auto", method="bundle", max_iter=2)
    assert result.device != "gpu" and -float("inf") < result.bound <= 40 * (40 - 3) / 6
    assert caplog.messages[0].startswith("using the CPU: the solve needs about")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_anywhere_leaves_a_valid_bound(runner, fault, monkeypatch):
    backend, saboteur, settings = open_device(), Saboteur(runner, fault), {"max_iter": 2, "refine_steps": 2}
    monkeypatch.setattr("sbgpu.backends.cuda.open_device", lambda: backend)
    before = saboteur.calls
    saboteur.solve(**settings)
    total = saboteur.calls - before
    # Set-up and the last calls closely, and the iterations between them coarsely.
    for after in [*range(0, 45, 3), *range(45, total, 17), *range(total - 4, total)]:
        runner.reset()
        saboteur.fail(after)
        result = saboteur.solve(**settings)
        assert -float("inf") < result.bound <= OPTIMUM and result.bound_kind == "verified", after
        assert result.message.startswith(FAULTS[fault]), after
        assert re.search("ILLEGAL|Illegal|LAUNCH|Launch|EXECUTION_FAILED|allocating", result.message), after


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_keeps_the_progress(runner, fault, monkeypatch, caplog):
    """A dead device loses what came after the last check. One that still answers loses nothing."""
    saboteur = Saboteur(runner, fault)
    if fault == "sticky":
        monkeypatch.setattr(checks.Checks, "due", lambda *_: True)

    def sabotage(progress):
        if abs(progress.estimate - OPTIMUM) < 0.01:
            saboteur.fail(7)

    result = saboteur.solve(tol=1e-12, max_iter=30, callback=sabotage)
    assert result.status == "stalled" and result.message.startswith(FAULTS[fault])
    assert OPTIMUM - 0.05 < result.bound <= OPTIMUM
    assert caplog.messages == [result.message]


def test_cuts_that_do_not_fit_keep_the_bound(runner):
    problem = sbgpu.models.max_cut(clique(5))

    def separator(factor):
        runner.restart()
        runner.capacity = runner.used + 5000
        return sbgpu.discrete.cut_separator(problem)(factor)

    result = sbgpu.solve(problem, device="gpu", separator=separator, max_iter=30)
    assert result.status == "stalled" and "memory" in result.message
    assert 6.25 <= result.bound < 6.3


def test_a_callback_error_is_not_blamed_on_the_device(gpu):
    with pytest.raises(RuntimeError, match="mine"):
        sbgpu.solve(build(), device="gpu", callback=raising(RuntimeError("mine")))


def test_a_wrong_kernel_cannot_give_a_false_bound(gpu, monkeypatch):
    matrix = CudaPattern.matrix

    def halved(pattern, coefficients, *rest):
        return matrix(pattern, coefficients * (1 if pattern.n == 3 else 0.5), *rest)

    monkeypatch.setattr(CudaPattern, "matrix", halved)
    assert sbgpu.solve(build(), device="gpu", max_iter=6).bound <= OPTIMUM
