"""An answer that was found in float64, in the float32 of a caller with JAX's default setting.

Each number goes to the nearest float32, as a bound does when JAX compares it with `x`. So `x` stays
inside its bounds, and equal to those that it lies on.
"""

import copy
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpkit._methods.interface import Status
from nlpkit._model.arrays import is_on_host, is_traced, namespace
from nlpkit._output.record import Record

OVERFLOW = (
    "Not finite: the solve succeeded in float64, but the answer, its objective or a multiplier is "
    "beyond 3.4e38, the largest float32. Use larger units, or have results in float64 with "
    'jax.config.update("jax_enable_x64", True) at the top of your program.'
)
_EPS = float(np.finfo(np.float32).eps)


def rounded(record: Any) -> Any:
    """A result in 32 bits. One that they cannot hold is no success."""
    xp, status = namespace(record), vars(record)["status"]
    narrow, x = jax.tree.map(to_float32, record), _fixed(_flat(record.x, status.shape))
    remainder = to_float32(x - _nearest(x))
    remainder = xp.where(xp.isfinite(remainder), remainder, 0)
    answer = lambda result: (result.x, result.objective, result.multipliers)
    if xp is not np or any(np.isinf(leaf).any() for leaf in jax.tree.leaves(answer(narrow))):
        numbers = _fixed(_flat(answer(record), status.shape))
        overflows = (xp.isfinite(numbers) & xp.isinf(_nearest(numbers))).any(axis=-1)
        overflows &= status == Status.OPTIMAL.value
        status = xp.where(overflows, np.int32(Status.NOT_FINITE), status)
        remainder = xp.where(overflows[..., None], np.inf, remainder)
    detail = narrow._detail._replace(remainder=remainder)
    return dataclasses.replace(narrow, status=status, _detail=detail)


def unrounded(record: Any) -> Any:
    """With the x from which this result's was rounded.

    If the user has replaced `x` since, it moves by no more than its own last place.
    """
    remainder, variables = record._detail.remainder, record._layout.variables
    leaves, tree = jax.tree.flatten(record.x)
    if remainder is None or tree != variables.tree:
        return record
    if list(map(np.shape, leaves)) != [remainder.shape[:-1] + shape for shape in variables.shapes]:
        return record
    xp: Any = np if is_on_host((leaves, remainder)) else jnp
    x = _flat([xp.asarray(leaf, np.float64) for leaf in leaves], remainder.shape[:-1])
    remainder = _fixed(xp.asarray(remainder))
    x = x + xp.where(abs(remainder) < _EPS * abs(_fixed(x)), remainder, 0)
    vars(record := copy.copy(record))["x"] = variables.unflatten(x)
    return record


def has_overflowed(record: Record) -> bool:
    """Of one solve with known values."""
    remainder = record._detail.remainder
    is_failure = remainder is not None and record.status == Status.NOT_FINITE
    return bool(is_failure and np.isinf(np.asarray(remainder)).any())


def to_float32(array: Any) -> Any:
    return array.astype(np.float32) if array.dtype == np.float64 else array


def _flat(tree: Any, leading: tuple[int, ...]) -> Any:
    leaves = jax.tree.leaves(tree)
    rows = [a.reshape(*leading, math.prod(a.shape[len(leading) :])) for a in leaves]
    return rows[0] if len(rows) == 1 else namespace(rows).concatenate(rows, axis=-1)


def _nearest(array: Any) -> Any:
    """XLA may drop a conversion to float32 and back as idle."""
    if is_traced(array):
        return lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)
    return array.astype(np.float32)


def _fixed(tree: Any) -> Any:
    return lax.stop_gradient(tree) if is_traced(tree) else tree
