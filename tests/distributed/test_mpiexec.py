"""The command on real ranks. `check_mpiexec.py` has the longer cases."""

import json
import sys

from sbgpu.cli.main import main
from sbgpu.io import load_result
from tests.distributed.launching import at_iteration, command, finished, folder, needs_mpi  # noqa: F401


@needs_mpi
def test_a_signal_to_another_rank_ends_all_with_one_result(folder):  # noqa: F811
    prelude = at_iteration(2, "os.kill(pids[1], signal.SIGTERM)")
    status, out, err = finished(command(2, "fap network.dat --json -o result.npz --tol 1e-9", prelude))
    assert (status, json.loads(out)["status"], err.count("2 ranks")) == (130, "interrupted", 1), err
    assert load_result("result.npz").bound == json.loads(out)["bound"]
    assert main(["verify", "network.dat", "result.npz"]) == 0


def test_without_the_extra_one_line_names_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert main(["fap", "network.dat", "--distributed"]) == 2
    assert capsys.readouterr() == ("", "sbgpu: error: --distributed needs mpi4py: install sbgpu[mpi]\n")
    monkeypatch.setenv("PMI_RANK", "1")
    assert main(["fap", "network.dat", "--distributed"]) == 2 and capsys.readouterr() == ("", "")
