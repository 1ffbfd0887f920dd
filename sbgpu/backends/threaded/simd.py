"""Explicit SIMD vectors for Numba kernels.

LLVM's loop vectoriser keeps no accumulators across an indirect loop and treats a row of 16 numbers as a
scalar remainder. With these types a kernel names its registers. LLVM maps them to whatever the CPU has.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Callable[..., Any] = extending.intrinsic
"""Kernels call an intrinsic without its first argument, which a type checker cannot know."""
_HAS_AVX512 = bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))
REGISTER_BYTES = 64 if _HAS_AVX512 else 32
PANEL = 4 if _HAS_AVX512 else 3
"""Registers across a panel: four rows of accumulators and their operands must fit the register file."""
GROUP = 4
"""Rows in a tile."""
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: types.Float, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({lanes} x {dtype})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}f{self.dtype.bitwidth}"


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _real(array: Any) -> types.Float:
    """An array of uint16 holds the upper halves of float32 numbers, which loads and stores convert."""
    return types.float32 if array.dtype == types.uint16 else array.dtype


def _stored(array: Any, vector: Vector) -> tuple[ir.VectorType, str]:
    if array.dtype == types.uint16:
        return ir.VectorType(ir.IntType(16), vector.lanes), f"v{vector.lanes}i16"
    return vector.llvm, vector.suffix


def _register_lanes(dtype: types.Float) -> int:
    return int(REGISTER_BYTES * 8 // dtype.bitwidth)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, _INDEX(0))
    return _shuffle(builder, single, single, [0] * lanes)


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, vector: Vector) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _stored(array_type, vector)[0].as_pointer())


def _mask(builder: Any, count: Any, lanes: int) -> Any:
    numbers = ir.Constant(ir.VectorType(_INDEX, lanes), list(range(lanes)))
    return builder.icmp_signed("<", numbers, _broadcast(builder, builder.trunc(count, _INDEX), lanes))


def _halve(builder: Any, first: Any, second: Any, run: int) -> Any:
    """Two vectors of runs of `run` partial sums become one with runs half as long."""
    lanes = range(2 * first.type.count)
    low = _shuffle(builder, first, second, [k for k in lanes if k % run < run // 2])
    return builder.fadd(low, _shuffle(builder, first, second, [k for k in lanes if k % run >= run // 2]))


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many of the array's numbers one register holds."""
    count = _register_lanes(_real(array))
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, count)


def _loader(length: Callable[[types.Float], int]) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
        vector = Vector(_real(array), length(_real(array)))

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            address = _address(context, builder, array, values[0], values[1], vector)
            kind, suffix = _stored(array, vector)
            arguments = [address, _INDEX(2), _mask(builder, values[2], vector.lanes), kind(None)]
            value = _call(builder, f"llvm.masked.load.{suffix}.p0", kind, arguments)
            if kind == vector.llvm:
                return value
            words = ir.VectorType(_INDEX, vector.lanes)
            return builder.bitcast(
                builder.shl(builder.zext(value, words), words([16] * words.count)), vector.llvm
            )

        return vector(array, types.int64, types.int64), generate

    return load


load = _loader(_register_lanes)
"""load(array, offset, count): one register from a flat offset, with zeros from lane `count` on."""
load_panel = _loader(lambda dtype: PANEL * _register_lanes(dtype))
load_group = _loader(lambda _: GROUP)


@intrinsic
def store(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Write at most `count` lanes at a flat offset."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], vector)
        (kind, suffix), value = _stored(array, vector), values[3]
        if kind != vector.llvm:
            words = ir.VectorType(_INDEX, vector.lanes)
            rounded = builder.add(builder.bitcast(value, words), words([0x8000] * words.count))
            value = builder.trunc(builder.lshr(rounded, words([16] * words.count)), kind)
        arguments = [value, address, _INDEX(2), _mask(builder, values[2], vector.lanes)]
        _call(builder, f"llvm.masked.store.{suffix}.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64, vector), generate


@intrinsic
def prefetch_panel(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a panel's cache lines. An offset past the end is harmless."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        start = builder.bitcast(builder.gep(data, [values[1]]), ir.IntType(8).as_pointer())
        for byte in range(0, PANEL * _register_lanes(_real(array)) * array.dtype.bitwidth // 8 + 64, 64):
            arguments = [builder.gep(start, [_INDEX(byte)]), _INDEX(0), _INDEX(2), _INDEX(1)]
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = values[0]
        while (count := value.type.count) > 1:
            halves = list(range(count // 2)), list(range(count // 2, count))
            value = builder.fadd(*(_shuffle(builder, value, value, half) for half in halves))
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), generate


@intrinsic
def store_totals(_: Any, array: Any, offset: Any, vectors: Any) -> Any:
    """array[offset + k] = total(vectors[k]), for a tuple of 2^j registers, in one tree of shuffles."""
    vector = vectors.dtype

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        parts, run = cgutils.unpack_tuple(builder, values[2]), vector.lanes
        while run > 1 and len(parts) > 1:
            parts = [_halve(builder, a, b, run) for a, b in zip(parts[::2], parts[1::2], strict=True)]
            run //= 2
        while run > 1:
            whole = _halve(builder, parts[0], parts[0], run)
            parts, run = [_shuffle(builder, whole, whole, list(range(whole.type.count // 2)))], run // 2
        data = context.make_array(array)(context, builder, values[0]).data
        for k, part in enumerate(parts):
            start = builder.add(values[1], values[1].type(k * part.type.count))
            address = builder.bitcast(builder.gep(data, [start]), part.type.as_pointer())
            builder.store(part, address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, vectors), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Give Vector an operator. The right operand may be a number, and products may fuse with sums."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            other = values[1] if isinstance(right, Vector) else _broadcast(builder, values[1], left.lanes)
            return getattr(builder, instruction)(values[0], other, flags=("contract",))

        return left(left, right if isinstance(right, Vector) else left.dtype), generate

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
