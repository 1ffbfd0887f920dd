import itertools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbgpu import EntryConstraints, InputError, LowRankConstraints, Problem, SparseConstraints, models
from sbgpu.discrete import check_cuts, cut_separator
from sbgpu.discrete.cycles import violated_cycles
from sbgpu.models import pairs
from tests.models.truth import assignments, clarabel, cut_weights, gram, random_graph, unit_rows, violations

MAX_CUT = models.max_cut(random_graph(5, 0))


def inequality(steps, **sides):
    rows, cols, signs = np.array(steps).T
    return SparseConstraints.from_triplets(
        [0] * len(steps), rows.astype(int), cols.astype(int), signs / 2, **sides
    )


def holds_for_every_cut(n, cuts):
    return all(violations([cuts], gram(parts, 2)).max() <= 0 for parts in assignments(n))


@pytest.mark.parametrize("seed", range(4))
def test_cuts_are_valid_violated_and_different(seed):
    problem, factor = models.max_cut(random_graph(8, seed, density=0.4)), unit_rows(8, 2 + seed % 2, seed)
    cuts = cut_separator(problem)(factor)
    check_cuts(problem, [cuts])
    assert holds_for_every_cut(8, cuts)
    assert violations([cuts], factor @ factor.T).min() > 0.0099
    probe = unit_rows(8, 8)
    assert len(np.unique(violations([cuts], probe @ probe.T).round(12))) == len(cuts)


def test_on_a_small_graph_the_worst_triangle_comes_first():
    factor = unit_rows(30, 6)
    x = factor @ factor.T
    worst = max(
        -1 - a * x[i, j] - b * x[i, k] - a * b * x[j, k]
        for i, j, k in itertools.combinations(range(30), 3)
        for a, b in itertools.product((1, -1), repeat=2)
    )
    cuts = cut_separator(models.max_cut(1 - np.eye(30)), per_round=1)(factor)
    assert violations([cuts], x) == pytest.approx([worst])


def test_sampling_on_a_large_graph_finds_strong_cuts():
    problem, factor = models.max_cut(random_graph(400, 0, density=0.1)), unit_rows(400, 5)
    cuts = cut_separator(problem)(factor)
    check_cuts(problem, [cuts])
    terms = cuts.terms
    sides = np.bincount(terms.index, 2 * terms.values * (factor[terms.rows] * factor[terms.cols]).sum(axis=1))
    assert len(cuts) >= 400
    assert (cuts.lower - sides).min() > 0.3


def test_a_cut_itself_violates_nothing():
    assert cut_separator(MAX_CUT)(np.array([[1.0], [-1], [1], [1], [-1]])) is None
    assert cut_separator(models.max_cut(1 - np.eye(2)))(np.eye(2)) is None


def test_an_odd_cycle_is_found_without_its_tail():
    edges = np.array([(i, (i + 1) % 7) for i in range(7)] + [(0, 7), (7, 8)])
    found = violated_cycles(9, edges, np.full(9, -0.9), 0.01, np.random.default_rng(0))
    assert {(tuple(sorted(nodes)), tuple(signs)) for nodes, signs in found} == {(tuple(range(7)), (1,) * 7)}


def test_cuts_close_the_gap_on_a_planar_graph():
    graph = pytest.importorskip("networkx").wheel_graph(8)
    problem = models.max_cut(graph)
    separator, best = (
        cut_separator(problem, min_violation=1e-4),
        cut_weights(problem.graph, assignments(8)).max(),
    )
    bound, matrix = clarabel(problem)
    assert bound > best + 0.3
    for _ in range(6):
        values, vectors = np.linalg.eigh(matrix)
        if (cuts := separator(vectors * np.sqrt(values.clip(0)))) is not None:
            problem = problem.with_constraints(cuts)
            bound, matrix = clarabel(problem)
    assert bound == pytest.approx(best, abs=1e-3)


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(0, 3), st.sampled_from([1, -1])), min_size=1, max_size=4
    ),
    st.integers(-3, 0),
)
def test_whatever_passes_the_check_is_valid(steps, lower):
    cuts = inequality(steps, lower=lower)
    try:
        check_cuts(MAX_CUT, [cuts])
    except InputError:
        return
    assert holds_for_every_cut(5, cuts)


TRIANGLE = [(0, 1, 1), (1, 2, 1), (0, 2, 1)]


@pytest.mark.parametrize(
    "wrong",
    [
        inequality(TRIANGLE, lower=-0.999),
        inequality(TRIANGLE, equals=-1),
        inequality(TRIANGLE, lower=-1, upper=2),
        inequality(TRIANGLE, lower=-1, y_upper=-1),
        inequality([(0, 1, -1), (1, 2, 1), (0, 2, 1)], lower=-1),
        inequality([(0, 1, 1), (1, 2, 1), (2, 3, 1)], lower=-1),
        inequality([(0, 1, 2), (1, 2, 1), (0, 2, 1)], lower=-1),
        inequality([(0, 1, 1), (1, 9, 1), (0, 9, 1)], lower=-1),
        EntryConstraints([0], [1], lower=-0.9),
        LowRankConstraints(np.ones(5), lower=2),
    ],
)
def test_wrong_cuts_are_refused(wrong):
    with pytest.raises(InputError, match="cut 1 is not"):
        check_cuts(MAX_CUT, [inequality(TRIANGLE, lower=-1), wrong])


def test_each_problem_admits_only_its_own_cuts(monkeypatch):
    fap, triangle = models.frequency_assignment(random_graph(5, 0), 3), inequality(TRIANGLE, lower=-1)
    monkeypatch.setattr(pairs, "MAX_LISTED_PAIRS", 0)
    nonnegative = EntryConstraints([0], [1], lower=0)
    check_cuts(fap, [EntryConstraints([0], [1], lower=-0.5)])
    check_cuts(models.lovasz_theta(np.eye(3), schrijver=True), [nonnegative])
    check_cuts(Problem(np.eye(3)), [])
    refused = [(fap, triangle), (fap, nonnegative), (Problem(np.eye(3)), triangle)]
    for problem, cuts in [*refused, (models.lovasz_theta(np.eye(3)), nonnegative)]:
        with pytest.raises(InputError, match="cut 0"):
            check_cuts(problem, [cuts])
    with pytest.raises(InputError, match="cuts need"):
        cut_separator(fap)


def test_the_check_loads_no_solver():
    script = (
        "import sys; from sbgpu.discrete import check_cuts\n"
        "assert not {'sbgpu.api', 'sbgpu.bundle.loop', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
