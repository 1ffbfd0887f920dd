import pytest

from sbgpu.backends.cuda import open_device
from sbgpu.errors import DeviceError
from tests.backends.cuda import ptx
from tests.backends.cuda.standin import stand_in


@pytest.fixture
def device():
    with stand_in() as device:
        yield device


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
        pytest.skip("needs the PTX runner: python -m tests.backends.cuda.ptx -m pytest")
    runner.restart()
    return runner


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """The CUDA back end, on the stand-in and then on a device if there is one."""
    if request.param == "emulated":
        request.getfixturevalue("device")
        return open_device()
    try:
        return open_device()
    except DeviceError as error:
        if ptx.installed():
            raise
        pytest.skip(f"no GPU: {error}")
