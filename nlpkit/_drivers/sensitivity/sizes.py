"""The size of each variable at an answer, against which slacks, steps and multipliers are judged.

A size that is far too large makes a firm limit look weak and independent rows look redundant. A
variable's own value will not do, since it may be zero, exactly or up to rounding. So its size is
how far it must move to matter as much as the others do, which does not depend on its units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._drivers.sensitivity.kkt import Conditions, finite
from nlpkit._runtime.control import largest

_ROUGHEST = 1e-3  # the largest relative error in an answer that sizes are read off
_HOLDS = 0.1  # a row's largest slack, as a share of its terms, if those are not just rounding

Norms = Callable[[Array], Array]  # of the KKT matrix's rows, once its columns are scaled


class Sizes(NamedTuple):
    size: Array  # (n,)
    nominal_scale: Array  # how much the Lagrangian changes over the nominal sizes


def measure(
    conditions: Conditions,
    norms: Norms,
    nominal: Array,
    start: Array,
    w: Array,
    value: Array,
    slope: Array,
) -> Sizes:
    """At `w`, which was reached from `start`. `slope` is the objective's gradient.

    The `nominal` sizes are the method's, and hold unless the functions show them to be too large.
    """
    n, m = conditions.form.n, conditions.form.m
    slope = jnp.abs(slope)
    # What a step leaves of an entry that it cancels is no sign of that entry's size.
    magnitude = jnp.maximum(jnp.abs(w), conditions.form.eps**0.5 * jnp.abs(start))
    terms, bend = finite(jax.vmap(norms)(jnp.stack([magnitude, jnp.pad(nominal, (0, m))])))
    own, force, curvature = magnitude[:n], jnp.maximum(terms[:n], slope), bend[:n] / nominal

    lower, upper = conditions.limits()
    level, pull = conditions.levels(w, value)
    slack = jnp.abs(level - jnp.where(pull > 0, lower, upper))
    # This is zero at a KKT point, so it shows whether the variables are anything but error.
    gap = largest(finite(pull * jnp.where(conditions.is_variable, jnp.fmin(slack, abs(w)), slack)))
    change = jnp.maximum(largest(own * force), gap / _ROUGHEST)
    # At the origin, the only length is how far the limits hold the variables back.
    change = jnp.where(change > 0, change, largest(force * finite(force / curvature)))
    reach = jnp.minimum(change / force, jnp.sqrt(change) / jnp.sqrt(curvature))
    size = jnp.maximum(own, jnp.where(reach > 0, jnp.minimum(reach, nominal), nominal))

    if m:
        # A variable that is only in rows is sized by the others in those that hold, if any.
        auxiliary = (curvature == 0) & (slope <= _ROUGHEST * force)
        known = jnp.where(auxiliary, 0, size)
        spans = norms(jnp.pad(known, (0, m)))
        holds = jnp.minimum(abs(level - lower), abs(level - upper)) < _HOLDS * spans
        weights = jnp.where(holds & ~conditions.is_variable, 1 / jnp.maximum(spans, terms), 0)
        weight = finite(norms(weights)[:n])
        reach = jnp.where(weight > 0, 1 / weight, largest(jnp.maximum(known, own)))
        size = jnp.where(auxiliary & (reach > 0), jnp.clip(reach, own, size), size)
    return Sizes(size, largest(nominal * jnp.maximum(slope, bend[:n])))
