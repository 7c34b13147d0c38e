"""The sizes that set the steps of differences: checked at the start, and kept up."""

import math

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.least_squares.derivatives import natural_sizes, step_share
from nlpkit._methods.least_squares.model import Here
from nlpkit._methods.least_squares.state import State, Strides
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import largest, only_if, where

_LEAST = 0.1  # of the step that changes the residuals by their terms


def sizes(form: StandardForm, state: State) -> Array:
    if state.strides is None:
        return state.scales.guessed(form, state.x)
    return jnp.minimum(jnp.maximum(jnp.abs(state.x), state.strides.size), state.strides.cap)


def for_curvature(form: StandardForm, state: State) -> Array:
    """Noise that calls for longer first differences lengthens second ones by a lower power."""
    size, plain = sizes(form, state), state.scales.guessed(form, state.x)
    if state.strides is None:
        return size
    power = math.log(form.eps**0.25) / math.log(step_share(form))
    return jnp.minimum(size, plain * (size / plain) ** power)


def checked(form: StandardForm, state: State) -> State:
    if state.strides is None:
        return state
    return only_if(state.strides.is_due, _check, state, form)


def _check(state: State, form: StandardForm) -> State:
    size, cost = natural_sizes(form, state.x, sizes(form, state))
    strides = Strides(
        size, where(size < jnp.abs(state.x), size, jnp.inf), 0 * size, jnp.bool(False)
    )
    return state._replace(strides=strides, evaluations=state.evaluations + cost)


def after(form: StandardForm, state: State, here: Here) -> State:
    """A size falls with its variable, but not so far that the step would be lost in rounding."""
    if state.strides is None:
        return state
    least = _LEAST * largest(here.frame.terms) / largest(here.at.columns, axis=1)
    size, _, excess, _ = state.strides
    excess = where(excess > 0, excess, jnp.fmax(size / least, 1))
    size = jnp.fmin(size, where(least > 0, excess * least, jnp.inf))
    return state._replace(strides=state.strides._replace(size=size, excess=excess))
