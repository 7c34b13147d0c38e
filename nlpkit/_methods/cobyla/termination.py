"""What kind of point the centre is. A radius that has shrunk to its end proves nothing alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.cobyla import merit
from nlpkit._methods.cobyla.simplex import Model, Point, Simplex
from nlpkit._methods.cobyla.subproblem import Step
from nlpkit._methods.control import choose, largest
from nlpkit._methods.derivative_free import ROUNDING
from nlpkit._methods.interface import Status
from nlpkit._model.form import StandardForm

_WORST_VIOLATION = 1e-4  # of a success, however coarse the final radius


class Multipliers(NamedTuple):
    y: Array
    z: Array
    optimality: Array  # the models' KKT residual, in the user's units
    residual: Array  # the same, per size of a variable


def estimate_multipliers(model: Model, y: Array, radius: Array) -> Multipliers:
    """Bounds within the trust region take up what the rows leave of the gradient."""
    residual = model.gradient - y @ model.jacobian
    on_bound = jnp.where(residual > 0, -model.room[0], model.room[1]) <= radius
    z, residual = jnp.where(on_bound, residual, 0), jnp.where(on_bound, 0, residual)
    scale = jnp.maximum(1, largest(model.gradient / model.sizes))
    optimality = largest(residual / model.sizes) / scale
    return Multipliers(y, z / model.sizes, optimality, largest(residual))


def allowance(model: Model, tol: float) -> Array:
    """The violation that each row may keep. It is less for a row that is small in its units."""
    return min(tol, _WORST_VIOLATION) * jnp.minimum(1, model.slopes)


def is_feasible(form: StandardForm, model: Model, point: Point, tol: float) -> Array:
    return (form.violations(point.values[1:]) <= allowance(model, tol) + model.rounding[1:]).all()


def better(form: StandardForm, old: Point, new: Point, allowed: Array | float) -> Point:
    """The point that is nearer to feasible, or else has the lower objective."""

    def excess(r: Array) -> Array:
        return jnp.maximum(form.violations(r) - allowed - ROUNDING * form.eps * jnp.abs(r), 0).sum()

    was, now = excess(old.values[1:]), excess(new.values[1:])
    wins = (now < was) | ((now == was) & (new.values[0] < old.values[0]))
    return choose(wins & jnp.isfinite(new.values).all(), new, old)


def verdict(
    form: StandardForm,
    simplex: Simplex,
    model: Model,
    step: Step,
    multipliers: Multipliers,
    prices: Array,
    radius: Array,
    first_slope: Array,
    tol: float,
) -> Array:
    """The status at the final radius.

    At a minimum of smooth functions the models' slope falls in proportion to the radius. A slope
    that has not even fallen by the square root marks a kink, a wall of NaN, or noise.
    """
    values, flat = simplex.centre.values, tol**0.5
    slope = jnp.maximum(first_slope, largest(model.gradient))
    noise = model.rounding @ jnp.abs(jnp.append(1, multipliers.y)) / radius
    stationary = multipliers.residual <= flat * slope + jnp.minimum(noise, 0.1 * slope)

    violations = form.violations(values[1:])
    stake = prices @ jnp.where(violations > 0, violations + model.slopes, 0)
    stuck = merit.relief(form, prices, values, model.change(step.d)) <= flat * radius * stake

    status = jnp.where(
        is_feasible(form, model, simplex.centre, tol),
        jnp.where(stationary, Status.OPTIMAL, Status.STALLED),
        jnp.where(stuck & ~step.consistent, Status.INFEASIBLE, Status.STALLED),
    )
    return jnp.where(simplex.made_up.any(), Status.STALLED, status)
