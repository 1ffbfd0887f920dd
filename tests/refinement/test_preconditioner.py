import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import sbgpu
from sbgpu import generate, models
from sbgpu.backends.clusters import group
from sbgpu.backends.inverse import definite_inverse
from sbgpu.backends.plain import PlainBackend
from sbgpu.refinement import preconditioner
from sbgpu.refinement.lbfgs import History


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 60), st.floats(0, 0.6), st.sampled_from([4, 8, 20]), st.integers(0, 9))
def test_every_row_is_in_one_cluster_and_repeats_come_last(n, density, size, seed):
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    members = group(scipy.sparse.csr_array((upper | upper.T).astype(np.float32)), size)
    distinct = [list(dict.fromkeys(row)) for row in members.tolist()]
    assert sorted(i for row in distinct for i in row) == list(range(n))
    assert members.tolist() == [row + row[-1:] * (size - len(row)) for row in distinct]


@pytest.mark.parametrize("order", [1, 47, 48, 101])
def test_a_stack_of_inverses_agrees_with_numpy(order):
    roots = np.random.default_rng(order).standard_normal((3, order, order))
    matrices = roots @ roots.swapaxes(1, 2) + np.eye(order)
    np.testing.assert_allclose(definite_inverse(np, matrices), np.linalg.inv(matrices), atol=1e-12)


def test_preconditioned_directions_are_those_of_dense_bfgs():
    generator, size = np.random.default_rng(0), 12
    hessian, inverse = (a @ a.T / size + np.eye(size) for a in generator.standard_normal((2, size, size)))
    history, x, pairs = History(PlainBackend(), (size, 1), np.float64, inverse), np.ones(size), []

    def take(slot):
        history.new_gradient(slot)[:, 0] = -hessian @ x
        history.record(slot, history.dots(slot))

    take(0)
    for _ in range(4):
        dense = history.first_length * inverse
        for s, change in pairs:
            turn = np.eye(size) - np.outer(s, change) / (s @ change)
            dense = turn @ dense @ turn.T + np.outer(s, s) / (s @ change)
        step, _ = history.direction()
        direction = history.block(step)[:, 0].copy()
        np.testing.assert_allclose(direction, -dense @ hessian @ x, atol=1e-10)
        x = x + 0.5 * direction
        take(slot := history.free_slot(step))
        history.accept(step, 0.5, slot)
        pairs.append((0.5 * direction, 0.5 * hessian @ direction))


def test_clusters_reach_the_same_bound_in_fewer_steps(monkeypatch):
    problem = models.frequency_assignment(generate.cellular_network(1000, seed=1))
    local = sbgpu.solve(problem, device="cpu", threads=1)
    monkeypatch.setattr(preconditioner, "_LEAST_OVERLAP", 2.0)
    plain = sbgpu.solve(problem, device="cpu", threads=1)
    assert local.status == plain.status == "optimal"
    assert local.bound == pytest.approx(plain.bound, rel=1e-4)
    assert local.state["age"] < 0.85 * plain.state["age"]
