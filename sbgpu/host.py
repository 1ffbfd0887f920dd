"""What the host offers: cores, BLAS threads and optional packages."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib.util import find_spec
from typing import Any


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def blas_threads(threads: int | None) -> AbstractContextManager[Any]:
    """Without threadpoolctl, BLAS keeps the count that it had when NumPy was imported."""
    if threads is None or not installed("threadpoolctl"):
        return nullcontext()
    return _controller().limit(limits=threads, user_api="blas")


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  SciPy loads a BLAS of its own, which must be found too.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def installed(name: str) -> bool:
    try:
        return find_spec(name) is not None
    except ValueError:
        # It is imported already, by means that left it no spec.
        return True
