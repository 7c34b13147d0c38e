"""Telling a kink from a curve by values alone.

Over a quarter of the step, a smooth function leaves its chord by a sixteenth as much, and one with
a kink at the centre by a quarter as much. With a jump, or with noise, it leaves it by as much.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._graph.rounding import pattern
from nlpkit._methods.interface import Solution
from nlpkit._model.form import ROUNDING, StandardForm
from nlpkit._runtime.control import where

_SHARES = np.array([0, 1, -1, 0.25, -0.25])
_CURVE, _JUMP = 8, 2  # between 16 and 4, and between 4 and 1
_COARSEST = 0.1  # of the sizes
_PAST_TOL = 100.0  # a step must be far longer than the error in the point


def evaluations(by_values: bool) -> int:
    """That `is_on_kink` takes."""
    return len(_SHARES) + 2 * (not by_values)


def radius(form: StandardForm, least: Array | float = 0.0) -> Array:
    """In sizes of the variables."""
    return jnp.clip(jnp.fmax(least, _PAST_TOL * form.settings.tol), form.eps**0.25, _COARSEST)


def step_at(form: StandardForm, x: Array, lengths: Array) -> Array:
    """In an irregular direction, and in only those variables that have room on both sides."""
    step = lengths * pattern(x, 1)
    return where(jnp.abs(step) < jnp.minimum(x - form.lower, form.upper - x), step, 0)


def stencil(x: Array, step: Array) -> Array:
    return x + _SHARES.astype(x.dtype)[:, None] * step


def has_kink(values: Array, eps: float, or_broken: bool = False) -> Array:
    """For each element, from its values on the stencil."""
    centre, ahead, behind, just_ahead, just_behind = jnp.unstack(values)
    rises = just_ahead - centre, just_behind - centre
    noise = ROUNDING * eps * abs(centre) + eps ** (1 / 3) * (abs(rises[0]) + abs(rises[1]))
    far, near = abs(ahead + behind - 2 * centre), abs(rises[0] + rises[1])
    return (near > noise) & (far < _CURVE * near) & (or_broken | (far > _JUMP * near))


def is_on_kink(
    form: StandardForm, x: Array, lengths: Array, claim: tuple[Array, Solution] | None = None
) -> Array:
    """Whether the objective, or a row that is not clear of its limits, has a kink so near.

    A kink on a bound has only one side, and JAX's derivative may be that of the other. If a `claim`
    to a KKT point rests on that, the slope inwards is less than its multipliers say.
    """
    step = step_at(form, x, lengths)
    points = stencil(x, step)
    if claim:
        inwards = where(form.upper - x > x - form.lower, lengths, -lengths) * abs(pattern(x, 1))
        inwards = where(step == 0, inwards, 0)
        points = jnp.vstack([points, x + inwards, x + inwards / 4])
    points = jax.vmap(form.clip)(points)
    values = lax.map(lambda x: jnp.append(*form.values(x)), points)

    changes, matters = values - values[0], jnp.ones(1, bool)
    if form.m:
        r, reach = values[0, 1:], abs(changes[1, 1:]) + abs(changes[2, 1:])
        matters = jnp.append(matters, jnp.minimum(r - form.lo, form.hi - r) <= reach)
    found = (has_kink(values[: len(_SHARES)], form.eps) & matters).any()
    if not claim:
        return found
    (is_made, at), moves = claim, points[-2:] - x
    weights = jnp.append(1, -at.y)
    far, near = jnp.unstack((changes[-2:] * weights).sum(axis=1) - (moves * at.z).sum(axis=1))
    noise = abs(weights) * (form.rounding * abs(values[0]) + form.eps**0.25 * abs(changes[-1]))
    return found | (is_made & (near < -noise.sum()) & (abs(far) < _CURVE * abs(near)))
