"""Stretching the trust region along variables that have little effect.

The start and the bounds only hint at each variable's scale. A region that is far too narrow in one
variable makes no progress in it, and would shrink to its end as if that were a minimum.
"""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.cobyla.simplex import Model
from nlpkit._runtime.control import largest

_LEAD = 10.0  # how much stronger than another a variable may be
_MOST = 1e8  # beyond it, a variable has no effect that rounding would not explain
_RATE = 1.3  # per step, so that one poor model does little harm


def restretch(stretch: Array, natural: Array, model: Model, penalties: Array) -> Array:
    """Move each variable's stretch towards giving it nearly the effect of the strongest one.

    An effect is the largest change in a term of the merit over the variable's `natural` size.
    """
    shrink = natural / model.sizes
    slopes = jnp.abs(jnp.vstack([model.gradient, penalties[:, None] * model.jacobian])).max(axis=0)
    slopes, curvatures = slopes * shrink, jnp.abs(jnp.diag(model.curvature)) * shrink**2
    enough = jnp.maximum(largest(slopes), largest(curvatures)) / _LEAD
    wanted = jnp.minimum(enough / slopes, jnp.sqrt(enough / curvatures))
    wanted = jnp.where(jnp.isfinite(wanted), jnp.clip(wanted, 1, _MOST), 1)
    return jnp.clip(wanted, stretch / _RATE, stretch * _RATE)
