"""When the barrier's weight falls, and how far (section 2.1)."""

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.interior.barrier import Box
from nlpkit._methods.interior.state import Phase, State
from nlpkit._methods.interior.stopping import Assessment
from nlpkit._runtime.control import choose, largest, where

_SOLVED = 10.0  # a barrier problem is solved when its error is this many times mu
_FACTOR, _POWER = 0.2, 1.5  # (7)


def lower_mu(box: Box, state: State, found: Assessment) -> State:
    """For as long as the point solves the barrier problem, and once if no step makes headway."""
    point, restoring = state.point, state.phase == Phase.RESTORING
    products = point.z * point.gaps / box.unit
    most, fewest = largest(products), 1 / largest(jnp.where(box.is_limit, 1 / products, 0))
    least = found.least_mu

    def falls(mu: Array) -> Array:
        off_centre = where(most > 0, jnp.maximum(most - mu, mu - fewest), 0) / found.excuse
        is_solved = jnp.maximum(found.residual, off_centre) <= _SOLVED * mu
        is_stuck = (state.idle > 0) & (mu == state.mu)
        return (mu > least) & (is_solved | is_stuck) & (state.phase != Phase.ESTIMATING)

    lowered = lambda mu: jnp.maximum(least, jnp.minimum(_FACTOR * mu, mu**_POWER))
    mu = lax.while_loop(falls, lowered, state.mu)
    is_new = (mu < state.mu) & ~restoring
    return state._replace(mu=mu, filter=choose(is_new, state.filter.emptied(), state.filter))
