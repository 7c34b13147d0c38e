"""The merit function, f + penalties @ violations, which ranks the points.

Powell puts one penalty on the greatest violation. A penalty for each row needs no common units, and
does not let one stiff row make the others look worse than they are.
"""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.cobyla.simplex import Model
from nlpkit._methods.cobyla.subproblem import Step
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import largest

_MARGIN = 2.0  # of a penalty over the least that would do
_DECAY = 0.7  # in one step, so that one poor multiplier does not undo a penalty
_LEAST = 0.01  # of the objective's slope, so that a row without a multiplier still counts


def gain(form: StandardForm, penalties: Array, values: Array, change: Array) -> Array:
    """How much the merit falls when the values change. `change` may have leading axes."""
    return relief(form, penalties, values, change) - change[..., 0]


def relief(form: StandardForm, penalties: Array, values: Array, change: Array) -> Array:
    """The part of the gain that comes from the violations."""
    r = values[1:]
    return (form.violations(r) - form.violations(r + change[..., 1:])) @ penalties


def with_floor(form: StandardForm, penalties: Array, model: Model, values: Array) -> Array:
    """Make no row's violation negligible beside the objective or another violated row."""
    r, slopes = values[1:], model.slopes
    level = jnp.where(largest(model.secant) > 0, largest(model.secant), 1)
    level = jnp.maximum(level, largest(penalties * slopes * (form.violations(r) > 0)))
    distance = jnp.minimum(jnp.abs(r - form.lo), jnp.abs(r - form.hi))
    scales = jnp.maximum(slopes, distance)
    floor = _LEAST * level / scales
    return jnp.maximum(penalties, jnp.where(jnp.isfinite(floor), floor, 0))


def update_penalties(
    form: StandardForm, penalties: Array, model: Model, values: Array, step: Step
) -> Array:
    """The penalties by which to judge a step.

    Each must exceed its multiplier, or the merit's minimum would be infeasible; beyond that it
    decays, since a high penalty shortens the steps along a curved constraint. Then all rise until
    the step lowers the model's merit, which is Powell's rule.
    """
    wanted = jnp.maximum(_DECAY * penalties, _MARGIN * jnp.abs(step.y))
    penalties = jnp.where(step.consistent, wanted, penalties)
    penalties = with_floor(form, penalties, model, values)
    change = model.change(step.d)
    relieved = relief(form, penalties, values, change)
    noise = penalties @ jnp.where(form.violations(values[1:]) > 0, model.rounding[1:], 0)
    # In a conflict the step ignores the objective, so the merit must all but ignore it too. The
    # curvature then comes from the penalties, and must not drive them up in turn.
    cost = jnp.where(step.conflict, 20 * jnp.abs(model.secant @ step.d), change[0])
    needed = jnp.where(relieved > noise, cost / relieved, 0)
    return penalties * jnp.maximum(1, _MARGIN * needed)
