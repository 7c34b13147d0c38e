"""The digits that JAX rounds off a function's constants when it traces in 32 bits.

A constant gets them back from a source that rounds to it: a number or a NumPy array that the
function can reach, or a constant of a second trace with 64 bits on, which also shows what the
function computes in NumPy. A wrong match would still be within float32's rounding.

The second trace cannot stand in for the first. A loop whose carry starts in float32 is refused in
it, a random draw gives other numbers, and JAX 0.10.2 keeps the first conversion of each NumPy array
whatever the setting, so that the caller's own code would later be handed float64.
"""

import collections
import contextlib
import gc
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np

from nlpkit._graph import walk
from nlpkit._graph.promotion import NUMBERS, is_draw
from nlpkit._graph.sealed import sealed_p

Key = tuple[tuple[int, ...], np.dtype, bytes]  # a value in 32 bits

_MOST_OBJECTS = 3_000  # that are looked through, nearest first, in about the time of a trace
_LIBRARIES = {"builtins", "equinox", "jax", "jaxlib", "nlpkit", "numpy", "pandas", "scipy"}
_LAST_BITS = 0xFFF  # of a float32. A number such as 2 or 0.25 has none, and needs no source.
_NARROWER = {wide: narrow for narrow, wide in NUMBERS.items()}


def digits(closed: Any, held: Iterable[Any], retrace: Callable[[], Any] | None) -> dict[int, Any]:
    """64-bit values for the constants of a trace, by the identities of their atoms."""
    atoms = collections.defaultdict(list)
    for atom, value in _constants(closed):
        if atom.aval.dtype in NUMBERS:
            atoms[_key(value, atom.aval.dtype)].append(id(atom))
    found, wanting = {}, []
    sources = _sources(held, atoms)
    for key, own in atoms.items():
        candidates, is_array, is_round = sources[key], bool(key[0]), _is_round(key)
        # A round scalar may well be JAX's own 0 or 1, though the function holds 1e-50 too.
        if is_round and not (candidates and is_array):
            candidates = [np.frombuffer(key[2], key[1]).reshape(key[0]), *candidates]
        if is_known := _is_one(candidates):
            found.update(dict.fromkeys(own, candidates[0]))
        # Scalars that differ easily round alike, as a date and that date plus an hour do.
        if not (is_known and (is_array or is_round)):
            wanting.append(key)
    if wanting and retrace is not None:
        sources = _sources(_retraced(retrace), atoms)
        for key in wanting:
            if _is_one(sources[key]):
                found.update(dict.fromkeys(atoms[key], sources[key][0]))
            elif len(sources[key]) == len(atoms[key]):  # each in its turn
                found.update(zip(atoms[key], sources[key], strict=True))
    return found


def reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """The numbers and NumPy arrays that these functions and objects hold, or name as globals."""
    pending = collections.deque(roots)
    seen: dict[int, Any] = {}
    names: set[str] = set()
    while pending and len(seen) < _MOST_OBJECTS:
        if id(value := pending.popleft()) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, float | np.ndarray):
            yield value
        elif type(value) is int and value.bit_length() <= 64:
            yield float(value)
        elif isinstance(value, types.FunctionType):
            pending += (value.__closure__, value.__defaults__, value.__kwdefaults__)
            if not _is_of_a_library(value.__globals__.get("__name__")):
                codes = list(_codes(value.__code__))
                own = [name for code in codes for name in code.co_names]
                pending += (*(code.co_consts for code in codes), *map(value.__globals__.get, own))
                names.update(own)
        elif isinstance(value, types.ModuleType | type):
            if not _is_of_a_library(vars(value).get("__module__", value.__name__)):
                pending += map(vars(value).get, sorted(names | {"__call__"}))
        elif not isinstance(value, jax.Array | types.CodeType):
            pending += gc.get_referents(value)[:_MOST_OBJECTS]


def _is_of_a_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes(inner)


def _retraced(retrace: Callable[[], Any]) -> list[Any]:
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        return [value for _, value in _constants(retrace())]
    return []


def _constants(closed: Any) -> Iterator[tuple[Any, Any]]:
    """Each atom whose value came from NumPy or Python, with that value, in the trace's order."""
    jaxpr = getattr(closed, "jaxpr", closed)
    pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False)
    yield from ((var, value) for var, value in pairs if not isinstance(value, jax.Array))
    for eqn in (*jaxpr.eqns, None):
        if eqn is None or not (is_draw(eqn) or eqn.primitive is sealed_p):
            atoms = jaxpr.outvars if eqn is None else eqn.invars
            literals = (atom for atom in atoms if isinstance(atom, jex.Literal))
            yield from ((a, a.val) for a in literals if not isinstance(a.val, jax.Array))
            for inner in walk.inner(eqn.params) if eqn else ():
                yield from _constants(inner)


def _sources(values: Iterable[Any], wanted: Iterable[Key]) -> dict[Key, list[np.ndarray]]:
    shapes, found = {key[0] for key in wanted}, collections.defaultdict(list)
    for array in map(np.asarray, values):
        if array.shape in shapes and array.dtype in _NARROWER:
            found[_key(array, _NARROWER[array.dtype])].append(array.view())
    return found


def _key(value: Any, dtype: np.dtype) -> Key:
    with np.errstate(over="ignore"):
        return np.shape(value), dtype, np.asarray(value).astype(dtype, copy=False).tobytes()


def _is_round(key: Key) -> bool:
    return key[1].kind == "i" or not (np.frombuffer(key[2], np.uint32) & _LAST_BITS).any()


def _is_one(arrays: list[np.ndarray]) -> bool:
    return bool(arrays) and all(np.array_equal(arrays[0], a, equal_nan=True) for a in arrays[1:])
