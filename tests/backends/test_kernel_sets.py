"""First runs: with an empty cache of kernels, or with nowhere to keep one."""

import json
import logging
import os
import tempfile
import time

import numpy as np
import pytest

from sbgpu import discrete, generate, io, models, planning, solve
from sbgpu.backends import compiling, kernel_sets
from sbgpu.backends.select import select_backend
from tests.cli.test_startup import in_process

caching = pytest.importorskip("numba.core.caching")
ENTRIES = {
    "sbgpu.discrete.state": ["sweep"],
    "sbgpu.discrete.dense.kernels": [
        "pairs",
        "ascend",
        "violated_triangles",
        "improve_cliques",
        "best_signs",
    ],
    "sbgpu.planning.moves": ["sweep", "rebuild"],
}
CUT = models.max_cut(1 - np.eye(19))
"""A complete graph: the best cut has 9 x 10 edges."""


def search_everywhere(time_limit):
    found = planning.find_plan(generate.cellular_scenario(4, k=9), time_limit=time_limit, max_iter=1)
    assert found.score.feasible and found.bound <= found.value
    assert discrete.round_solution(CUT, solve(CUT, max_iter=3), time_limit=time_limit).value == 90
    exact = discrete.solve_exact(CUT, time_limit=time_limit)
    assert exact.solution.value == 90 <= exact.bound


@pytest.fixture
def cold(monkeypatch, tmp_path):
    """Every set has an empty cache of its own. Gives the names for which a second process was asked."""
    started = []
    monkeypatch.setattr(kernel_sets, "_MARGIN", 2.0)
    monkeypatch.setattr(kernel_sets, "_start", lambda name, lock_file: started.append(name))
    for each in kernel_sets.ALL.values():
        for name, value in {"_complete": False, "_delegated": False, "_stamp": tmp_path / each.name}.items():
            monkeypatch.setitem(vars(each), name, value)
    return started


def test_short_runs_call_no_kernel_and_ask_once_for_each_set(cold, monkeypatch, caplog):
    for module, names in ENTRIES.items():
        for name in names:
            monkeypatch.setattr(f"{module}.{name}", None)
    with caplog.at_level(logging.INFO, "sbgpu"):
        search_everywhere(5.0)
        devices = [select_backend("cpu", 1, time_limit=limit).name for limit in (2, 2, 600)]
    assert devices == ["numpy", "numpy", "cpu"]
    assert sorted(cold) == sorted(kernel_sets.ALL) and caplog.text.count("compiling") == len(cold)


def test_a_search_takes_up_the_kernels_when_they_arrive(cold, monkeypatch):
    from sbgpu.planning import moves

    calls, stamp = [], kernel_sets.PLAN_SEARCH._stamp
    monkeypatch.setattr(moves, "rebuild", moves.plain.rebuild)
    monkeypatch.setattr(moves, "sweep", lambda *given: calls.append(moves.plain.sweep(*given)))

    def step(_):
        assert stamp.exists() or not calls
        stamp.touch()
        return bool(calls)

    planning.find_plan(generate.cellular_scenario(30, k=9), time_limit=10, max_iter=1, callback=step)
    assert calls


def test_runs_need_no_kernel_that_the_rehearsal_leaves_out():
    entries = []
    for module, names in ENTRIES.items():
        entries += [getattr(pytest.importorskip(module), name) for name in names]
    for module in ("discrete.state", "discrete.dense.relaxation", "planning.chain"):
        pytest.importorskip(f"sbgpu.{module}").rehearse()
    assert {len(entry.signatures) for entry in entries} == {1}
    search_everywhere(60.0)
    assert {len(entry.signatures) for entry in entries} == {1}


def test_the_cache_fills_although_the_run_ends_first(tmp_path):
    io.write_graph(CUT.graph, path := tmp_path / "graph.txt")
    script = f"""
from sbgpu.cli.main import main
main(["maxcut", {str(path)!r}, "--round", "--time-limit", "3", "--device", "numpy", "--json"])
from sbgpu.discrete.moves import sweep
assert not sweep.stats.cache_misses
"""
    done = in_process(script, NUMBA_CACHE_DIR=str(tmp_path))
    assert json.loads(done.stdout)["solution_value"] == 90 and "compiling" in done.stderr
    for _ in range(3000):
        if any(tmp_path.glob("*/*.complete")):
            break
        time.sleep(0.1)
    assert any(tmp_path.glob("*/*.complete")) and any(tmp_path.glob("*/moves.sweep*.nbc"))


@pytest.mark.skipif(os.name != "posix", reason="needs locks")
def test_one_process_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_sets.subprocess, "Popen", None)
    with (tmp_path / "lock").open("a+b") as lock:
        assert not kernel_sets._is_taken(lock)
        kernel_sets._start("the solver", tmp_path / "lock")
    with (tmp_path / "lock").open("a+b") as lock:
        assert not kernel_sets._is_taken(lock)


def double(x):
    return 2 * x


@pytest.mark.skipif(os.name != "posix", reason="needs owners")
@pytest.mark.parametrize("state", ["missing", "open to all", "a link"])
def test_with_a_read_only_install_and_home_the_cache_is_a_private_folder(state, tmp_path, monkeypatch):
    def only_temporary(self):
        if not self.get_cache_path().startswith(str(tmp_path)):
            raise PermissionError
        os.makedirs(self.get_cache_path(), exist_ok=True)

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", only_temporary)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder, before = tmp_path / f"sbgpu-kernels-{os.getuid()}", caching.config.CACHE_DIR
    if state == "open to all":
        folder.mkdir()
        folder.chmod(0o777)
    elif state == "a link":
        folder.symlink_to(tmp_path)
    kernel = compiling.compiled()(double)
    assert kernel(4) == 8 and before == caching.config.CACHE_DIR
    assert (kernel.stats.cache_path or "").startswith(str(folder)) == (state == "missing")


def test_with_no_cache_a_short_run_names_the_remedy(cold, monkeypatch, caplog):
    monkeypatch.setitem(vars(kernel_sets.SOLVER), "_stamp", None)
    assert select_backend("cpu", 1, time_limit=2).name == "numpy"
    assert not cold and "NUMBA_CACHE_DIR" in caplog.text
