"""Tracing in float64 the functions of a caller who has left JAX at its default of 32 bits.

Each is traced under the caller's own setting, so that it means what it does outside the solve, and
that trace is promoted.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.extend.core as jex

from nlpkit._graph.digits import digits, reachable
from nlpkit._graph.precision import as_caller
from nlpkit._graph.promotion import NUMBERS, promoted
from nlpkit._model.arrays import in_type


class Widening:
    """For the functions of one model, which may close over the same arrays."""

    def __init__(self) -> None:
        self._arrays: dict[int, tuple[Any, Any]] = {}  # each of JAX's, and the same in 64 bits

    def trace(self, function: Callable[..., Any], types: Sequence[Any], roots: list[Any]) -> Any:
        """A jaxpr of these 64-bit types. From `roots`, the function's constants can be reached."""
        with as_caller(False):
            narrower = lambda a: a.update(dtype=jax.dtypes.canonicalize_dtype(a.dtype, True))
            narrow = jax.make_jaxpr(function)(*map(narrower, types))
        held = list(reachable(roots))
        found = digits(narrow, held, lambda: jax.make_jaxpr(function)(*types))
        closed = jex.ClosedJaxpr(narrow.jaxpr, list(map(self._wide, narrow.consts)))
        return promoted(closed, types, found, functools.partial(digits, held=held, retrace=None))

    def originals(self, arrays: Iterable[Any]) -> list[Any]:
        """What the functions closed over, for those of these arrays that were widened."""
        wanted = set(map(id, arrays))
        return [original for original, wide in self._arrays.values() if id(wide) in wanted]

    def _wide(self, value: Any) -> Any:
        if not isinstance(value, jax.Array) or value.dtype not in NUMBERS:
            return value
        if id(value) not in self._arrays:
            self._arrays[id(value)] = value, in_type(value, NUMBERS[value.dtype])
        return self._arrays[id(value)][1]
