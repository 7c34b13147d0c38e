"""Noticing that a call of a function did more than return a value.

Tracing runs a function once, on a placeholder. A counter in it would stop counting, and a list
of visited points would fill with placeholders. So such a function has to be called for real.
"""

import collections
import functools
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_DEEPEST = 6  # levels of helper functions, objects and containers that are followed
_LONGEST = 64  # entries that are looked at in a container or an array
_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "scipy", "pandas"}
_WRITING = {"print", "write", "writerow", "info", "debug"}


class State:
    """Whatever can be reached from some objects, by way of globals, closures and attributes."""

    def __init__(self, roots: Any, opaque: type) -> None:
        self._roots, self._opaque = roots, opaque
        self._objects: dict[int, Any] = {}  # keeps identities from being reused
        self._marks: list[Any] = []
        self.writes = False  # whether there is code that prints or logs
        level = [roots]
        for _ in range(_DEEPEST):
            level = [inner for value in level for inner in self._visit(value)]

    def has_changed(self) -> bool:
        return self._marks != State(self._roots, self._opaque)._marks

    def _visit(self, value: Any) -> list[Any]:
        self._marks.append(id(value))
        if id(value) in self._objects or isinstance(value, self._opaque):
            return []
        self._objects[id(value)] = value
        if isinstance(value, np.ndarray):
            self._marks.append(np.asarray(value).flat[:_LONGEST].tobytes())
            return []
        if isinstance(value, dict | list | tuple | set | collections.deque):
            self._marks.append(len(value))
            items = value.values() if isinstance(value, dict) else value
            return list(itertools.islice(items, _LONGEST))
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, *value.args, *value.keywords.values()]
        if isinstance(value, types.FunctionType):
            return [] if _home(value) in _LIBRARIES else self._read_by(value)
        if isinstance(value, types.ModuleType) or _home(type(value)) in ("jax", "jaxlib"):
            return []
        if isinstance(value, type):
            return [] if _home(value) in _LIBRARIES else list(vars(value).values())
        return [type(value), *getattr(value, "__dict__", {}).values()]

    def _read_by(self, function: types.FunctionType) -> list[Any]:
        names = dict.fromkeys(_names(function.__code__))
        self.writes |= not _WRITING.isdisjoint(names)
        cells = [cell for cell in function.__closure__ or () if _is_filled(cell)]
        return [
            *(function.__globals__.get(name) for name in names),
            *(cell.cell_contents for cell in cells),
            *(function.__defaults__ or ()),
            *(function.__kwdefaults__ or {}).values(),
            *vars(function).values(),
        ]


def _home(definition: Any) -> str:
    """The package that a function or class was written in. A wrapper may claim another."""
    module = getattr(definition, "__globals__", {}).get("__name__", definition.__module__)
    return str(module).partition(".")[0]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()
