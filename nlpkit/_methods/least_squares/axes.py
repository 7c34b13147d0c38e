"""What a long step in one variable at a time shows, where the Jacobian alone would mislead."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.least_squares.state import State
from nlpkit._model.form import FitLinearization, StandardForm
from nlpkit._runtime.control import dot, largest, only_if, where

_TOO_SMALL = 30.0  # how many of its sizes a variable may have to move, before that is checked
_STRAIGHT = 1e-3  # the departure from the tangent, beside the change


def with_linear_floors(form: StandardForm, state: State, at: FitLinearization) -> State:
    """An amplitude that starts far too small would drag the rates along on its way up.

    So if the residuals are linear in a variable, its size is the step that they call for.
    """
    reach = largest(at.residuals) / largest(at.columns, axis=1)
    is_small = (reach > _TOO_SMALL * state.scales.floor) & (reach < jnp.inf)
    is_due = jnp.isnan(state.scales.terms) & is_small.any()
    return only_if(is_due, _raised, state, form, at, where(is_small, reach, 0))


def _raised(state: State, form: StandardForm, at: FitLinearization, reach: Array) -> State:
    ends = form.clip(state.x - jnp.sign(dot(at.columns, at.residuals)) * reach)
    change = (ends - state.x)[:, None] * at.columns
    points = jnp.where(np.eye(form.n, dtype=bool), ends, state.x)
    departure = jax.vmap(form.fit.values)(points)[0] - at.residuals - change
    is_linear = largest(departure, axis=1) < _STRAIGHT * largest(change, axis=1)
    floor = jnp.maximum(state.scales.floor, where(is_linear, jnp.abs(ends - state.x), 0))
    return state._replace(
        scales=state.scales._replace(floor=floor), evaluations=state.evaluations + form.n
    )
