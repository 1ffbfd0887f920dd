"""Translated PTX against NumPy and Python's integers. A few large kernels, because each costs a compile."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.special

from tests.backends.cuda.ptx import syntax, translate

COUNT = 512


def evaluate(type_, expressions, *inputs):
    """Each expression of a, b and c, for every entry, as rows. Thread k has entry k."""
    import cupy

    stores = "".join(f"out[{row * COUNT} + k] = {text};\n" for row, text in enumerate(expressions))
    code = f"""typedef {type_} T;
    __device__ __noinline__ T twice(T x) {{ return x + x; }}
    __device__ T table[3] = {{5, 7, 11}};
    extern "C" __global__ void evaluate(const T* in, T* out) {{
        int k = blockIdx.x * blockDim.x + threadIdx.x;
        T a = in[k], b = in[{COUNT} + k], c = in[{2 * COUNT} + k];
        {stores}
    }}"""
    out = cupy.empty((len(expressions), COUNT), inputs[0].dtype)
    cupy.RawKernel(code, "evaluate")((COUNT // 64,), (64,), (cupy.asarray(np.array(inputs)), out))
    return dict(zip(expressions, out.get(), strict=True))


@pytest.mark.parametrize(("type_", "dtype"), [("float", np.float32), ("double", np.float64)])
def test_floating_point(runner, type_, dtype):
    generator = np.random.default_rng(0)
    given = (generator.standard_normal((3, COUNT)) * 10 ** generator.uniform(-3, 1, (3, COUNT))).astype(dtype)
    given[0, :6], given[1, 3:9] = [[np.nan, np.inf, -np.inf, 0, 2.5, 1e9]] * 2
    a, b, c = given.astype(np.longdouble)
    with np.errstate(all="ignore"):
        truth = {
            "a / b": a / b,
            "fma(a, b, c)": a * b + c,
            "sqrt(a)": np.sqrt(a),
            "rsqrt(a)": 1 / np.sqrt(a),
            "exp(a)": np.exp(a),
            "log(a)": np.log(a),
            "log1p(fabs(a))": np.log1p(abs(a)),
            "pow(fabs(c), b / 8)": abs(c) ** (b / 8),
            "sin(a)": np.sin(a),
            "atan2(a, c)": np.arctan2(a, c),
            "erf(a)": scipy.special.erf(a.astype(float)),
            "hypot(a, c)": np.hypot(a, c),
            "fmin(a, b)": np.fmin(a, b),
            "fmax(a, b)": np.fmax(a, b),
            "copysign(c, -a)": np.copysign(c, np.where(np.isnan(a), -1, -a)),
            "rint(a)": np.rint(a),
            "floor(a)": np.floor(a),
            "(int)c": np.trunc(c),
            "(a < b) + 2 * !(a >= b) + 4 * (a != b)": (a < b) + 2 * ~(a >= b) + 4 * (a != b),
            "twice(a) + table[k % 3]": 2 * a + np.resize([5, 7, 11], COUNT),
        }
        for text, result in evaluate(type_, list(truth), *given).items():
            expected = np.asarray(truth[text]).astype(dtype)
            np.testing.assert_allclose(result, expected, 8 * np.finfo(dtype).eps, 1e-37, err_msg=text)


def test_directed_rounding(runner):
    a, b, c = given = np.random.default_rng(1).standard_normal((3, COUNT))
    down, up, short = evaluate(
        "double", ["__fma_rd(a, b, c)", "__fma_ru(a, b, c)", "__double2float_rz(a)"], *given
    ).values()
    for k in range(COUNT):
        assert Fraction(down[k]) < Fraction(a[k]) * Fraction(b[k]) + Fraction(c[k]) < Fraction(up[k])
        assert math.nextafter(down[k], math.inf) == up[k]
    assert (short.view(np.uint64) == a.view(np.uint64) >> 29 << 29).all()


@pytest.mark.parametrize(("type_", "bits"), [("int", 32), ("long long", 64)])
def test_integers(runner, type_, bits):
    generator, dtype, long = np.random.default_rng(2), np.dtype(f"i{bits // 8}"), "ll" * (bits == 64)
    given = np.frombuffer(generator.bytes(3 * COUNT * bits // 8), dtype).reshape(3, COUNT)
    given = given >> generator.integers(0, bits, given.shape, dtype) | dtype.type(4)
    unsigned, high = f"(unsigned {type_})", "__mulhi" if bits == 32 else "__mul64hi"
    truth = {
        f"{unsigned}a * b + c": lambda a, b, c: a * b + c,
        "a / b": lambda a, b, c: int(Fraction(a, b)),
        "a % b": lambda a, b, c: a - b * int(Fraction(a, b)),
        f"{unsigned}a / 7": lambda a, b, c: a % 2**bits // 7,
        f"{high}(a, b)": lambda a, b, c: a * b >> bits,
        f"a >> (b & {bits - 1})": lambda a, b, c: a >> b % bits,
        f"{unsigned}a << (b & {bits - 1})": lambda a, b, c: a << b % bits,
        "(a & ~b) ^ c": lambda a, b, c: (a & ~b) ^ c,
        "a >> 5 & 63": lambda a, b, c: a >> 5 & 63,
        "(short)(a >> 3)": lambda a, b, c: ((a >> 3) + 2**15) % 2**16 - 2**15,
        "min(a, b) ^ max(b, c)": lambda a, b, c: min(a, b) ^ max(b, c),
        f"{unsigned}a < {unsigned}b": lambda a, b, c: a % 2**bits < b % 2**bits,
        f"__popc{long}(a)": lambda a, b, c: (a % 2**bits).bit_count(),
        f"__clz{long}(a)": lambda a, b, c: bits - (a % 2**bits).bit_length(),
        f"__brev{long}(a)": lambda a, b, c: int(f"{a % 2**bits:0{bits}b}"[::-1], 2),
        "__byte_perm(a, b, 0x0415)": lambda a, b, c: (
            (b >> 8 & 255) | a & 0xFF00 | (b & 255) << 16 | (a & 255) << 24
        ),
        "__funnelshift_r(a, b, c)": lambda a, b, c: (b << 32 | a % 2**32) >> c % 32 & 2**32 - 1,
    }
    for text, result in evaluate(type_, list(truth), *given).items():
        expected = [truth[text](*numbers) % 2**bits for numbers in given.T.tolist()]
        assert [number % 2**bits for number in result.tolist()] == expected, text


def test_threads_that_meet(runner):
    given = np.random.default_rng(3).integers(-99, 99, (3, COUNT), np.int32)
    a, k = given[0], np.arange(COUNT)
    positive = (a > 0).reshape(-1, 32)
    truth = {
        "__shfl_xor_sync(~0u, a, 5)": a[k ^ 5],
        "__shfl_sync(~0u, a, 3, 8)": a[k // 8 * 8 + 3],
        "__shfl_up_sync(~0u, a, 2, 16)": a[np.where(k % 16 < 2, k, k - 2)],
        "__shfl_down_sync(~0u, a, 7)": a[np.where(k % 32 > 24, k, k + 7)],
        "k & 16 ? 0 : __shfl_xor_sync(0xffff, a, 1)": np.where(k & 16, 0, a[k ^ 1]),
        "__ballot_sync(~0u, a > 0)": np.packbits(positive, bitorder="little").view(np.int32).repeat(32),
        "__all_sync(~0u, a > -95)": (a > -95).reshape(-1, 32).all(axis=1).repeat(32),
        "[=] { __shared__ int s[64]; s[k % 64] = a; __syncthreads(); return s[63 - k % 64]; }()": a[k ^ 63],
        "[=] { __shared__ int s; s = 0; __syncthreads(); atomicAdd(&s, a); __syncthreads(); return s; }()": (
            a.reshape(-1, 64).sum(axis=1).repeat(64)
        ),
    }
    for text, result in evaluate("int", list(truth), *given).items():
        np.testing.assert_array_equal(result, truth[text], text)


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("nanosleep.u32 %r0;", "the instruction in `nanosleep"),
        ("add.sat.s32 %r0, %r0, %r1;", r"the modifier \.sat"),
        ("add.f16 %r0, %r0, %r1;", r"the modifier \.f16"),
        ("mov.u32 %r0, %clock;", "the operand %clock"),
        ("mov.u32 %r2, 0;", "the operand %r2"),
        ("bar.sync 1, 64;", "part of a block"),
        ("call.uni vprintf, ();", "the function vprintf"),
        (".branchtargets A, B;", "branchtargets"),
    ],
)
def test_unknown_ptx_is_refused_by_name(statement, named):
    module = syntax.parse(f".version 8.0\n.visible .entry k()\n{{\n.reg .b32 %r<2>;\n{statement}\nret;\n}}\n")
    with pytest.raises(syntax.Unsupported, match=named):
        translate.translate(module, module.kernels["k"])
