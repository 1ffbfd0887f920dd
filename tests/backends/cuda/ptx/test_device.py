"""The runner refuses what CUDA refuses, and shows the mistakes that a device would show only sometimes."""

import numpy as np
import pytest

CODE = """
extern "C" __global__ void add(double* x, double amount) { x[threadIdx.x] += amount; }
extern "C" __global__ void misaligned(char* x) { *(double*)(x + 4) = 1; }
extern "C" __global__ void unknown(long long* x) { *x = clock64(); }
extern "C" __global__ void stuck(int* x) {
    if (threadIdx.x) __syncthreads(); else *x = __shfl_xor_sync(~0u, *x, 1);
}
"""


@pytest.fixture
def cupy(runner):
    import cupy

    return cupy


@pytest.fixture
def launch(cupy):
    module = cupy.RawModule(code=CODE)
    return lambda name, *arguments, threads=4: module.get_function(name)((1,), (threads,), arguments)


def test_a_graph_runs_only_when_launched_and_keeps_its_arguments(runner, cupy, launch):
    x = cupy.zeros(4)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        for amount in (1.0, 10.0):
            launch("add", x, amount)
        graph = stream.end_capture()
    assert x.tolist() == [0] * 4
    runner.reset()
    for _ in range(3):
        graph.launch()
    assert x.tolist() == [33] * 4
    assert (runner.launches, runner.graph_launches, runner.waits, runner.downloaded) == (0, 3, 1, 32)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda cupy, x: x.get(),
        lambda cupy, x: x @ x,
        lambda cupy, x: x.set(np.ones((2, 2))),
        lambda cupy, x: cupy.linalg.cholesky(x),
        lambda cupy, x: cupy.cuda.get_current_stream().synchronize(),
        lambda cupy, x: cupy.cuda.Device().synchronize(),
        lambda cupy, x: cupy.cuda.runtime.memset(x.data.ptr, 0, 8),
    ],
    ids=["download", "cuBLAS", "upload", "cuSOLVER", "stream", "device", "default stream"],
)
def test_what_a_capture_refuses(cupy, mistake):
    x = cupy.zeros((2, 2))
    with cupy.cuda.Stream() as stream:
        stream.begin_capture()
        with pytest.raises(RuntimeError, match=r"(?i)captur"):
            mistake(cupy, x)
        try:
            stream.end_capture()
        except RuntimeError as error:
            assert "Invalidated" in str(error)
        assert not stream.is_capturing()


@pytest.mark.parametrize(("non_blocking", "waits", "seen"), [(0, 0, 1), (1, 0, 0), (1, 1, 1)])
def test_work_runs_as_late_as_it_may(cupy, launch, non_blocking, waits, seen):
    x = cupy.zeros(4)
    x.get()
    with cupy.cuda.Stream(non_blocking=non_blocking) as stream:
        launch("add", x, 1.0)
    if waits:
        cupy.cuda.Stream.null.wait_event(stream.record())
    assert x.tolist() == [seen] * 4


def test_a_dry_device_counts_and_can_replay(runner, cupy, launch):
    def count_to_three():
        x = cupy.zeros(4)
        while x.get()[0] < 3:
            launch("add", x, 1.0)
        return x

    with runner.recording() as tape:
        count_to_three()
    runner.reset()
    with runner.replaying(tape):
        x = cupy.asarray(np.full(4, 7.0))
        launch("add", x, 1.0)
        count_to_three()
    assert runner.kernels == {"add": 4} and x.tolist() == [7] * 4
    with runner.replaying(tape), pytest.raises(RuntimeError):
        x[:2].get()
    assert runner.take_faults() == ["the downloads are not those that were recorded"]


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda cupy, launch, x: launch("misaligned", x), "misaligned address"),
        (lambda cupy, launch, x: launch("unknown", x), "unknown PTX: the operand %clock64"),
        (lambda cupy, launch, x: launch("stuck", x), "not all of its lanes"),
        (lambda cupy, launch, x: launch("add", x, 1.0, threads=1025), "cannot be launched"),
        (lambda cupy, launch, x: cupy.cuda.runtime.mallocManaged(8), "cudaMallocManaged is not implemented"),
        (lambda cupy, launch, x: cupy.cublas.asum(x), "cublasDasum"),
        (lambda cupy, launch, x: cupy.cuda.runtime.memset(x.data.ptr, 0, 2**20), "outside device memory"),
    ],
)
def test_a_fault_is_raised_and_recorded(runner, cupy, launch, mistake, words):
    import cupy.cublas

    x = cupy.zeros(4)
    with pytest.raises(Exception):  # noqa: B017
        mistake(cupy, launch, x)
        x.get()
    assert words in runner.take_faults()[0]


@pytest.mark.parametrize("sticky", [False, True])
def test_an_injected_failure(runner, cupy, launch, sticky):
    x = cupy.zeros(4)
    runner.fail(after=1, sticky=sticky)
    launch("add", x, 1.0)
    for _ in range(1 + sticky):
        with pytest.raises(RuntimeError, match="LAUNCH_FAILED"):
            launch("add", x, 1.0)
    assert sticky or x.tolist() == [1] * 4


def test_memory_is_limited_and_starts_as_nan(runner, cupy):
    runner.capacity = runner.used + 2**20
    assert np.isnan(cupy.empty(2**16).get()).all() and runner.largest == 2**19
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.empty(2**17 + 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_libraries(cupy, dtype):
    import cupy.cublas
    import cupyx.scipy.linalg
    import cupyx.scipy.sparse
    import scipy.sparse

    a = np.random.default_rng(0).standard_normal((5, 7)).astype(dtype)
    square = a @ a.T
    lower, given, gram = np.linalg.cholesky(square), cupy.asarray(a), cupy.asarray(square)
    sparse = cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(a))
    sparse.has_canonical_format = True
    for result, truth in (
        (given.T @ gram, a.T @ square),
        (cupy.cublas.syrk("N", given, cupy.zeros((5, 5), dtype), lower=True), np.tril(square)),
        (
            cupyx.scipy.linalg.solve_triangular(cupy.asarray(lower), given, lower=True),
            np.linalg.solve(lower, a),
        ),
        (cupy.linalg.solve(gram, given), np.linalg.solve(square, a)),
        (cupy.linalg.eigvalsh(gram), np.linalg.eigvalsh(square)),
        (sparse @ given[0], a @ a[0]),
    ):
        np.testing.assert_allclose(result.get(), truth, atol=200 * np.finfo(dtype).eps)
    with cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        cupy.linalg.cholesky(cupy.asarray(-square))
