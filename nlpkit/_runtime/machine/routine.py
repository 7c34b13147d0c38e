"""A jaxpr as machine code in this process."""

import ctypes
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from nlpkit._graph import walk
from nlpkit._runtime.machine import access, library, x86
from nlpkit._runtime.machine.entries import Entries
from nlpkit._runtime.machine.lowering import lowered
from nlpkit._runtime.machine.pages import Link, Pages
from nlpkit._runtime.machine.registers import CONSTANTS, SCRATCH, Allocator
from nlpkit._runtime.machine.schedule import Schedule
from nlpkit._runtime.machine.scope import suits
from nlpkit._runtime.machine.statements import emit
from nlpkit._runtime.machine.storage import Storage
from nlpkit._runtime.machine.vectors import Vectors
from nlpkit._runtime.machine.x86 import RSP, VECTOR_BYTES, Assembler, Label, Memory
from nlpkit._runtime.settings import uncollected

# Every exception is masked, and a subnormal number counts as zero, as it does in XLA.
_FLOAT_MODE = 0x9FC0
LINE = 64  # bytes, of the cache
_FUNCTION = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 4)


def routine_for(closed: Any, is_own: Sequence[bool]) -> "Routine | None":
    """None, where XLA has to do it."""
    if not suits(closed):
        return None
    try:
        with jax.core.eval_context(), uncollected():
            return Routine(closed, is_own)
    except Exception:  # besides what is unsupported, JAX's primitives may change in any way at all
        return None


class Routine:
    """The C function `(scratch, table, start, stop)`, which does the members from start to stop.

    For each input and then each output, the table has an address and the bytes from one member's
    entries to the next one's. If no input `is_own`, it runs once. Each thread has its own scratch.
    """

    def __init__(self, closed: Any, is_own: Sequence[bool]) -> None:
        self.inputs, self.outputs, self.is_own = closed.in_avals, closed.out_avals, tuple(is_own)
        made = (var.aval for eqn in walk.operations(closed.eqns) for var in eqn.outvars)
        is_wide = any(aval.dtype in (np.float64, np.int64) for aval in (*self.inputs, *made))
        graph = lowered(closed, is_own, 4 if is_wide or jax.config.values["jax_enable_x64"] else 8)
        schedule, vectors = Schedule(graph), Vectors(graph.lanes)
        storage = Storage(schedule.statements)
        emit(Entries(schedule, storage, vectors), schedule.statements)
        vectors.end_block(_leave)
        vectors.mark_needed()
        code, links, scratch = _assembled(vectors, storage)
        self.scratch_bytes = (scratch // LINE + 2) * LINE  # a load may reach past the last array
        called = " ".join(link.name for link in links).encode()
        self.code_bytes, self.digest = len(code), hashlib.sha256(code + called).hexdigest()[:32]
        self.pages = Pages(code, links)

    def filler(
        self, inputs: Sequence[Any], outputs: Sequence[np.ndarray]
    ) -> Callable[[int, int], None]:
        """A function that computes these members' rows of the outputs. It may run on any thread."""
        count, arrays, table = len(outputs[0]), [], []
        has_rows = (*self.is_own, *[True] * len(outputs))
        for given, aval, own in zip(
            (*inputs, *outputs), (*self.inputs, *self.outputs), has_rows, strict=True
        ):
            array = np.asarray(given, aval.dtype)
            assert array.shape == (count,) * own + aval.shape
            if not (array[:1] if own else array).flags.c_contiguous or not array.flags.aligned:
                array = array.copy()
            arrays.append(array)
            table.append((array.ctypes.data, array.strides[0] if own else 0))
        assert all(a is b for a, b in zip(arrays[len(inputs) :], outputs, strict=True))
        return functools.partial(self._fill, arrays, np.array(table, np.int64))

    def _fill(self, arrays: list[np.ndarray], table: np.ndarray, start: int, stop: int) -> None:
        assert 0 <= start <= stop <= len(arrays[-1])
        scratch = np.empty(self.scratch_bytes + LINE, np.uint8)
        aligned = scratch.ctypes.data + -scratch.ctypes.data % LINE
        _FUNCTION(self.pages.address)(aligned, table.ctypes.data, start, stop)


def _assembled(vectors: Vectors, storage: Storage) -> tuple[bytearray, list[Link], int]:
    code, constants = Assembler(), Label()
    allocator = Allocator(code, storage.lay_out(access.HEADER.vectors * VECTOR_BYTES))
    _enter(code, constants)
    for block in vectors.blocks:
        allocator.write(block)
    links: list[Link] = []
    for (op, dtype), label in allocator.subroutines.items():
        code.mark(label)
        links += filter(None, [library.subroutine(code, op, dtype)])
    for link in links:
        code.data(link.label, bytes(8))
    tables = [
        vectors.in_lanes(a.numbers).tobytes() for a in allocator.constants if a.numbers is not None
    ]
    code.data(constants, b"".join(tables) + bytes(VECTOR_BYTES))
    return code.finished(), links, allocator.scratch


def _enter(code: Assembler, constants: Label) -> None:
    for register in x86.PRESERVED:
        code.push(register)
    code.with_number("add", RSP, -8)  # so that it is a multiple of 16 at a call
    code.general("load", SCRATCH, x86.RDI)
    code.address_of(CONSTANTS, constants)
    code.with_number("add", x86.RDX, -1)  # each turn begins by counting
    given = {access.TABLE: x86.RSI, access.MEMBER: x86.RDX, access.STOP: x86.RCX}
    for offset, register in given.items():
        code.general("store", register, Memory(SCRATCH, offset))
    code.save_float_mode(Memory(RSP))
    code.with_number("mov", Memory(RSP, 4), _FLOAT_MODE, is_quad=False)
    code.set_float_mode(Memory(RSP, 4))


def _leave(code: Assembler) -> None:
    code.set_float_mode(Memory(RSP))
    code.with_number("add", RSP, 8)
    for register in reversed(x86.PRESERVED):
        code.pop(register)
    code.bare("vzeroupper")
    code.bare("ret")
