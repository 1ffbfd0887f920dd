"""The C for each PTX instruction. A handler takes the modifiers that it obeys, and any left is an error."""

import re

from tests.backends.cuda.ptx.syntax import Instruction, Unsupported, split

_TYPE = re.compile(r"pred|[bus](8|16|32|64)|f32|f64")
_ROUNDING = {"rm": "DOWN", "rp": "UP", "rz": "TO_ZERO"}
_HANDLERS = {}


def emit(writer, instruction: Instruction) -> str:
    if instruction.opcode not in _HANDLERS:
        raise Unsupported("the instruction")
    op = Operation(writer, instruction)
    code = _HANDLERS[instruction.opcode](op)
    if op.modifiers:
        raise Unsupported(f"the modifier .{op.modifiers[0]}")
    return code


class Operation:
    """One instruction. `op[k]` is operand k as a C value of the instruction's type."""

    def __init__(self, writer, instruction: Instruction) -> None:
        self.writer, self.name, self.operands = writer, instruction.opcode, instruction.operands
        self.types = [word for word in instruction.modifiers if _TYPE.fullmatch(word)]
        self.modifiers = [word for word in instruction.modifiers if word not in self.types]
        self.type = self.types[-1] if self.types else "pred"
        self.floating, self.width = self.type[0] == "f", _width(self.type)
        self.flushes = bool(self.take("ftz"))

    def take(self, words: str) -> str | None:
        found = [word for word in self.modifiers if word in words.split()]
        self.modifiers = [word for word in self.modifiers if word not in found]
        return found[0] if found else None

    def choose(self, table: dict):
        if (word := self.take(" ".join(table))) is None:
            raise Unsupported("this form")
        return table[word]

    def read(self, operand: str, type_: str) -> str:
        bits = self.writer.bits(operand)
        if type_[0] != "f":
            return f"(({type_}){bits})"
        return f"flush(as_f32({bits}))" if self.flushes and type_ == "f32" else f"as_{type_}({bits})"

    def write(self, operand: str, type_: str, value: str) -> str:
        if operand == "_":
            return ""
        if type_[0] != "f":
            return f"{self.writer.bits(operand)} = ({type_})({value});"
        value = f"flush({value})" if self.flushes and type_ == "f32" else value
        return f"{self.writer.bits(operand)} = bits_of_{type_}({value});"

    def __getitem__(self, number: int) -> str:
        return self.read(self.operands[number], self.type)

    def as_(self, type_: str, number: int) -> str:
        return self.read(self.operands[number], type_)

    def result(self, value: str, type_: str | None = None) -> str:
        return self.write(self.operands[0], type_ or self.type, value)

    def rounded(self, value: str, type_: str | None = None) -> str:
        """The result of floating-point arithmetic. Where a device may approximate, this is exact."""
        type_ = type_ or self.type
        self.take("rn approx full")
        mode = self.take("rm rp rz")
        value = f"({type_})({value})"
        if self.take("sat"):
            value = f"saturate({value})"
        if not mode:
            return self.result(value, type_)
        # The compiler must neither fold the arithmetic nor move it out from between the changes of mode.
        value = re.sub(r"\bas_(f32|f64)\(", r"as_\1(unknown_zero | ", value)
        return f"ROUNDED({_ROUNDING[mode]}, {type_}, value, {value}) {self.result('value', type_)}"

    def address(self, number: int) -> str:
        base, _, offset = self.operands[number][1:-1].partition("+")
        address = f"{self.writer.bits(base.strip())} + {self.writer.bits(offset.strip() or '0')}"
        shared = self.take("shared shared::cta")
        self.take("global local const param param::entry param::func")
        return f"(u64)block->shared + (u32)({address})" if shared else address

    def math(self, function: str, *arguments: str) -> str:
        return f"__builtin_{function}{'f' * (self.type == 'f32')}({', '.join(arguments)})"


def _width(type_: str) -> int:
    return 1 if type_ == "pred" else int(type_[1:])


def _vector(operand: str) -> list[str]:
    return split(operand[1:-1]) if operand[0] in "{(" else [operand]


def _handles(opcodes: str):
    def register(handler):
        _HANDLERS.update(dict.fromkeys(opcodes.split(), handler))
        return handler

    return register


# Arithmetic


@_handles("add sub")
def _add(op):
    sign = "+" if op.name == "add" else "-"
    if op.floating:
        return op.rounded(f"{op[1]} {sign} {op[2]}")
    return _carrying(op, op[1], sign, op[2])


@_handles("addc subc")
def _add_with_carry(op):
    return _carrying(op, op[1], "+" if op.name == "addc" else "-", op[2], carry=True)


def _carrying(op, left, sign, right, *, carry=False):
    unsigned = f"u{op.width}"
    if not op.take("cc"):
        return op.result(f"(u64)({left}) {sign} {right}" + f" {sign} thread->carry" * carry)
    total = f"(u128)({unsigned})({left}) {sign} ({unsigned}){right}" + f" {sign} thread->carry" * carry
    return f"u128 total = {total}; thread->carry = total >> {op.width} & 1; {op.result('total')}"


@_handles("mul mad madc fma")
def _multiply(op):
    if op.floating:
        return op.rounded(f"{op[1]} * {op[2]}" if op.name == "mul" else op.math("fma", op[1], op[2], op[3]))
    low, high = f"(u64){op[1]} * {op[2]}", f"({op.type[0]}128){op[1]} * {op[2]} >> {op.width}"
    if op.take("wide"):
        wide = f"{op.type[0]}{2 * op.width}"
        return op.result(low if op.name == "mul" else f"{low} + {op.as_(wide, 3)}", wide)
    product = op.choose({"lo": low, "hi": high})
    if op.name == "mul":
        return op.result(product)
    return _carrying(op, product, "+", op[3], carry=op.name == "madc")


@_handles("div rem")
def _divide(op):
    if op.floating:
        return op.rounded(f"{op[1]} / {op[2]}")
    # A device does not trap on a zero divisor.
    return op.result(f"{op[2]} ? {op[1]} {'/' if op.name == 'div' else '%'} {op[2]} : -1")


@_handles("neg")
def _negate(op):
    return op.result(f"-{op[1]}" if op.floating else f"-(u64){op[1]}")


@_handles("abs")
def _absolute(op):
    return op.result(op.math("fabs", op[1]) if op.floating else f"{op[1]} < 0 ? -(u64){op[1]} : {op[1]}")


@_handles("min max")
def _extreme(op):
    if len(op.operands) != 3:
        raise Unsupported("a third input")
    first = f"{op[1]} {'<' if op.name == 'min' else '>'} {op[2]}"
    if op.floating:
        keeps = 1 if op.take("NaN") else 2
        first += f" || {op[keeps]} != {op[keeps]}"
    return op.result(f"{first} ? {op[1]} : {op[2]}")


@_handles("copysign")
def _copy_sign(op):
    return op.result(op.math("copysign", op[2], op[1]))


@_handles("sqrt rsqrt rcp ex2 lg2 sin cos tanh")
def _elementary(op):
    if op.name == "rcp":
        return op.rounded(f"1 / {op[1]}")
    function = {"rsqrt": "sqrt", "ex2": "exp2", "lg2": "log2"}.get(op.name, op.name)
    return op.rounded("1 / " * (op.name == "rsqrt") + op.math(function, op[1]))


@_handles("cvt")
def _convert(op):
    if len(op.types) != 2 or len(op.operands) != 2:
        raise Unsupported("this conversion")
    target, value = op.types[0], op[1]
    if whole := op.take("rni rzi rmi rpi"):
        value = op.math({"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}[whole], value)
    if target[0] == "f":
        return op.rounded(value if op.floating else f"({op.type})({value} | unknown_zero)", target)
    if op.floating:
        op.take("sat")
        width, signed = _width(target), target[0] == "s"
        value = f"clamp({value}, {-(2 ** (width - 1)) * signed}.L, {2 ** (width - signed) - 1}.L)"
    return op.result(value, target)


# Bits


@_handles("and or xor")
def _logic(op):
    return op.result(f"{op[1]} {_LOGIC[op.name]} {op[2]}")


_LOGIC = {"and": "&", "or": "|", "xor": "^"}


@_handles("not")
def _invert(op):
    return op.result(("!" if op.type == "pred" else "~") + op[1])


@_handles("shl shr")
def _shift(op):
    count = op.as_("u32", 2)
    if op.name == "shl":
        return op.result(f"{count} < {op.width} ? (u64){op[1]} << {count} : 0")
    return op.result(f"{count} < {op.width} ? {op[1]} >> {count} : -({op[1]} < 0)")


@_handles("shf")
def _funnel_shift(op):
    count = op.choose({"wrap": f"({op[3]} & 31)", "clamp": f"({op[3]} < 32 ? {op[3]} : 32)"})
    shift = op.choose({"l": f"<< {count} >> 32", "r": f">> {count}"})
    return op.result(f"((u64){op[2]} << 32 | {op[1]}) {shift}")


@_handles("popc clz brev")
def _count_bits(op):
    if op.name == "brev":
        return op.result(f"reverse({op[1]}) >> {64 - op.width}")
    zeros = f"{op[1]} ? __builtin_clzll({op[1]}) - {64 - op.width} : {op.width}"
    return op.result(zeros if op.name == "clz" else f"__builtin_popcountll({op[1]})", "u32")


@_handles("bfe")
def _extract(op):
    return op.result(f"extract({op[1]}, {op.as_('u8', 2)}, {op.as_('u8', 3)}, {int(op.type[0] == 's')})")


@_handles("bfi")
def _insert(op):
    return op.result(f"insert({op[1]}, {op[2]}, {op.as_('u8', 3)}, {op.as_('u8', 4)})")


@_handles("prmt")
def _permute(op):
    return op.result(f"permute((u64){op[2]} << 32 | {op[1]}, {op[3]})")


# Comparisons

_ORDERED = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_UNSIGNED = {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}


@_handles("setp")
def _compare(op):
    tests = {word: f"{op[1]} {sign} {op[2]}" for word, sign in (_ORDERED | _UNSIGNED).items()}
    if op.floating:
        nan = f"__builtin_isunordered({op[1]}, {op[2]})"
        tests |= {f"{word}u": f"{nan} || {tests[word]}" for word in _ORDERED}
        tests |= {"ne": f"!{nan} && {tests['ne']}", "nan": nan, "num": f"!{nan}"}
    code, joined = f"pred test = {op.choose(tests)};", op.take("and or xor")
    rest = f" {_LOGIC[joined]} {op.as_('pred', 3)}" if joined else ""
    for target, test in zip(op.operands[0].split("|"), ("test", "!test"), strict=False):
        code += op.write(target, "pred", test + rest)
    return code


@_handles("testp")
def _classify(op):
    test = op.choose({"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"})
    return op.result(f"__builtin_{test}({op[1]})", "pred")


@_handles("selp")
def _select(op):
    bits = f"b{op.width}"
    return op.result(f"{op.as_('pred', 3)} ? {op.as_(bits, 1)} : {op.as_(bits, 2)}", bits)


# Moving data


@_handles("mov")
def _move(op):
    targets, sources = map(_vector, op.operands)
    if op.type == "pred":
        return op.result(op[1])
    narrow, wide = op.width // len(sources), op.width // len(targets)
    whole = " | ".join(
        f"(u64){op.read(part, f'b{narrow}')} << {k * narrow}" for k, part in enumerate(sources)
    )
    parts = (op.write(part, f"b{wide}", f"whole >> {k * wide}") for k, part in enumerate(targets))
    return f"u64 whole = {whole}; {' '.join(parts)}"


@_handles("cvta")
def _convert_address(op):
    sign, shared = "-" if op.take("to") else "+", op.take("shared")
    op.take("global local const param")
    return op.result(op[1] + f" {sign} (u64)block->shared" * bool(shared))


@_handles("ld st")
def _load_or_store(op):
    op.take("v2 v4 volatile nc ca cg cs cv lu wb wt weak relaxed acquire release cta gpu sys")
    if not op.types:
        raise Unsupported("this type")
    loads, type_ = op.name == "ld", f"b{op.width}" if op.floating else op.type
    values, checked = _vector(op.operands[not loads]), "param" not in op.modifiers
    code = f"{type_}* place = ({type_}*)({op.address(loads)});"
    if checked:
        code += f" if ((u64)place % {op.width // 8 * len(values)}) return MISALIGNED;"
    for k, value in enumerate(values):
        code += op.write(value, type_, f"place[{k}]") if loads else f"place[{k}] = {op.read(value, type_)};"
    return code


@_handles("atom red")
def _atomic(op):
    """Only one thread runs at a time."""
    op.take("relaxed acquire release acq_rel cta gpu sys")
    first = op.name == "atom"
    address, given = op.address(first), op[first + 1]
    updates = {word: f"old {sign} {given}" for word, sign in (_LOGIC | {"add": "+"}).items()}
    updates |= {"min": f"old < {given} ? old : {given}", "max": f"old > {given} ? old : {given}"}
    updates |= {"exch": given, "inc": f"old >= {given} ? 0 : old + 1"}
    updates["cas"] = f"old == {given} ? {op[-1]} : old"
    code = f"{op.type}* place = ({op.type}*)({address}); {op.type} old = *place;"
    return f"{code} *place = {op.choose(updates)}; {op.result('old') if first else ''}"


@_handles("membar fence")
def _fence(op):
    op.take("sc acq_rel cta gl gpu sys")
    return ""


# Control, and threads that meet


@_handles("bra")
def _branch(op):
    op.take("uni")
    return f"goto {op.writer.bits(op.operands[0])};"


@_handles("ret exit trap")
def _end(op):
    op.take("uni")
    return "return TRAPPED;" if op.name == "trap" else "return ENDED;"


@_handles("call")
def _call(op):
    op.take("uni")
    results = _vector(op.operands[0]) if op.operands[0][0] == "(" else []
    name, *given = op.operands[len(results) :]
    if name == "__assertfail":
        return "return TRAPPED;"
    if name not in op.writer.callees:
        raise Unsupported(f"the function {name}")
    places = [f"(void*){op.writer.bits(item)}" for item in [*(_vector(given[0]) if given else []), *results]]
    call = f"{op.writer.callees[name]}(thread, block, (void*[]){{{', '.join(places)}}})"
    return f"enum Reason reason = {call}; if (reason != ENDED) return reason;"


@_handles("bar barrier")
def _barrier(op):
    op.take("sync aligned cta")
    if op.take("warp"):
        return _meet(op, "0")
    if op.operands != ["0"]:
        raise Unsupported("a barrier for part of a block")
    return op.writer.pause("AT_BARRIER")


def _meet(op, value):
    """Show a value to the warp, and go on when all the lanes in the mask have shown theirs."""
    return f"thread->shown = {value}; thread->mask = {op.as_('u32', -1)}; {op.writer.pause('AT_WARP')}"


@_handles("shfl")
def _shuffle(op):
    op.choose({"sync": None})
    mode = op.choose({word: word.upper() for word in ("up", "down", "bfly", "idx")})
    value, _, valid = op.operands[0].partition("|")
    code = _meet(op, op[1]) + f" int from = source_lane({mode}, thread->lane, {op[2]}, {op[3]});"
    code += op.write(valid or "_", "pred", "from >= 0")
    return code + op.write(value, "b32", "shown_by(thread, block, from)")


@_handles("vote")
def _vote(op):
    op.choose({"sync": None})
    votes = "ballot(thread, block)"
    outcome = op.choose({"ballot": votes, "any": votes, "all": f"{votes} == thread->mask"})
    return _meet(op, op.as_("pred", 1)) + op.result(outcome)
