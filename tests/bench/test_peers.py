import math
import shutil
from itertools import islice

import numpy as np
import pytest

import sbgpu
from bench.case import Case, Job
from bench.peers.attempt import Arena
from bench.peers.contest import PEERS, PROGRAMS, contest
from bench.peers.packed import Packed
from sbgpu.problem.flat import flatten, image

CYCLE = sbgpu.Graph(5, [0, 1, 2, 3, 0], [1, 2, 3, 4, 4], np.ones(5))
CUT = 2.5 * (1 + math.cos(math.pi / 5))
CLIQUE = sbgpu.Graph(5, *np.triu_indices(5, 1), np.ones(10))


def two_sided():
    """max 2 X_01 - 2 X_23 with unit diagonal and both entries in [-0.25, 0.5]: 1 + 0.5."""
    cost = np.zeros((4, 4))
    cost[[0, 1, 2, 3], [1, 0, 3, 2]] = [1, 1, -1, -1]
    entries = sbgpu.EntryConstraints([0, 2], [1, 3], lower=-0.25, upper=0.5)
    return sbgpu.Problem(cost, [entries, sbgpu.DiagonalConstraints(4, equals=1)], sense="max")


KNOWN = {
    "cut": (lambda: sbgpu.models.max_cut(CYCLE), CUT),
    "theta": (lambda: sbgpu.models.lovasz_theta(CYCLE), math.sqrt(5)),
    # Every X_ij is -1/4, so each of ten pairs costs (1 - 2/4) / 3.
    "fap": (lambda: sbgpu.models.frequency_assignment(CLIQUE, k=3), 5 / 3),
    "two-sided": (two_sided, 1.5),
}


def job_for(optimum, **options):
    case = Case(name="known", source="toroidal_graph", generator={"shape": [5]}, command="maxcut")
    return Job(case=case, reference=(optimum, optimum), **options)


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("peer", ["scs", "scs-primal", "admm", "csdp", "dsdp", "sdplr"])
def test_a_peers_checked_dual_reaches_the_known_optimum(peer, name, tmp_path, monkeypatch):
    program = shutil.which(PROGRAMS.get(peer, "sh"))
    if program is None:
        pytest.skip(f"{peer} is not on the search path")
    if peer.startswith("scs"):
        pytest.importorskip("scs")
    monkeypatch.chdir(tmp_path)
    build, optimum = KNOWN[name]
    arena = Arena(job_for(optimum, program=program), build())
    for attempt in islice(PEERS[peer](arena), 60):
        bound, kind = arena.bound(attempt.y)
        assert kind == "verified" and arena.flat.sign * (bound - optimum) >= 0
        close = attempt.objective is None or attempt.objective == pytest.approx(optimum, rel=0.05)
        if arena.reached(bound) and close:
            break
    assert bound == pytest.approx(optimum, rel=2e-4)
    assert close


@pytest.mark.parametrize("seed", range(5))
def test_the_check_gives_the_dual_function_of_any_multipliers(seed):
    problem, y = sbgpu.models.max_cut(CYCLE), np.random.default_rng(seed).standard_normal(5)
    adjacency = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)
    exact = y.sum() + 5 * np.linalg.eigvalsh((2 * np.eye(5) - adjacency) / 4 - np.diag(y))[-1]
    assert exact <= Arena(job_for(CUT), problem).bound(y)[0] <= exact + 0.003 * (exact - CUT)


@pytest.mark.parametrize("seed", range(5))
def test_packing_keeps_inner_products(seed):
    flat = flatten(sbgpu.models.bisection(sbgpu.generate.random_graph(9, edges=15, seed=seed)))
    factor = np.random.default_rng(seed).standard_normal((9, 3))
    x = (factor @ factor.T * np.where(np.eye(9), 1, math.sqrt(2)))[np.triu_indices(9)]
    packed = Packed(flat)
    assert packed.cost @ x == pytest.approx(flat.objective(factor))
    assert packed.matrix @ x == pytest.approx(image(flat.terms, flat.m, factor))


def test_unlinked_rows_become_separate_blocks():
    assert Packed(flatten(two_sided())).sizes.tolist() == [2, 2]


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(body):
        (path := tmp_path / "peer").write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
        return str(path)

    return write


def test_only_the_run_that_is_accurate_enough_counts(program):
    mock = program(
        f'case "$5" in 0.01) v=4 t=1;; *) v={CUT} t=3;; esac\n'
        'echo " 1.Primal Objective:     : -$v"; echo "all_time: $t"'
    )
    first, last = contest(job_for(CUT, solver="lorads", program=mock))
    assert (first["status"], first["solved"]) == ("short", False)
    assert (last["status"], last["seconds"], last["attempts"]) == ("reached", 3, 2)
    assert "bound" not in last


def test_mixing_is_timed_as_it_stops_with_its_error_beside_it(program):
    mock = program("echo 'iter 0 time 0 fval -2'; echo 'iter 1 time 0.25 fval -4.5'; echo 'trial 0 time 9'")
    (record,) = contest(job_for(CUT, solver="mixing", program=mock))
    assert (record["seconds"], record["solved"], record["accurate"]) == (0.25, True, False)
    assert record["error"] == pytest.approx((CUT - 4.5) / (4.5 + 0.5))


def test_a_program_is_stopped_at_the_time_limit(program):
    (record,) = contest(job_for(CUT, solver="csdp", program=program("exec sleep 60"), time_limit=0.05))
    assert (record["status"], record["solved"]) == ("time_limit", False)
