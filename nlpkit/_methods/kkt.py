"""The KKT error by which the SQP and the augmented Lagrangian steer, and decide to ask the verdict.

Each error is measured against the terms that it is the sum of, over the method's own sizes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import largest, where
from nlpkit._verdict.tolerances import Tolerances


class Curvature(NamedTuple):
    """Products with the magnitudes of the Lagrangian's Hessian."""

    over_sizes: Array
    over_x: Array
    diagonal: Array


class Terms(NamedTuple):
    """What a method knows at a point. J is the Jacobian. Any norm will do in place of a sum."""

    x: Array
    size: Array
    f: Array
    r: Array
    y: Array
    gradient: Array
    residual: Array  # the gradient of f - y @ r
    of_rows: Array  # |y| @ |J|
    rows: Array  # |J| @ size
    spans: Array  # |J| @ |x|
    units: Array  # the most that each row's terms have been, or its first `rows`
    curvature: Curvature
    hidden: Array  # `form.terms(x)`, or zeros until that is needed
    doubt: Array | float = 0.0  # the error of differences in the residual


class Errors(NamedTuple):
    z: Array  # the bounds' multipliers
    violations: Array
    units: Array  # what they are measured against
    rounding: Array  # in each row
    scale: Array  # how much the objective changes when the variables change by their size
    f_rounding: Array
    optimality: Array  # the largest relative KKT residual, less rounding
    infeasibility: Array  # the same for the violations

    @property
    def error(self) -> Array:
        return jnp.maximum(self.optimality, self.infeasibility)


def measure(form: StandardForm, at: Terms, tolerances: Tolerances) -> Errors:
    x, size, slopes, curvature = at.x, at.size, jnp.abs(at.gradient), at.curvature.over_sizes
    scale = largest(size * jnp.maximum(slopes, curvature))

    # Feasibility: each violation against the row's change over the sizes.
    violations, terms = form.violations(at.r), jnp.abs(at.r) + at.spans
    units = jnp.minimum(at.rows, jnp.maximum(at.units, terms))
    rounding = form.rounding * (terms + at.hidden[1:] if form.m else terms)
    infeasibility = _worst(violations - rounding, jnp.minimum(units, tolerances.ceiling))

    # Stationarity: each entry of the residual against the forces on that variable. Multipliers
    # may be huge and cancel, so they count for no more than the objective could exert.
    most = scale / size
    forces = slopes + jnp.minimum(at.of_rows, most) + jnp.minimum(curvature, most)
    error = form.rounding * (slopes + at.of_rows + at.curvature.over_x + most) + at.doubt
    left = jnp.abs(at.residual) - error
    gap = where(at.residual > 0, x - form.lower, form.upper - x) / size
    against = jnp.minimum(forces, jnp.maximum(slopes, tolerances.ceiling))
    stationarity = _worst(left * jnp.minimum(gap, 1), against)

    # Complementarity: a multiplier times its slack is what the objective could still lose.
    slack = where(at.y > 0, at.r - form.lo, form.hi - at.r)
    slack = where(at.y == 0, 0, slack - rounding)
    return Errors(
        z=where(gap <= tolerances.resolution, at.residual, 0),
        violations=violations,
        units=units,
        rounding=rounding,
        scale=scale,
        f_rounding=form.rounding * (jnp.abs(at.f) + at.hidden[0]),
        optimality=jnp.maximum(stationarity, _worst(jnp.abs(at.y) * slack, scale)),
        infeasibility=infeasibility,
    )


def _worst(errors: Array, against: Array) -> Array:
    """The largest ratio, of the errors that are positive or NaN."""
    return largest(where(errors <= 0, 0, errors / against))
