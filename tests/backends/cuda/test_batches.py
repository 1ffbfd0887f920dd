"""Lanczos steps from a CUDA graph, the clusters' matrices, and fused refinement steps."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sbgpu
from sbgpu.backends.cuda import arithmetic, clusters, lanczos, open_device
from sbgpu.backends.cuda.gradient import CudaGradient
from sbgpu.backends.maps import Maps
from sbgpu.bundle.lanczos import Congruent, largest
from sbgpu.clock import Clock
from sbgpu.driver.stage import Stage, Start
from sbgpu.problem.flat import flatten
from sbgpu.problem.layout import Places
from sbgpu.problem.trace import implied_trace
from sbgpu.settings import Settings
from tests.backends.truth import random_layout


def on_device(gpu, dense, dtype):
    n, upper = len(dense), np.triu(dense, 1).nonzero()
    rows, cols = (np.append(np.arange(n), side).astype(np.int32) for side in upper)
    pattern = gpu.pattern(Places(n, rows, cols, len(rows), 0, 0))
    return pattern.matrix(gpu.upload(dense[rows, cols] * np.where(rows == cols, 1, 2)), dtype)


def with_a_hub(n):
    generator = np.random.default_rng(n)
    dense = np.triu(generator.standard_normal((n, n)) * (generator.random((n, n)) < 2 / n))
    dense[0] = generator.standard_normal(n) / 10
    return dense + dense.T


def top(gpu, matrix, n, steps):
    start, none = gpu.random((n,), np.float64, 0), gpu.xp.zeros((n, 0))
    return largest(gpu, matrix, np.float64, start, none, count=1, accuracy=1e-12, max_steps=steps)


@pytest.mark.parametrize("sparse", [True, False])
def test_the_top_of_a_congruence_over_several_cycles(gpu, sparse, monkeypatch):
    monkeypatch.setattr("sbgpu.bundle.lanczos._LONGEST_CYCLE", 21)
    monkeypatch.setattr(lanczos, "_ONE_BLOCK", 100 if sparse else 1000)
    n = 270 if sparse else 60
    dense, scale = with_a_hub(n), np.linspace(0.5, 2, n)
    matrix = on_device(gpu, dense, np.float64) if sparse else gpu.upload(dense)
    assert not sparse or len(matrix.pattern.hubs) == 1
    ritz, steps = top(gpu, Congruent(matrix, gpu.upload(scale)), n, 90)
    assert steps > 21
    assert ritz.values[0] == pytest.approx(np.linalg.eigvalsh(dense * scale * scale[:, None])[-1], rel=1e-10)


def test_a_graph_keeps_its_arrays_alive(gpu):
    dense, basis, tridiagonal = with_a_hub(40), gpu.upload(np.eye(9, 40)), gpu.xp.zeros((8, 2))
    advance = gpu.batched_lanczos(on_device(gpu, dense, np.float64), gpu.xp.ones(40) * 2, basis, tridiagonal)
    gc.collect(0)
    litter = [gpu.xp.ones(size) * np.nan for size in (1, 2, 40, 40, 40, 100, 200)]
    advance(0, 8)
    vectors = gpu.download(basis)[:8]
    assert_allclose(gpu.download(tridiagonal)[:, 0], (vectors @ dense @ vectors.T).diagonal() * 4, atol=1e-10)
    assert all(np.isnan(gpu.download(array)).all() for array in litter)


def test_an_interrupt_while_recording_leaves_the_device_usable(gpu, monkeypatch):
    def interrupted(steps):
        steps[0][0]()
        raise KeyboardInterrupt

    dense = with_a_hub(12)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(lanczos, "_run", interrupted)
        top(gpu, gpu.upload(dense), 12, 16)
    assert top(gpu, gpu.upload(dense), 12, 16)[0].values[0] == pytest.approx(np.linalg.eigvalsh(dense)[-1])


@pytest.mark.parametrize(("kind", "terms_per_block"), [("mixed", 100), ("mixed", 4), ("operator", 100)])
def test_low_rank_terms_are_in_the_graph_and_operators_are_not(gpu, kind, terms_per_block, monkeypatch):
    monkeypatch.setattr(arithmetic, "_TERMS_PER_BLOCK", terms_per_block)
    layout, cost, _ = random_layout(kind, np.random.default_rng(0))
    maps = Maps(layout, gpu)
    slack = maps.slack(gpu.xp.zeros(maps.m))
    assert lanczos.can_record(gpu, slack, np.float64) == (kind == "mixed")
    ritz, _ = top(gpu, slack, maps.n, 30)
    assert ritz.values[0] == pytest.approx(np.linalg.eigvalsh(cost)[-1], rel=1e-10)


def test_a_batch_takes_few_launches(runner):
    gpu, n = open_device(), 200
    matrix = on_device(gpu, np.eye(n, k=1) + np.eye(n, k=-1), np.float64)
    runner.reset()
    assert top(gpu, matrix, n, 190)[1] == 190
    assert runner.launches + runner.graph_launches <= 120 and runner.waits <= 12


def test_matrices_that_share_the_dense_array_stay_apart(gpu):
    generator = np.random.default_rng(0)
    first = on_device(gpu, np.ones((33, 33)), np.float32)
    count, block = len(first.pattern.places.rows), generator.standard_normal((33, 32))
    twice = gpu.upload(np.where(np.arange(count) < 33, 2.0, 4.0))
    second, double = (first.pattern.matrix(twice, dtype) for dtype in (np.float32, np.float64))
    for matrix, entry in ((first, 1), (second, 2), (first, 1), (double, 2), (first, 1), (first, 1)):
        product = gpu.download(matrix @ gpu.upload(block.astype(matrix.values.dtype)))
        assert_allclose(product, np.full((33, 33), entry) @ block, atol=1e-4)
    later = first.pattern.matrix(twice * 3, np.float32)
    for matrix, entry in ((later, 6), (first, 1), (later, 6)):
        product = gpu.download(matrix @ gpu.upload(block.astype(np.float32)))
        assert_allclose(product, np.full((33, 33), entry) @ block, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("highest", [1.0, 30.0, 5000.0])
def test_inverses_by_newton(gpu, dtype, highest):
    """Both ends of the allowed spectrum are taken."""
    rotations = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 9, 9)))[0]
    values = np.geomspace(1, highest, 9)
    matrices = gpu.upload((rotations * values @ rotations.swapaxes(1, 2)).astype(dtype))
    clusters.invert(gpu.xp, matrices, highest)
    truth = rotations / values @ rotations.swapaxes(1, 2)
    assert_allclose(gpu.download(matrices), truth, rtol=0, atol=8 * highest * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fused_steps_go_where_separate_ones_do(gpu, dtype, monkeypatch):
    flat = flatten(sbgpu.models.frequency_assignment(sbgpu.generate.random_graph(30, edges=200), k=4))

    def refined():
        start = Start(), gpu, Settings(), Clock(None, None), np.random.default_rng(0)
        method = Stage(flat, implied_trace(flat), *start).method
        method.factor.block = method.factor.block.astype(dtype)
        trial = method.refinement.run(method.centre, 4, barrier=0.01)
        return [*map(gpu.download, (method.factor.block, trial.y, trial.plane.image)), trial.psi]

    calls, call = [], CudaGradient.__call__
    monkeypatch.setattr(CudaGradient, "__call__", lambda *arguments: calls.append(0) or call(*arguments))
    fused, count = refined(), len(calls)
    monkeypatch.setattr("sbgpu.backends.cuda.pattern.LARGEST_ORDER", 0)
    for found, truth in zip(fused, refined(), strict=True):
        assert_allclose(found, truth, rtol=0, atol=1000 * np.finfo(dtype).eps)
    assert len(calls) == count >= 5
