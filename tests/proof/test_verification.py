import json
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import sbgpu
from sbgpu import DiagonalConstraints, EntryConstraints, Problem, Status, generate, models
from sbgpu.problem.flat import flatten
from sbgpu.problem.trace import implied_trace
from sbgpu.proof import certificate

PENTAGON = generate.toroidal_graph([5])
PENTAGON_CUT = (25 + 5 * 5**0.5) / 8


def solved(problem, **options):
    return problem, sbgpu.solve(problem, device="numpy", **options)


def unbounded_trace(cost):
    return Problem(np.array(cost, float), EntryConstraints([0], [0], equals=1), sense="max")


@pytest.fixture(scope="module")
def cut():
    return solved(models.max_cut(PENTAGON))


@pytest.fixture(scope="module")
def conditional():
    return solved(unbounded_trace([[0, 1], [1, 0]]), trace_bound=5)


@pytest.fixture(scope="module")
def infeasible():
    return solved(
        Problem(np.eye(2), [DiagonalConstraints(2, equals=1), EntryConstraints([0], [1], lower=1.5)])
    )


@pytest.mark.parametrize("max_iter", [0, 1, 4, None])
@pytest.mark.parametrize("certify", ["auto", "probabilistic"])
@pytest.mark.parametrize(
    "problem",
    [
        models.max_cut(generate.random_graph(30, seed=1)),
        models.frequency_assignment(generate.cellular_network(10, k=8)),
        models.lovasz_theta(PENTAGON),
    ],
    ids=["maxcut", "fap", "theta"],
)
def test_what_the_solver_reports_is_confirmed(problem, certify, max_iter):
    _, result = solved(problem, max_iter=max_iter, certify=certify, tol=1e-3)
    check = sbgpu.verify(problem, result)
    assert check.faults == ()
    assert check and check.valid and not check.bound_conditional
    assert check.trace_bound == result.trace_bound
    assert check.bound == pytest.approx(result.bound, rel=1e-12)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("excess", [1e-11, 1.0, np.inf])
def test_a_better_bound_than_the_multipliers_give_is_refused(sense, excess):
    problem, result = solved(Problem(np.ones((3, 3)), DiagonalConstraints(3, equals=1), sense=sense))
    sign = 1 if sense == "min" else -1
    check = sbgpu.verify(problem, replace(result, bound=result.bound + sign * excess))
    assert not check
    assert "claimed bound" in check.faults[0]
    assert "NOT CONFIRMED" in str(check)
    assert json.loads(json.dumps(check.to_dict(), allow_nan=False))["valid"] is False
    assert sbgpu.verify(problem, replace(result, bound=result.bound - sign * excess))


@settings(max_examples=60)
@given(
    st.lists(st.one_of(st.floats(-1, 1), st.floats()), min_size=5, max_size=5),
    st.one_of(st.floats(-1, 1), st.floats()),
    st.sampled_from(["verified", "probabilistic"]),
)
def test_no_multipliers_prove_a_false_bound(cut, change, shift, kind):
    problem, result = cut
    forged = replace(result, y=result.y + change, shift=shift, bound=PENTAGON_CUT - 1e-9)
    check = sbgpu.verify(problem, replace(forged, bound_kind=kind, failure_probability=1e-9))
    assert not check
    assert check.bound >= PENTAGON_CUT


def test_the_shift_is_only_a_hint(cut):
    problem, result = cut
    y = np.random.default_rng(0).standard_normal(5)
    cost = np.eye(5) / 2 - (np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)) / 4
    value = y.sum() + 5 * np.linalg.eigvalsh(cost - np.diag(y))[-1]
    check = sbgpu.verify(problem, replace(result, y=y, shift=-100.0, bound=value + 1e-5))
    assert check
    assert value <= check.bound <= value + 1e-5


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"sense": "min"}, "sense"),
        ({"y": np.zeros(4)}, "one entry"),
        ({"bound": None}, "unless it is infeasible"),
        ({"bound": np.nan}, "not a number"),
        ({"bound_kind": "exact"}, "kind"),
        ({"failure_probability": np.nan}, "probability"),
        ({"trace_bound": -1.0}, "positive"),
        ({"trace_bound": 2.0}, "imply a trace of at most 5"),
        ({"status": Status.INFEASIBLE, "bound": None, "bound_kind": None}, "do not prove"),
    ],
)
def test_other_false_claims(cut, change, fault):
    problem, result = cut
    check = sbgpu.verify(problem, replace(result, **change))
    assert fault in check.faults[0]
    assert not check.infeasible


def test_the_kind_is_checked_where_a_factorisation_is_dear(monkeypatch):
    problem, result = solved(models.max_cut(generate.random_graph(40)), certify="probabilistic")
    monkeypatch.setattr(certificate, "ALWAYS_VERIFIED", 0)
    monkeypatch.setattr(certificate, "_AFFORDABLE_SECONDS", 0.0)
    first, second = (sbgpu.verify(problem, result) for _ in range(2))
    assert first and second
    assert (first.bound_kind, first.failure_probability) == ("probabilistic", 1e-9)
    assert "surer" in sbgpu.verify(problem, replace(result, failure_probability=1e-30)).faults[0]
    relabelled = replace(result, bound_kind="verified", failure_probability=0.0)
    assert sbgpu.verify(problem, relabelled).bound_kind == "verified"


@pytest.mark.parametrize("n", [2, 3, 40])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_random_check_that_is_tighter_than_a_factorisation_is_confirmed(n, matrix_free):
    """The slack matrix has two eigenvalues, so Lanczos finds the top one to the last digits."""
    cost = np.ones((n, n))
    problem = Problem(
        aslinearoperator(cost) if matrix_free else cost, DiagonalConstraints(n, equals=1), sense="max"
    )
    flat = flatten(problem)
    for seed in range(5):
        certifier = certificate.Certifier(
            flat, implied_trace(flat), "probabilistic", np.random.default_rng(seed)
        )
        tight = certifier.establish(np.full(n, float(n)), n * n, 0.0, time.perf_counter())
        assert n * n <= tight.value <= n * n * (1 + 1e-9)
        claim = {"y": tight.y, "shift": tight.shift, "bound": tight.value}
        result = replace(solved(problem, certify="probabilistic", max_iter=1)[1], **claim)
        result = replace(result, bound_kind="probabilistic", failure_probability=1e-9)
        assert sbgpu.verify(problem, result).faults == ()
        assert not sbgpu.verify(problem, replace(result, bound=n * n * (1 - 1e-13), shift=-1e-13 * n))


def test_a_conditional_bound_must_say_so(conditional):
    problem, result = conditional
    check = sbgpu.verify(problem, result)
    assert check and check.bound_conditional and check.trace_bound == 5
    assert check.bound == pytest.approx(4, rel=1e-3)
    assert "conditional" in str(check)
    hidden = sbgpu.verify(problem, replace(result, bound_conditional=False))
    assert hidden.bound_conditional and "imply no trace" in hidden.faults[0]
    assert not sbgpu.verify(problem, replace(result, trace_bound=50.0))


def test_an_assumption_below_the_implied_trace_cannot_be_hidden():
    problem, result = solved(Problem(np.eye(2), DiagonalConstraints(2, upper=1), sense="max"), trace_bound=1)
    assert sbgpu.verify(problem, result).bound == pytest.approx(1, rel=1e-3)
    assert not sbgpu.verify(problem, replace(result, bound_conditional=False, trace_bound=2.0))


@pytest.mark.parametrize("trace_bound", [None, 20 / 3])
def test_a_trace_with_many_digits_survives_the_result(trace_bound):
    constraints = EntryConstraints([0, 0], [0, 1], equals=[2 / 3, 0.7])
    problem = Problem(np.diag([0.0, 1.0]), constraints, sense="max")
    assert sbgpu.verify(*solved(problem, trace_bound=trace_bound, max_iter=3)).faults == ()


def test_dual_feasible_multipliers_need_no_trace():
    problem, result = solved(unbounded_trace([[0, 1], [1, -1]]))
    check = sbgpu.verify(
        problem, replace(result, y=np.array([1.5]), shift=0.0, bound=1.6, bound_conditional=False)
    )
    assert check and not check.bound_conditional and check.trace_bound is None


def test_a_ray_proves_infeasibility(infeasible):
    problem, result = infeasible
    check = sbgpu.verify(problem, result)
    assert check and check.infeasible and check.bound is None
    assert not sbgpu.verify(problem, replace(result, y=np.zeros(3)))


def test_a_ray_that_rests_on_an_assumed_trace_proves_nothing(infeasible):
    problem = Problem(np.eye(2), EntryConstraints([0], [1], equals=1))
    forged = replace(
        infeasible[1], fingerprint=problem.fingerprint(), y=np.array([2.0]), shift=-1.1, trace_bound=1.0
    )
    for flag in (False, True):
        check = sbgpu.verify(problem, replace(forged, bound_conditional=flag))
        assert not check and not check.infeasible
        assert "imply no trace" in check.faults[0]


def test_cuts_are_checked():
    problem = models.max_cut(PENTAGON)
    _, result = solved(problem, separator=sbgpu.discrete.cut_separator(problem))
    check = sbgpu.verify(problem, result)
    assert check and check.cuts > 0
    assert 4 <= check.bound < 4.01

    _, wrong = solved(problem, separator=lambda _: EntryConstraints(PENTAGON.rows, PENTAGON.cols, lower=0))
    assert wrong.bound < 4
    assert "cut 0" in sbgpu.verify(problem, wrong).faults[0]
    assert sbgpu.verify(problem, wrong, trust_cuts=True)


def test_another_problem_is_bad_input(cut):
    with pytest.raises(sbgpu.InputError, match="another problem"):
        sbgpu.verify(models.max_k_cut(PENTAGON, 3), cut[1])
    with pytest.raises(sbgpu.InputError, match="Problem and then a Result"):
        sbgpu.verify(cut[1], cut[0])


def test_the_command_loads_no_solver_code(tmp_path):
    from sbgpu.cli.main import main

    graph, result = str(tmp_path / "graph.txt"), str(tmp_path / "result.npz")
    sbgpu.io.write_graph(PENTAGON, graph)
    assert main(["maxcut", graph, "--cuts", "--device", "numpy", "-o", result]) == 0
    script = (
        "import sys; from sbgpu.cli.main import main; assert main(sys.argv[1:]) == 0; print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, "verify", graph, result]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    solver = (
        *(f"sbgpu.{name}" for name in ("api", "driver", "bundle", "refinement", "backends")),
        "numba",
        "cupy",
    )
    assert "sbgpu.proof.cuts" in modules and not [m for m in modules if m.startswith(solver)]
