import json
import sys

import numpy as np
import pytest

import sbgpu
from sbgpu.backends.kernel_sets import ALL, KernelSet
from sbgpu.backends.plain import PlainBackend
from sbgpu.backends.protocol import Backend, Pattern
from sbgpu.doctor import report as doctor
from sbgpu.doctor.cases import Case
from tests.backends.cuda.standin import stand_in


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name in ("_HOST_CASES", "_DEVICE_CASES"):
        monkeypatch.setattr(doctor, name, {"tiny": Case(23, 0.3, 3, float)})
    monkeypatch.setattr(doctor, "_SECONDS", 1e-9)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(KernelSet, "compile", lambda self: None)


def examined(**options):
    report = json.loads(json.dumps(doctor.report(**options), allow_nan=False))
    return report, doctor.format_report(report)


def test_a_missing_device_is_no_fault():
    report, text = examined(threads=2)
    assert report["ok"] and report["threads"] == 2 and report["auto"] != "gpu"
    assert "gpu: not available: CuPy is not installed" in text
    assert f"numpy {np.__version__}" in text


def test_every_operation_is_run_on_a_device():
    with stand_in():
        report, text = examined()
    assert report["ok"] and report["auto"] == "gpu"
    assert "Stand-in, compute capability 8.0, driver for CUDA 13.0" in text
    rows = report["backends"]["gpu"]["operations"]
    methods = {name for kind in (Backend, Pattern) for name in vars(kind) if not name.startswith("_")}
    untimed = {"free_memory", "release", "upload", "download", "random", "pattern"}
    assert {row["name"].split()[0] for row in rows} == methods - untimed
    assert all(row["gflops"] > 0 for row in rows)


@pytest.mark.parametrize("fault", [1.001, np.nan])
def test_a_wrong_answer_is_named(fault, monkeypatch):
    dots = PlainBackend.dots
    monkeypatch.setattr(PlainBackend, "dots", lambda *arguments: fault * dots(*arguments))
    report, text = examined()
    assert not report["ok"] and "numpy: FAILED" in text
    assert {line.split()[0] for line in text.splitlines() if "WRONG" in line} == {"dots"}


def test_a_device_that_fails_later_is_reported(monkeypatch):
    def fail(*arguments):
        raise RuntimeError("illegal address")

    monkeypatch.setattr("sbgpu.backends.cuda.backend.CudaBackend.retract", fail)
    with stand_in():
        report, text = examined()
    assert not report["ok"] and "gpu: FAILED: RuntimeError: illegal address" in text


def test_every_set_of_kernels_is_compiled_although_one_fails(monkeypatch):
    pytest.importorskip("numba")
    tried = []

    def compile_(self):
        tried.append(self.name)
        if len(tried) == 1:
            raise OSError("disk full")

    monkeypatch.setattr(KernelSet, "compile", compile_)
    report, text = examined()
    assert tried == list(ALL) and [row["ok"] for row in report["kernels"]] == [False, True, True, True]
    assert not report["ok"] and "FAILED: OSError: disk full" in text


def test_bad_thread_count():
    with pytest.raises(sbgpu.InputError, match="threads"):
        doctor.report(threads=0)
