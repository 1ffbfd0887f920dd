from unittest import mock

import pytest

import sbgpu
from bench.__main__ import main
from bench.gpu_projection.counting import Collected, Host, Iterated, Size, Started, count
from bench.gpu_projection.timeline import WAITING, project
from sbgpu.backends.costs import A100, Card, GpuCostModel
from sbgpu.backends.plain import PlainBackend
from sbgpu.problem.flat import flatten
from sbgpu.problem.twins import find_twins
from sbgpu.settings import Settings


def test_counting_does_not_change_the_run():
    problem = sbgpu.models.frequency_assignment(sbgpu.generate.cellular_network(30))
    with mock.patch.object(PlainBackend, "costs", costs := GpuCostModel(iteration=0.4)):
        plain = sbgpu.solve(problem, method="bundle", device="cpu", threads=1, max_iter=9)
    with mock.patch("bench.gpu_projection.counting.GpuCostModel", lambda: costs):
        result, events = count(problem, Settings(threads=1, max_iter=9))
    assert [step.bound for step in result.history] == [step.bound for step in plain.history]
    assert sum(event.steps for event in events if isinstance(event, Iterated)) == plain.state["age"]
    assert any(isinstance(event, Started) for event in events)


def test_the_host_waits_only_for_what_is_left_of_a_proof():
    events = [Started(3.0), Host("set-up", 1.0), Collected(), Started(1.0), Host("bound", 2.0), Collected()]
    assert project(events, A100) == {"host: set-up": 1.0, "host: checks": 2.0, WAITING: 2.0}


def test_a_dense_step_takes_its_operations_at_the_card_s_rate():
    n, width, card = 10_000, 1000, Card(1e12, 1e10, 1e12)
    event = Iterated(Size(n, n * n // 2, n * n), width, False, 10, 0, 0, 0, 0)
    with mock.patch("sbgpu.backends.costs._SHARE_OF_PEAK", 1.0):
        seconds = project([event], card)["device: refinement steps"]
    assert 10 * 4 * n * n * width / 1e12 < seconds < 1.1 * 10 * 4 * n * n * width / 1e12


def test_the_command_solves_what_sbgpu_fap_would(capsys, tmp_path):
    graph = sbgpu.generate.cellular_network(40)
    sbgpu.io.write_graph(graph, path := tmp_path / "network.dat")
    assert main(["gpu-projection", str(path), "--tol", "1e-2", "--threads", "1", "--compare"]) == 0
    text, twins = capsys.readouterr().out, find_twins(flatten(sbgpu.models.frequency_assignment(graph)))
    assert f"{twins.merged.n} rows" in text and "No GPU took part" in text and "times the steps" in text


@pytest.mark.parametrize("arguments", [["missing.dat"], ["--nodes", "0"], ["--tol", "-1"]])
def test_bad_input_gets_one_line(capsys, arguments):
    assert main(["gpu-projection", *arguments]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
