"""The CUDA back end: on the PTX runner if this runs under it, and otherwise on the stand-in for CuPy.

Both are slow, so it gets few iterations.
"""

import shutil
from contextlib import nullcontext

import numpy as np

from bench.stress.trial import Trial, way
from tests.backends.cuda import ptx

_WEIGHT = 1000 if ptx.installed() else 1
"""The runner is started only for this feature's sake."""


@way(_WEIGHT, lambda trial: trial.settings.get("method") == "bundle" and bool(shutil.which("g++")))
def emulated_gpu(trial: Trial, generator: np.random.Generator) -> None:
    from tests.backends.cuda.standin import stand_in

    with nullcontext() if ptx.installed() else stand_in():
        trial.solve(to_end=False, device="gpu", max_iter=int(generator.integers(1, 20)))
