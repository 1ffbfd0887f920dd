"""The divided maps against dense NumPy, and the division itself."""

import threading

import numpy as np
import pytest

import sbgpu
from sbgpu import generate, models
from sbgpu.backends.maps import Maps
from sbgpu.backends.protocol import Prox
from sbgpu.bundle.lanczos import Congruent
from sbgpu.distributed import partition
from sbgpu.distributed.pattern import halo_of
from sbgpu.driver.memory import device_bytes, room_for
from sbgpu.errors import InputError
from sbgpu.problem.flat import flatten
from sbgpu.problem.layout import lay_out
from sbgpu.problem.trace import implied_trace
from sbgpu.settings import Settings
from tests.backends.truth import LAYOUTS, check_maps, random_layout
from tests.distributed.threads import on_team


def layout_of(problem):
    flat = flatten(problem)
    return lay_out(flat, implied_trace(flat))


def check_divided_maps(backend, kind, monkeypatch):
    made = random_layout(kind, np.random.default_rng(3))
    monkeypatch.setattr("tests.backends.truth.random_layout", lambda *_: made)
    check_maps(backend.divided(made[0]), kind)


@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize("ranks", [2, 6])
def test_maps(kind, ranks, monkeypatch):
    on_team(ranks, lambda backend: check_divided_maps(backend, kind, monkeypatch))


def check_lanczos(undivided):
    """In two batches, and step by step, against the recurrence in dense NumPy."""
    generator = np.random.default_rng(3)
    layout, cost, _ = random_layout("entries", generator)
    maps = Maps(layout, backend := undivided.divided(layout))
    scale, vectors, truth = generator.uniform(1, 2, maps.n), [np.zeros(maps.n), np.eye(maps.n)[0]], [(0, 0)]
    for _ in range(6):
        product = scale * (cost @ (scale * vectors[-1])) - truth[-1][1] * vectors[-2]
        product -= (alpha := product @ vectors[-1]) * vectors[-1]
        truth.append((alpha, np.linalg.norm(product)))
        vectors.append(product / truth[-1][1])
    matrix = Congruent(maps.slack(maps.xp.zeros(maps.m)), backend.upload(scale))
    for batched in True, False:
        basis, tridiagonal = maps.xp.empty((7, maps.n)), maps.xp.zeros((6, 2))
        basis[0] = backend.upload(vectors[1])
        advance = backend.batched_lanczos(matrix.matrix, matrix.scale, basis, tridiagonal)
        for start, stop in [(0, 4), (4, 6)] if batched else []:
            advance(start, stop)
        for step in range(0 if batched else 6):
            backend.lanczos_step(matrix @ basis[step], basis, tridiagonal, step)
        np.testing.assert_allclose(backend.download(tridiagonal), truth[1:], atol=1e-10)
        np.testing.assert_allclose(backend.download(basis), vectors[1:], atol=1e-10)
    zero = maps.slack(maps.xp.zeros(maps.m), with_cost=False)
    backend.batched_lanczos(zero, None, basis, tridiagonal)(0, 6)
    assert not backend.download(tridiagonal).any() and not backend.download(basis[1:]).any()


@pytest.mark.parametrize("ranks", [3, 4])
def test_lanczos(ranks):
    on_team(ranks, check_lanczos)


def check_clusters(undivided):
    """Two cliques of four rows make two clusters, and the constraint between them counts for both."""
    pairs = [(i, j) for j in range(8) for i in range(j) if i // 4 == j // 4] + [(3, 4)]
    entries = sbgpu.EntryConstraints(*np.transpose(pairs), lower=-0.1)
    layout = layout_of(sbgpu.Problem(np.eye(8), [sbgpu.DiagonalConstraints(8, equals=1), entries]))
    backend, places, generator = undivided.divided(layout), layout.places, np.random.default_rng(0)
    assert len(set(backend.rows.owners[:4])) == len(set(backend.rows.owners[4:])) == 1
    factor, block = generator.standard_normal((2, 8, 5))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    weights, dense = generator.uniform(1, 2, layout.m), np.zeros((8, 8))
    dense[places.rows[8:], places.cols[8:]] = weights[8:]
    clusters = backend.clusters(places, np.ones(layout.m, bool), 4)
    inverse = clusters.inverse(backend.upload(factor), backend.upload(weights), 0.3)
    product = backend.download(inverse @ backend.upload(block))
    for rows in np.s_[:4], np.s_[4:]:
        moments = factor.T @ ((dense + dense.T)[rows].sum(axis=0)[:, None] * factor)
        truth = block[rows] @ np.linalg.inv(np.eye(5) + moments / (0.3 * moments.trace() / 5))
        np.testing.assert_allclose(product[rows], truth)


def test_clusters():
    on_team(2, check_clusters)


def test_a_changed_block_is_fetched_again():
    layout = layout_of(models.max_cut(generate.toroidal_graph([4, 4])))

    def work(undivided):
        maps = Maps(layout, backend := undivided.divided(layout))
        block, y = backend.random((16, 3), np.float64, 0), maps.xp.ones(16)
        before = backend.download(maps.slack(y) @ block)
        maps.image_and_step(block, Prox(maps.box, y, y))
        view = block[:, :2]
        view *= 2
        np.testing.assert_allclose(backend.download(maps.slack(y) @ block), before * [2, 2, 1])
        assert len(np.unique(backend.download(block))) == 48

    on_team(3, work)


@pytest.mark.parametrize("metis", [True, False])
@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_a_shuffled_torus_gets_even_parts_and_short_borders(ranks, metis, monkeypatch):
    if metis:
        pytest.importorskip("pymetis")
    monkeypatch.setattr(partition, "installed", lambda name: metis)
    places = (layout := layout_of(models.max_cut(generate.toroidal_graph([48, 48])))).places
    shuffle = np.random.default_rng(0).permutation(places.n).astype(np.int32)
    pairs = np.sort([shuffle[places.rows[places.n :]], shuffle[places.cols[places.n :]]], axis=0)
    places.rows[places.n :], places.cols[places.n :] = pairs
    division = partition.divide(layout, ranks)
    assert max(division.rows.counts) < 1.05 * places.n / ranks
    assert max(division.places.counts) < 1.1 * len(places.rows) / ranks
    # Straight cuts into strips would copy 48 rows for each part.
    assert sum(map(len, halo_of(places, division).ghosts)) <= 2 * 48 * ranks


def test_a_hub_is_copied_and_not_its_neighbours():
    n = 300
    rows, cols = np.append(np.arange(n), np.zeros(n - 1, int)), np.append(np.arange(n), np.arange(1, n))
    places = partition.Places(n, rows, cols, n, 0, n)
    owners = partition.place_owners(places, parts := np.arange(n) % 3)
    assert (owners[n:] == parts[1:]).mean() > 0.66 and np.bincount(owners).max() < 0.7 * len(rows)


def test_what_does_not_fit_one_device_fits_several(monkeypatch):
    layout = layout_of(models.max_cut(generate.toroidal_graph([150, 150])))
    free = device_bytes(layout.n, layout.m, 3 * layout.n, 16) // 2
    monkeypatch.setattr("sbgpu.backends.plain.available_memory", lambda: free)
    monkeypatch.setattr("socket.gethostname", lambda: str(threading.get_ident()))

    def work(backend):
        with pytest.raises(InputError, match="needs about"):
            room_for(layout, backend.local, Settings())
        return room_for(layout, backend.divided(layout), Settings())

    assert on_team(4, work).width >= 32
