"""The residuals' derivatives, with steps that suit them if they are differenced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._model import repair
from nlpkit._model.form import FitLinearization, StandardForm
from nlpkit._runtime.control import cold_branch, largest, where

_MOST_CURVATURE = 20.0  # a second difference beside the first, in shares of the size
_USELESS = 0.1  # the same ratio, where a step shows no slope at all
_FACTOR = 30.0  # by which a size is changed in search of a better one
_SHRINKS, _TRIES = 3, 12  # steps that are tried: shorter ones, and in all
_LONGEST = 0.4  # step, in sizes


def linearize(form: StandardForm, x: Array, size: Array) -> tuple[FitLinearization, Array]:
    """And the evaluations that it took."""
    at, cost = form.fit.linearize(x, size), jnp.int32(form.linearize_cost)
    if not form.is_fragile:
        return at, cost
    mends = ~jnp.isfinite(largest(at.columns) + largest(at.jacobian))
    mends &= jnp.isfinite(largest(at.residuals))
    return cold_branch(mends, _mended, at, form, x, size), where(mends, cost + 2 * form.n, cost)


def curvature(form: StandardForm, x: Array, size: Array, w: Array, y: Array) -> tuple[Array, Array]:
    """The Hessian of w @ residuals - y @ r, and the evaluations that it took."""
    matrix, cost = form.fit.curvature(x, size, w, y), jnp.int32(form.n * (form.n + 1) + 1)
    if not form.has_hessian():
        return matrix, cost
    return repair.second_derivatives(form, form.fit.values, x, size, w, y, matrix), 0 * cost


def step_share(form: StandardForm) -> float:
    """Of a size, that a difference steps by."""
    return form.eps / form.jacobian_eps


def natural_sizes(form: StandardForm, x: Array, size: Array) -> tuple[Array, Array]:
    """Sizes whose difference steps show the residuals' slopes, and the evaluations that it took.

    A step that is too long shows their curvature, as for a date, and one that is too short shows
    their rounding. Either way the second difference is large beside the first.
    """
    share, axes = step_share(form), np.eye(form.n, dtype=bool)
    stacked = lambda x: jnp.concatenate(form.fit.values(x))
    value, p = stacked(x), len(jax.eval_shape(form.fit.values, x)[0])
    above, below = form.upper - x, x - form.lower

    def error(size: Array) -> Array:
        fits = share * size <= jnp.minimum(above, below)
        inwards = jnp.minimum(share * size, jnp.maximum(above, below) / 2)
        step = where(fits, share * size, where(above >= below, inwards, -inwards))
        steps = jnp.stack([step, where(fits, -step, 2 * step)])
        points = jnp.where(axes, form.clip(x + steps)[:, None], x).reshape(-1, form.n)
        near, far = jnp.split(jax.vmap(stacked)(points) - value, 2)
        second = jnp.abs(far + where(fits, 1, -2)[:, None] * near) + form.eps * jnp.abs(value)
        second = where((near == 0) & (far == 0), 0, second)
        # The residuals share a unit. A row has its own, and counts only if they do not move.
        ratio = largest(second[:, :p], axis=1) / largest(near[:, :p], axis=1)
        if form.m:
            of_rows = where(near == 0, jnp.inf, second / jnp.abs(near))[:, p:].min(axis=1)
            ratio = where(largest(near[:, :p], axis=1) == 0, of_rows, ratio)
        return where(jnp.isnan(ratio), jnp.inf, ratio)

    def attempt(carry: Any) -> Any:
        best, least, trial, factor, count = carry
        found = error(trial)
        is_better = (factor != 1) & (found < jnp.minimum(least / 3, _USELESS))
        best, least = where(is_better, trial, best), where(is_better, found, least)
        goes_on = is_better | (least == jnp.inf)
        # Shorter steps are tried first, and longer ones if those are no better.
        is_spent = (least == jnp.inf) & ((found == jnp.inf) | (count == _SHRINKS))
        turns = (factor < 1) & (best == size) & (is_spent | ~goes_on)
        factor = where(
            turns, _FACTOR, where(goes_on & (least > _MOST_CURVATURE * share), factor, 1)
        )
        trial = where(turns, size, trial) * factor
        factor = where(trial <= longest, factor, 1)
        return best, least, where(factor == 1, best, trial), factor, count + 1

    # A start that is tiny by chance says nothing, and then the user's unit is as good as any.
    longest = jnp.maximum(_LONGEST * size, 1e-3) / share
    first = size, size + jnp.inf, size, jnp.full_like(size, 1 / _FACTOR), jnp.int32(0)
    found = lax.while_loop(lambda c: (c[3] != 1).any() & (c[4] < _TRIES), attempt, first)
    return found[0], 1 + 2 * form.n * found[4]


def _mended(at: FitLinearization, form: StandardForm, x: Array, size: Array) -> FitLinearization:
    exact, p = jnp.vstack([at.columns.T, at.jacobian]), len(at.residuals)
    matrix, amplification = repair.first_derivatives(form, form.fit.values, x, size, exact)
    jacobian = matrix[p:] if form.m else at.jacobian
    return at._replace(columns=matrix[:p].T, jacobian=jacobian, amplification=amplification)
