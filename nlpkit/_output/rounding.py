"""An answer that was found in float64, in the float32 of a caller with JAX's default setting."""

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
_EPS, _TINY = float(np.finfo(np.float32).eps), float(np.finfo(np.float32).tiny)
_ONE_PLACE = 0.6 * _EPS  # of any float32; a step so long rounds to its neighbour


def rounded(record: Any) -> Any:
    """A result in 32 bits. One that they cannot hold is no success."""
    xp, status, detail = namespace(record), vars(record)["status"], record._detail
    narrow, unflatten = jax.tree.map(to_float32, record), record._layout.variables.unflatten
    history = narrow.history
    if history is not None:
        bounds = detail.lower[..., None, :], detail.upper[..., None, :]
        path = inside(_flat(record.history.x, history.step.shape), *bounds)
        history = history._replace(x=unflatten(path))

    exact = _flat(record.x, status.shape)
    x = inside(exact, detail.lower, detail.upper)
    remainder = to_float32(_fixed(exact) - (x if xp is np else _nearest(_fixed(x).astype(float))))
    remainder = xp.where(xp.isfinite(remainder), remainder, 0)
    answer = lambda result: (result.x, result.objective, result.multipliers)
    if xp is not np or any(np.isinf(leaf).any() for leaf in jax.tree.leaves(answer(narrow))):
        numbers = _fixed(_flat(answer(record), status.shape))
        overflows = (xp.isfinite(numbers) & xp.isinf(_nearest(numbers))).any(axis=-1)
        overflows &= status == Status.OPTIMAL.value
        status = xp.where(overflows, np.int32(Status.NOT_FINITE), status)
        remainder = xp.where(overflows[..., None], np.inf, remainder)
    detail = narrow._detail._replace(remainder=remainder)
    return dataclasses.replace(
        narrow, x=unflatten(x), status=status, history=history, _detail=detail
    )


def unrounded(record: Any) -> Any:
    """With the x from which this result's was rounded, unless it has been replaced since."""
    remainder, variables = record._detail.remainder, record._layout.variables
    leaves, tree = jax.tree.flatten(record.x)
    if remainder is None or tree != variables.tree:
        return record
    if list(map(np.shape, leaves)) != [remainder.shape[:-1] + shape for shape in variables.shapes]:
        return record
    xp: Any = np if is_on_host((leaves, remainder)) else jnp
    x = _flat([xp.asarray(leaf, np.float64) for leaf in leaves], remainder.shape[:-1])
    remainder = _fixed(xp.asarray(remainder))
    x = x + xp.where(abs(remainder) <= 2 * _EPS * abs(_fixed(x)) + _TINY, remainder, 0)
    vars(record := copy.copy(record))["x"] = variables.unflatten(x)
    return record


def has_overflowed(record: Record) -> bool:
    """Of one solve with known values."""
    remainder = record._detail.remainder
    is_failure = remainder is not None and record.status == Status.NOT_FINITE
    return bool(is_failure and np.isinf(np.asarray(remainder)).any())


def inside(x: Any, lower: Any, upper: Any) -> Any:
    """The nearest float32 that lies within the bounds as they were given, if any does."""
    narrow, (x, lower, upper) = to_float32(x), _fixed((x, lower, upper))
    if is_traced((x, lower, upper)):
        return narrow + _shift(x, lower, upper)
    narrow = narrow.copy() if narrow is x else narrow
    if (is_out := (narrow < lower) | (narrow > upper) | ((x != 0) & (abs(x) < _TINY))).any():
        x, lower, upper = (a[is_out] for a in np.broadcast_arrays(x, lower, upper))
        narrow[is_out] = _nearest(x) + _shift(x, lower, upper)
    return narrow


def _shift(x: Any, lower: Any, upper: Any) -> Any:
    """From the nearest float32 to its neighbour, where only that one is within the bounds."""
    xp, near = namespace(x, lower, upper), _nearest(x)
    side = xp.where(near < lower, 1.0, xp.where(near > upper, -1.0, 0.0))
    moved = _nearest(near + side * xp.maximum(_ONE_PLACE * abs(near), _TINY))
    return to_float32(xp.where((side != 0) & (lower <= moved) & (moved <= upper), moved - near, 0))


def _flat(tree: Any, leading: tuple[int, ...]) -> Any:
    leaves = jax.tree.leaves(tree)
    rows = [a.reshape(*leading, math.prod(a.shape[len(leading) :])) for a in leaves]
    return rows[0] if len(rows) == 1 else namespace(rows).concatenate(rows, axis=-1)


def to_float32(array: Any) -> Any:
    return array.astype(np.float32) if array.dtype == np.float64 else array


def _nearest(array: Any) -> Any:
    """Rounded, and still in float64. XLA may drop a pair of conversions as idle."""
    if is_traced(array):
        return lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)
    return np.where(abs(array) < _TINY, 0, array).astype(np.float32).astype(np.float64)


def _fixed(tree: Any) -> Any:
    return lax.stop_gradient(tree) if is_traced(tree) else tree
