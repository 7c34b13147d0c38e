"""An answer that was found in float64, in the float32 of a caller with JAX's default setting."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax

from nlpkit._methods.interface import Status
from nlpkit._model.arrays import is_traced, namespace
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
    xp, fields, detail = namespace(record), vars(record), record._detail
    batch, narrow = np.shape(record.objective), jax.tree.map(to_float32, record)
    variables = record._layout.variables
    flat = lambda x: xp.concatenate(
        [a.reshape(*batch, int(np.prod(a.shape[len(batch) :]))) for a in jax.tree.leaves(x)], -1
    )
    exact = flat(record.x)
    x = inside(exact, detail.lower, detail.upper)
    history = narrow.history
    if history is not None:
        rows = (
            a.reshape(*record.history.step.shape, -1) for a in jax.tree.leaves(record.history.x)
        )
        bounds = detail.lower[..., None, :], detail.upper[..., None, :]
        path = inside(xp.concatenate(list(rows), -1), *bounds)
        history = history._replace(x=variables.unflatten(path))

    answer = _fixed(flat((exact, record.objective, record.multipliers)))
    overflows = (xp.isfinite(answer) & xp.isinf(_nearest(answer))).any(axis=-1)
    overflows &= fields["status"] == Status.OPTIMAL.value
    remainder = _fixed(exact) - _nearest(_fixed(x).astype(exact.dtype))
    remainder = xp.where(
        overflows[..., None], np.inf, xp.where(xp.isfinite(remainder), remainder, 0)
    )
    return dataclasses.replace(
        narrow,
        x=variables.unflatten(x),
        status=xp.where(overflows, np.int32(Status.NOT_FINITE), fields["status"]),
        history=history,
        _detail=narrow._detail._replace(remainder=to_float32(remainder)),
    )


def unrounded(record: Any) -> Any:
    """With the x from which this result's was rounded, unless it has been replaced since."""
    remainder, leaves = record._detail.remainder, jax.tree.leaves(record.x)
    if remainder is None:
        return record
    parts = jax.tree.leaves(record._layout.variables.unflatten(_fixed(_on_host(remainder))))
    if list(map(np.shape, parts)) != list(map(np.shape, leaves)):
        return record

    def whole(x: Any, part: Any) -> Any:
        xp = namespace(x, part)
        x = xp.asarray(x).astype(np.float64)
        return x + xp.where(abs(part) <= 2 * _EPS * abs(_fixed(x)) + _TINY, part, 0)

    x = jax.tree.unflatten(jax.tree.structure(record.x), list(map(whole, leaves, parts)))
    return dataclasses.replace(record, x=x)


def has_overflowed(record: Record) -> bool:
    """Of one solve with known values."""
    remainder = record._detail.remainder
    is_failure = remainder is not None and record.status == Status.NOT_FINITE
    return bool(is_failure and np.isinf(np.asarray(remainder)).any())


def inside(x: Any, lower: Any, upper: Any) -> Any:
    """The nearest float32 that lies within the bounds as they were given, if any does."""
    xp, (fixed, lower, upper) = namespace(x, lower, upper), _fixed((x, lower, upper))
    near = _nearest(fixed)
    side = xp.where(near < lower, 1.0, xp.where(near > upper, -1.0, 0.0))
    moved = _nearest(near + side * xp.maximum(_ONE_PLACE * abs(near), _TINY))
    shift = xp.where((side != 0) & (lower <= moved) & (moved <= upper), moved - near, 0)
    return to_float32(x) + to_float32(shift)


def to_float32(array: Any) -> Any:
    return array.astype(np.float32) if array.dtype == np.float64 else array


def _nearest(array: Any) -> Any:
    """Rounded, and still in float64. XLA may drop a pair of conversions as idle."""
    if is_traced(array):
        return lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)
    near = array.astype(np.float32).astype(np.float64)
    return np.where(abs(near) < _TINY, 0, near)


def _fixed(tree: Any) -> Any:
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def _on_host(array: Any) -> Any:
    return array if is_traced(array) else np.asarray(array)
