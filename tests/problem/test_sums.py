"""A term that a sum loses must not make a bound wrong. The truth is worked out in fractions."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sbgpu
from sbgpu import models
from sbgpu.discrete import solve_exact
from sbgpu.problem.sums import mended

HUGE, LARGE, SMALL = 1e17, 2.0**36, 1e-6
TERMS = st.sampled_from([HUGE, -HUGE, 1e200, -1e200, 1.0, 0.1, -0.3, 1e-30])


def read(tmp_path, text, **options):
    (tmp_path / "input.txt").write_text(text)
    return sbgpu.io.read_graph(tmp_path / "input.txt", **options)


@given(st.lists(st.tuples(st.integers(0, 2), TERMS), min_size=1, max_size=12))
def test_sums_are_within_a_few_roundings_of_their_own_size(terms):
    group, values = map(np.array, zip(*terms, strict=True))
    sums = np.bincount(group, values, 3)
    found = sums if (exact := mended(sums, group, values)) is None else exact
    truth = [sum(map(Fraction, values[group == each])) for each in range(3)]
    error = sum(abs(Fraction(one) - other) for one, other in zip(found, truth, strict=True))
    assert error <= sum(map(abs, truth)) / 2**50


def test_harmless_rounding_is_kept_for_the_fingerprint(tmp_path):
    graph = read(tmp_path, "a b 0.1\na b 0.2\na b -0.3\nb c 1\n", duplicates="sum")
    assert graph.weights[0] == np.add.reduceat([0.1, 0.2, -0.3], [0])[0] and not graph.corrections


@pytest.mark.parametrize("weights", [(HUGE, 1, -HUGE), (1, HUGE, -HUGE), (HUGE, -HUGE, 1)])
def test_repeats_that_cancel_keep_the_small_one(weights, tmp_path):
    lines = "".join(f"1 2 {weight}\n" for weight in weights)
    banner = "%%MatrixMarket matrix coordinate real general\n2 2 4\n2 1 1\n"
    networkx = pytest.importorskip("networkx")
    for problem in (
        models.max_cut(read(tmp_path, "2 3\n" + lines, duplicates="sum")),
        models.max_cut(read(tmp_path, banner + lines, duplicates="sum", kind="qubo")),
        models.max_cut(networkx.MultiGraph([(1, 2, {"weight": weight}) for weight in weights])),
        models.max_2sat([(1,)] * 3, weights=weights),
        models.max_2sat([(1, 2), (2, 1), (1, 2)], weights=weights),
    ):
        assert problem.value([1, 0][: problem.graph.n]) == 1
        assert 1 <= sbgpu.solve(problem, device="numpy").bound < 1.2


@pytest.mark.parametrize("small", ["1 2", "2 1"])
def test_repeats_that_cancel_across_the_diagonal_keep_the_small_one(small, tmp_path):
    text = f"%%MatrixMarket matrix coordinate real general\n2 2 3\n1 2 {HUGE}\n2 1 {-HUGE}\n{small} -1\n"
    problem = models.qubo(read(tmp_path, text, duplicates="sum", kind="qubo"))
    assert problem.value([1, 1]) == -1 and -1.2 < sbgpu.solve(problem, device="numpy").bound <= -1


def test_a_sum_that_only_looks_whole_is_not_taken_for_exact(tmp_path):
    """Each problem is least at (1, 1), where all but the small term cancel."""
    matrix = np.array([[LARGE / 2, -LARGE], [-SMALL, LARGE / 2]])
    dense = "\n".join(" ".join(map(str, row)) for row in matrix)
    repeats = f"# vartype=BINARY\n0 0 {LARGE / 2}\n1 1 {LARGE / 2}\n0 1 {-LARGE}\n0 1 {-SMALL}\n"
    spins = f"# vartype=SPIN\n# offset {LARGE / 4}\n0 1 {-LARGE / 4}\n0 0 {-SMALL / 2}\n1 1 {-SMALL / 2}\n"
    files = [read(tmp_path, text, kind="qubo") for text in ("2\n" + dense, repeats, spins)]
    for instance in (matrix, scipy.sparse.csr_array(matrix), *files):
        assert solve_exact(models.qubo(instance), device="numpy", max_iter=5).bound <= -SMALL


def test_a_table_in_single_precision_is_added_in_double():
    table = pytest.importorskip("pandas").DataFrame(np.array([[2**25, -(2**26)], [-1, 2**25]], np.float32))
    assert models.qubo(table).value([1, 1]) == -1
