"""Variables that seem to be at rest only because their curvature has a pole just behind them.

At a lower bound of 1e-30, x * log(x) falls steeply, yet its curvature of 1 / x promises a minimum
within 1e-28. Derivatives at one point cannot tell that from a true minimum. But such a pole lies
behind a limit that the user has set to keep the function defined, and a Newton step that is long
beside the distance from that limit leaves the place where the curvature was measured.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.judge.kkt import Errors, Evidence
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import first, put, where
from nlpkit._runtime.indexed import take

_LONG = 0.1  # of the distance from a pole; a shorter step changes the curvature little
_LONGEST = 1e3  # of that distance; for x * log(x) it is at most the logarithm's range
_RUNG = 30.0
_STRAY = 0.03  # of a row's size; further out, its multiplier is no longer its price


def is_unbalanced(at: Evidence, residual: Array, tolerances: Tolerances) -> Array:
    """Whether the forces on each variable fail to cancel."""
    return jnp.abs(residual) > tolerances.optimality * (jnp.abs(at.gradient) + at.pull)


def suspects(
    form: StandardForm, at: Evidence, tolerances: Tolerances, slack: Array | float = jnp.inf
) -> Array:
    """The variables that are pushed off a limit, and that nothing but curvature holds back.

    `slack` is how far each is from the limit of a row that does not hold it.
    """
    below, above, falls = at.x - form.lower, form.upper - at.x, at.residual > 0
    behind, ahead = jnp.minimum(slack, where(falls, above, below)), where(falls, below, above)
    slope, stiffness = jnp.abs(at.residual), at.bends.stiffness
    is_pushed = is_unbalanced(at, at.residual, tolerances) & (ahead > behind)
    leaves = (behind == 0) | (slope > _LONG * stiffness * behind)
    return is_pushed & leaves & (slope < stiffness * jnp.maximum(at.size, _LONGEST * behind))


def climb(form: StandardForm, at: Evidence, errors: Errors, which: Array) -> tuple[Array, ...]:
    """Lower the Lagrangian along each of these variables in turn, by steps that grow by a factor.

    Returns the point, the gain and the number of evaluations.
    """
    noise, allowed = errors.unreal, errors.violations + _STRAY * errors.units
    finest = jnp.maximum(form.eps * jnp.abs(at.x), jnp.finfo(at.x.dtype).tiny)
    newton = -jnp.sign(at.residual) * jnp.maximum(jnp.abs(at.residual) / at.bends.stiffness, finest)

    def attempt(carry: Any) -> Any:
        x, gain, count, steps = carry
        k = first(steps != 0)
        wanted = take(at.x, k) + (step := take(steps, k))
        trial = form.clip(put(x, k, wanted))
        f, r = form.values(trial)
        new = (at.f - f) - at.y @ (at.r - r)
        new = where((form.violations(r) <= allowed).all() & jnp.isfinite(new), new, -jnp.inf)
        is_lower = new > gain + noise
        goes_on = (new >= gain - noise) & (take(trial, k) == wanted) & jnp.isfinite(step)
        steps = put(steps, k, where(goes_on, _RUNG * step, 0))
        return where(is_lower, trial, x), where(is_lower, new, gain), count + 1, steps

    start = at.x, jnp.zeros_like(at.f), jnp.int32(0), where(which, newton, 0)
    return lax.while_loop(lambda carry: (carry[3] != 0).any(), attempt, start)[:3]
