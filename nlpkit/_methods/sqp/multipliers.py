"""Fitting the last QP's multipliers to the new point, by one common factor."""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.sqp.state import State
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import dot, largest, where

_GOOD_FIT = 0.5  # the share of the squared residual that a better factor may leave
_MOST_IMBALANCE = 10.0  # times the objective's gradient


def rescale_multipliers(form: StandardForm, state: State, at: Linearization, tol: Array) -> Array:
    x, size = state.x, state.sizes.at(state.x)
    on_lower, on_upper = x - form.lower <= tol * size, form.upper - x <= tol * size
    slope, of_rows = at.gradient * size, (state.y @ at.jacobian) * size

    def unbalanced(residual: Array) -> Array:
        return where(where(residual > 0, on_lower, on_upper), 0, residual)

    # Where a constraint's gradient vanishes at the answer, its multiplier grows at every step
    # and the QP's is always one step behind. A least-squares factor catches it up.
    residual = unbalanced(slope - of_rows)
    along = where(residual == 0, 0, of_rows)
    excess = dot(residual, along) / dot(along, along)
    explained = excess * dot(residual, along) > (1 - _GOOD_FIT) * dot(residual, residual)
    lags = explained & (excess > 0.1) & (largest(residual) > tol * largest(slope))

    # Multipliers enter the Hessian, and the Hessian the next multipliers, so they can feed on
    # themselves. They are shrunk once they unbalance the gradient far more than zero ones would.
    factor = jnp.fmin(1, _MOST_IMBALANCE * largest(slope) / largest(residual))
    factor = where(lags & (excess < _MOST_IMBALANCE), 1 + excess, factor)
    return where(largest(unbalanced(slope)) == 0, 0, factor * state.y)
