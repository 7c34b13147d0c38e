"""The size of each variable at an answer, against which slacks, steps and multipliers are judged.

A size that is far too large makes a firm limit look weak and independent rows look redundant. A
variable's own value will not do, since it may be zero, exactly or up to rounding. So its size is
how far it must move to matter as much as the others do, which does not depend on its units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlpkit._drivers.sensitivity.kkt import Conditions, Product, finite
from nlpkit._runtime.control import largest

_ROUGHEST = 1e-3  # the largest relative error in an answer that sizes are read off
_HOLDS = 0.1  # a row's largest slack, as a share of its terms, if those are not just rounding
_LONGEST_CHAIN = 100  # of rows along which sizes are passed, at the cost of a few products each

Norms = Callable[[Array], Array]  # of the KKT matrix's rows, once its columns are scaled


class Sizes(NamedTuple):
    size: Array  # (n,)
    least: Array  # (n,) the magnitude beside which a variable's derivative must be accurate
    nominal_scale: Array  # how much the Lagrangian changes over the nominal sizes


def measure(
    conditions: Conditions,
    product: Product,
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

    is_driven = slope <= _ROUGHEST * force  # by the rows, and not by the objective
    if m:
        # The part of each linearised row that no variable accounts for, unless it is rounding.
        limit = jnp.where(abs(level - lower) < abs(level - upper), lower, upper)
        constant = finite(abs(limit - level - product(w.at[n:].set(0))))
        rounding = conditions.form.rounding * (terms + abs(level))
        constant = jnp.where(constant > rounding, constant, 0)
        slack = jnp.where(lower == upper, 0, abs(level - limit))
        rows = _Rows(jnp.where(conditions.is_variable, jnp.inf, slack), constant, terms)
        size = _through_rows(norms, rows, size, own, is_driven & (curvature == 0))
    least = jnp.where(is_driven & (w[:n] != 0) & (m > 0), abs(w[:n]), size)
    return Sizes(size, least, largest(nominal * jnp.maximum(slope, bend[:n])))


class _Rows(NamedTuple):
    """Each is as long as w, and the entries for the variables are not used."""

    slack: Array
    constant: Array
    terms: Array


def _through_rows(norms: Norms, rows: _Rows, size: Array, own: Array, is_auxiliary: Array) -> Array:
    """A variable that is only in rows is sized by what else is in those that hold.

    That is their constants and the variables whose sizes are known, so sizes spread from row to
    row. They need to only while some variable is far smaller than the size that it has.
    """
    n, m = len(size), len(rows.slack) - len(size)

    def spread(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        size, is_open, _, count = carry
        spans = jnp.maximum(norms(jnp.pad(jnp.where(is_open, 0, size), (0, m))), rows.constant)
        weights = jnp.where(rows.slack < _HOLDS * spans, 1 / jnp.maximum(spans, rows.terms), 0)
        weight = finite(norms(weights)[:n])
        is_found = is_open & (weight > 0)
        size, is_open = (
            jnp.where(is_found, jnp.clip(1 / weight, own, size), size),
            is_open & ~is_found,
        )
        is_needed = is_found.any() & (is_open & (own > 0) & (own < _ROUGHEST * size)).any()
        return size, is_open, is_needed & (count < _LONGEST_CHAIN), count + 1

    start = size, is_auxiliary, jnp.bool(True), jnp.int32(1)
    size, is_open, *_ = lax.while_loop(lambda carry: carry[2], spread, start)
    largest_known = largest(jnp.where(is_auxiliary, own, size))
    return jnp.where(is_open & (largest_known > 0), jnp.clip(largest_known, own, size), size)
