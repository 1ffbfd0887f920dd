"""Turn one kernel into C: a function that runs one thread until it ends or must wait for others.

This file knows where names live. What each instruction does is in instructions.py.
"""

import re
from collections import ChainMap, defaultdict
from typing import NamedTuple

from tests.backends.cuda.ptx import instructions
from tests.backends.cuda.ptx.syntax import (
    Function,
    Instruction,
    Label,
    Module,
    Registers,
    Unsupported,
    Variable,
    literal,
)

_SPECIAL = {"%laneid": "thread->lane", "WARP_SZ": "32ull"}
for _number, _axis in enumerate("xyz"):
    _SPECIAL[f"%tid.{_axis}"] = f"thread->index[{_number}]"
    for _name, _field in (("ntid", "shape"), ("ctaid", "index"), ("nctaid", "grid")):
        _SPECIAL[f"%{_name}.{_axis}"] = f"block->{_field}[{_number}]"


class Placed(NamedTuple):
    offsets: dict[str, int]
    size: int


def place(variables: list[Variable]) -> Placed:
    """One after another. Those without a size all begin at the end."""
    offsets, end = {}, 0
    for variable in sorted(variables, key=lambda variable: not variable.size):
        offsets[variable.name] = end
        end += -(-variable.size // 16) * 16
    return Placed(offsets, end)


def module_data(module: Module) -> bytearray:
    """The module's variables in global and constant memory, which its kernels share."""
    variables = _data(module)
    offsets, size = place(variables)
    data = bytearray(size)
    for variable in variables:
        data[offsets[variable.name] : offsets[variable.name] + len(variable.initial)] = variable.initial
    return data


def translate(module: Module, kernel: Function) -> str:
    """The source of a library that exports the `Code` of thread.h."""
    functions = [kernel]
    for function in functions:
        called = (other for name, other in module.functions.items() if name in function.body)
        functions += [other for other in called if other not in functions]
    bodies = [function.statements() for function in functions]
    declared = [item for body in bodies for item in body if isinstance(item, Variable)]
    declared += [item for item in module.variables if any(item.name in each.body for each in functions)]
    shared = place([variable for variable in declared if variable.space == "shared"])
    names = {name: f"{offset}ull" for name, offset in shared.offsets.items()}
    names |= {name: f"(u64)(block->data + {offset})" for name, offset in place(_data(module)).offsets.items()}
    callees = {function.name: f"function{number}" for number, function in enumerate(functions)}
    writers = [Writer(function, callees, names) for function in functions]
    sources = [writer.source(body) for writer, body in zip(writers, bodies, strict=True)]
    if any(writer.pauses for writer in writers[1:]):
        raise Unsupported("a barrier or a shuffle in a function that was not inlined")
    lines = ['#include "operations.h"', *(f"static Step {name};" for name in callees.values()), *sources]
    code = f"function0, sizeof(struct function0_frame), {shared.size}, {int(bool(writers[0].pauses))}"
    return "\n".join([*lines, f"const struct Code code = {{{code}}};", ""])


def _data(module: Module) -> list[Variable]:
    return [variable for variable in module.variables if variable.space != "shared"]


class Writer:
    """Every register is a u64. A kernel that pauses keeps those that may outlive a pause in its frame."""

    def __init__(self, function: Function, callees: dict[str, str], names: dict[str, str]) -> None:
        self.name, self.callees, self.pauses = callees[function.name], callees, 0
        own = [*function.parameters, *filter(None, [function.result])]
        self._scope = ChainMap(
            {item.name: f"(u64)arguments[{k}]" for k, item in enumerate(own)}, names, _SPECIAL
        )
        self._is_kernel = self.name == "function0"
        self._memory: list[str] = []
        self._declared = self._stretch = 0
        self._stretches: dict[str, set[int]] = defaultdict(set)
        """For each register, the stretches between labels and pauses in which it appears."""

    def source(self, statements: list) -> str:
        self._declare_labels(statements, 0)
        lines = []
        for number, statement in enumerate(statements):
            match statement:
                case "{":
                    self._scope = self._scope.new_child()
                    self._declare_labels(statements, number + 1)
                case "}":
                    self._scope = self._scope.parents
                case Label(name):
                    self._stretch += 1
                    lines.append(f"{self._scope[name]}:;")
                case Registers(names):
                    self._scope.update({name: self._fresh("r") for name in names})
                case Variable("local" | "param", name, size):
                    self._memory.append(f"_Alignas(16) char {(field := self._fresh('m'))}[{size}];")
                    self._scope[name] = f"(u64)frame->{field}"
                case Variable("shared"):
                    pass
                case Instruction():
                    lines.append(self._instruction(statement))
                case _:
                    raise Unsupported(str(statement))
        return self._assemble("\n".join(lines))

    def bits(self, operand: str) -> str:
        """The operand as a u64. A register's can be assigned to."""
        if operand.startswith("!"):
            return f"!{self.bits(operand[1:])}"
        if (value := literal(operand)) is not None:
            return f"{value:#x}ull"
        if operand not in self._scope:
            raise Unsupported(f"the operand {operand}")
        found = self._scope[operand]
        if found[0] == "r":
            self._stretches[found].add(self._stretch)
        return found

    def pause(self, reason: str) -> str:
        self.pauses, self._stretch = self.pauses + 1, self._stretch + 1
        return f"thread->resume = {self.pauses}; return {reason}; resume{self.pauses}:;"

    def _fresh(self, letter: str) -> str:
        self._declared += 1
        return f"{letter}{self._declared}"

    def _declare_labels(self, statements: list, first: int) -> None:
        depth = 0
        for statement in statements[first:]:
            depth += (statement == "{") - (statement == "}")
            if depth < 0:
                return
            if depth == 0 and isinstance(statement, Label):
                self._scope[statement.name] = self._fresh("label")

    def _instruction(self, instruction: Instruction) -> str:
        try:
            guard = f"if ({self.bits(instruction.guard)}) " if instruction.guard else ""
            # A register that is written only sometimes may carry its value round a loop.
            self._stretch += bool(guard)
            return f"{guard}{{ {instructions.emit(self, instruction)} }}"
        except Unsupported as error:
            raise Unsupported(f"{error} in `{instruction.text}`") from None

    def _assemble(self, body: str) -> str:
        kept = {name for name, where in self._stretches.items() if self.pauses and len(where) > 1}
        body = re.sub(r"\br\d+\b", lambda found: f"frame->{found[0]}" if found[0] in kept else found[0], body)
        frame = f"struct {self.name}_frame"
        fields = ["struct Thread thread;", *self._memory, *(f"u64 {name};" for name in sorted(kept))]
        lines = [
            f"{frame} {{ {' '.join(fields)} }};",
            f"static enum Reason {self.name}(struct Thread* thread, struct Block* block, void** arguments)",
            f"{{ {frame}* frame = (void*)thread;" if self._is_kernel else f"{{ {frame} frame[1];",
            *(f"u64 {name};" for name in self._stretches if name not in kept),
        ]
        if self.pauses:
            cases = (f"case {number}: goto resume{number};" for number in range(1, self.pauses + 1))
            lines.append(f"switch (thread->resume) {{ {' '.join(cases)} }}")
        return "\n".join([*lines, body, "return ENDED; }"])
