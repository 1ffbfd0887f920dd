"""The time of short commands, each in a new interpreter."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

import sbgpu
from bench.case import Job, Record

_REPEATS = 3
_COMMAND = "import sys; from sbgpu.cli.main import main; sys.exit(main())"
_LIBRARY = "import sbgpu; sbgpu.solve(sbgpu.models.max_cut(sbgpu.io.read_graph('tiny.txt')), device={!r})"


def startup(job: Job) -> Iterator[Record]:
    sbgpu.io.write_graph(sbgpu.generate.random_graph(20, edges=60), "tiny.txt")
    solve = [_COMMAND, "maxcut", "tiny.txt", "--device", job.device]
    name = job.case.name
    arguments = {"help": [_COMMAND, "--help"], "library": [_LIBRARY.format(job.device)]}.get(name, solve)

    def seconds(**variables: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", *arguments], env=os.environ | variables, check=True)
        return time.perf_counter() - began

    if name == "cold-cache":
        empty = os.path.abspath("cache")
        yield {"seconds": seconds(NUMBA_CACHE_DIR=empty, CUPY_CACHE_DIR=empty)}
    else:
        seconds()
        yield {"seconds": statistics.median(seconds() for _ in range(_REPEATS))}
