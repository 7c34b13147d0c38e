"""When a method takes its descent to be going to infinity, and asks for a verdict on that."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import largest, where

HUGE = 1e20  # a ratio that counts as infinite
_BEYOND = 1e3  # times the distance to a row's limit


def horizon(form: StandardForm, size: Array, r: Array) -> Array:
    """For each variable, from its size and the rows at the start.

    A start may be tiny by chance, so a value that is not huge as a number is never past it.
    """
    limits = jnp.concatenate([form.lo - r, form.hi - r])
    furthest = largest(where(jnp.isfinite(limits), limits, 0))
    return jnp.maximum(HUGE * jnp.maximum(size, 1), _BEYOND * furthest)


def has_run_off(form: StandardForm, horizon: Array, x: Array, f: Array) -> Array:
    """The objective is about to overflow, or is negative with a variable past the horizon.

    A bound ahead is never passed, and a sum of squares never falls for ever, whatever its
    coefficients do.
    """
    deep = f < -(float(np.finfo(x.dtype).max) ** 0.75)
    return (_is_free(form, x) & (deep | ((jnp.abs(x) > horizon) & (f < 0)))).any()


def _is_free(form: StandardForm, x: Array) -> Array:
    return where(x > 0, form.upper, -form.lower) == jnp.inf
