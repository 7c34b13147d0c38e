"""BFGS with a weak Wolfe line search, which converges on kinks where Newton's method jams.

The estimate learns a kink as a curvature without limit, and so comes to step along it (Lewis and
Overton, Math. Programming 141, 2013). It is kept as a factor of its inverse, which stays positive
definite in rounding however stretched it gets.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.nonsmooth.penalty import Oracle, Penalty, Sample
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, dot, largest, where

_ARMIJO, _WOLFE = 1e-4, 0.5  # the shares in the two weak Wolfe conditions
_FIRST_STEP = 1.0  # in sizes. BFGS shortens a step far sooner than it lengthens one.
_MOST_TRIALS = 50  # bisections, which use up the digits of a step
_LONGEST = 1e3  # times the full step


class Descent(NamedTuple):
    at: Sample
    merit: Array
    gradient: Array
    factor: Array  # B, where B B' estimates the inverse of the Hessian

    @classmethod
    def start(cls, form: StandardForm, penalty: Penalty, at: Sample) -> "Descent":
        gradient = penalty.gradient(form, at)
        slope = largest(gradient * penalty.size)
        factor = jnp.diag(penalty.size * jnp.sqrt(_FIRST_STEP / where(slope > 0, slope, 1)))
        return cls(at, where(at.is_clean, penalty.merit(form, at), jnp.inf), gradient, factor)


class _Bracket(NamedTuple):
    low: Array  # the longest step that has lowered the merit, which `reached` goes with
    high: Array
    step: Array
    reached: tuple
    is_turning: Array  # whether the slope there has risen enough
    trials: Array
    evaluations: Array


def step(
    form: StandardForm, oracle: Oracle, penalty: Penalty, old: Descent, budget: Array
) -> tuple[Descent, Array, Array]:
    """The next point, whether it is lower, and the evaluations that it took."""
    scaled = dot(old.gradient, old.factor)
    direction, slope = -dot(old.factor, scaled), -dot(scaled, scaled)
    noise = form.eps * jnp.abs(old.merit)

    def goes_on(b: _Bracket) -> Array:
        width = b.high - b.low
        is_open = (-slope * width > noise) & (old.at.x + width * direction != old.at.x).any()
        is_open &= (b.step < _LONGEST) & (b.trials < _MOST_TRIALS) & (slope < 0)
        return is_open & ~b.is_turning & (b.evaluations + oracle.cost(form) <= budget)

    def attempt(b: _Bracket) -> _Bracket:
        below = old.merit + _ARMIJO * b.step * slope
        at, evaluations = oracle.trial(form, penalty, old.at.x + b.step * direction, below)
        merit, gradient = penalty.merit(form, at), penalty.gradient(form, at)
        falls = at.is_clean & (merit < below)
        low, high = where(falls, b.step, b.low), where(falls, b.high, b.step)
        return _Bracket(
            low,
            high,
            where(high < jnp.inf, (low + high) / 2, 2 * low),
            choose(falls, (at, merit, gradient), b.reached),
            falls & (dot(gradient, direction) >= _WOLFE * slope),
            b.trials + 1,
            b.evaluations + evaluations,
        )

    zero, none, no = jnp.zeros_like(slope), jnp.int32(0), jnp.bool(False)
    start = _Bracket(zero, zero + jnp.inf, zero + 1, old[:3], no, none, none)
    found = lax.while_loop(goes_on, attempt, start)
    new, s = Descent._make((*found.reached, old.factor)), found.low * direction
    change = new.gradient - old.gradient
    curvature = dot(s, change)
    row = -scaled * lax.rsqrt(-slope * curvature) - dot(change, old.factor) / curvature
    learns = found.is_turning & jnp.isfinite(largest(row))
    factor = old.factor + s[:, None] * where(learns, row, 0)
    return new._replace(factor=factor), found.low > 0, found.evaluations
