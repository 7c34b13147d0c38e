"""Finite-difference Jacobians that never leave the bounds.

The step lengths balance truncation against rounding (Nocedal & Wright, section 8.1).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

EVALUATIONS = {"forward": 1, "central": 2}  # per variable


class Differences(NamedTuple):
    jacobian: Array
    amplification: Array  # as in `Linearization`
    truncation: Array


def first_guess_at_sizes(x: Array, lower: Array, upper: Array) -> Array:
    """The magnitude of each variable, before any derivative is known."""
    is_rounded_zero = jnp.abs(x) < jnp.finfo(x.dtype).eps ** (2 / 3)
    width = jnp.where(upper > lower, upper - lower, 1)
    return jnp.where(is_rounded_zero, jnp.minimum(width, 1), jnp.abs(x))


def difference(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    size: Array,
    bounds: tuple[Array, Array],
    scheme: str,
    eps: float,
) -> Differences:
    """The Jacobian of `function`, which is `value` at x and has relative rounding `eps`."""
    lower, upper = bounds
    above, below = upper - x, x - lower
    room = jnp.maximum(above, below)
    inwards = jnp.where(above >= below, 1, -1).astype(x.dtype)

    def slopes(step: Array) -> tuple[Array, Array]:
        """Difference quotients, and the steps as they came out after rounding."""
        moved = jnp.clip(x + step, lower, upper)
        points = jnp.where(jnp.eye(x.size, dtype=bool), moved, x)
        change = (jax.vmap(function)(points) - value).T
        return change / _nonzero(moved - x), moved - x

    if scheme == "forward":
        length = eps ** (1 / 2) * size
        jacobian, step = slopes(jnp.where(length <= above, length, inwards * length))
        return Differences(jacobian, 2 * (step != 0) / _nonzero(abs(step)), abs(step) / 2)

    # The slope of the parabola through three points, which lie to one side of x near a bound.
    length = eps ** (1 / 3) * size
    fits = length <= jnp.minimum(above, below)
    near = jnp.where(fits, length, inwards * jnp.minimum(length, room / 2))
    (slope_a, a), (slope_b, b) = slopes(near), slopes(jnp.where(fits, -near, 2 * near))
    jacobian = (slope_a * b - slope_b * a) / _nonzero(b - a)
    # Beside a region where the function is undefined, the other side still gives a slope.
    one_sided = jnp.where(jnp.isfinite(slope_a), slope_a, slope_b)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, one_sided)
    amplification = jnp.where(fits, 1, 4) * (a != 0) / _nonzero(abs(a))
    return Differences(jacobian, amplification, jnp.zeros_like(x))


def _nonzero(step: Array) -> Array:
    """A variable fixed by its bounds cannot be moved, and gets a derivative of zero."""
    return jnp.where(step == 0, 1, step)
