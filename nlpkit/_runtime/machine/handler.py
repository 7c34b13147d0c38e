"""A routine as an operation of XLA, through its foreign function interface.

The handler is machine code too, so that a call never waits for Python. It shares a batch among
threads of its own. The offsets are those of `xla/ffi/api/c_api.h` in jaxlib, at version 0.3.
"""

import ctypes
import functools
import hashlib
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nlpkit._runtime.machine.nodes import Unsupported
from nlpkit._runtime.machine.pages import Link, Pages, address_of
from nlpkit._runtime.machine.routine import LINE, Routine
from nlpkit._runtime.machine.storage import MOST_BYTES
from nlpkit._runtime.machine.x86 import (
    R12,
    RAX,
    RBP,
    RBX,
    RCX,
    RDI,
    RDX,
    RSI,
    RSP,
    Assembler,
    Label,
    Memory,
)

_EXTENSION, _ARGUMENTS, _RESULTS = 8, 72, 112  # in a call frame
_TYPE, _METADATA, _IS_METADATA = 8, 24, 1  # in an extension
_MAJOR, _MINOR, _TRAITS = 24, 28, 32  # in the metadata
_DATA = 24  # in a buffer

# The scratch memory begins with a queue and the routine's table. Then each thread has a part, which
# begins with a pointer to the queue, the thread's handle, and whether it failed to start.
_NEXT, _COUNT, _TABLE = 0, 8, LINE
_QUEUE, _THREAD, _FAILED = 0, 8, 16

_CODE_PER_THREAD = 2**20  # bytes of code times members, that repay starting one
_SHARES = 64  # that each thread takes from the queue
_ON_STACK = 2**15  # bytes
_HUGE_PAGE, _MADV_HUGEPAGE = 2**21, 14  # Linux's, on x86-64


class _Plan(NamedTuple):
    rows: tuple[int, ...]  # bytes for each member, in each input and output
    inputs: int
    threads: int  # or 0, for a routine that runs once
    share: int
    scratch_bytes: int

    @classmethod
    def of(cls, routine: Routine, size: int) -> "_Plan":
        """`size` is the number of members, if it has them."""
        repaid = 1 + size * routine.code_bytes // _CODE_PER_THREAD
        threads = min(size, cores(), repaid, max(MOST_BYTES // routine.scratch_bytes, 1))
        has_rows = (*routine.is_own, *[size > 0] * len(routine.outputs))
        avals = zip((*routine.inputs, *routine.outputs), has_rows, strict=True)
        rows = tuple(int(own * aval.size * aval.dtype.itemsize) for aval, own in avals)
        if max(rows) > MOST_BYTES:
            raise Unsupported("arrays of this size")
        share = 1 + size // (_SHARES * max(threads, 1))
        return cls(rows, len(routine.inputs), threads, share, routine.scratch_bytes)

    def part(self, thread: int) -> int:
        table = LINE * (16 * len(self.rows) // LINE + 1)
        return _TABLE + table + thread * (LINE + self.scratch_bytes)

    @property
    def total(self) -> int:
        return self.part(max(self.threads, 1)) + LINE  # with room to align it

    @property
    def stack(self) -> int:
        """The scratch memory, if it is small enough for the stack. Otherwise XLA provides it.

        XLA runs a program's operations without a scheduler only if all of its arrays are small.
        """
        return self.total if self.total <= _ON_STACK else 0


_lock = threading.Lock()
# XLA cannot forget a handler, so each finds its routine through a cell. They take a page each.
_targets: dict[str, tuple[Pages, ctypes.c_size_t]] = {}
_loaded: weakref.WeakValueDictionary[str, Pages] = weakref.WeakValueDictionary()
_kept: set[Pages] = set()


class Handler:
    """If the routine is for members, the first operand counts those that are wanted."""

    def __init__(self, routine: Routine, results: Sequence[Any]) -> None:
        if not _is_accepted():
            raise Unsupported("this version of XLA's interface")
        size = results[0].shape[0] if any(routine.is_own) else 0
        plan = _Plan.of(routine, size)
        name = "nlpkit_" + hashlib.sha256(f"{routine.digest}{plan}".encode()).hexdigest()[:32]
        with _lock:
            self._pages = _loaded.setdefault(routine.digest, routine.pages)
            _target(name, plan).value = self._pages.address
        scratch = [] if plan.stack else [jax.ShapeDtypeStruct((plan.total,), np.uint8)]
        types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in results]
        inputs = zip(routine.inputs, routine.is_own, strict=True)
        expected = [((size,) * own + aval.shape, aval.dtype) for aval, own in inputs]

        def nlpkit_routine(*arrays: Any) -> Sequence[Any]:
            given = [(array.shape, array.dtype) for array in arrays]
            assert given == [((), np.int32)] * (size > 0) + expected  # the code cannot check
            return jax.ffi.ffi_call(name, types + scratch)(*arrays)[: len(types)]

        self._call = nlpkit_routine

    def for_ever(self) -> Callable[..., Sequence[Any]]:
        """For a program of the user's, of which we cannot know when it last runs."""
        _kept.add(self._pages)
        return self._call

    def while_held(self) -> Callable[..., Sequence[Any]]:
        """A compiled function, which frees the code when it goes."""
        jitted = jax.jit(self._call)

        def call(*arrays: Any) -> Sequence[Any]:
            try:
                outputs = jitted(*arrays)
                outputs[0].block_until_ready()
            except BaseException:  # after Ctrl-C it runs on
                self.for_ever()
                raise
            return outputs

        return call


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _target(name: str, plan: _Plan) -> ctypes.c_size_t:
    if name not in _targets:
        cell = ctypes.c_size_t()
        pages = _handler(plan, ctypes.addressof(cell))
        jax.devices("cpu")  # from here on, XLA refuses a handler at once
        capsule = jax.ffi.pycapsule(ctypes.c_void_p(pages.address))
        jax.ffi.register_ffi_target(name, capsule, platform="cpu")
        _targets[name] = pages, cell
    return _targets[name][1]


@functools.cache
def _is_accepted() -> bool:
    """XLA asks a handler which version it was written for, and refuses one that is too old."""
    try:
        with _lock:
            _target("nlpkit_probe", _Plan((), 0, 2, 1, 0))
    except Exception:  # the interface may change in any way at all
        return False
    return True


def _handler(plan: _Plan, cell: int) -> Pages:
    code, run, work = Assembler(), Label(), Label()
    names = "pthread_create", "pthread_join", "madvise"
    create, join, advise = links = [Link(Label(), address_of(None, name) or 0) for name in names]
    if not all(link.address for link in links):
        raise Unsupported("threads")
    routine = Link(Label(), cell)

    _answer_metadata(code, otherwise=run)
    code.mark(run)
    for register in (RBX, RBP, R12):
        code.push(register)
    code.with_number("add", RSP, -plan.stack)
    _fill_table(code, plan)
    _ask_for_huge_pages(code, plan.total, advise)
    for thread in range(max(plan.threads, 1)):
        code.general("store", RBX, Memory(RBX, plan.part(thread) + _QUEUE))
    for part in (others := list(map(plan.part, range(1, plan.threads)))):
        code.general("lea", RDI, Memory(RBX, part + _THREAD))
        code.with_number("mov", RSI, 0)
        code.address_of(RDX, work)
        code.general("lea", RCX, Memory(RBX, part))
        _call(code, create)
        code.general("store", RAX, Memory(RBX, part + _FAILED), is_quad=False)
    code.general("lea", RDI, Memory(RBX, plan.part(0)))
    code.jump("call", work)
    for part in others:
        code.with_number("cmp", Memory(RBX, part + _FAILED), 0, is_quad=False)
        code.jump("!=", joined := Label())
        code.general("load", RDI, Memory(RBX, part + _THREAD))
        code.with_number("mov", RSI, 0)
        _call(code, join)
        code.mark(joined)
    code.with_number("add", RSP, plan.stack)
    for register in (R12, RBP, RBX):
        code.pop(register)
    _succeed(code)

    code.mark(work)
    _work(code, plan, routine)
    for link in (*links, routine):
        code.data(link.label, bytes(8))
    return Pages(code.finished(), [*links, routine])


def _answer_metadata(code: Assembler, otherwise: Label) -> None:
    code.general("load", RAX, Memory(RDI, _EXTENSION))
    code.general("test", RAX, RAX)
    code.jump("==", otherwise)
    code.with_number("cmp", Memory(RAX, _TYPE), _IS_METADATA, is_quad=False)
    code.jump("!=", otherwise)
    code.general("load", RAX, Memory(RAX, _METADATA))
    for offset, number in {_MAJOR: 0, _MINOR: 3, _TRAITS: 0}.items():
        code.with_number("mov", Memory(RAX, offset), number, is_quad=False)
    _succeed(code)


def _fill_table(code: Assembler, plan: _Plan) -> None:
    """From the call frame. Leaves RBX at the scratch memory: the stack, or the last result."""

    def data(register: int, buffers: int, k: int) -> None:
        code.general("load", register, Memory(buffers, 8 * k))
        code.general("load", register, Memory(register, _DATA))

    code.general("load", RBP, Memory(RDI, _ARGUMENTS))
    code.general("load", R12, Memory(RDI, _RESULTS))
    if plan.stack:
        code.general("load", RBX, RSP)
    else:
        data(RBX, R12, len(plan.rows) - plan.inputs)
    code.with_number("add", RBX, LINE - 1)
    code.with_number("and", RBX, -LINE)
    for k, row in enumerate(plan.rows):
        data(RAX, *((RBP, k + (plan.threads > 0)) if k < plan.inputs else (R12, k - plan.inputs)))
        code.general("store", RAX, Memory(RBX, _TABLE + 16 * k))
        code.with_number("mov", Memory(RBX, _TABLE + 16 * k + 8), row)
    code.with_number("mov", Memory(RBX, _NEXT), 0)
    code.with_number("mov", RAX, 1)
    if plan.threads:
        data(RAX, RBP, 0)
        code.general("load", RAX, Memory(RAX), is_quad=False)
    code.general("store", RAX, Memory(RBX, _COUNT))


def _ask_for_huge_pages(code: Assembler, size: int, advise: Link) -> None:
    """XLA allocates the scratch memory for each call, and every new page of it costs a fault.

    The advice is for the whole huge pages inside it. A system that has none refuses, harmlessly.
    """
    if (count := size // _HUGE_PAGE - 1) > 0:
        code.general("lea", RDI, Memory(RBX, _HUGE_PAGE - 1))
        code.with_number("and", RDI, -_HUGE_PAGE)
        code.with_number("mov", RSI, count * _HUGE_PAGE)
        code.with_number("mov", RDX, _MADV_HUGEPAGE)
        _call(code, advise)


def _work(code: Assembler, plan: _Plan, routine: Link) -> None:
    """A function of a thread's part, which takes members from the queue until none is left."""
    code.push(RBX)
    code.general("load", RBX, RDI)
    code.mark(again := Label())
    code.general("load", RSI, Memory(RBX, _QUEUE))
    code.with_number("mov", RDX, plan.share)
    code.bare("lock")
    code.general("xadd", RDX, Memory(RSI, _NEXT))
    code.general("cmp", RDX, Memory(RSI, _COUNT))
    code.jump(">=", done := Label())
    code.general("lea", RCX, Memory(RDX, plan.share))
    code.general("cmp", RCX, Memory(RSI, _COUNT))
    code.general("cmovg", RCX, Memory(RSI, _COUNT))
    code.general("lea", RDI, Memory(RBX, LINE))
    code.with_number("add", RSI, _TABLE)
    code.address_of(RAX, routine.label)
    code.general("load", RAX, Memory(RAX))
    code.call(Memory(RAX))
    code.jump("always", again)
    code.mark(done)
    code.pop(RBX)
    _succeed(code)


def _call(code: Assembler, function: Link) -> None:
    code.address_of(RAX, function.label)
    code.call(Memory(RAX))


def _succeed(code: Assembler) -> None:
    code.with_number("mov", RAX, 0)
    code.bare("ret")
