"""`python -m bench gpu-report`, with scripts for its worker, and then for real on the PTX runner."""

import json
import os
import sys

import pytest

from bench.__main__ import main
from bench.gpu_report import command
from bench.gpu_report.document import compare
from tests.backends.cuda import ptx


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Run the command with this script as the worker, or else with the real one."""

    def run(script=None):
        if script:
            head = "import json, os, sys, time\npart = sys.argv[1]\n"
            head += "def say(**record): print(json.dumps(record), flush=True)\n"
            monkeypatch.setattr(
                command, "WORKER", [sys.executable, "-S", "-Xfaulthandler", "-c", head + script]
            )
        status = main(["gpu-report", "--small", "--output", str(run.path)])
        return status, json.loads(run.path.read_text()) if run.path.exists() else None

    run.path = tmp_path / "report.json"
    return run


def test_without_a_gpu_there_is_one_line_and_no_file(report, monkeypatch, capsys):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert report() == (1, None)
    out, error = capsys.readouterr()
    assert not out and error.startswith("bench: gpu-report needs a GPU: ") and error.count("\n") == 1
    assert not list(report.path.parent.iterdir())


def test_a_crash_or_a_hang_loses_only_the_rest_of_its_part(report, monkeypatch, capsys):
    monkeypatch.setattr(command, "_SILENT_SECONDS", 2.0)
    status, saved = report(
        "import resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        "say(name='first', seconds=float('inf'))\n"
        "if part == 'operations':\n"
        "    print('{\"name\": \"half', end='', flush=True)\n"
        "    print(os.path.expanduser('~/file'), file=sys.stderr, flush=True)\n"
        "    os._exit(9)\n"
        "if part == 'rates': time.sleep(600)\n"
        "say(name='second')"
    )
    parts = saved["parts"]
    assert status == 1 and saved["complete"] and list(parts) == list(command.PARTS)
    assert all(records[0] == {"name": "first", "seconds": None} for records in parts.values())
    assert parts["operations"][1]["log"] == "~/file\n" and "line 10" in parts["rates"][1]["log"]
    assert parts["cpu solve"][1] == {"name": "second"}
    assert "operations: the process: exit status 9" in saved["problems"][0]
    assert "reported nothing" in saved["problems"][1] and len(saved["problems"]) == 2
    assert capsys.readouterr().out.count("FAILED") == 2


def test_ctrl_c_keeps_what_was_measured_and_ends_the_worker(report, monkeypatch, capsys):
    add = command.Document.add

    def interrupted(document, part, record):
        add(document, part, record)
        raise KeyboardInterrupt

    monkeypatch.setattr(command.Document, "add", interrupted)
    status, saved = report("say(name='worker', number=os.getpid()); time.sleep(600)")
    assert status == 130 and not saved["complete"] and "did not finish" in capsys.readouterr().out
    with pytest.raises(ProcessLookupError):
        os.kill(saved["parts"]["device"][0]["number"], 0)


def test_only_a_report_is_overwritten(report, capsys):
    assert report("say(name='old')")[0] == 0
    assert report("say(name='new')")[1]["parts"]["device"] == [{"name": "new"}]
    report.path.write_text("[1]")
    assert report() == (2, [1]) and "holds something else" in capsys.readouterr().err
    report.path = report.path.parent / "missing" / "report.json"
    assert report() == (2, None) and "missing is not a folder" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("gpu", "agrees"),
    [
        ({"bound": 10.0005}, True),
        ({"bound": 9.9}, False),
        ({"bound": 9.9, "status": "time_limit"}, True),
        ({"bound": 10.1, "status": "time_limit"}, False),
        ({"feasible_objective": 9.9999}, False),
    ],
)
def test_the_two_solves_are_compared(gpu, agrees):
    cpu = {"name": "", "status": "optimal", "bound": 10.0, "allowed_gap": 1e-3, "seconds": 1.0}
    cpu["feasible_objective"] = None
    assert compare(cpu | gpu, cpu)["ok"] == agrees


@pytest.fixture
def card(monkeypatch):
    if not ptx.installed():
        pytest.skip("needs the PTX runner")
    monkeypatch.setattr(command, "WORKER", [sys.executable, "-m", ptx.__name__, *command.WORKER[1:]])


@pytest.mark.gpu
def test_the_whole_report(card, report):
    status, saved = report()
    parts = saved["parts"]
    assert (status, saved["problems"], saved["complete"]) == (0, [], True)
    assert {record["name"].split(",")[0] for record in parts["operations"]} >= {"bilinear", "batched_lanczos"}
    assert all(record["seconds"] > 0 for record in parts["operations"] + parts["rates"])
    assert all(record["loss"] >= 1 and len(record["times"]) > 1 for record in parts["thresholds"])
    assert {record["chosen"] for record in parts["thresholds"]} >= {"sparse", "dense", "blocks", "one"}
    gpu, cpu = parts["gpu solve"][1], parts["cpu solve"][1]
    assert (gpu["device"], gpu["status"], cpu["status"]) == ("gpu", "optimal", "optimal")
    assert gpu["bound"] == pytest.approx(cpu["bound"], abs=cpu["allowed_gap"]) and gpu["bound"] > 0


@pytest.mark.gpu
def test_a_card_that_fails_its_trial_still_gets_a_report(card, report, monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    monkeypatch.setattr(command, "PARTS", ("device", "operations"))
    status, saved = report()
    assert status == 1 and saved["variables"]["CUPY_TF32"] == "1" and "TF32" in saved["problems"][0]
    wrong = [record["name"] for record in saved["parts"]["operations"] if not record.get("ok", True)]
    assert "matrix @ block, wide, float32" in wrong and not any("float64" in name for name in wrong)
