"""How a solve starts, stops and reports."""

import math
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbgpu
from sbgpu import generate, models
from sbgpu.driver import run
from sbgpu.refinement.ascent import Refinement
from sbgpu.refinement.conjugate import Conjugate
from sbgpu.refinement.lbfgs import History
from sbgpu.result import format_bound
from tests.driver.shapes import excess, instance
from tests.models.truth import clarabel


def solve(problem, **settings):
    return sbgpu.solve(problem, **{"device": "numpy", "max_iter": 500} | settings)


def cycle(n, weight=1.0):
    """The problem and its optimum, for odd n."""
    adjacency = np.roll(np.eye(n), 1, axis=0)
    return models.max_cut(weight * (adjacency + adjacency.T)), weight * n * (1 + math.cos(math.pi / n)) / 2


@settings(max_examples=25)
@given(st.integers(1, 12), st.integers(-30, 30))
def test_the_tolerance_follows_the_scale_of_the_data(half, exponent):
    problem, optimum = cycle(2 * half + 1, 10.0**exponent)
    result = solve(problem, tol=1e-6)
    assert result.status == "optimal"
    assert optimum <= result.bound <= optimum * (1 + 1.2e-6)


@pytest.mark.parametrize("device", ["numpy", "cpu"])
def test_high_accuracy_needs_and_gets_double_precision(device):
    problem, optimum = cycle(41)
    result = solve(problem, tol=1e-10, device=device)
    assert result.status == "optimal"
    assert optimum <= result.bound <= optimum * (1 + 1.1e-10)


def test_a_tight_tolerance_alone_does_not_end_single_precision(monkeypatch):
    precisions, refine = [], Refinement.run

    def watch(self, *arguments, **keywords):
        precisions.append(self.factor.dtype)
        return refine(self, *arguments, **keywords)

    monkeypatch.setattr(Refinement, "run", watch)
    solve(models.frequency_assignment(generate.cellular_network(60)), tol=1e-9, max_iter=6)
    assert precisions == [np.float32] * 6


def test_a_tolerance_below_rounding_stalls_with_a_good_bound():
    problem, optimum = cycle(9)
    result = solve(problem, tol=1e-17)
    assert result.status == "stalled"
    assert optimum <= result.bound <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("refine_steps", [None, 0])
@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (sbgpu.Problem([[3.0]], sbgpu.DiagonalConstraints(1, equals=2)), 6),
        (sbgpu.Problem(np.zeros((4, 4)), sbgpu.DiagonalConstraints(4, equals=1), offset=5), 5),
        (sbgpu.Problem(np.diag([1.0, 2.0])), 0),
        (sbgpu.Problem(np.diag([1.0, 2.0]), sbgpu.SparseConstraints([np.eye(2)], equals=3), sense="max"), 6),
        (sbgpu.Problem(np.ones((3, 3)), sbgpu.DiagonalConstraints(3, upper=4), sense="max"), 36),
    ],
)
def test_degenerate_problems(problem, optimum, refine_steps):
    result = solve(problem, refine_steps=refine_steps)
    assert result.status == "optimal"
    assert 0 <= excess(result, optimum) <= 1e-4


@pytest.mark.parametrize("refine_steps", [None, 0])
@pytest.mark.parametrize("cap", [1e3, 1e8, 1e30])
def test_a_huge_idle_cap_never_gives_a_false_optimal(cap, refine_steps):
    problem = sbgpu.Problem([[1, 2], [2, 5]], sbgpu.DiagonalConstraints(2, lower=1, upper=cap))
    result = solve(problem, max_iter=60, refine_steps=refine_steps)
    assert 0 <= excess(result, 1) <= (1e-4 if result.status == "optimal" else math.inf)


def test_hard_cliques_that_use_every_channel():
    problem = models.frequency_assignment(generate.cellular_network(16, k=6))
    result = solve(problem)
    assert result.status == "optimal"
    assert abs(result.bound - clarabel(problem)[0]) <= 1e-4 * (result.bound + 1)


def test_the_subproblem_converges_where_refinement_stalls(monkeypatch):
    for search in (Conjugate, History):
        monkeypatch.setattr(search, "advance", lambda *_: None)
    problem, optimum, _ = instance("equations", 1)
    result = solve(problem, tol=1e-2, max_iter=300)
    assert 0 <= excess(result, optimum) <= 1e-2


def test_the_width_grows_to_the_rank():
    n = 40
    result = solve(models.frequency_assignment(1 - np.eye(n), k=n + 20), max_width=n)
    assert result.status == "optimal"
    assert result.factor.shape[1] >= n - 1
    narrow = solve(models.max_cut(generate.random_graph(60, density=0.3)), max_width=2, max_iter=8)
    assert narrow.factor.shape[1] <= 2
    assert narrow.bound >= solve(models.max_cut(generate.random_graph(60, density=0.3))).objective


def test_infeasible_comes_with_a_ray():
    limits = sbgpu.EntryConstraints([0, 0, 1], [1, 2, 2], upper=-0.51)
    result = solve(sbgpu.Problem(np.eye(3), [sbgpu.DiagonalConstraints(3, equals=1), limits], sense="max"))
    assert (result.status, result.bound, result.bound_conditional) == ("infeasible", None, False)
    matrix = np.diag(result.y[:3])
    matrix[[0, 0, 1], [1, 2, 2]] = matrix[[1, 2, 2], [0, 0, 1]] = result.y[3:] / 2
    assert (result.y[3:] >= 0).all()
    assert result.y @ [1, 1, 1, -0.51, -0.51, -0.51] - 3 * np.linalg.eigvalsh(matrix)[0] < 0


def test_an_assumed_trace_is_enlarged_and_a_given_one_is_not():
    # X_00 >= X_01^2 / X_11 = 400.
    constraints = [sbgpu.EntryConstraints([0], [1], equals=2), sbgpu.DiagonalConstraints([1], equals=0.01)]
    problem = sbgpu.Problem(np.diag([1.0, 0.0]), constraints)
    result = solve(problem, tol=1e-2, max_iter=2000)
    assert not result.bound_conditional and result.trace_bound > 400
    assert 0 <= excess(result, 400) <= 1e-2
    with pytest.raises(sbgpu.InputError, match="rule out a trace bound of 100"):
        solve(problem, trace_bound=100)


def test_an_unbounded_problem_is_never_optimal():
    problem = sbgpu.Problem(np.eye(2), sbgpu.EntryConstraints([0], [1], equals=1), sense="max")
    assert solve(problem).status == "trace_bound_active"
    capped = solve(problem, trace_bound=7)
    assert (capped.status, capped.trace_bound, capped.bound_conditional) == ("trace_bound_active", 7, True)
    assert 0 <= excess(capped, 7) <= 1e-4


def raise_interrupt(progress):
    if progress.iteration == 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize("callback", [lambda progress: progress.iteration == 3, raise_interrupt])
def test_a_callback_or_an_interrupt_returns_the_result(callback):
    problem, optimum, _ = instance("entry_box", 0)
    result = solve(problem, tol=1e-9, callback=callback)
    assert (result.status, result.iterations) == ("interrupted", 3)
    assert result.bound == solve(problem, tol=1e-9, max_iter=3).bound <= optimum


def test_a_stop_or_a_limit_before_the_first_iteration():
    problem, optimum = cycle(7)
    stop = threading.Event()
    stop.set()
    for status, result in (
        ("interrupted", solve(problem, stop=stop)),
        ("time_limit", solve(problem, time_limit=1e-9)),
    ):
        assert (result.status, result.iterations) == (status, 0)
        assert optimum <= result.bound < math.inf


def test_the_last_check_runs_even_if_an_iteration_overran_the_limit(monkeypatch):
    monkeypatch.setattr("sbgpu.proof.certificate._GRACE_SECONDS", 0.0)
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    problem = instance("entry_box", 0)[0]

    def overrun(progress):
        now[0] = 601.0 * (progress.iteration == 8)

    result = solve(problem, tol=1e-9, time_limit=600, callback=overrun)
    assert result.status == "time_limit"
    assert result.bound == solve(problem, tol=1e-9, max_iter=8).bound


def test_time_that_the_check_does_not_need_is_used(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr("sbgpu.proof.certificate.dense_seconds", lambda n: 8.0)

    def tick(progress):
        now[0] += 5

    result = solve(instance("entry_box", 0)[0], tol=1e-12, time_limit=100, callback=tick)
    assert result.status == "time_limit"
    assert 90 <= result.seconds <= 105


def test_the_reported_bound_never_gets_worse(monkeypatch):
    monkeypatch.setattr("sbgpu.driver.checks.Checks.due", lambda *_: True)
    result = solve(instance("entry_box", 1)[0])
    bounds = [progress.bound for progress in result.history]
    assert len(set(bounds)) > 3
    assert [*bounds, result.bound] == sorted([*bounds, result.bound], reverse=True)


@pytest.mark.parametrize("device", ["numpy", "cpu"])
def test_the_seed_fixes_the_answer(device):
    problem = models.frequency_assignment(generate.cellular_network(60))
    first, again, other = (solve(problem, device=device, seed=seed, max_iter=12) for seed in (1, 1, 2))
    assert first.bound == again.bound != other.bound
    assert np.array_equal(first.factor, again.factor)


def test_a_warm_start_saves_work_after_the_weights_change():
    graph = generate.random_graph(300, density=0.05)
    changes = 1 + 0.01 * np.random.default_rng(0).uniform(-1, 1, len(graph.weights))
    changed = models.max_cut(replace(graph, weights=graph.weights * changes))
    cold, warm = solve(changed), solve(changed, warm_start=solve(models.max_cut(graph)))
    assert warm.status == "optimal" and warm.iterations < cold.iterations
    assert warm.bound == pytest.approx(cold.bound, rel=1e-4)


def test_a_warm_start_widens_only_if_the_problem_has_grown():
    graph = generate.cellular_network(300)
    noise = np.random.default_rng(0).uniform(0.99, 1.01, len(graph.weights))
    earlier = solve(models.frequency_assignment(graph), tol=1e-2)
    parted = models.frequency_assignment(replace(graph, weights=graph.weights * noise))
    cold, warm = (solve(parted, max_iter=1, warm_start=start) for start in (None, earlier))
    assert earlier.factor.shape[1] < cold.history[0].width == warm.history[0].width
    scaled = models.frequency_assignment(replace(graph, weights=1.01 * graph.weights))
    assert solve(scaled, max_iter=1, warm_start=earlier).history[0].width <= earlier.history[-1].width


def test_a_warm_start_follows_constraints_that_are_added_dropped_or_moved():
    problem, optimum, draft = instance("entry_box", 0)
    diagonal, entries = problem.constraints
    some = entries.select(np.arange(len(entries)) % 3 > 0)
    fewer = sbgpu.Problem(draft.cost, [some, diagonal], sense=draft.sense, offset=problem.offset)
    whole, part = solve(problem), solve(fewer)
    assert 0 <= excess(solve(problem, warm_start=part), optimum) <= 1e-4
    assert solve(fewer, warm_start=whole).bound == pytest.approx(part.bound, rel=2e-4)
    moved = sbgpu.Problem(draft.cost, [entries, diagonal], sense=draft.sense, offset=problem.offset)
    assert solve(moved, warm_start=whole).iterations <= whole.iterations / 3


def test_a_separator_reaches_the_optimum_of_the_whole_problem():
    problem, optimum, draft = instance("entry_box", 2)
    diagonal, entries = problem.constraints

    def violated(factor):
        values = (factor @ factor.T)[entries.terms.rows, entries.terms.cols]
        return entries.select((values < entries.lower - 1e-7) | (values > entries.upper + 1e-7))

    relaxed = sbgpu.Problem(draft.cost, diagonal, sense=draft.sense, offset=problem.offset)
    result = solve(relaxed, separator=violated)
    assert result.status == "optimal" and 0 <= excess(result, optimum) <= 1e-4
    assert result.m == len(result.y) == len(diagonal) + sum(map(len, result.cuts)) > len(diagonal)


def test_a_stop_just_after_a_round_of_cuts_keeps_the_last_point():
    problem = models.max_cut(generate.random_graph(40, density=0.2, weights="signed"))
    rounds, separate = [], sbgpu.discrete.cut_separator(problem)
    result = solve(
        problem,
        separator=lambda factor: rounds.append(0) or separate(factor),
        callback=lambda _: len(rounds) == 3,
    )
    # The check's repair can make the bound better than every estimate.
    assert result.bound <= (1 + 5e-3) * min(progress.estimate for progress in result.history)
    assert result.cuts and sbgpu.verify(problem, result)


def test_checkpoints_are_written_during_the_run_and_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_SNAPSHOT_SECONDS", 0.0)
    problem, optimum, _ = instance("entry_box", 0)
    path, seen = tmp_path / "run.npz", []

    def watch(progress):
        if progress.iteration > 1:
            seen.append(sbgpu.io.load_result(path).iterations)

    first = solve(problem, checkpoint=path, callback=watch, max_iter=5)
    assert seen == [1, 2, 3, 4]
    assert solve(problem, resume=path, max_iter=5).bound == first.bound
    resumed = solve(problem, resume=path, device="cpu")
    assert resumed.status == "optimal" and 0 <= excess(resumed, optimum) <= 1e-4
    with pytest.raises(sbgpu.InputError, match="another problem"):
        solve(instance("entry_box", 4)[0], resume=path)


@pytest.mark.parametrize(
    "wrong",
    [
        {"tol": 0},
        {"tol": math.nan},
        {"max_iter": 1.5},
        {"device": "tpu"},
        {"bundle_size": 41},
        {"tolerance": 1},
    ],
    ids=str,
)
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(sbgpu.InputError, match=next(iter(wrong))):
        solve(cycle(3)[0], **wrong)


@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.integers(1, 12))
def test_a_printed_bound_is_still_a_bound(value, digits):
    assert float(format_bound(value, "min", digits)) <= value <= float(format_bound(value, "max", digits))


def test_auto_does_not_load_numba_for_a_tiny_problem(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setitem(sys.modules, "cupy", None)
    large = models.max_cut(generate.toroidal_graph((50, 50)))
    assert [solve(p, device="auto", max_iter=1).device for p in (cycle(5)[0], large)] == ["numpy", "cpu"]


def test_numpy_and_scipy_are_enough():
    script = """
import sys
for name in ("numba", "llvmlite", "threadpoolctl", "cupy", "matplotlib", "cvxpy", "networkx"):
    sys.modules[name] = None
import sbgpu
result = sbgpu.solve(sbgpu.models.max_cut(sbgpu.generate.toroidal_graph((4, 4))), threads=1)
print(result.status, result.device, round(result.bound))
"""
    ran = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert (ran.stdout, ran.stderr) == ("optimal numpy 32\n", "")
