import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from sbgpu.bundle.quadratic import QuadraticProgram


def never(value, upper):
    return False


def instance(order, scalars, rank, seed):
    generator = np.random.default_rng(seed)
    root = generator.standard_normal((order * (order + 1) // 2 + scalars, rank))
    return QuadraticProgram(root @ root.T, order), generator.standard_normal(len(root))


def point(program, solution):
    return np.append(program.svec(solution.matrix), solution.scalars)


def shortfall(program, linear, solution):
    """What the best vertex gains on the tangent plane: an upper bound on the distance from the optimum."""
    x = point(program, solution)
    gradient = linear - program.quadratic @ x
    size, matrix = len(x) - len(solution.scalars), np.zeros((program.order, program.order))
    matrix[np.triu_indices(program.order)] = gradient[:size]
    matrix = (matrix + matrix.T) / np.where(np.eye(program.order), 2, np.sqrt(2))
    return np.append(np.linalg.eigvalsh(matrix), gradient[size:]).max() - gradient @ x


def clarabel_optimum(program, linear):
    clarabel = pytest.importorskip("clarabel")
    order, count = program.order, len(linear)
    rows, cols = np.triu_indices(order)
    # Clarabel lists the triangle by columns.
    cone_rows = np.append(np.lexsort((rows, cols)), np.arange(len(rows), count))
    matrix = np.vstack([np.append(rows == cols, np.ones(count - len(rows))), -np.eye(count)[cone_rows]])
    cones = [
        clarabel.ZeroConeT(1),
        *[clarabel.PSDTriangleConeT(order)] * bool(order),
        clarabel.NonnegativeConeT(count - len(rows)),
    ]
    options = clarabel.DefaultSettings()
    options.verbose = False
    quadratic, matrix = map(scipy.sparse.csc_matrix, (np.triu(program.quadratic), matrix))
    return (
        -clarabel.DefaultSolver(quadratic, -linear, matrix, np.eye(count + 1)[0], cones, options)
        .solve()
        .obj_val
    )


@pytest.mark.parametrize(
    ("order", "scalars", "rank"),
    [(0, 7, 3), (0, 1, 1), (1, 0, 1), (1, 2, 3), (4, 0, 20), (6, 1, 5), (9, 2, 60)],
)
def test_agrees_with_clarabel(order, scalars, rank):
    program, linear = instance(order, scalars, rank, 0)
    assert program.solve(linear, never).value == pytest.approx(clarabel_optimum(program, linear), abs=1e-6)


@settings(max_examples=30)
@given(st.integers(0, 5), st.integers(1, 4), st.integers(0, 12), st.integers(0, 99), st.integers(-8, 8))
def test_solutions_are_feasible_and_optimal_also_after_a_restart(order, scalars, rank, seed, exponent):
    program, linear = instance(order, scalars, rank, seed)
    scale = 10.0**exponent
    program.quadratic *= scale
    for shift in (0, 0, 1e-3, 1):
        moved = scale * (linear + shift * np.cos(np.arange(len(linear))))
        solution = program.solve(moved, never)
        eigenvalues = np.append(np.linalg.eigvalsh(solution.matrix), solution.scalars)
        assert eigenvalues.min() >= -1e-14 and eigenvalues.sum() == pytest.approx(1, abs=1e-12)
        assert shortfall(program, moved, solution) <= 1e-6 * scale


def test_the_stopping_rule_sees_true_bounds():
    program, linear = instance(5, 2, 8, 1)
    seen = []
    optimum = program.solve(linear, lambda value, upper: seen.append((value, upper))).value
    assert len(seen) > 3 and all(value - 1e-12 <= optimum <= upper + 1e-12 for value, upper in seen)


def test_a_restart_after_a_small_change_saves_iterations():
    program, linear = instance(8, 1, 20, 2)
    counts = [
        program.solve(linear * stretch, lambda value, upper: upper - value < 1e-4).iterations
        for stretch in (1, 1.0001)
    ]
    assert counts[1] <= counts[0] / 2


def test_a_constant_objective_needs_no_iteration():
    solution = QuadraticProgram(np.zeros((4, 4)), 2).solve(np.zeros(4), never)
    assert solution.iterations == 0 and np.allclose(solution.matrix, np.eye(2) / 3)
