"""The fixtures for tests of the CUDA back end, in any folder. docs/gpu-testing.md says which to use."""

import gc

import pytest

from sbgpu.backends.cuda import open_device
from sbgpu.errors import DeviceError
from tests.backends.cuda import ptx
from tests.backends.cuda.standin import stand_in


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "runner" in item.fixturenames:
            item.add_marker(pytest.mark.gpu)
    if ptx.installed():
        # `restart` collects garbage before each test, and need not look at what has been imported.
        gc.freeze()


@pytest.fixture(autouse=True)
def _no_faults():
    """The back end may get past an error of the PTX runner, but the test must not."""
    yield
    if runner := ptx.installed():
        runner.reset()
        assert not runner.take_faults()


@pytest.fixture
def runner():
    """The PTX runner's `Device`, with its counts at zero and CuPy's pool empty."""
    if not (runner := ptx.installed()):
        pytest.skip("needs the PTX runner, which .ci/cupy starts")
    runner.restart()
    return runner


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """The CUDA back end: on the stand-in, and then on the real CuPy with a device or the PTX runner."""
    if request.param == "emulated":
        with stand_in():
            yield open_device()
        return
    if runner := ptx.installed():
        runner.restart()
    try:
        backend = open_device()
    except DeviceError as error:
        if runner:
            raise
        pytest.skip(f"no GPU: {error}")
    yield backend
