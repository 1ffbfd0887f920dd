"""The back end's own arithmetic against NumPy's."""

import operator

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sbgpu.backends.cuda import arithmetic

examples = settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
VIEWS = [
    lambda a: a,
    lambda a: a.T,
    lambda a: a[::-1, ::-1],
    lambda a: a[1],
    lambda a: a[:, 2],
    lambda a: a[:, 1:2],
    lambda a: a[0][None],
    lambda a: a[2, 3, ...],
]
SCALARS = [2, -0.5, 0.1, 0, np.inf, np.float32(1.5), np.float64(0.3), np.int64(3)]
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv]
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
IN_PLACE = [operator.iadd, operator.isub, operator.imul, operator.itruediv]
floats = st.sampled_from([np.float32, np.float64])
arrays = st.tuples(st.integers(0, 99), floats, st.sampled_from(VIEWS))
operands = arrays | st.sampled_from(SCALARS)


def both(gpu, drawn):
    """On the device and on the host."""
    if not isinstance(drawn, tuple):
        return drawn, drawn
    seed, dtype, view = drawn
    generator = np.random.default_rng(seed)
    host = generator.standard_normal((5, 5))
    host.flat[generator.integers(25, size=6)] = [0, 0.1, 2, np.inf, -np.inf, np.nan]
    return view(gpu.upload(host.astype(dtype))), view(host.astype(dtype))


def same(gpu, result, truth, rtol=0):
    assert type(result) is gpu.xp.empty, "it was left to CuPy"
    found = gpu.download(result)
    assert (found.shape, found.dtype) == (np.shape(truth), truth.dtype)
    assert_allclose(found, truth, rtol=rtol) if rtol else assert_array_equal(found, truth)


@examples
@given(st.sampled_from(ARITHMETIC + COMPARISONS), arrays, operands, st.booleans())
@np.errstate(all="ignore")
def test_operators_round_as_numpy_does(gpu, function, first, second, swap):
    (a, x), (b, y) = both(gpu, first), both(gpu, second)
    if swap and not isinstance(second, np.generic):
        a, x, b, y = b, y, a, x
    same(gpu, function(a, b), function(x, y))


@examples
@given(arrays, operands, floats)
@np.errstate(all="ignore")
def test_functions(gpu, first, second, dtype):
    xp, (a, x), (b, y) = gpu.xp, both(gpu, first), both(gpu, second)
    for function in (
        lambda xp, a, b: xp.maximum(a, b),
        lambda xp, a, b: xp.minimum(b, a),
        lambda xp, a, b: xp.where(a > 0, b, a),
        lambda xp, a, b: xp.sqrt(xp.abs(-a)),
        lambda xp, a, b: (a != 0) * a,
        lambda xp, a, b: a.astype(dtype),
        lambda xp, a, b: (a != 0).astype(dtype),
        lambda xp, a, b: a.astype(dtype, order="F").copy(),
    ):
        same(gpu, function(xp, a, b), function(np, x, y))
    for power in (2, -0.3):
        same(gpu, a**power, x**power, rtol=4 * np.finfo(x.dtype).eps)


@examples
@given(st.sampled_from([*IN_PLACE, None]), arrays, st.sampled_from(VIEWS), st.booleans())
@np.errstate(all="ignore")
def test_writing_in_place_even_where_the_source_overlaps(gpu, function, drawn, view, overlap):
    seed, dtype, part = drawn
    targets = both(gpu, (seed, dtype, VIEWS[0]))
    sources = targets if overlap else both(gpu, (seed + 1, np.float64, VIEWS[0]))
    shape = part(targets[1]).shape
    if np.broadcast_shapes(shape, view(sources[1]).shape) != shape:
        view = part
    for target, source in zip(targets, (view(sources[0]), view(sources[1]).copy()), strict=True):
        if function is None:
            part(target)[...] = source
        else:
            function(part(target), source)
    same(gpu, *targets)


@pytest.mark.parametrize("part", [np.s_[:3], np.s_[1:4], np.s_[:6:2], np.s_[2::-1]])
def test_slices_that_start_at_the_same_place(gpu, part):
    arrays = gpu.upload(np.arange(6.0)), np.arange(6.0)
    for array in arrays:
        array[:3] += 10
        array[part] = array[:3].copy() if isinstance(array, np.ndarray) else array[:3]
        array[:3] = array[:1]
    same(gpu, *arrays)


@pytest.mark.parametrize("shape", [(0,), (7,), (3, 0), (4, 700), (70, 4), (2100,)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums(gpu, shape, dtype, monkeypatch):
    monkeypatch.setattr(arithmetic, "_TERMS_PER_BLOCK", 300)
    host = np.random.default_rng(0).random(shape).astype(dtype)
    for view in (lambda a: a, lambda a: a.T[::-2]):
        a, x, rtol = view(gpu.upload(host)), view(host).astype(float), 8 * np.finfo(dtype).eps
        for axis in (None, 0, -1):
            if x.size or axis != 0:
                same(gpu, a.sum(axis=axis), x.sum(axis=axis).astype(dtype), rtol)
            if x.size:
                same(gpu, a.mean(axis), x.mean(axis).astype(dtype), rtol)
        if x.ndim == 1:
            same(gpu, a @ a[::-1], (x @ x[::-1]).astype(dtype), rtol)
            same(gpu, a[None] @ a[:, None], (x[None] @ x[:, None]).astype(dtype), rtol)
        elif x.size:
            same(gpu, a.trace(), x.trace().astype(dtype), rtol)
            same(gpu, a[0] @ a.T, (x[0] @ x.T).astype(dtype), 20 * rtol)


@pytest.mark.parametrize("count", [1, 4, 5, 9])
def test_joining(gpu, count):
    generator = np.random.default_rng(count)
    vectors = [generator.random(size) for size in generator.choice([0, 1, 3, 300], count)]
    blocks = [generator.random((4, k % 3)).astype("fd"[k % 2]) for k in range(count)]
    for parts, axis in ((vectors, 0), (blocks, 1), ([block.T for block in blocks], 0)):
        same(gpu, gpu.xp.concatenate(list(map(gpu.upload, parts)), axis), np.concatenate(parts, axis))
    numbers = gpu.upload(np.arange(count, dtype=float))
    same(gpu, gpu.xp.stack([numbers[k] for k in range(count)]), np.arange(count, dtype=float))


def test_new_arrays(gpu):
    for name in ("zeros", "ones", "eye"):
        same(gpu, getattr(gpu.xp, name)(5, dtype=np.float32), getattr(np, name)(5, dtype=np.float32))


def test_the_rest_is_left_to_cupy(gpu):
    cube, block = gpu.upload(np.ones((2, 2, 2))), gpu.upload(np.ones((2, 3)))
    assert gpu.download(cube + cube).tolist() == np.full((2, 2, 2), 2).tolist()
    assert gpu.download(gpu.upload(np.arange(3)) * 2).tolist() == [0, 2, 4]
    with pytest.raises(ValueError, match="broadcast"):
        block + block.T
    with pytest.raises(ValueError):
        block[0] += block
    with pytest.raises(ValueError):
        gpu.xp.concatenate([block, block.T])
    with pytest.raises(TypeError):
        block + np.ones(3)
