"""Giving a block's values their registers, and writing out its instructions.

When none is free, the value that is needed last gives way (Belady, IBM Systems Journal 5(2), 1966).
A value that is still in memory need not be saved, and can be an operand from there.
"""

import collections
from collections.abc import Sequence

from nlpkit._runtime.machine import x86
from nlpkit._runtime.machine.vectors import Block, Buffer, Place, Value
from nlpkit._runtime.machine.x86 import VECTOR_BYTES, Assembler, Label, Memory, Operand

SCRATCH, CONSTANTS = x86.RBX, x86.RBP

_GENERAL = x86.RAX, x86.RCX, x86.RDX, x86.RSI, x86.RDI, x86.R8, x86.R9, x86.R10, x86.R11
_WHOLE = {"load whole", "load half", "to whole", "times", "plus"}
_COMMUTATIVE = {
    *"addps addpd mulps mulpd andps orps xorps paddd paddq pmulld pmuludq".split(),
    *"pcmpeqd pcmpeqq pminsd pminud pmaxsd pmaxud".split(),
}


class Allocator:
    def __init__(self, code: Assembler, scratch: int) -> None:
        """`scratch` is the number of its bytes that are taken, and grows with what is saved."""
        self._code, self.scratch = code, scratch
        self.constants: dict[Buffer, None] = {}
        self.subroutines: dict[tuple, Label] = collections.defaultdict(Label)
        self._constant_bytes = 0
        self._spare: list[Place] = []

    def write(self, block: Block) -> None:
        values = [value for value in block.values if value.is_needed]
        self._registers = {value: k for k, value in enumerate(block.first) if value.is_needed}
        self._holders: dict[bool, dict[int, Value]] = {
            False: {k: a for a, k in self._registers.items()},
            True: {},
        }
        self._saved: dict[Value, Place] = {}
        self._look_ahead(values, block.last)
        for self._now, value in enumerate(values):
            if value not in self._homes:
                self._in_use: list[Value] = []
                self._instruction(value)
        self._now, self._in_use = len(values), []
        self._put_first(block.last)
        self._spare += self._saved.values()
        block.then(self._code)

    def _look_ahead(self, values: list[Value], last: Sequence[Value]) -> None:
        """When each value is used, and which loads and stores leave it in memory for that long."""
        self._uses: dict[Value, list[int]] = collections.defaultdict(list)  # the next one last
        self._homes: dict[Value, Place] = {}
        self._lasting: set[Value] = set()
        stores: dict[int, list[tuple[int, Place]]] = collections.defaultdict(list)

        def lasts(place: Place, until: int) -> bool:
            if place.buffer is None or place.buffer.numbers is not None:
                return True
            for at, other in reversed(stores[place.buffer.offset]):
                if at >= until:
                    break
                if (
                    place.indexed_by
                    or other.indexed_by
                    or abs(place.offset - other.offset) < VECTOR_BYTES
                ):
                    return False
            return True

        for value in last:
            self._uses[value].append(len(values))
        for now in reversed(range(len(values))):
            value, when = values[now], now
            if place := value.place:
                uses = self._uses[value.inputs[0] if value.inputs else value]
                is_plain = value.op in ("load", "store") and (
                    not place.indexed_by or len(uses) == 1
                )
                if is_plain and uses and lasts(place, uses[0]):
                    if value.op == "load":
                        self._homes[value], when = place, uses[0]
                    elif not place.indexed_by:
                        self._lasting.add(value)
                if value.inputs and place.buffer:
                    stores[place.buffer.offset].append((now, place))
                if place.indexed_by:
                    self._uses[place.indexed_by].append(when)
                    self._uses[place.indexed_by].sort(reverse=True)
            for operand in value.inputs:
                self._uses[operand].append(now)

    def _instruction(self, value: Value) -> None:
        code, op, inputs = self._code, value.op, value.inputs
        if op in _WHOLE:
            self._whole(value)
        elif op == "call":
            self._call(value)
        elif value.place and inputs:
            code.vector(op, self._register(inputs[0]), 0, self._memory(value.place), value.detail)
            if value in self._lasting:
                self._homes.setdefault(inputs[0], value.place)
            self._release()
        elif op.startswith(("fm", "fnm")):
            self._multiply_add(value, *inputs)
        elif len(inputs) < 2:
            operand = self._memory(value.place) if value.place else self._operand(inputs[0])
            code.vector(op, self._result(value), 0, operand, value.detail)
        else:
            a, b = self._in_order(*inputs[:2]) if op in _COMMUTATIVE else inputs[:2]
            byte = self._register(inputs[2]) << 4 if inputs[2:] else value.detail
            first, second = self._register(a), self._operand(b)
            code.vector(op, self._result(value), first, second, byte)

    def _whole(self, value: Value) -> None:
        code, op = self._code, value.op
        if value.place:
            memory = self._memory(value.place)
            code.general("load", self._result(value), memory, is_quad=op == "load whole")
            return
        first, *second = map(self._register, value.inputs)
        if op == "to whole":
            code.vector("movd", first, 0, self._result(value))
        elif op == "times" and not second:
            code.multiply(self._result(value), first, value.detail)
        elif op == "times":
            result = self._result(value)
            a, b = (*second, first) if result in second else (first, *second)
            code.general("load", result, a)
            code.general("imul", result, b)
        else:
            code.general("lea", self._result(value), Memory(first, 0, *second))

    def _multiply_add(self, value: Value, a: Value, b: Value, c: Value) -> None:
        """The instruction overwrites one of its operands."""
        (a, b), name, suffix = self._in_order(a, b), value.op[:-2], value.op[-2:]
        is_spent = lambda a: a in self._registers and self._uses[a][0] == self._now
        if not is_spent(c) and is_spent(b):
            a, b = b, a
        form, (a, b, c) = (
            ("213", (a, b, c)) if is_spent(a) and not is_spent(c) else ("231", (c, a, b))
        )
        self._in_use += [a, c]
        second, third = self._register(b), self._operand(c)
        if is_spent(a):
            target = self._registers[a]
        else:
            source, target = self._operand(a), self._free(False)
            self._code.vector("load", target, 0, source)
        self._release()
        self._hold(value, target)
        self._code.vector(name + form + suffix, target, second, third)

    def _call(self, value: Value) -> None:
        """Which may change every register that we hand out."""
        for held in self._registers:
            if self._uses[held][0] > self._now:
                self._save(held)
        self._put_first(value.inputs)
        self._release()
        for held in list(self._registers):
            self._drop(held)
        self._code.jump("call", self.subroutines[value.detail])
        self._hold(value, 0)

    def _put_first(self, values: Sequence[Value]) -> None:
        for k, value in enumerate(values):
            self._in_use.append(value)
            if self._registers.get(value) != k:
                if other := self._holders[False].get(k):
                    if other in values[k:]:
                        self._save(other)
                    self._drop(other)
                busy = len(self._in_use)
                self._code.vector("load", k, 0, self._operand(value))
                if len(values) > 2:  # or their addresses could take every general register
                    del self._in_use[busy:]

    def _in_order(self, a: Value, b: Value) -> tuple[Value, Value]:
        """With the one that is better left in memory last."""
        rank = lambda value: (value in self._registers, len(self._uses[value]))
        return (b, a) if rank(a) < rank(b) else (a, b)

    def _operand(self, value: Value) -> Operand:
        self._in_use.append(value)
        if value in self._registers:
            return self._registers[value]
        place = self._homes.get(value) or self._saved.get(value) or value.place
        assert place
        return self._memory(place)

    def _register(self, value: Value) -> int:
        if value.op == "counter":
            return value.detail
        if isinstance(operand := self._operand(value), int):
            return operand
        register = self._free(is_whole := value.op in _WHOLE)
        if is_whole:
            self._code.general("load", register, operand)
        else:
            self._code.vector("load", register, 0, operand)
        self._hold(value, register)
        return register

    def _memory(self, place: Place) -> Memory:
        buffer, offset, index, scale = place
        register = self._register(index) if index else None
        if buffer is None:
            assert register is not None
            return Memory(register, offset)
        if buffer.numbers is not None and buffer not in self.constants:
            self.constants[buffer], buffer.offset = None, self._constant_bytes
            self._constant_bytes += buffer.vectors * VECTOR_BYTES
        base = SCRATCH if buffer.numbers is None else CONSTANTS
        return Memory(base, buffer.offset + offset, register, scale)

    def _result(self, value: Value) -> int:
        """The first register of an operand that is done with, so that a running total stays put."""
        is_whole = value.op in _WHOLE
        spent = [
            self._registers[a]
            for a in self._in_use
            if a in self._registers
            and self._uses[a][0] == self._now
            and (a.op in _WHOLE) == is_whole
        ]
        register = min(spent) if spent else self._free(is_whole)
        self._release()
        self._hold(value, register)
        return register

    def _free(self, is_whole: bool) -> int:
        holders = self._holders[is_whole]
        for register in _GENERAL if is_whole else range(16):
            if register not in holders:
                return register
        idle = [value for value in holders.values() if value not in self._in_use]
        value = max(idle, key=lambda value: self._uses[value][-1])
        self._save(value)
        return self._drop(value)

    def _save(self, value: Value) -> None:
        if value in self._homes or value in self._saved or value.op == "constant":
            return
        if not self._spare:
            self._spare.append(Place(Buffer(1, offset=self.scratch), 0))
            self.scratch += VECTOR_BYTES
        self._saved[value] = self._spare.pop()
        register, memory = self._registers[value], self._memory(self._saved[value])
        if value.op in _WHOLE:
            self._code.general("store", register, memory)
        else:
            self._code.vector("store", register, 0, memory)

    def _release(self) -> None:
        """The operands that the present instruction is the last to use."""
        for value in self._in_use:
            uses = self._uses[value]
            while uses and uses[-1] <= self._now:
                uses.pop()
            if not uses and value in self._registers:
                self._drop(value)
            if not uses and value in self._saved:
                self._spare.append(self._saved.pop(value))

    def _hold(self, value: Value, register: int) -> None:
        self._registers[value], self._holders[value.op in _WHOLE][register] = register, value

    def _drop(self, value: Value) -> int:
        register = self._registers.pop(value)
        del self._holders[value.op in _WHOLE][register]
        return register
