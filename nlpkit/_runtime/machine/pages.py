"""Loading code into this process."""

import ctypes
import functools
import mmap
import struct
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

from nlpkit._runtime.machine.nodes import Unsupported
from nlpkit._runtime.machine.x86 import Label


class Link(NamedTuple):
    """An address, which is written at a label when the code is loaded."""

    label: Label
    address: int
    name: str = ""  # which, unlike the address, is the same in every process


class Pages:
    """Memory that can be run but not written, for as long as this object lives."""

    def __init__(self, code: bytearray, links: Sequence[Link]) -> None:
        memory = mmap.mmap(-1, len(code), mmap.MAP_PRIVATE)
        memory.write(code)
        for label, address, _ in links:
            struct.pack_into("<Q", memory, label.at, address)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        where = ctypes.c_void_p(self.address), ctypes.c_size_t(len(code))
        if ctypes.CDLL(None).mprotect(*where, mmap.PROT_READ | mmap.PROT_EXEC):
            raise Unsupported("memory that can be run")
        # XLA may still be running it while Python shuts down, so then it is left in place.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(memory))
        weakref.finalize(self, _let_go, memory).atexit = False


def _let_go(memory: Any) -> None:
    ctypes.pythonapi.Py_DecRef(ctypes.py_object(memory))


@functools.cache
def address_of(library: str | None, name: str) -> int | None:
    try:
        return ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None
