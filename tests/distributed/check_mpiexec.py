"""The longer cases on real ranks. Name this file to run them: pytest tests/distributed/check_mpiexec.py."""

import csv
import json
import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from sbgpu.cli.main import main
from sbgpu.io import load_result
from tests.distributed.launching import (
    SECONDS,
    at_iteration,
    command,
    finished,
    folder,  # noqa: F401
    launched,
    needs_mpi,
)

pytestmark = [needs_mpi, pytest.mark.usefixtures("folder")]
RING = 12.5 * (1 + math.cos(math.pi / 25))
ENDLESS = "fap network.dat --json -o result.npz --tol 1e-12"


def verified():
    return main(["verify", "network.dat", "result.npz"]) == 0


@pytest.mark.parametrize(("name", "model"), [("fap/fap09.dat", "fap"), ("gset/G55.txt", "maxcut")])
def test_public_instances(data, name, model):
    with (data / "references.tsv").open() as file:
        low, high = next(map(float, row[2:4]) for row in csv.reader(file, delimiter="\t") if row[0] == name)
    status, out, err = finished(command(2, f"{model} {data / name} --json"))
    found = json.loads(out)
    assert (status, found["status"], found["bound_kind"]) == (0, "optimal", "verified"), err
    if model == "fap":
        assert high * (1 - 1e-4) <= found["bound"] <= high
    else:
        assert low <= found["bound"] <= low * (1 + 1e-4)


def test_a_checkpoint_goes_from_three_ranks_to_one_to_two():
    bounds = []
    for ranks, words in (3, "--max-iter 2"), (1, "--max-iter 4 --resume run.npz"), (2, "--resume run.npz"):
        status, out, err = finished(command(ranks, f"fap network.dat --json --checkpoint run.npz {words}"))
        assert status == 0, err
        bounds.append(json.loads(out)["bound"])
    result = load_result("run.npz")
    assert bounds == sorted(bounds) and result.status == "optimal"
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))


def test_rounding_and_cuts():
    status, out, err = finished(command(2, "maxcut ring.txt --json --cuts --solution cut.csv --tol 1e-3"))
    found = json.loads(out)
    assert (status, found["solution_value"]) == (0, 24) and 24 <= found["bound"] < RING - 0.5, err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fap missing.dat", "missing.dat"),
        ("fap network.dat --tol banana", "--tol"),
        ("fap network.dat --method interior", "only the bundle method"),
        ("maxcut ring.txt --exact", "--exact"),
        ("verify network.dat result.npz", "--distributed"),
    ],
)
def test_bad_input_gives_one_line(line, cause):
    status, out, err = finished(command(3, line))
    assert (status, out, len(err.splitlines())) == (2, "", 1) and cause in err, err


def test_a_time_limit():
    status, out, err = finished(command(2, ENDLESS + " --time-limit 1"))
    assert (status, json.loads(out)["status"]) == (0, "time_limit") and verified(), err


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_to_the_launcher(name):
    with command(3, ENDLESS) as process:
        assert any("seconds" in line for line in process.stderr)
        process.send_signal(getattr(signal, name))
        out, _ = process.communicate(timeout=SECONDS)
    assert json.loads(out[out.index("{") :])["status"] == "interrupted" and verified()


@pytest.mark.parametrize("rank", [0, 2])
def test_an_error_on_one_rank(rank):
    prelude = f"""
import itertools
from mpi4py import MPI
from sbgpu.backends.plain import PlainBackend
calls, real = itertools.count(), PlainBackend.tangent
if MPI.COMM_WORLD.rank == {rank}:
    PlainBackend.tangent = lambda *given: real(*given) if next(calls) < 30 else 1 / 0
"""
    status, out, err = finished(command(3, ENDLESS, prelude))
    found = json.loads(out)
    assert (status, found["status"], found["iterations"]) == (0, "stalled", 2) and verified(), err
    assert f"rank {rank}: ZeroDivisionError" in found["message"]


@pytest.mark.parametrize("rank", [0, 1])
def test_a_killed_rank_ends_them_all(rank):
    action = f"print(*pids, file=open('pids', 'w'), flush=True); os.kill(pids[{rank}], signal.SIGKILL)"
    assert finished(command(3, ENDLESS, at_iteration(2, action)))[0] != 0
    assert_all_end()


def test_a_frozen_rank_does_not_cost_the_bound():
    action = "print(*pids, file=open('pids', 'w'), flush=True); os.kill(pids[1], signal.SIGSTOP)"
    prelude = at_iteration(2, action) + "from sbgpu.distributed import post; post.PATIENCE_IN_HASTE = 1"
    status, out, err = finished(command(3, ENDLESS + " --time-limit 5", prelude))
    assert status != 0 and "has not answered" in json.JSONDecoder().raw_decode(out)[0]["message"], err
    assert verified()
    assert_all_end()


def assert_all_end():
    def runs(pid):
        with suppress(OSError):
            return "zombie" not in Path("/proc", pid, "status").read_text()
        return False

    pids = Path("pids").read_text().split()
    for _ in range(100):
        if not any(map(runs, pids)):
            return
        time.sleep(0.1)
    pytest.fail(f"some of {pids} are still there")


def test_from_python_on_a_part_of_the_world():
    """While rank 0 is busy, the other rank leaves its core alone."""
    script = """
import json, os, time, sbgpu
from mpi4py import MPI
world = MPI.COMM_WORLD
comm = world.Split(world.rank > 0)
ring = None if comm.rank else sbgpu.models.max_cut(sbgpu.generate.toroidal_graph([25]))
result = sbgpu.solve(ring, communicator=comm, device="numpy")
began = time.process_time()
sbgpu.solve(ring, communicator=comm, device="numpy", max_iter=1, callback=lambda _: time.sleep(3))
busy = time.process_time() - began
try:
    sbgpu.solve(ring, communicator=comm, tol=-1)
except sbgpu.InputError as error:
    found = world.gather((result and result.bound, busy, str(error)))
if not world.rank:
    print(json.dumps(found))
"""
    status, out, err = finished(launched(3, script))
    assert status == 0, err
    bounds, busy, errors = zip(*json.loads(out), strict=True)
    assert bounds[2] is None and all(RING <= bound <= RING * 1.0001 for bound in bounds[:2])
    assert busy[2] < 1 and set(errors) == {"tol must be a positive number, not -1"}


@pytest.mark.parametrize("rank", [0, 1])
def test_a_rank_without_mpi4py_does_not_leave_the_other_waiting(rank):
    prelude = f"""
import os
from sbgpu.distributed import launcher
launcher._SECONDS_TO_START = 2
if os.environ["PMI_RANK"] == "{rank}":
    sys.modules["mpi4py"] = None
"""
    status, _, err = finished(command(2, "maxcut ring.txt", prelude))
    assert status != 0 and "every_rank_has_loaded_mpi4py" in err


def test_a_launcher_of_another_mpi_is_refused():
    line = [sys.executable, "-m", "sbgpu", "maxcut", "ring.txt", "--distributed"]
    ran = subprocess.run(line, capture_output=True, text=True, env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"})
    assert ran.returncode == 2 and "the launcher does not belong" in ran.stderr
