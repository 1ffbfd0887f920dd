"""The distributed back end, on ranks that are threads: whole runs, and those that fail and are resumed."""

import itertools
import logging
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from bench.stress.trial import Trial, way
from sbgpu import Result
from sbgpu.distributed.fabric import HostFabric

_LOG = logging.getLogger("sbgpu")


def _on_ranks(trial: Trial, generator: np.random.Generator, **arguments: Any) -> Result:
    """Threads take turns, so these runs are slow, and get few iterations."""
    from tests.distributed.threads import other_ranks

    with other_ranks(int(generator.integers(2, 5))) as (wire, _):
        return trial.solve(
            to_end=False, communicator=wire, max_iter=int(generator.integers(1, 20)), **arguments
        )


def _may_be_bundle(trial: Trial) -> bool:
    return trial.settings.get("method") != "interior"


@way(0.7, _may_be_bundle)
def distributed(trial: Trial, generator: np.random.Generator) -> None:
    if "so far: rank" in (message := _on_ranks(trial, generator).message):
        trial.faults.append(f"a rank failed: {message}")


@way(0.3, _may_be_bundle)
def distributed_failure(trial: Trial, generator: np.random.Generator) -> None:
    total, calls, fatal = HostFabric.total, itertools.count(), int(generator.integers(600))

    def failing(*arguments: Any, **options: Any) -> Any:
        if next(calls) == fatal:
            raise MemoryError
        return total(*arguments, **options)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "checkpoint.npz")
        with mock.patch.object(HostFabric, "total", failing), mock.patch.object(_LOG, "disabled", True):
            _on_ranks(trial, generator, checkpoint=path)
        _on_ranks(trial, generator, resume=path)
