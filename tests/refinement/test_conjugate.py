import numpy as np
import pytest
import scipy.sparse.linalg

from sbgpu.backends.plain import PlainBackend
from sbgpu.refinement.conjugate import Conjugate
from sbgpu.refinement.search import Point

SIZE = 30


def climb(search, function, x, steps):
    """`function` gives the value and half the gradient. Returns the points, and each <g, P g>."""

    def evaluate(block, slot):
        value, search.new_gradient(slot)[:, 0] = function(block[:, 0])
        search.record(slot, search.dots(slot))
        return Point(block, value, None, None, 1e-13)

    def move(point, direction, length, slot):
        return evaluate(point.block + length * direction, slot)

    points, squares = [search.begin(lambda slot: evaluate(x[:, None], slot))], []
    while len(squares) < steps and (point := search.advance(points[-1], move)) is not None:
        points.append(point)
        squares.append(search.square)
    return points, squares


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_on_a_quadratic_it_is_scipys_conjugate_gradients(seed, preconditioned):
    generator = np.random.default_rng(seed)
    turn = np.linalg.qr(generator.standard_normal((SIZE, SIZE)))[0]
    hessian, b = turn * np.linspace(0.1, 3, SIZE) @ turn.T, generator.standard_normal(SIZE)
    inverse = np.diag(generator.uniform(0.7, 1.4, SIZE) if preconditioned else np.ones(SIZE))
    residuals = []
    scipy.sparse.linalg.cg(
        hessian, b, rtol=0, maxiter=8, M=inverse, callback=lambda x: residuals.append(b - hessian @ x)
    )
    search = Conjugate(PlainBackend(), (SIZE, 1), np.float64, inverse if preconditioned else None)
    _, squares = climb(search, lambda x: (x @ (2 * b - hessian @ x), b - hessian @ x), np.zeros(SIZE), 8)
    np.testing.assert_allclose(squares, [r @ inverse @ r for r in residuals], rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_it_finds_the_top_of_a_piecewise_quadratic_at_any_scale(scale):
    generator = np.random.default_rng(0)
    walls, top = generator.standard_normal((3 * SIZE, SIZE)), generator.standard_normal(SIZE)

    def function(x):
        over = np.maximum(walls @ (x - top), 0)
        return -scale * (over @ over + (x - top) @ (x - top)), -scale * (over @ walls + x - top)

    points, _ = climb(Conjugate(PlainBackend(), (SIZE, 1), np.float64), function, np.zeros(SIZE), 300)
    np.testing.assert_allclose(points[-1].block[:, 0], top, atol=1e-5)


def test_a_gradient_that_leads_nowhere_ends_the_search():
    search = Conjugate(PlainBackend(), (SIZE, 1), np.float64)
    points, _ = climb(search, lambda x: (-1.0 * x.any(), np.ones(SIZE) * 1e-3), np.zeros(SIZE), 5)
    assert len(points) == 1
