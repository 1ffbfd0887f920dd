import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from sbgpu.backends import kernel_sets

# A test with a short time limit must run the same code whether or not the cache is filled.
kernel_sets._MARGIN = 0.0

pytest_plugins = ["tests.backends.cuda.fixtures"]

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already use every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "sbgpu", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("sbgpu")


@pytest.fixture(scope="session")
def data():
    """The folder of public instances."""
    folder = os.environ.get("SBGPU_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SBGPU_DATA does not name the folder of public instances")
    return Path(folder)
