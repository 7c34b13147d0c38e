"""The merit function, f + penalty * violation, which ranks the points (Powell 1994, eq. 7)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.cobyla.simplex import Model
from nlpkit._methods.cobyla.subproblem import Step
from nlpkit._methods.cobyla.tune import T
from nlpkit._methods.control import largest
from nlpkit._model.form import StandardForm


class Merit(NamedTuple):
    penalty: Array
    weights: Array  # (m,) these make the rows' units comparable

    def gain(self, form: StandardForm, values: Array, change: Array) -> Array:
        """How much the merit falls when the values change. `change` may have leading axes."""
        return self.penalty * self.relief(form, values, change) - change[..., 0]

    def relief(self, form: StandardForm, values: Array, change: Array) -> Array:
        r = values[1:]
        return (form.violations(r) - form.violations(r + change[..., 1:])) @ self.weights


def fresh_merit(form: StandardForm, model: Model, values: Array) -> Merit:
    """A merit function in the model's scales, with a penalty that only breaks ties."""
    scales = jnp.maximum(jnp.abs(model.jacobian).max(axis=1), T.b * form.violations(values[1:]))
    scales = jnp.where(scales > 0, scales, jnp.maximum(jnp.abs(values[1:]), 1))
    slope = largest(model.gradient)
    return Merit(T.penfloor * jnp.where(slope > 0, slope, 1), 1 / scales)


def raise_penalty(form: StandardForm, merit: Merit, model: Model, values: Array, step: Step) -> Merit:
    """Make the penalty large enough for the step to lower the model's merit (Powell, eq. 13).

    It must also exceed the multipliers, or the merit's minimum would be infeasible.
    """
    change = model.change(step.d)
    relief = merit.relief(form, values, change)
    needed = jnp.where(relief > merit.weights @ model.rounding[1:], change[0] / relief, 0)
    needed = jnp.maximum(needed, jnp.where(step.consistent, largest(step.y / merit.weights), 0))
    return merit._replace(penalty=jnp.where(merit.penalty < 0.75 * T.pen * needed, T.pen * needed, merit.penalty))
