"""Variables that seem not to matter only because a function of them has levelled off.

Far from the data, a peak or a logistic curve has a slope that underflows, or that is lost beside
the rest. That is no minimum, though every derivative says so. A variable that is unused, masked, or
past a hinge has no slope either, and only the model's operations tell the two kinds apart.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import cold_branch, where
from nlpkit._verdict.site import Site
from nlpkit._verdict.tolerances import Tolerances


def weak(form: StandardForm, site: Site, at: Any, gap: Array) -> Array:
    """The variables that no bound holds, and whose whole effect is within the gap."""
    is_free = (form.lower < form.upper) & ((site.slope == 0) | (site.room(form) > 0))
    return is_free & (_effect(form, site, at) <= gap + site.noise)


def lost(form: StandardForm, site: Site, at: Any, gap: Array, tolerances: Tolerances) -> Array:
    """The variables that are on a plateau.

    One whose slope can still be seen, and is dying away downhill, is not: it is on its way to an
    optimum at infinity, as a logit is when its probability goes to zero.
    """
    none = jnp.zeros(form.n, bool)
    if form.unsaturated is None:
        return none
    effect = _effect(form, site, at)
    is_doubtful = weak(form, site, at, gap) & ((at.diagonal <= 0) | (effect <= site.noise))
    least = effect / site.length(form) / tolerances.optimality
    return cold_branch(is_doubtful.any(), _saturated, is_doubtful, form, site, least)


def _effect(form: StandardForm, site: Site, at: Any) -> Array:
    length = site.length(form)
    return (site.forces + jnp.abs(at.diagonal) * length) * length


def _saturated(is_doubtful: Array, form: StandardForm, site: Site, least: Array) -> Array:
    slope = form.unsaturated(site.x, site.w, site.y)
    return is_doubtful & (where(jnp.isnan(slope), 0, jnp.abs(slope)) > least)
