"""The encoding of the few x86-64 instructions that we use.

See volume 2 of Intel's Software Developer's Manual: section 2.1 for operands, 2.2.1 for the REX
prefix and 2.3 for the VEX prefix.
"""

import struct
from typing import NamedTuple

RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15 = range(16)
PRESERVED = RBX, RBP, R12, R13, R14, R15  # by a callee, in the System V calling convention
VECTOR_BYTES = 32


class Memory(NamedTuple):
    base: int
    offset: int = 0
    indexed_by: int | None = None
    scale: int = 1


Operand = int | Memory


class _Vex(NamedTuple):
    prefix: int  # none, 66, F3 or F2
    table: int  # 0F, 0F38 or 0F3A
    opcode: int
    is_quad: bool = False
    is_long: bool = True


def _listed(prefix: int, table: int, opcodes: str, **flags: bool) -> dict[str, _Vex]:
    pairs = (entry.split("=") for entry in opcodes.split())
    return {name: _Vex(prefix, table, int(code, 16), **flags) for name, code in pairs}


_FLOAT = "add{0}=58 mul{0}=59 sub{0}=5C min{0}=5D div{0}=5E max{0}=5F sqrt{0}=51 cmp{0}=C2"
_FUSED = (
    "fmadd213{0}=A8 fmsub213{0}=AA fnmadd213{0}=AC fmadd231{0}=B8 fmsub231{0}=BA fnmadd231{0}=BC"
)
# By their mnemonics, without the leading "v".
_VECTOR = {
    **_listed(0, 1, _FLOAT.format("ps")),
    **_listed(1, 1, _FLOAT.format("pd")),
    **_listed(1, 2, _FUSED.format("ps")),
    **_listed(1, 2, _FUSED.format("pd"), is_quad=True),
    **_listed(0, 1, "load=10 store=11 andps=54 andnps=55 orps=56 xorps=57 cvtps2pd=5A cvtdq2ps=5B"),
    **_listed(1, 1, "paddd=FE paddq=D4 psubd=FA psubq=FB pmuludq=F4 pcmpeqd=76 pcmpgtd=66"),
    **_listed(1, 1, "cvtpd2ps=5A"),
    **_listed(2, 1, "cvttps2dq=5B"),
    **_listed(1, 2, "pmulld=40 pcmpeqq=29 pcmpgtq=37 pminsd=39 pminud=3B pmaxsd=3D pmaxud=3F"),
    **_listed(1, 2, "psrlvd=45 psravd=46 psllvd=47 permps=16 testps=0E"),
    **_listed(1, 2, "broadcastss=18 broadcastsd=19 pbroadcastb=78"),
    **_listed(1, 2, "psrlvq=45 psllvq=47", is_quad=True),
    **_listed(1, 3, "permilps=04 perm2f128=06 roundps=08 roundpd=09 blendps=0C blendvps=4A"),
    **_listed(1, 3, "permpd=01", is_quad=True),
    # From the first lane, to memory or a general register.
    **_listed(1, 1, "movd=7E", is_long=False),
    **_listed(1, 1, "movq=7E", is_long=False, is_quad=True),
    **_listed(1, 3, "pextrb=14", is_long=False),
    **_listed(0, 1, "mxcsr=AE", is_long=False),
}
_GENERAL = {
    **{"load": b"\x8b", "store": b"\x89", "lea": b"\x8d", "add": b"\x03", "cmp": b"\x3b"},
    **{
        "test": b"\x85",
        "xadd": b"\x0f\xc1",
        "cmovg": b"\x0f\x4f",
        "imul": b"\x0f\xaf",
        "and": b"\x23",
        "bsf": b"\x0f\xbc",
    },
}
_WITH_A_NUMBER = {
    "add": (b"\x81", 0),
    "and": (b"\x81", 4),
    "cmp": (b"\x81", 7),
    "mov": (b"\xc7", 0),
}
_JUMPS = {
    **{"always": b"\xe9", "call": b"\xe8", "==": b"\x0f\x84", "!=": b"\x0f\x85"},
    **{"<": b"\x0f\x8c", ">=": b"\x0f\x8d"},
}
_BARE = {"ret": b"\xc3", "lock": b"\xf0", "rep": b"\xf3", "cdq": b"\x99", "cqo": b"\x48\x99"}
_BARE["vzeroupper"] = b"\xc5\xf8\x77"


class Label:
    at: int


class Assembler:
    def __init__(self) -> None:
        self._code = bytearray()
        self._references: list[tuple[int, Label]] = []

    def vector(
        self, name: str, register: int, second: int, last: Operand, byte: int | None = None
    ) -> None:
        """`second` is 0 for an instruction that has none."""
        prefix, table, opcode, is_quad, is_long = _VECTOR[name]
        high, operands = _operands(register, last)
        tail = (~second & 15) << 3 | is_long << 2 | prefix
        if table == 1 and not is_quad and not high & 3:
            self._code += bytes((0xC5, (~high & 4) << 5 | tail, opcode))
        else:
            self._code += bytes((0xC4, (~high & 7) << 5 | table, is_quad << 7 | tail, opcode))
        self._code += operands
        if byte is not None:
            self._code.append(byte)

    def general(self, name: str, register: int, other: Operand, is_quad: bool = True) -> None:
        self._encode(_GENERAL[name], register, other, is_quad)

    def with_number(self, name: str, target: Operand, number: int, is_quad: bool = True) -> None:
        self._encode(*_WITH_A_NUMBER[name], target, is_quad)
        self._code += struct.pack("<i", number)

    def multiply(self, register: int, other: Operand, number: int) -> None:
        self._encode(b"\x69", register, other, True)
        self._code += struct.pack("<i", number)

    def divide(self, divisor: Operand, is_quad: bool, is_signed: bool) -> None:
        """RAX, where the quotient is left."""
        if is_signed:
            self.bare("cqo" if is_quad else "cdq")
        else:
            self.with_number("mov", RDX, 0)
        self._encode(b"\xf7", 7 if is_signed else 6, divisor, is_quad)

    def save_float_mode(self, target: Memory) -> None:
        self.vector("mxcsr", 3, 0, target)

    def set_float_mode(self, source: Memory) -> None:
        self.vector("mxcsr", 2, 0, source)

    def push(self, register: int) -> None:
        self._encode(b"\xff", 6, register, False)

    def pop(self, register: int) -> None:
        self._encode(b"\x8f", 0, register, False)

    def call(self, address: Operand) -> None:
        self._encode(b"\xff", 2, address, False)

    def go_to(self, address: Operand) -> None:
        self._encode(b"\xff", 4, address, False)

    def bare(self, name: str) -> None:
        self._code += _BARE[name]

    def jump(self, condition: str, label: Label) -> None:
        self._code += _JUMPS[condition]
        self._refer(label)

    def address_of(self, register: int, label: Label) -> None:
        self._code += bytes((0x48 | register >> 3 << 2, 0x8D, (register & 7) << 3 | 5))
        self._refer(label)

    def mark(self, label: Label) -> None:
        label.at = len(self._code)

    def data(self, label: Label, content: bytes) -> None:
        self._code += bytes(-len(self._code) % (2 * VECTOR_BYTES))
        self.mark(label)
        self._code += content

    def finished(self) -> bytearray:
        for end, label in self._references:
            self._code[end - 4 : end] = struct.pack("<i", label.at - end)
        return self._code

    def _refer(self, label: Label) -> None:
        self._code += bytes(4)
        self._references.append((len(self._code), label))

    def _encode(self, opcode: bytes, register: int, other: Operand, is_quad: bool) -> None:
        high, operands = _operands(register, other)
        if high or is_quad:
            self._code.append(0x40 | is_quad << 3 | high)
        self._code += opcode + operands


def _operands(register: int, other: Operand) -> tuple[int, bytes]:
    """The registers' fourth bits, which go in the prefix, and the bytes after the opcode."""
    high, first = register >> 3 << 2, (register & 7) << 3
    if isinstance(other, int):
        return high | other >> 3, bytes((0xC0 | first | other & 7,))
    base, offset, index, scale = other
    mode, form = (0x40, "b") if -128 <= offset < 128 else (0x80, "i")
    if index is None and base & 7 != RSP:
        return high | base >> 3, struct.pack("<B" + form, mode | first | base & 7, offset)
    index = RSP if index is None else index  # which here means none
    scaled = (scale.bit_length() - 1) << 6 | (index & 7) << 3 | base & 7
    operands = struct.pack("<BB" + form, mode | first | RSP, scaled, offset)
    return high | index >> 3 << 1 | base >> 3, operands
