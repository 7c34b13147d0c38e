"""What no vector instruction does: subroutines from the first two vector registers to the first.

They call the C library's version for vectors if it has one, as glibc does (libmvec, named by the
x86-64 vector function ABI), and otherwise take one lane after another.
"""

import numpy as np

from nlpkit._runtime.machine.nodes import Unsupported
from nlpkit._runtime.machine.pages import Link, address_of
from nlpkit._runtime.machine.x86 import RAX, RSP, VECTOR_BYTES, Assembler, Label, Memory

_BINARY = {"pow": "pow", "atan2": "atan2", "rem": "fmod", "nextafter": "nextafter"}
_UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp exp2 expm1 log log1p"
# From primitives to C's functions.
FUNCTIONS = {name: name for name in (*_UNARY.split(), "cbrt", "erf", "erfc", "lgamma")} | _BINARY

_FRAME = 2 * VECTOR_BYTES + 8  # two operands, with the stack left aligned for a call


def subroutine(code: Assembler, op: str, dtype: np.dtype) -> Link | None:
    size, is_single = dtype.itemsize, dtype.itemsize == 4
    if dtype.kind != "f":
        _by_lanes(code, dtype, None)
        return None
    name, label = FUNCTIONS[op] + "f" * is_single, Label()
    vector = f"_ZGVdN{VECTOR_BYTES // size}{'vv' if op in _BINARY else 'v'}_{name}"
    if address := address_of("libmvec.so.1", vector):
        code.address_of(RAX, label)
        code.go_to(Memory(RAX))
    elif address := address_of("libm.so.6", name) or address_of(None, name):
        _by_lanes(code, dtype, label)
    else:
        raise Unsupported(name)
    return Link(label, address, name)


def _by_lanes(code: Assembler, dtype: np.dtype, function: Label | None) -> None:
    """Without a function, a division of whole numbers."""
    size, is_quad = dtype.itemsize, dtype.itemsize == 8
    code.with_number("add", RSP, -_FRAME)
    for k in (0, 1):
        code.vector("store", k, 0, Memory(RSP, k * VECTOR_BYTES))
    for at in range(0, VECTOR_BYTES, size):
        first, second = Memory(RSP, at), Memory(RSP, at + VECTOR_BYTES)
        if function is None:
            code.general("load", RAX, first, is_quad)
            code.divide(second, is_quad, dtype.kind == "i")
            code.general("store", RAX, first, is_quad)
            continue
        for k, operand in enumerate((first, second)):
            code.vector("broadcastsd" if is_quad else "broadcastss", k, 0, operand)
        code.bare("vzeroupper")
        code.address_of(RAX, function)
        code.call(Memory(RAX))
        code.vector("movq" if is_quad else "movd", 0, 0, first)
    code.vector("load", 0, 0, Memory(RSP))
    code.with_number("add", RSP, _FRAME)
    code.bare("ret")
