"""Having NumPy take subnormal numbers for zero, as XLA and our machine code do.

They set the CPU's flush-to-zero mode while they run, and so do we, which costs nothing for each
operation. The mode belongs to a thread, and a new thread inherits it. So only NumPy's arithmetic
runs under `flushed`, and whatever may run the user's Python or start a thread is `as_found`.
"""

import contextlib
import ctypes
import platform
import sys
import threading
from collections.abc import Iterator

# A mode is those bits of the CPU's control register that concern subnormal numbers.
if sys.platform == "win32":
    _FLUSH, _MASK = 0x01000000, 0x03000000  # _DN_FLUSH and _MCW_DN, of <float.h>
    _control = ctypes.PyDLL("ucrtbase")._controlfp

    def current_mode() -> int:
        return _control(0, 0) & _MASK

    def _exchange(mode: int) -> int:
        before = current_mode()
        _control(mode, _MASK)
        return before

else:
    # The bits, and which 32-bit word of C's fenv_t is the register. On x86 they are FTZ and DAZ
    # of MXCSR, and on ARM they are FZ of FPCR. On any other CPU, XLA does not flush either.
    _X86, _ARM = (0x8040, 7), (1 << 24, 0)
    if sys.platform == "darwin":
        _X86, _ARM = (0x8040, 1), (1 << 24, 2)
    _LAYOUTS = {"x86_64": _X86, "amd64": _X86, "aarch64": _ARM, "arm64": _ARM}
    _FLUSH, _WORD = _LAYOUTS.get(platform.machine(), (0, 0))
    _Environment = ctypes.c_uint32 * 32  # more than any fenv_t
    _LIBRARY = ctypes.PyDLL(None)  # Python itself is linked with C's mathematics

    def current_mode() -> int:
        _LIBRARY.fegetenv(environment := _Environment())
        return environment[_WORD] & _FLUSH

    def _exchange(mode: int) -> int:
        _LIBRARY.fegetenv(environment := _Environment())
        if (before := environment[_WORD] & _FLUSH) != mode:
            environment[_WORD] ^= before ^ mode
            _LIBRARY.fesetenv(environment)
        return before


class _Thread(threading.local):
    found: int | None = None  # under `flushed`, the mode that it replaced


_thread = _Thread()


def is_flushed() -> bool:
    return _thread.found is not None


@contextlib.contextmanager
def in_mode(mode: int) -> Iterator[int]:
    """With a mode that `current_mode` gave, on any thread. Yields the one that it replaces."""
    found, before = _thread.found, _exchange(mode)
    try:
        _thread.found = None
        yield before
    finally:
        _exchange(before)
        _thread.found = found


@contextlib.contextmanager
def flushed() -> Iterator[None]:
    found = _thread.found
    with in_mode(_FLUSH) as before:
        _thread.found = before if found is None else found
        yield


def as_found() -> contextlib.AbstractContextManager:
    """Out of `flushed` for a while, if this thread is in it."""
    return contextlib.nullcontext() if _thread.found is None else in_mode(_thread.found)
