"""Noticing that a global or closed-over value has changed since a function was traced.

`jax.jit` would go on using the old value. In a notebook, where `cap = 0.2` is edited and the
solve is run again, that would be a wrong answer reported as a success.
"""

import dis
import functools
import types
import zlib
from typing import Any

import numpy as np

_DEEPEST = 6  # levels of helper functions and containers that are followed
_LONGEST = 64  # longer containers are known by identity alone
_LARGEST = 100_000  # as are NumPy arrays with more elements than this
_SCALARS = (bool, int, float, complex, str, np.generic)


class Snapshot:
    """What some functions read from outside their arguments."""

    def __init__(self, functions: Any) -> None:
        self._marks: list[Any] = []
        self._alive: dict[int, Any] = {}  # keeps identities from being reused
        self._visit(functions, _DEEPEST, None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._marks == other._marks

    def _visit(self, value: Any, depth: int, home: dict | None) -> None:
        if value is None:
            self._marks.append(None)
        elif isinstance(value, _SCALARS):
            self._marks.append(repr(value))
        elif isinstance(value, dict | list | tuple) and len(value) <= _LONGEST and depth:
            for item in value.values() if isinstance(value, dict) else value:
                self._visit(item, depth - 1, home)
        elif isinstance(value, types.MethodType):
            self._visit((value.__func__, value.__self__), depth, home)
        else:
            self._marks.append(id(value))
            if id(value) not in self._alive:
                self._alive[id(value)] = value
                if depth:
                    self._look_inside(value, depth - 1, home)

    def _look_inside(self, value: Any, depth: int, home: dict | None) -> None:
        if isinstance(value, np.ndarray):
            if value.size <= _LARGEST:
                self._marks.append(zlib.crc32(value.tobytes()))
        elif isinstance(value, functools.partial):
            self._visit((value.func, value.args, value.keywords), depth + 1, home)
        elif isinstance(value, types.FunctionType):
            # Other modules' functions are libraries, whose state is not the user's data.
            if home is None or value.__globals__ is home:
                for item in _values_read(value):
                    self._visit(item, depth, value.__globals__)
        elif not isinstance(value, type | types.ModuleType) and hasattr(value, "__dict__"):
            public = [v for name, v in vars(value).items() if not name.startswith("_")]
            self._visit(public, depth, home)


def _values_read(function: types.FunctionType) -> list[Any]:
    read, changed = _names(function.__code__)
    values = [function.__globals__.get(name) for name in read - changed]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in changed and cell != types.CellType():  # an empty cell has no contents
            values.append(cell.cell_contents)
    return [*values, function.__defaults__, function.__kwdefaults__]


def _updates_in_place(steps: list[dis.Instruction]) -> bool:
    """Whether what was just loaded goes on as `.append(...)`, `.name += ...` or `[key] += ...`."""
    names = [step.opname for step in steps]
    appends = any(step.argval == "append" for step in steps[:1])
    return appends or names[:2] == ["COPY", "LOAD_ATTR"] or names[1:] == ["COPY", "COPY"]


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code reads, and the names that it changes itself, such as a counter."""
    read, changed, steps = set(), set(), list(dis.get_instructions(code))
    for k, instruction in enumerate(steps):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        is_loaded = instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
        is_stored = instruction.opname in ("STORE_GLOBAL", "STORE_DEREF")
        if is_stored or (is_loaded and _updates_in_place(steps[k + 1 : k + 4])):
            changed.add(instruction.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_read, inner_changed = _names(inner)
            read |= inner_read
            changed |= inner_changed
    return frozenset(read), frozenset(changed)
