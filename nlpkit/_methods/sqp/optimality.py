"""The KKT test, which alone decides whether a point is a success.

A residual must be small twice over. In the user's units it is measured against the larger of 1
and the gradient, so that a huge objective does not make the test lax. In the problem's own scale
it is measured against the local gradient and curvature, so that a tiny objective does not pass at
the start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.control import largest
from nlpkit._methods.sqp.scaling import Scales
from nlpkit._model.form import Linearization, StandardForm

ROUNDING = 10.0  # a computed value is taken to be wrong by this many epsilons of its terms
_NEAR_BOUND = 1e-3  # of a variable's size; a bound that is further away gets no multiplier


class Tolerances(NamedTuple):
    """`target` ends a solve. The other two do so only once the error has stopped falling."""

    target: float
    optimality: float
    violation: float

    @classmethod
    def of(cls, tol: float | None, form: StandardForm) -> "Tolerances":
        if tol is not None:
            return cls(tol, tol, tol)
        double, single = cls(1e-8, 1e-6, 1e-7), cls(1e-5, 1e-3, 1e-4)
        if form.lower.dtype != jnp.float64:
            return single
        return double if form.eps < 1e-12 else single._replace(target=double.target)


class Errors(NamedTuple):
    z: Array  # the bounds' multipliers
    optimality: Array  # the KKT residual in the user's units
    error: Array  # the worst of all the relative errors, violation included
    feasible: Array
    acceptable: Array  # within the looser tolerances, once rounding and differencing are excused


def objective_scale(gradient: Array, curvature: Array, size: Array) -> Array:
    """How much the objective changes when the variables change by their size."""
    return largest(size * jnp.maximum(jnp.abs(gradient), curvature))


def row_rounding(form: StandardForm, x: Array, at: Linearization) -> Array:
    return ROUNDING * form.eps * (jnp.abs(at.r) + jnp.abs(at.jacobian) @ jnp.abs(x))


def measure_errors(
    form: StandardForm,
    x: Array,
    y: Array,
    at: Linearization,
    curvature: Array,
    scales: Scales,
    tolerances: Tolerances,
) -> Errors:
    """`curvature` is how much each entry of the Lagrangian's gradient changes over `size`."""
    size, slopes = scales.sizes(x), jnp.abs(at.gradient)
    scale = objective_scale(at.gradient, curvature, size)
    scale = jnp.where(scale > 0, scale, 1)
    # A multiplier times its slack is what the objective could still gain.
    user_gain = jnp.maximum(1, jnp.minimum(jnp.abs(at.f), largest(slopes)))
    gain = jnp.minimum(scale, user_gain)
    user_slope = jnp.maximum(1, slopes)
    slope = jnp.minimum(user_slope, scale / size)

    residual = at.gradient - y @ at.jacobian
    gap = jnp.where(residual > 0, x - form.lower, form.upper - x)
    on_bound = (gap <= _NEAR_BOUND * size) & (gap * slope < gain)
    weight = jnp.where(on_bound, gap / gain, 1 / slope)
    slack = jnp.where(y > 0, at.r - form.lo, jnp.where(y < 0, form.hi - at.r, 0))
    slack = jnp.where(form.lo == form.hi, 0, jnp.maximum(slack, 0))
    violations = form.violations(at.r)
    units = jnp.minimum(1, scales.rows)

    def optimality(residual: Array, slack: Array) -> Array:
        return jnp.maximum(largest(residual * weight), largest(y * slack) / gain)

    rounding = row_rounding(form, x, at)
    value_rounding = ROUNDING * form.eps * (jnp.abs(at.f) + slopes @ jnp.abs(x))
    doubt = (
        ROUNDING * form.eps * (curvature + slopes + jnp.abs(y) @ jnp.abs(at.jacobian))
        + at.amplification * (value_rounding + jnp.abs(y) @ rounding)
        + 2 * at.truncation * curvature / size
    )
    # Doubt excuses a residual only while that is small beside the objective's own scale.
    doubt = jnp.minimum(doubt, tolerances.optimality**0.5 * scale / size)
    excused = optimality(
        jnp.maximum(jnp.abs(residual) - doubt, 0), jnp.maximum(slack - rounding, 0)
    )
    feasible = (violations <= tolerances.violation * units + rounding).all()
    user_weight = jnp.where(on_bound, gap / user_gain, 1 / user_slope)
    return Errors(
        z=jnp.where(on_bound, residual, 0),
        optimality=jnp.maximum(largest(residual * user_weight), largest(y * slack) / user_gain),
        error=jnp.maximum(optimality(residual, slack), largest(violations / units)),
        feasible=feasible,
        acceptable=feasible & (excused <= tolerances.optimality),
    )
