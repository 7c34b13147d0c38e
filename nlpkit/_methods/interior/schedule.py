"""When the barrier's weight falls, and how far (section 2.1)."""

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.interior.barrier import Box
from nlpkit._methods.interior.optimality import Assessment
from nlpkit._methods.interior.state import Phase, State
from nlpkit._model.form import Expansion, StandardForm
from nlpkit._runtime.control import choose, largest, where

_SOLVED = 10.0  # a barrier problem is solved when its error is this many times mu
_FACTOR, _POWER = 0.2, 1.5  # (7)
_USUAL_MULTIPLIER = 100.0  # larger ones excuse an error in proportion (5)
_DEEPER = 1e-3  # restoration's mu goes this much lower, since its objective is weighted up


def lower_mu(form: StandardForm, box: Box, state: State, at: Expansion, found: Assessment) -> State:
    """For as long as the point solves the barrier problem, and once if no step makes headway."""
    point, restoring = state.point, state.phase == Phase.RESTORING
    residual = jnp.concatenate([at.slope, point.y]) - point.z[0] + point.z[1]
    # Rounding is excused, or a mu that is below it could never fall again.
    residual = jnp.maximum(abs(residual) - found.blur, 0)
    defects = jnp.maximum(abs(box.defects(point)) - found.rounding / box.sizes[form.n :], 0)
    dual = largest(jnp.where(box.is_fixed, 0, residual * box.sizes)) / box.unit
    primal = where(restoring, 0, largest(defects))
    products = point.z * point.gaps / box.unit
    most, fewest = largest(products), 1 / largest(jnp.where(box.is_limit, 1 / products, 0))

    def excuse(multipliers: Array, count: Array) -> Array:
        return jnp.maximum(multipliers / box.unit / jnp.maximum(count, 1) / _USUAL_MULTIPLIER, 1)

    limits = box.is_limit.sum(dtype=dual.dtype)
    z, y = (point.z * box.sizes).sum(), (abs(point.y) * box.sizes[form.n :]).sum()
    error = jnp.maximum(dual / excuse(z + y, limits + form.m), primal)
    least = where(restoring, _DEEPER * found.least_mu, found.least_mu)

    def falls(mu: Array) -> Array:
        off_centre = where(limits > 0, jnp.maximum(most - mu, mu - fewest), 0) / excuse(z, limits)
        is_solved = jnp.maximum(error, off_centre) <= _SOLVED * mu
        is_stuck = (state.idle > 0) & (mu == state.mu)
        return (mu > least) & (is_solved | is_stuck) & (state.phase != Phase.ESTIMATING)

    lowered = lambda mu: jnp.maximum(least, jnp.minimum(_FACTOR * mu, mu**_POWER))
    mu = lax.while_loop(falls, lowered, state.mu)
    is_new = (mu < state.mu) & ~restoring
    return state._replace(mu=mu, filter=choose(is_new, state.filter.emptied(), state.filter))
