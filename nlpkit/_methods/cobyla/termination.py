"""The final radius, the best point, and the multipliers that go with them to the verdict."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.cobyla.simplex import Model, Point
from nlpkit._methods.derivative_free import Limits, resolution
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, largest
from nlpkit._verdict.tolerances import Tolerances


class Multipliers(NamedTuple):
    y: Array
    z: Array
    optimality: Array  # the models' KKT residual, relative to their slope and curvature


def estimate_multipliers(model: Model, y: Array, radius: Array) -> Multipliers:
    z, residual = _balance(model, y, radius)
    scale = jnp.maximum(largest(model.gradient), largest(model.curvature))
    return Multipliers(y, z / model.sizes, jnp.where(scale > 0, largest(residual) / scale, 0))


def _balance(model: Model, y: Array, radius: Array) -> tuple[Array, Array]:
    """What the rows leave of the gradient: the part that nearby bounds take up, and the rest."""
    residual = model.gradient - y @ model.jacobian
    on_bound = jnp.where(residual > 0, -model.room[0], model.room[1]) <= radius
    return jnp.where(on_bound, residual, 0), jnp.where(on_bound, 0, residual)


def final_radius(x: Array, natural: Array, model: Model, y: Array, limits: Limits) -> Array:
    """Fine enough for every variable, as far as rounding in the values and in x allows."""
    free, tol = model.room[1] > model.room[0], limits.tol
    widths = jnp.minimum(resolution(x, natural, tol), limits.widest(x))
    wanted = jnp.where(free, widths / model.sizes, 1).min()
    unresolved = jnp.sqrt(_rounding(model, y) / largest(model.curvature))
    finest = largest(jnp.where(free, resolution(x, natural, 0.0) / model.sizes, 0))
    return jnp.maximum(jnp.maximum(wanted, jnp.where(unresolved < tol, unresolved, tol)), finest)


def _rounding(model: Model, y: Array) -> Array:
    """In the Lagrangian's value."""
    return model.rounding @ jnp.abs(jnp.append(1, y))


def allowance(form: StandardForm, model: Model) -> Array:
    """The violation that each row may keep."""
    tolerances = Tolerances.of_simplex(form)
    return tolerances.violation * jnp.minimum(tolerances.ceiling, model.slopes)


def is_feasible(form: StandardForm, model: Model, point: Point, allowed: Array) -> Array:
    return (form.violations(point.values[1:]) <= allowed + model.rounding[1:]).all()


def better(form: StandardForm, old: Point, new: Point, allowed: Array | float) -> Point:
    """The point that is nearer to feasible, or else has the lower objective."""

    def excess(r: Array) -> Array:
        return jnp.maximum(form.violations(r) - allowed - form.rounding * jnp.abs(r), 0).sum()

    was, now = excess(old.values[1:]), excess(new.values[1:])
    wins = (now < was) | ((now == was) & (new.values[0] < old.values[0]))
    return choose(wins & jnp.isfinite(new.values).all(), new, old)
