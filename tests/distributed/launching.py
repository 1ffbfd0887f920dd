"""Real ranks, under mpiexec on this machine."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import pytest

from sbgpu import generate, io

MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
)
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")) and not os.environ.get("SBGPU_REQUIRE_ALL"),
    reason="needs mpi4py and mpiexec",
)
SECONDS = 300
"""Only a hang takes this long."""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    io.write_graph(generate.toroidal_graph([25]), "ring.txt")
    io.write_graph(generate.cellular_network(30, k=20), "network.dat")


@contextmanager
def launched(ranks, script, *words):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-c", script, *words]
    streams = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE) | {"stdin": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, start_new_session=True, **streams) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def command(ranks, line, prelude=""):
    script = f"import sys\n{prelude}\nfrom sbgpu.cli.main import main\nsys.exit(main())"
    return launched(ranks, script, *line.split(), "--distributed", "--device", "numpy", "--threads", "1")


def finished(running):
    """The exit status, standard output and standard error."""
    with running as process:
        out, err = process.communicate(timeout=SECONDS)
    return process.returncode, out, err


def at_iteration(number, action):
    """A prelude with which rank 0 acts at that iteration. `pids` has each rank's process."""
    return f"""
import os, signal, time
from mpi4py import MPI
from sbgpu.cli.display import Display
pids, show = MPI.COMM_WORLD.allgather(os.getpid()), Display.iteration
def iteration(display, progress):
    show(display, progress)
    if progress.iteration == {number}:
        {action}
Display.iteration = iteration
"""
