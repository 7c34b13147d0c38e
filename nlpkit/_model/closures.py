"""The pandas objects that a function holds and uses by position, as far as its code shows.

`mu.values`, `x @ mu` and `jnp.asarray(mu)` drop the labels, and `mu["a"]` and `mu.reindex(names)`
use them. Whatever is not plainly of the first kind is passed over.
"""

import dis
import functools
import inspect
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nlpkit._model.arrays import is_pandas

_LIBRARIES = {"jax", "numpy", "scipy", "pandas", "nlpkit"}
_OPERATORS = ("BINARY_OP", "COMPARE_OP")


def used_by_position(function: Any, args: Sequence[Any] = ()) -> dict[str, Any]:
    """Each by the name that the code has for it. `args` follow x in the function's calls."""
    return dict(_within(function, (None, *args), {}, set()))


def _within(
    function: Any, args: tuple, keywords: dict[str, Any], seen: set[int]
) -> Iterator[tuple[str, Any]]:
    if isinstance(function, functools.partial):
        yield from _within(function.func, (*function.args, *args), function.keywords, seen)
    elif isinstance(function, types.MethodType):
        yield from _within(function.__func__, (function.__self__, *args), keywords, seen)
    elif isinstance(function := inspect.unwrap(function), types.FunctionType):
        code, home = function.__code__, function.__globals__
        if id(function) in seen or str(home.get("__name__")).partition(".")[0] in _LIBRARIES:
            return
        seen.add(id(function))
        names = code.co_varnames[: code.co_argcount]
        own = dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
        own |= dict(zip(names, args, strict=False)) | keywords
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():
                own[name] = cell.cell_contents
        yield from _in_code(code, own, home, seen)


def _in_code(
    code: types.CodeType, own: Mapping[str, Any], home: Mapping[str, Any], seen: set[int]
) -> Iterator[tuple[str, Any]]:
    steps = _instructions(code)
    stores = (step for step in steps if step.opname.startswith("STORE_"))
    changed = {name for step in stores for name in _names(step)}
    for k, step in enumerate(steps):
        if not step.opname.startswith(("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST")):
            continue
        name = _names(step)[-1]
        value = None if name in changed else (home if "GLOBAL" in step.opname else own).get(name)
        name, value, end = _followed(name, value, steps, k + 1)
        if is_pandas(value, "Series", "DataFrame"):
            if _drops_labels(code, k, end):
                yield name, value
        elif isinstance(value, types.FunctionType | types.MethodType | functools.partial):
            yield from _within(value, (), {}, seen)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            shared = {name: own.get(name) for name in inner.co_freevars if name not in changed}
            yield from _in_code(inner, shared, home, seen)


def _followed(name: str, value: Any, steps: Sequence[Any], k: int) -> tuple[str, Any, int]:
    """Through attributes, a dict's keys and a DataFrame's columns, running none of their code."""
    while True:
        is_frame = is_pandas(value, "DataFrame")
        if steps[k].opname in ("LOAD_ATTR", "LOAD_METHOD"):
            key, length, text = steps[k].argval, 1, f".{steps[k].argval}"
            parts = value if is_frame else getattr(value, "__dict__", {})
        elif steps[k].opname == "LOAD_CONST" and _is_subscript(steps[k + 1]):
            key, length, text = steps[k].argval, 2, f"[{steps[k].argval!r}]"
            parts = value if is_frame or type(value) is dict else {}
        else:
            return name, value, k
        if not isinstance(key, str) or key not in parts:
            return name, value, k
        name, value, k = name + text, parts[key], k + length


def _drops_labels(code: types.CodeType, start: int, end: int) -> bool:
    """Of the object that the instructions from `start` to `end` load."""
    steps = _instructions(code)
    where = lambda step: (step.positions.lineno, step.positions.col_offset)
    begin_here = [step for step in steps[end:] if where(step) == where(steps[start])]
    if any(map(_is_subscript, begin_here)):
        return False
    if steps[end].opname in ("LOAD_ATTR", "LOAD_METHOD"):
        return steps[end].argval in ("values", "to_numpy")
    is_operand = any(step.opname in _OPERATORS for step in (steps[end], *begin_here))
    may_align = not {"Series", "DataFrame"}.isdisjoint(code.co_names)
    return (is_operand and not may_align) or steps[start - 1].argval in ("array", "asarray")


def _is_subscript(step: Any) -> bool:
    return step.opname == "BINARY_SUBSCR" or (step.opname, step.argrepr) == ("BINARY_OP", "[]")


def _names(step: Any) -> tuple[Any, ...]:
    """From Python 3.13 on, one instruction may load or store two variables."""
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


@functools.lru_cache(maxsize=256)
def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    steps = dis.get_instructions(code)
    return [step for step in steps if step.opname not in ("EXTENDED_ARG", "PUSH_NULL")]
