"""The kernels against NumPy, through the real back end."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sbgpu.backends import maps
from sbgpu.backends.cuda import lanczos, launch, open_device
from sbgpu.doctor.cases import Case
from tests.backends import truth
from tests.backends.cuda import emulator
from tests.backends.cuda.standin import stand_in
from tests.backends.cuda.tools import program, require


@pytest.mark.parametrize("case", truth.SMALL)
def test_operations(gpu, case):
    truth.check_operations(gpu, truth.SMALL[case])


@pytest.mark.parametrize("reverse", [False, True])
def test_grids_that_stride(reverse, monkeypatch):
    monkeypatch.setattr(launch, "_MOST_BLOCKS", 2)
    monkeypatch.setattr(lanczos, "_ONE_BLOCK", 100)
    with stand_in(reverse=reverse):
        truth.check_operations(open_device(), Case(613, 0.003, 9, float, direct="some"))
        truth.check_operations(open_device(), Case(140, 1.0, 32, float))


def test_a_long_vector(gpu):
    """More blocks than a block has threads, so that their sums take several turns."""
    product, start = np.random.default_rng(0).standard_normal((2, 70_001))
    start /= np.linalg.norm(start)
    basis, tridiagonal = gpu.upload(np.array([start, start])), gpu.xp.zeros((1, 2))
    gpu.lanczos_step(gpu.upload(product), basis, tridiagonal, 0)
    rest = product - (product @ start) * start
    assert gpu.download(tridiagonal)[0] == pytest.approx([product @ start, np.linalg.norm(rest)], rel=1e-11)
    np.testing.assert_allclose(gpu.download(basis)[1], rest / np.linalg.norm(rest), atol=1e-15)


def test_a_history_of_more_than_one_pass(gpu):
    history = np.random.default_rng(0).standard_normal((35, 77))
    np.testing.assert_allclose(
        gpu.download(gpu.dots(gpu.upload(history), gpu.upload(history[20]))), history @ history[20]
    )


@pytest.mark.parametrize("chunk", [2**23, 50])
@pytest.mark.parametrize("kind", truth.LAYOUTS)
def test_maps(gpu, kind, chunk, monkeypatch):
    monkeypatch.setattr(maps, "_CHUNK", chunk)
    truth.check_maps(gpu, kind)


def test_breakdown(gpu):
    truth.check_breakdown(gpu)


def test_fortran_order(gpu):
    truth.check_fortran_order(gpu)


def test_random(gpu):
    truth.check_random(gpu)


def run_every_kernel(**options):
    with stand_in(**options) as device:
        gpu = open_device()
        for case in truth.SMALL.values():
            truth.check_operations(gpu, case)
        truth.check_random(gpu)
        gpu.xp.concatenate([gpu.xp.zeros(size) for size in (3, 0, 300, 1, 2)])
    assert set(device.launches) == set(launch.instances())


def test_the_other_thread_order():
    run_every_kernel(reverse=True)


@pytest.mark.parametrize(("capability", "dense"), [((8, 0), {"float", "double"}), ((8, 9), {"float"})])
def test_slow_float64_stays_sparse(capability, dense):
    with stand_in(capability=capability) as device:
        truth.check_operations(open_device(), Case(40, 0.14, 32, float))
    for kernel in ("expand", "sample_dense"):
        assert {type_ for type_ in ("float", "double") if device.launches[f"{kernel}<{type_}>"]} == dense


def test_a_sparse_problem_gets_no_square_array(runner):
    gpu = open_device()
    runner.restart()
    truth.check_operations(gpu, Case(1000, 0.004, 32, float))
    assert runner.largest < 4 * 1000**2


def sanitized(code):
    found = subprocess.run([program("g++"), "-print-file-name=libasan.so"], capture_output=True, text=True)
    require(os.path.isabs(library := found.stdout.strip()), "g++ has no AddressSanitizer")
    environment = {**os.environ, "LD_PRELOAD": library, "ASAN_OPTIONS": "detect_leaks=0"}
    command, root = [sys.executable, "-c", code], Path(__file__).parents[3]
    return subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)


def test_no_access_is_out_of_bounds():
    """It ends with a read one past the end, to show that the sanitizer would have noticed."""
    done = sanitized(
        "import numpy as np\n"
        "from tests.backends.cuda import emulator, test_kernels\n"
        "test_kernels.run_every_kernel(sanitize=True)\n"
        "print('clean', flush=True)\n"
        "emulator.kernels(True).launch('dots<double>', 1, 256, [1, 201, *map(np.ones, (201, 200, 1))])"
    )
    assert done.stdout == "clean\n", done.stderr
    assert "heap-buffer-overflow" in done.stderr


@pytest.fixture(scope="module")
def faulty():
    code = """
    __global__ void race(double* out) {
        __shared__ double shared;
        if (threadIdx.x == 0) shared = out[0];
        out[threadIdx.x] = shared;
    }
    __global__ void diverge() { if (threadIdx.x < 40) __syncthreads(); }
    """
    return emulator.Library(code, ["race", "diverge"])


def test_the_emulator_shows_a_missing_barrier(faulty):
    for reverse in (False, True):
        out = np.full(64, 1.0 + reverse)
        faulty.launch("race", 1, 64, [out], reverse=reverse)
        assert (out == out[0]).all() != reverse
    with pytest.raises(AssertionError, match="barrier"):
        faulty.launch("diverge", 1, 64, [])


@pytest.mark.parametrize("arguments", [[], [np.ones(64, "f")], [np.ones(128)[::2]], [1.0]])
def test_the_emulator_checks_arguments(faulty, arguments):
    with pytest.raises(TypeError, match="race"):
        faulty.launch("race", 1, 64, arguments)
