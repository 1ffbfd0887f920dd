import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from sbgpu import InputError, models
from tests.models.truth import assignments, clarabel, gram, objective, violations

LITERALS = st.sampled_from([-4, -3, -2, -1, 1, 2, 3, 4])


def lifted(x):
    return gram(np.append(x, 1), 2)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, scipy.sparse.coo_array])
def test_qubo_is_exact_on_every_vector_even_if_q_is_not_symmetric(form):
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    problem = models.qubo(form(matrix))
    values = [x @ matrix @ x for x in assignments(6)]
    assert [objective(problem, lifted(x)) for x in assignments(6)] == pytest.approx(values)
    assert [problem.value(x) for x in assignments(6)] == pytest.approx(values)
    assert clarabel(problem)[0] <= min(values) + 1e-6


@settings(max_examples=40)
@given(st.lists(st.lists(LITERALS, min_size=1, max_size=2), min_size=1, max_size=8))
def test_max_2sat_is_exact_on_every_assignment(clauses):
    weights = np.arange(1.0, len(clauses) + 1)
    problem = models.max_2sat(clauses, weights=weights)
    for x in assignments(problem.n - 1):
        value = weights @ [any(x[abs(literal) - 1] == (literal > 0) for literal in c) for c in clauses]
        assert objective(problem, lifted(x)) == pytest.approx(value, abs=1e-12)
        assert problem.value(x) == value


def test_max_2sat_of_all_four_clauses_is_three():
    assert clarabel(models.max_2sat([(1, 2), (1, -2), (-1, 2), (-1, -2)]))[0] == pytest.approx(3)


def test_knapsack_relaxations_are_valid_and_ordered():
    generator = np.random.default_rng(1)
    profits, weights = generator.integers(0, 9, (6, 6)), generator.integers(1, 9, 6)
    problems = [models.quadratic_knapsack(profits, weights, 14, relaxation=r) for r in (1, 2, 3, 4)]
    for problem in problems:
        for x in assignments(6):
            assert objective(problem, lifted(x)) == pytest.approx(x @ profits @ x, abs=1e-12)
            assert (violations(problem.constraints, lifted(x)).max() < 1e-12) == (x @ weights <= 14)
    best = max(x @ profits @ x for x in assignments(6) if x @ weights <= 14)
    assert (np.diff([clarabel(problem)[0] for problem in problems] + [best]) < 1e-5).all()


@pytest.mark.parametrize(("relaxation", "expected"), [(1, 5 * 2), (2, 5 / 6 * 4), (3, 2), (4, 2)])
def test_knapsack_example_3_3_4_of_the_habilitation(relaxation, expected):
    problem = models.quadratic_knapsack(1 - np.eye(6), 1, 2, relaxation=relaxation)
    assert clarabel(problem)[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.qubo(np.ones((2, 3))), "square"),
        (lambda: models.qubo([[np.nan]]), "NaN"),
        (lambda: models.max_2sat([]), "no clauses"),
        (lambda: models.max_2sat([1, 2]), "tuples"),
        (lambda: models.max_2sat([(1, 2, 3)]), "one or two"),
        (lambda: models.max_2sat([(1, 0)]), "nonzero"),
        (lambda: models.quadratic_knapsack(np.eye(2), [1, -1], 1), "negative"),
        (lambda: models.quadratic_knapsack(np.eye(2), 1, 0), "capacity"),
        (lambda: models.quadratic_knapsack(np.eye(2), 1, 1, relaxation=5), "1, 2, 3 or 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
