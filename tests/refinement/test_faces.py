import numpy as np
import pytest

import sbgpu
from sbgpu import generate, models
from sbgpu.refinement.faces import faces_of
from tests.refinement.test_method import maps_of


def test_the_term_is_the_gradient_of_an_augmented_lagrangian():
    maps, generator = maps_of(models.bisection(generate.random_graph(8))), np.random.default_rng(0)
    faces, (first, block, move) = faces_of(maps), generator.standard_normal((3, 8, 3))
    faces.softened(np.zeros(maps.m), np.zeros(maps.m), 1 / 3)
    faces.term(first)
    faces.accept(1.0)
    faces.hardened(first, np.zeros(maps.m), 1.0)
    v = np.full(8, 8**-0.5)

    def value(block):
        residual = block @ block.T @ v
        return -(first @ first.T @ v) @ residual - residual @ residual / 2

    half, rest = faces.term(block)
    assert 2 * np.vdot(half, block) + rest[0] == pytest.approx(value(block))
    slope = (value(block + 1e-6 * move) - value(block - 1e-6 * move)) / 2e-6
    assert 2 * np.vdot(half, move) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 3, 7])
def test_full_sites_take_few_steps(seed):
    problem = models.frequency_assignment(generate.cellular_network(60, k=8, seed=seed))
    result = sbgpu.solve(problem, device="numpy")
    assert result.status == "optimal" and result.state["age"] < 1500 and sbgpu.verify(problem, result)


def test_the_bisection_of_a_ring_on_the_cuda_back_end(gpu):
    """The best X is that of n points spread evenly over a circle."""
    result = sbgpu.solve(models.bisection(generate.toroidal_graph([8])), device="gpu", tol=1e-3)
    optimum = 4 * (1 - np.cos(np.pi / 4))
    assert result.status == "optimal" and optimum - 2e-3 <= result.bound <= optimum
