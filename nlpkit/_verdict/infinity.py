"""Whether the objective falls without limit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import dot, where
from nlpkit._verdict.rounding import Survey, rows, values
from nlpkit._verdict.site import Site
from nlpkit._verdict.tolerances import Tolerances


def is_unbounded(
    _: Array,
    form: StandardForm,
    origin: Array,
    witness: Array,
    site: Site,
    seen: Survey,
    at: Any,
    tolerances: Tolerances,
) -> Array:
    """Whether a variable has run off over feasible points, with the objective still falling.

    So far out, rounding can hide any violation. Two rows that contradict each other would both
    seem to hold, so there must also be a `witness`: a point that is feasible beside the data.
    """
    x, resolution = site.x, tolerances.resolution
    is_free = where(x > 0, form.upper, -form.lower) == jnp.inf
    is_far = is_free & (form.eps * jnp.abs(x) > jnp.maximum(jnp.abs(origin), 1))
    is_feasible = form.violations(site.r) <= tolerances.optimality * site.terms + site.r_noise

    limits = jnp.abs(jnp.stack([form.lo, form.hi]))
    data = jnp.maximum(where(limits < jnp.inf, limits, 0).max(axis=0), rows(seen.start_terms))
    allowed = resolution * jnp.maximum(data, resolution)
    is_witnessed = form.violations(rows(values(form, witness))) <= allowed
    is_witnessed |= jnp.minimum(site.r - form.lo, form.hi - site.r) > site.r_noise

    # An objective that levels off, as -x / (1 + x) does, has a slope that no longer shows its fall.
    fall, far = seen.at_start[0] - site.f, where(is_far, x, 0)
    rate = -jnp.minimum(dot(at.gradient, far), dot(site.slope, far))
    overflows = site.f < -(float(np.finfo(x.dtype).max) ** 0.5)
    falls = (rate > resolution * jnp.abs(fall)) | (overflows & is_free.any())
    return falls & (site.f < -site.f_noise) & (is_feasible & is_witnessed).all()
