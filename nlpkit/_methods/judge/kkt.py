"""The KKT test. Each error is measured against the terms that it is the sum of."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.judge.sizes import STIFF
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import largest, where

_NEAR_BOUND = 1e-3  # of a variable's size; a bound that is further away gets no multiplier
_TRACE = 100.0  # times the error; a variable below this share of its size may be only error


class Bends(NamedTuple):
    """Of the magnitudes of the Lagrangian's Hessian."""

    curvature: Array  # times the sizes
    blur: Array  # times |x|
    stiffness: Array  # the diagonal


class Evidence(NamedTuple):
    """What a method knows at a point. J is the Jacobian. Any norm will do in place of a sum."""

    x: Array
    size: Array
    f: Array
    r: Array
    y: Array
    gradient: Array
    residual: Array  # the gradient of f - y @ r
    pull: Array  # |y| @ |J|
    rows: Array  # |J| @ size
    spans: Array  # |J| @ |x|
    units: Array  # the most that each row's terms have been, or its first `rows`
    bends: Bends
    hidden: Array  # `form.terms(x)`, or zeros until that is needed
    doubt: Array | None = None  # the error of differences in the residual

    def blur(self, form: StandardForm) -> Array:
        """The rounding in the residual."""
        return form.rounding * (jnp.abs(self.gradient) + self.pull + self.bends.blur)


class Errors(NamedTuple):
    z: Array  # the bounds' multipliers
    violations: Array
    units: Array  # what they are measured against
    rounding: Array  # in each row
    scale: Array  # how much the objective changes when the variables change by their size
    f_rounding: Array
    unearned: Array  # the gain in the objective that the violations and their rounding could buy
    optimality: Array  # the largest relative KKT residual, less rounding
    infeasibility: Array  # the same for the violations
    loosely: Array  # `optimality` for the looser tolerance, which allows for differences too
    coarse: Array  # the rows that are not met beside their own terms, which may be far smaller

    @property
    def error(self) -> Array:
        return jnp.maximum(self.optimality, self.infeasibility)

    @property
    def unreal(self) -> Array:
        return self.f_rounding + self.unearned


def measure(form: StandardForm, at: Evidence, tolerances: Tolerances) -> Errors:
    x, size, slopes, bends = at.x, at.size, jnp.abs(at.gradient), at.bends
    # Curvature between two variables has no cap on its sizes, and so gets one here.
    cross = jnp.minimum(bends.curvature, STIFF**2 * jnp.abs(at.f) / size)
    curvature = jnp.maximum(cross, jnp.minimum(bends.curvature, 2 * bends.stiffness * size))
    scale = largest(size * jnp.maximum(slopes, curvature))
    resolution = jnp.sqrt(tolerances.optimality)  # the share of anything that rounding may hide

    # Feasibility: each violation against the row's change over the sizes.
    violations, terms = form.violations(at.r), jnp.abs(at.r) + at.spans
    units = jnp.minimum(at.rows, jnp.maximum(at.units, terms))
    hidden = form.rounding * (at.hidden[1:] if form.m else terms)  # XLA miscompiles an empty slice
    rounding = form.rounding * terms + hidden
    excess = violations - form.rounding * terms - jnp.minimum(hidden, resolution * at.units)

    # Stationarity: each entry of the residual against the forces on that variable. Multipliers
    # may be huge and cancel, so they count for no more than the objective could exert.
    residual, most = jnp.abs(at.residual), scale / size
    forces = slopes + jnp.minimum(at.pull, most)
    against = jnp.minimum(
        forces + jnp.minimum(bends.curvature, most), jnp.maximum(slopes, tolerances.ceiling)
    )
    gap = where(at.residual > 0, x - form.lower, form.upper - x) / size
    # A residual is no error if following it as far as it leads would gain only rounding.
    length = jnp.clip(residual / bends.curvature, 1, jnp.maximum(gap, 1))
    faint = (
        form.rounding * jnp.minimum(scale, jnp.abs(at.f) + largest(size * slopes)) / size / length
    )
    # One variable's rounding may blur another, but not so much that it hardly matters.
    blur = at.blur(form)
    clear = resolution * (forces + bends.stiffness * jnp.maximum(jnp.abs(x), size))

    # Complementarity: a multiplier times its slack is what the objective could still lose.
    slack = where(at.y > 0, at.r - form.lo, form.hi - at.r)
    slack = where((at.y == 0) | (form.lo == form.hi), 0, slack - rounding)
    idle = _worst(jnp.abs(at.y) * slack, scale)

    def optimality(excused: Array, tol: Array | float) -> Array:
        # Multipliers are known only beside the largest, so a slight pull may be no pull at all.
        slight = jnp.fmax(faint, jnp.minimum(at.pull, tol * most))
        left = residual - slight - jnp.minimum(excused, clear)
        return jnp.maximum(_worst(left * jnp.minimum(gap, 1), against), idle)

    strictly = optimality(blur, form.rounding)
    loosely = optimality(blur if at.doubt is None else blur + at.doubt, tolerances.optimality)
    unearned = jnp.abs(at.y) @ (jnp.minimum(violations, tolerances.violation * units) + rounding)
    return Errors(
        z=where(gap <= _NEAR_BOUND, at.residual, 0),
        violations=violations,
        units=units,
        rounding=rounding,
        scale=scale,
        f_rounding=form.rounding * (jnp.abs(at.f) + at.hidden[0]),
        unearned=unearned,
        optimality=strictly,
        infeasibility=_worst(excess, jnp.minimum(units, tolerances.ceiling)),
        loosely=loosely,
        coarse=excess > tolerances.violation * terms,
    )


def traces(at: Evidence, errors: Errors) -> Array:
    """The variables that are not zero, but may be nothing but the error in a zero."""
    return (at.x != 0) & (jnp.abs(at.x) <= _trace(at, errors) * at.size)


def vanish(
    form: StandardForm, at: Evidence, errors: Errors, tolerances: Tolerances
) -> tuple[Array, Array]:
    """Whether the objective, and whether the coarse rows, vanish along with the `traces`.

    x * y == 0 is never met beside its own terms, and at first x * y == 1e-30 looks no different.
    What tells them apart is the value at zero.
    """
    f, r = form.values(form.clip(where(traces(at, errors), 0, at.x)))
    share = jnp.maximum(tolerances.violation, _trace(at, errors))
    still_met = form.violations(r) <= share * (jnp.abs(at.r) + at.spans) + errors.rounding
    is_exact = (r == form.lo) | (r == form.hi)
    return f == 0, where(errors.coarse, is_exact, still_met).all()


def _trace(at: Evidence, errors: Errors) -> Array:
    error = jnp.maximum(errors.loosely, errors.infeasibility)
    return _TRACE * jnp.maximum(error, float(np.finfo(at.x.dtype).eps))


def _worst(errors: Array, against: Array) -> Array:
    """The largest ratio, of the errors that are positive or NaN."""
    return largest(where(errors <= 0, 0, errors / against))
