"""The Karush-Kuhn-Tucker conditions, and how much of the objective may be left to gain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import dot, largest, where
from nlpkit._verdict.rounding import Survey, rows
from nlpkit._verdict.site import Site
from nlpkit._verdict.tolerances import Tolerances


class Gap(NamedTuple):
    """A gain that does not count, and whether the objective's rounding lets one be seen."""

    value: Array
    is_resolved: Array


def objective_gap(
    form: StandardForm, site: Site, seen: Survey, at: Any, tolerances: Tolerances
) -> Gap:
    tol, resolution, magnitude = tolerances.optimality, tolerances.resolution, jnp.abs(site.f)
    # A constant in the objective means nothing, so it counts only as far as the objective varies.
    gap = tol * jnp.minimum(magnitude, site.scale)
    gap += jnp.minimum(site.noise, resolution * site.scale)
    # An objective whose least value is zero has no scale there, and is done when x is.
    gap += where(magnitude <= seen.indistinct[0], 2 * magnitude, 0)

    # Rounding must leave the objective some digits, or else be nothing beside the problem's data.
    data = seen.radial[0] + dot(jnp.abs(site.y), rows(seen.start_terms))
    is_resolved = site.f_noise <= jnp.maximum(resolution * magnitude, tol * data)
    if not at.is_exact:  # derivatives from values must show through it too
        length = site.length(form)
        change = jnp.maximum(site.change, largest(length * (site.forces + at.bend(length))))
        is_resolved &= (site.f_noise <= resolution * change) | (change == 0)
    return Gap(gap, is_resolved)


def violation_gap(form: StandardForm, site: Site, tolerances: Tolerances) -> Gap:
    """A violation that is within the resolution of its least is still a violation."""
    gap = tolerances.resolution * -dot(site.y, site.excess(form))
    return Gap(gap, gap > site.noise)


def complementarity(form: StandardForm, site: Site) -> Array:
    """What the objective would gain or lose if each row with a multiplier lay on its limit."""
    return dot(jnp.abs(site.y), jnp.maximum(jnp.abs(site.excess(form)) - site.r_noise, 0))


def residual(form: StandardForm, site: Site, at: Any, gap: Array, tolerances: Tolerances) -> Array:
    """The largest entry of the Lagrangian's gradient, relative to the terms that it is the sum of.

    An entry counts for less if a bound stops its variable soon, and as no more than the tolerance
    if moving that variable a long way would gain no more than the gap.
    """
    size, room, gradient = site.size, site.room(form), site.w * jnp.abs(at.gradient)
    # Multipliers may be huge and cancel, so they count for no more than the objective could exert.
    terms = gradient + jnp.minimum(site.forces + at.bend(size), site.change / size)
    error = form.rounding * (site.forces + at.bend(jnp.abs(site.x)))
    left = jnp.abs(site.slope) - jnp.minimum(error, tolerances.resolution * terms)
    share = left * jnp.minimum(room / size, 1)
    gain = left * jnp.minimum(room, jnp.minimum(size, site.length(form)))
    relative = jnp.fmin(share / terms, tolerances.optimality * gain / gap)
    in_own_units = share / jnp.maximum(gradient, tolerances.ceiling)
    return largest(where((left <= 0) | (room == 0), 0, jnp.maximum(relative, in_own_units)))


def multipliers(form: StandardForm, site: Site, tolerances: Tolerances) -> tuple[Array, Array]:
    """Of the rows and of the bounds, with zeros for the limits that do not hold.

    A limit holds if its multiplier is larger than its slack, both in units of the sizes.
    """
    is_on = jnp.abs(site.slope) * site.size * site.size >= site.change * site.room(form)
    force, slack = jnp.abs(site.y) * site.units, jnp.abs(site.excess(form))
    is_idle = (force * site.units < site.change * slack) & (form.violations(site.r) == 0)
    is_idle &= force <= tolerances.optimality * site.change
    # In a least violation, the weights have no scale, and a row may be left with a mere trace.
    is_idle |= (site.w == 0) & (force <= tolerances.resolution**1.5 * largest(force))
    unit = where(site.w == 0, jnp.linalg.norm(site.y), 1)
    is_on &= jnp.isfinite(site.room(form))
    z = where(is_on | (form.lower == form.upper), site.slope, 0)
    return where(is_idle, 0, site.y / unit), z / unit
