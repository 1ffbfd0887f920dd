"""Whole solves on the CUDA back end."""

import math

import numpy as np
import pytest
import scipy.sparse

import sbgpu
from sbgpu import generate, models
from sbgpu.backends.cuda import open_device
from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Prox
from sbgpu.bundle.lanczos import largest
from sbgpu.driver.memory import device_bytes
from sbgpu.settings import METRICS
from tests.backends.truth import random_layout


def ring(n):
    edges = scipy.sparse.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
    return edges + edges.T


def clique(n):
    return 1 - np.eye(n)


# Each problem with its optimum in closed form.
KNOWN = {
    "max-cut": (lambda: models.max_cut(ring(11)), 11 * (1 + math.cos(math.pi / 11)) / 2),
    "frequencies": (lambda: models.frequency_assignment(clique(7), k=3), 7 * (7 - 3) / 6),
    "theta": (lambda: models.lovasz_theta(ring(7)), 7 / (1 + 1 / math.cos(math.pi / 7))),
    "bisection": (lambda: models.bisection(ring(8)), 8 * (1 - math.cos(math.pi / 4)) / 2),
}


@pytest.mark.parametrize(
    ("name", "settings"), [*((name, {}) for name in KNOWN), ("max-cut", {"refine_steps": 0})]
)
def test_known_optima(gpu, name, settings):
    build, optimum = KNOWN[name]
    result = sbgpu.solve(build(), device="gpu", tol=1e-3, max_iter=40, **settings)
    assert (result.status, result.device, result.bound_kind) == ("optimal", "gpu", "verified")
    assert 0 <= (result.bound - optimum) * (1 if result.sense == "max" else -1) <= 1e-3 * (optimum + 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.frequency_assignment(generate.random_graph(20, edges=120), k=3),
        lambda: models.frequency_assignment(generate.random_graph(34, edges=300), k=4, pairs="all"),
        lambda: models.max_cut(generate.random_graph(60, edges=150)),
        lambda: generate.random_sdp(10, 6, 3),
    ],
    ids=["edges", "all pairs", "max-cut", "general"],
)
def test_the_same_bound_as_numpy(gpu, build):
    truth, result = (
        sbgpu.solve(build(), device=device, tol=2e-3, max_iter=40) for device in ("numpy", "gpu")
    )
    assert result.status == truth.status == "optimal"
    assert result.bound == pytest.approx(truth.bound, abs=2e-3 * (abs(truth.bound) + 1))


@pytest.mark.parametrize("metric", METRICS)
def test_every_metric(gpu, metric):
    build, optimum = KNOWN["theta"]
    result = sbgpu.solve(build(), device="gpu", refine_steps=0, metric=metric, tol=1e-3, max_iter=40)
    assert optimum <= result.bound <= 1.01 * optimum


def test_warm_start(gpu):
    build, optimum = KNOWN["frequencies"]
    first = sbgpu.solve(build(), device="numpy", max_iter=2)
    assert sbgpu.solve(build(), device="gpu", warm_start=first, tol=1e-3, max_iter=40).bound == pytest.approx(
        optimum, 2e-3
    )


def test_cupy_arrays_are_accepted(gpu):
    matrix = ring(5)
    for given in (gpu.upload(matrix.toarray()), gpu.csr(matrix)):
        assert models.max_cut(given).fingerprint() == models.max_cut(matrix).fingerprint()


def traffic(runner, n, model):
    """Bytes and waits in each iteration but the first, with the width and the steps held fixed."""
    problem, marks = model(generate.random_graph(n, edges=3 * n)), []

    def mark(progress):
        marks.append((runner.uploaded + runner.downloaded, runner.waits))

    sbgpu.solve(problem, device="gpu", max_iter=4, max_width=8, refine_steps=3, callback=mark)
    return np.diff(marks, axis=0)


@pytest.mark.parametrize("model", [models.max_cut, lambda graph: models.frequency_assignment(graph, k=3)])
def test_traffic_does_not_grow_with_the_problem(runner, model):
    small, large = traffic(runner, 200, model), traffic(runner, 3000, model)
    assert np.median(large[:, 0]) <= 1.5 * small[:, 0].max() and large[:, 1].max() <= 40
    assert np.median(large[:, 0]) < 4 * 3000, "less than one float32 vector"


def test_products_and_steps_do_not_wait(runner):
    gpu = open_device()
    maps = Maps(random_layout("mixed", np.random.default_rng(0))[0], gpu)
    factor, y = gpu.random((maps.n, 40), np.float32, 0), gpu.xp.zeros(maps.m)
    before = runner.waits, runner.uploaded
    slack = maps.slack(maps.image_and_step(factor, Prox(maps.box, y, maps.unit_steps)).y, np.float32)
    for block in (factor, factor[:, :3], factor[:, 0]):
        assert (slack @ block).shape == block.shape
    assert (runner.waits, runner.uploaded) == before


def test_lanczos_waits_once_a_batch(runner):
    gpu, n = open_device(), 400
    matrix, start = gpu.upload(ring(n).toarray()), gpu.random((n,), np.float64, 0)
    before = runner.waits
    ritz, steps = largest(
        gpu, matrix, np.float64, start, gpu.xp.zeros((n, 0)), count=2, accuracy=0, max_steps=150
    )
    assert steps == 150 and runner.waits - before <= 12
    assert 1.99 < ritz.values[0] <= 2 + 1e-12


@pytest.mark.parametrize(("edges", "width"), [(1200, 8), (12_000, 32)])
def test_the_memory_estimate_covers_the_peak(runner, edges, width, monkeypatch):
    """It leaves out the dense repair, which moves to the host if it does not fit."""
    monkeypatch.setattr("sbgpu.driver.repair._suits", lambda *_: False)
    problem = models.frequency_assignment(generate.random_graph(400, edges=edges), k=20)
    before = runner.used
    sbgpu.solve(problem, device="gpu", max_iter=4, max_width=width, refine_steps=2)
    assert runner.peak - before <= device_bytes(400, 400 + edges, 400 + edges, width)


@pytest.mark.parametrize("limited", ["device", "pool"])
def test_memory_caps_the_width(runner, limited):
    problem = models.frequency_assignment(generate.random_graph(100, edges=2000), k=20)
    pool, widths = open_device().xp.get_default_memory_pool(), []
    for room in (2**33, device_bytes(100, 2100, 2100, 10) / 0.9 + 1000):
        runner.restart()
        if limited == "pool":
            pool.set_limit(runner.used + int(room))
        else:
            runner.capacity = runner.used + int(room)
        result = sbgpu.solve(problem, device="gpu", max_iter=2, refine_steps=2)
        assert result.status == "iteration_limit"
        widths.append(max(progress.width for progress in result.history))
    assert widths[0] > 10 >= widths[1]
