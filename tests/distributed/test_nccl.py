"""Several cards: the real CuPy and its binding of NCCL on the PTX runner, over a mock of the library."""

import ctypes
import importlib
import subprocess
import threading
from pathlib import Path

import pytest

import sbgpu
from sbgpu import generate, models
from tests.backends.cuda import ptx
from tests.backends.truth import LAYOUTS
from tests.distributed.test_backend import check_clusters, check_divided_maps, check_lanczos
from tests.distributed.threads import on_team, solve

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not ptx.installed(), reason="needs the PTX runner: see docs/gpu-testing.md"),
]
NETWORK = models.frequency_assignment(generate.cellular_network(700, k=12, neighbours=12))


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path, source = tmp_path_factory.mktemp("nccl") / "libnccl.so.2", Path(__file__).with_name("nccl.cpp")
    flags = ["-std=c++17", "-shared", "-fPIC", "-Wl,-soname,libnccl.so.2"]
    subprocess.run(["g++", *flags, "-o", path, source], check=True)
    library = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
    finish = ctypes.cast(ptx.installed()._library.finish, ctypes.c_void_p)
    ctypes.c_void_p.in_dll(library, "finish_streams").value = finish.value
    assert importlib.import_module("cupy.cuda.nccl").get_version() == 22707
    return library


@pytest.fixture
def cards(library, monkeypatch):
    """CuPy's own pool has settled on one device, if an earlier test has used it."""
    (device := ptx.installed()).reset(count=3)
    cupy = importlib.import_module("cupy")
    pool, allocator = cupy.cuda.MemoryPool(), cupy.cuda.get_allocator()
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    cupy.cuda.set_allocator(pool.malloc)
    yield device
    cupy.cuda.set_allocator(allocator)
    device.reset()
    assert not device.take_faults()
    for name in ("unmatched", "open_communicators"):
        assert ctypes.c_long.in_dll(library, name).value == 0, name


@pytest.mark.parametrize("kind", LAYOUTS)
def test_maps(cards, kind, monkeypatch):
    on_team(3, lambda backend: check_divided_maps(backend, kind, monkeypatch), "gpu")


def test_lanczos(cards):
    on_team(3, check_lanczos, "gpu")


def test_clusters(cards):
    on_team(2, check_clusters, "gpu")


def test_a_cut_on_two_cards(cards):
    result = solve(2, problem := models.max_cut(generate.toroidal_graph([8, 8])), device="auto")
    assert (result.status, result.device, result.message) == ("optimal", "gpu", "")
    assert 128 <= result.bound <= 128.013 and sbgpu.verify(problem, result)


def test_a_network_on_three_cards_keeps_pace_with_the_host(cards, library):
    before = ctypes.c_long.in_dll(library, "bytes_sent").value
    result, host = (
        solve(3, NETWORK, device=device, max_iter=6, refine_steps=10) for device in ("gpu", "numpy")
    )
    assert (result.device, result.message) == ("gpu", "") and sbgpu.verify(NETWORK, result)
    assert result.objective == pytest.approx(host.objective, rel=0.05)
    assert ctypes.c_long.in_dll(library, "bytes_sent").value > before


def test_each_rank_needs_a_card_of_its_own(cards, caplog):
    cards.count = 2
    with pytest.raises(sbgpu.DeviceError, match="2 ranks would share a card"):
        solve(3, NETWORK, device="gpu")
    assert solve(3, NETWORK, device="auto", max_iter=0).device != "gpu" and "share a card" in caplog.text


def test_missing_nccl_names_the_extra(cards, monkeypatch):
    monkeypatch.setattr("cupy.cuda.nccl.available", False)
    with pytest.raises(sbgpu.DeviceError, match=r"install sbgpu\[mpi-cuda1[23]\]"):
        solve(2, NETWORK, device="gpu")


def test_a_failing_card_leaves_no_rank_inside_nccl(cards, monkeypatch):
    from sbgpu.backends.cuda.backend import CudaBackend

    def failing(*arguments, real=CudaBackend.dots):
        if iterations and threading.current_thread() is not threading.main_thread():
            raise MemoryError
        return real(*arguments)

    iterations = []
    monkeypatch.setattr(CudaBackend, "dots", failing)
    result = solve(2, NETWORK, device="gpu", refine_steps=3, callback=iterations.append)
    assert (result.status, result.iterations) == ("stalled", 1) and "rank 1: out of memory" in result.message
    assert sbgpu.verify(NETWORK, result)
