"""Where a descent goes to infinity: with the objective, or towards an infimum of zero."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import largest, where

_NOTHING, _MISJUDGED = 1e-6, 20.0
_BEYOND = 1e3  # times the distance to a row's limit


def huge(form: StandardForm) -> float:
    """A ratio that counts as infinite. Its square still fits the precision."""
    return 1e20 if form.lower.dtype == np.float64 else 1e12


def horizon(form: StandardForm, size: Array, r: Array) -> Array:
    """For each variable, from its size and the rows at the start.

    A start may be tiny by chance, so a value that is not huge as a number is never past it.
    """
    limits = jnp.concatenate([form.lo - r, form.hi - r])
    furthest = largest(where(jnp.isfinite(limits), limits, 0))
    return jnp.maximum(huge(form) * jnp.maximum(size, 1), _BEYOND * furthest)


def has_run_off(form: StandardForm, horizon: Array, x: Array, f: Array) -> Array:
    """The objective is about to overflow, or is negative with a variable past the horizon.

    A bound ahead is never passed, and a sum of squares never falls for ever, whatever its
    coefficients do.
    """
    deep = f < -(float(np.finfo(x.dtype).max) ** 0.75)
    return (_is_free(form, x) & (deep | ((jnp.abs(x) > horizon) & (f < 0)))).any()


def has_grown(first: Array, x: Array, gradient: Array, tolerances: Tolerances) -> Array:
    """The variables that cost nothing, and beside which their `first` sizes are nothing."""
    return (gradient == 0) & (tolerances.optimality * jnp.abs(x) > first)


def has_sunk(
    form: StandardForm,
    first: Array,
    x: Array,
    at: Linearization,
    tolerances: Tolerances,
    travel: Array | float = 0.0,
) -> Array:
    """Whether the answer lies at infinity, as it does in y for: minimise x with x * y >= 1.

    The objective is next to nothing beside its change over the `first` sizes, and a variable that
    costs nothing has grown about as much, with no bound or limit ahead.
    """
    runs = _is_free(form, x) & has_grown(first, x, at.gradient, tolerances)
    rate = at.jacobian @ where(runs, x, 0)
    room = where(rate > 0, form.hi - at.r, at.r - form.lo)
    is_ahead = room < jnp.abs(rate) / form.rounding
    # First sizes may be too small, but the `travel` from a poor start may be far too large.
    change = largest(at.gradient * first)
    height = jnp.clip(travel, change, _MISJUDGED * change)
    is_nothing = jnp.abs(at.f) < jnp.maximum(tolerances.violation * change, _NOTHING * height)
    return runs.any() & is_nothing & ~(is_ahead & (form.lo < form.hi)).any()


def _is_free(form: StandardForm, x: Array) -> Array:
    return where(x > 0, form.upper, -form.lower) == jnp.inf
