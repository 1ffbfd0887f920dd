"""The mean of the aggregates, and the estimate of the gap that rests on it."""

import numpy as np
import pytest

import sbgpu
from sbgpu import generate, models
from sbgpu.bundle.proximal import Centre, Plane
from sbgpu.driver import stage
from sbgpu.driver.enclosure import Enclosure
from sbgpu.refinement.mean import MeanAggregate
from tests.models.truth import clarabel
from tests.refinement.test_method import maps_of, town_and_country


@pytest.fixture
def unaided(monkeypatch):
    for name in ("is_small", "is_boxed", "affords", "can_estimate"):
        monkeypatch.setattr(Enclosure, name, lambda *_: False)


def test_the_plane_is_that_of_the_mean_matrix():
    maps, generator = maps_of(models.frequency_assignment(town_and_country(0), 3)), np.random.default_rng(0)
    cost = maps.slack(np.zeros(maps.m)) @ np.eye(maps.n)

    def plane(factor):
        return Plane(float(np.vdot(cost, factor @ factor.T)), maps.image(factor))

    factors, mean = generator.standard_normal((3, maps.n, 4)), MeanAggregate()
    centre = Centre(maps, maps.origin, np.inf, maps.unit_steps)
    assert mean.assess(centre, centre.trial(plane(factors[0]))) is None
    mean.add(plane(factors[0]), 2.0)
    mean.add(plane(factors[1]), 4.0)
    mean.fade(0.5)
    mean.add(plane(factors[2]), 7.0)
    true = plane(np.hstack([share**0.5 * one for share, one in zip((0.1, 0.2, 0.7), factors, strict=True)]))
    assert mean.plane.cost == pytest.approx(true.cost) and np.allclose(mean.plane.image, true.image)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_estimated_gap_covers_the_true_one(seed, tol, unaided):
    problem = models.frequency_assignment(town_and_country(seed, quiet=0.3), 3)
    result = sbgpu.solve(problem, device="numpy", tol=tol)
    assert result.status == "optimal" and result.gap_estimated
    assert -1e-7 <= clarabel(problem)[0] - result.bound <= result.absolute_gap


def test_no_interior_does_not_fool_it(unaided, monkeypatch):
    """Without the constraints that the cliques imply, the multipliers drift off and the bound lags."""
    problem = models.frequency_assignment(generate.cellular_network(60, k=8))
    better = sbgpu.solve(problem, device="numpy", tol=1e-4).bound
    monkeypatch.setattr(stage, "with_implied_faces", lambda layout, _: layout)
    result = sbgpu.solve(problem, device="numpy", tol=1e-2)
    assert result.status == "optimal" and 0 < better - result.bound <= result.absolute_gap


def test_it_saves_steps(unaided, monkeypatch):
    problem = models.frequency_assignment(generate.cellular_network(1000))
    result = sbgpu.solve(problem, device="cpu", threads=1)
    monkeypatch.setattr(MeanAggregate, "add", lambda *_: None)
    plain = sbgpu.solve(problem, device="cpu", threads=1)
    assert result.status == plain.status == "optimal" and result.state["age"] < plain.state["age"]
    assert result.bound == pytest.approx(plain.bound, rel=1e-4)
