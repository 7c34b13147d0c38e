"""What kind of point the centre is. A radius that has shrunk to its end proves nothing alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.cobyla import merit
from nlpkit._methods.cobyla.simplex import Model, Point, Simplex
from nlpkit._methods.cobyla.subproblem import Step
from nlpkit._methods.derivative_free import Limits, resolution
from nlpkit._methods.judge import kkt
from nlpkit._methods.judge.sizes import Sizes
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, largest

_WORST_VIOLATION = 1e-4  # of a success, however coarse the final radius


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


def final_radius(
    form: StandardForm,
    x: Array,
    natural: Array,
    level: Array,
    model: Model,
    y: Array,
    limits: Limits,
) -> Array:
    """Fine enough for every variable, as far as rounding in the values and in x allows."""
    free, tol = model.room[1] > model.room[0], limits.tol
    # In units of the model's sizes, since their squares may be out of range.
    cap = (
        Sizes(x, x).capped(form, 0 * x, x + jnp.inf, jnp.abs(model.curvature.diagonal()), level).cap
    )
    size = jnp.minimum(natural, jnp.maximum(cap * model.sizes, tol * natural))
    widths = jnp.minimum(resolution(x, size, tol), limits.widest(x))
    wanted = jnp.where(free, widths / model.sizes, 1).min()
    blur = jnp.sqrt(_rounding(model, y) / largest(model.curvature))
    finest = largest(jnp.where(free, resolution(x, natural, 0.0) / model.sizes, 0))
    return jnp.maximum(jnp.maximum(wanted, jnp.where(blur < tol, blur, tol)), finest)


def _rounding(model: Model, y: Array) -> Array:
    """In the Lagrangian's value."""
    return model.rounding @ jnp.abs(jnp.append(1, y))


def variation(simplex: Simplex, model: Model) -> Array:
    """For f and each row, a curvature that would account for all its change over the simplex."""
    lengths = (model.edges**2).sum(axis=1, keepdims=True)
    rises = jnp.abs(simplex.table - simplex.centre.values)
    return jnp.where(lengths > 0, 2 * rises / lengths, 0).max(axis=0)


def allowance(form: StandardForm, model: Model, tol: Array) -> Array:
    """The violation that each row may keep."""
    ceiling = Tolerances.of(form).ceiling
    return jnp.minimum(tol, _WORST_VIOLATION) * jnp.minimum(ceiling, model.slopes)


def is_feasible(form: StandardForm, model: Model, point: Point, allowed: Array) -> Array:
    return (form.violations(point.values[1:]) <= allowed + model.rounding[1:]).all()


def better(form: StandardForm, old: Point, new: Point, allowed: Array | float) -> Point:
    """The point that is nearer to feasible, or else has the lower objective."""

    def excess(r: Array) -> Array:
        return jnp.maximum(form.violations(r) - allowed - form.rounding * jnp.abs(r), 0).sum()

    was, now = excess(old.values[1:]), excess(new.values[1:])
    wins = (now < was) | ((now == was) & (new.values[0] < old.values[0]))
    return choose(wins & jnp.isfinite(new.values).all(), new, old)


def judge(
    form: StandardForm,
    model: Model,
    centre: Point,
    y: Array,
    scales: Array,
    radius: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """Whether the models show the centre to be feasible, and stationary, at the final radius.

    `scales` is the least `variation` seen at any rho. At a minimum of smooth functions the residual
    falls in proportion to the radius. One that has not even fallen by the square root marks a kink,
    or noise.
    """
    # Where a row's gradient vanishes, its model's slope is only an artefact of the simplex.
    y = jnp.where(model.slopes > jnp.minimum(10 * radius, 0.01) * scales[1:], y, 0)
    x, size, slopes = centre.x, model.sizes, jnp.abs(model.jacobian)
    slope = jnp.maximum(scales[0], largest(model.gradient))
    noise = jnp.minimum(_rounding(model, y) / radius, 0.05 * slope)
    evidence = kkt.Evidence(
        x=x,
        size=size,
        f=centre.values[0],
        r=centre.values[1:],
        y=y,
        gradient=model.gradient / size,
        residual=(model.gradient - y @ model.jacobian) / size,
        pull=jnp.zeros_like(x),
        rows=model.slopes,
        spans=slopes @ jnp.abs(x / size),
        units=model.slopes,
        bends=kkt.Bends(slope / size, jnp.zeros_like(x), slope / size / size),
        hidden=jnp.zeros_like(centre.values),
        doubt=noise / size,
    )
    violation = jnp.minimum(tol, _WORST_VIOLATION)
    given = Tolerances.of(form)._replace(optimality=tol**0.5, violation=violation)
    errors = kkt.measure(form, evidence, given._replace(ceiling=jnp.full_like(tol, jnp.inf)))
    return is_feasible(
        form, model, centre, allowance(form, model, tol)
    ), errors.loosely <= given.optimality


def is_stuck(
    form: StandardForm, model: Model, point: Point, step: Step, prices: Array, reach: Array
) -> Array:
    """Whether the best step lowers the violation by less than a step of length `reach` should."""
    violations = form.violations(point.values[1:])
    stake = prices @ jnp.where(violations > 0, violations + model.slopes, 0)
    relief = merit.relief(form, prices, point.values, model.change(step.d))
    return ~step.consistent & (relief <= reach * stake)
