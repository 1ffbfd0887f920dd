"""Wherever an array's numbers are, an operation on it must give what NumPy gives."""

import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbgpu.distributed import post
from sbgpu.distributed.space import Namespace, Space
from sbgpu.distributed.split import Split
from tests.distributed.threads import on_team


def assigned(a, index, value):
    a = a.copy()
    a[index] = value
    return a


def through_a_view(xp, a, b, v):
    a = a.copy()
    a[1:][:, :3] *= b[:-1, 2:]
    view = a[:2]
    view -= v
    xp.multiply(a, b, out=a)
    return a


OPERATIONS = [
    lambda xp, a, b, v: (2 * a - b / (1 + v * v)) ** 2,
    lambda xp, a, b, v: v[:, None] * a.T + b[:1],
    lambda xp, a, b, v: xp.where((a > 0) & ~(b == v), xp.maximum(a, v), -abs(b)),
    lambda xp, a, b, v: a @ b,
    lambda xp, a, b, v: a[:, 1:3].T @ (b * v),
    lambda xp, a, b, v: (a @ v) * (v @ b) + v @ v,
    lambda xp, a, b, v: a.sum(axis=0) + b.mean(axis=1) + v.sum() + a.max() - v[1:].min(),
    lambda xp, a, b, v: a.sum(axis=1, keepdims=True) * b.sum(axis=-2, keepdims=True),
    lambda xp, a, b, v: xp.concatenate([a, b[:, 1:], v[:, None]], axis=1).astype(np.float32),
    lambda xp, a, b, v: xp.concatenate([v[3:], a[2], b[5:, 0], v[:1]]),
    lambda xp, a, b, v: a[::-1, 1] + b[..., 0] + v[np.array([1, 1, 0, 4, 2])],
    lambda xp, a, b, v: assigned(assigned(a, 2, v), np.s_[1:4, ::2], b[:3, :3]),
    lambda xp, a, b, v: xp.linalg.inv(a + 9 * xp.eye(5)) + xp.stack([v, v]).sum() + b.trace(),
    lambda xp, a, b, v: xp.zeros_like(a) + xp.ones(v.shape) * b,
]


@settings(max_examples=8)
@given(st.integers(2, 5), st.integers(0, 2**32))
def test_operations(ranks, seed):
    generator = np.random.default_rng(seed)
    arrays = [generator.standard_normal(shape) for shape in ((5, 5), (5, 5), 5)]
    splits = [Split.of(generator.integers(0, ranks, 5), ranks) for _ in range(2)]

    def work(backend):
        space = Space(backend.team, splits)
        placed = [space.scatter(a, int(generator.integers(a.ndim)), generator.choice(splits)) for a in arrays]
        for operation in [*OPERATIONS, through_a_view]:
            # An ordinary array cannot take a split one in place.
            kept = generator.integers(1, 4)
            mixed = [array if k == kept else placed[k] for k, array in enumerate(arrays)]
            found, truth = space.download(operation(Namespace(space), *mixed)), operation(np, *arrays)
            assert (found.shape, found.dtype) == (truth.shape, truth.dtype)
            np.testing.assert_allclose(found, truth, rtol=1e-9, atol=1e-12)

    on_team(ranks, work)


def test_a_flat_history_is_split_like_the_factor():
    def work(backend):
        space = Space(backend.team, [Split.of([2, 0, 2, 1], 3)])
        xp, factor = Namespace(space), np.arange(16.0).reshape(4, 4)
        block = space.scatter(factor, 0, space.splits[0])
        history = xp.zeros((4, block.shape[0] * block.shape[1]))
        history[1].reshape(block.shape)[...] = block
        assert not space.gathered
        assert space.download(history).tolist() == [[0] * 16, list(range(16)), [0] * 16, [0] * 16]
        with pytest.raises(TypeError, match="cannot get shape"):
            block.reshape(2, 8)
        with pytest.raises(TypeError, match="download it"):
            np.asarray(block)

    on_team(3, work)


def test_long_messages_go_in_pieces(monkeypatch):
    monkeypatch.setattr(post, "_LONGEST_MESSAGE", 100)
    array = np.random.default_rng(0).standard_normal((30, 7))

    def work(backend):
        space = Space(backend.team, [Split.of(np.arange(30) % 3, 3)])
        shared = space.scatter(array, 0, space.splits[0])
        return space.download(shared), shared.T @ shared

    back, gram = on_team(3, work)
    assert np.array_equal(back, array) and np.allclose(gram, array.T @ array)


def test_other_ranks_let_go_of_what_rank_0_has_dropped():
    alive = weakref.WeakValueDictionary()

    def work(backend):
        space = Space(backend.team, [Split.of([0, 1], 2)])
        array = Namespace(space).ones(2)
        WATCHED.append(alive)
        backend.team.run(watch, array.held)
        assert sorted(alive) == [0, 1]
        array = array + 1
        assert array.sum() == 4 and not alive

    on_team(2, work)


WATCHED = []


def watch(rank, shard):
    WATCHED[-1][rank.number] = shard
    rank.post.meet()
