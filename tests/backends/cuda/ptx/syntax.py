"""Read the PTX that NVRTC writes. What is not understood is an error, and is never passed over."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple


class Unsupported(Exception):
    """PTX that the runner does not know. Teach it in instructions.py."""


class Variable(NamedTuple):
    space: str
    name: str
    size: int
    """In bytes. Dynamic shared memory has 0."""
    initial: bytes


class Instruction(NamedTuple):
    guard: str | None
    opcode: str
    modifiers: list[str]
    operands: list[str]
    text: str


class Label(NamedTuple):
    name: str


class Registers(NamedTuple):
    names: list[str]


Statement = Instruction | Label | Registers | Variable | str
"""A string is a brace, which opens or closes a scope."""


@dataclass
class Function:
    name: str
    parameters: list[Variable]
    result: Variable | None
    attributes: str
    body: str

    def statements(self) -> list[Statement]:
        return [_statement(text.strip()) for text in _STATEMENT.findall(self.body)]


@dataclass
class Module:
    variables: list[Variable] = field(default_factory=list)
    kernels: dict[str, Function] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)


_NOISE = re.compile(r"//.*|^\s*\.(?:version|target|address_size|file|loc)\s.*", re.MULTILINE)
_LINKAGE = r"\s*(?:\.(?:visible|weak|extern)\s+)?"
_HEAD = re.compile(_LINKAGE + r"\.(entry|func)\s*(?:\((.*?)\))?\s*([\w$]+)\s*(?:\((.*?)\))?(.*?)([;{])", re.S)
_DECLARATION = re.compile(_LINKAGE + r"(\.(?:global|const|shared)\s[^;]*);")
_VARIABLE = re.compile(
    r"\.(\w+)\s+(?:\.align \d+\s+)?\.[busf](\d+)\s+(?:\.(?:ptr|global|align \d+)\s*)*"
    r"([\w$%]+)(?:\[(\d*)\])?(?:\s*=\s*\{?([^}]*)\}?)?"
)
_STATEMENT = re.compile(r"\s*([{}]|[\w$]+:(?!:)|[^;\s][^;]*)\s*;?")
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*")
_BRACE = re.compile(r"[{}]")


def parse(ptx: str) -> Module:
    """The bodies stay as text, because most kernels of a large module are never launched."""
    text, module, place = _NOISE.sub("", ptx).rstrip(), Module(), 0
    while place < len(text):
        if found := _DECLARATION.match(text, place):
            module.variables.append(_variable(found[1]))
            place = found.end()
        elif found := _HEAD.match(text, place):
            kind, result, name, parameters, attributes, opening = found.groups()
            place = found.end() if opening == ";" else _past_closing_brace(text, found.end())
            if opening == "{":
                (module.kernels if kind == "entry" else module.functions)[name] = Function(
                    name,
                    list(map(_variable, split(parameters or ""))),
                    _variable(result) if result else None,
                    attributes,
                    text[found.end() : place - 1],
                )
        else:
            raise Unsupported(text[place:].strip().splitlines()[0])
    return module


def split(text: str) -> list[str]:
    """At the commas outside any brackets."""
    return [part.strip() for part in _OPERAND.findall(text)]


def literal(text: str) -> int | None:
    """The bits of a constant, or None for anything else."""
    if re.fullmatch(r"0[fFdD][0-9a-fA-F]{8,16}", text):
        return int(text[2:], 16)
    if re.fullmatch(r"-?(0|[1-9]\d*|0[xX][0-9a-fA-F]+)U?", text):
        return int(text.removesuffix("U"), 0) % 2**64
    return None


def _past_closing_brace(text: str, place: int) -> int:
    depth = 1
    for brace in _BRACE.finditer(text, place):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.end()
    raise Unsupported("a function has no end")


def _variable(text: str) -> Variable:
    if not (found := _VARIABLE.fullmatch(text.strip())):
        raise Unsupported(text)
    space, bits, name, count, items = found.groups()
    width, initial = int(bits) // 8, b""
    for item in split(items or ""):
        if (value := literal(item)) is None:
            raise Unsupported(text)
        initial += value.to_bytes(8, "little")[:width]
    return Variable(space, name, width * (1 if count is None else int(count or 0)), initial)


def _statement(text: str) -> Statement:
    if text in "{}":
        return text
    if text.endswith(":"):
        return Label(text[:-1])
    if found := re.fullmatch(r"\.reg\s*\.(?:pred|[busf](?:8|16|32|64))\s+(.*)", text, re.S):
        names = []
        for name, _, count in (part.rstrip(">").partition("<") for part in split(found[1])):
            names += [f"{name}{number}" for number in range(int(count))] if count else [name]
        return Registers(names)
    if text.startswith(".pragma"):
        return Registers([])
    if text.startswith("."):
        return _variable(text)
    if not (found := _INSTRUCTION.fullmatch(text)):
        raise Unsupported(text)
    opcode, *modifiers = found[2].split(".")
    return Instruction(found[1], opcode, modifiers, split(found[3]), " ".join(text.split()))
