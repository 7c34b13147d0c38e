"""The whole problem as one function: the objective, plus a penalty on each violation.

With penalties above the multipliers, its minima are the problem's own. Beyond a bound the functions
keep their values on it, so they are never evaluated there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import dot, largest, only_if, where


class Sample(NamedTuple):
    x: Array  # which may be outside the bounds
    f: Array
    r: Array
    matrix: Array  # the objective's gradient, and then the Jacobian
    is_clean: Array  # false if the two sides' differences disagree, or anything is not finite

    @classmethod
    def blank(cls, form: StandardForm) -> "Sample":
        x, r = jnp.zeros_like(form.lower), jnp.zeros_like(form.lo)
        return cls(x, x[0], r, jnp.zeros((1 + form.m, form.n), x.dtype), jnp.bool(False))


class Penalty(NamedTuple):
    size: Array  # of each variable
    penalties: Array  # of the rows
    bound_penalties: Array  # and of the bounds
    spacing: Array  # of a difference, in sizes

    def value(self, form: StandardForm, f: Array, r: Array) -> Array:
        total = f + dot(self.penalties, form.violations(r)) if form.m else f
        return where(jnp.isfinite(total), total, jnp.inf)

    def multipliers(self, form: StandardForm, r: Array) -> Array:
        return where(r < form.lo, self.penalties, where(r > form.hi, -self.penalties, 0))

    def slope(self, form: StandardForm, at: Sample) -> Array:
        """Of `value`."""
        return dot(jnp.append(1, -self.multipliers(form, at.r)), at.matrix)

    def merit(self, form: StandardForm, at: Sample) -> Array:
        """`value`, with the penalty of leaving the bounds."""
        return self.value(form, at.f, at.r) + dot(
            self.bound_penalties, jnp.abs(at.x - form.clip(at.x))
        )

    def gradient(self, form: StandardForm, at: Sample) -> Array:
        """Of `merit`."""
        outside = jnp.sign(at.x - form.clip(at.x))
        return where(outside == 0, self.slope(form, at), outside * self.bound_penalties)


class Oracle(NamedTuple):
    """Takes samples, with derivatives or else `by_values` alone.

    A difference across a kink is the slope of neither side. So these are far shorter than those of
    a smooth method, and can be checked against the other side's.
    """

    by_values: bool

    def cost(self, form: StandardForm, checked: bool = False) -> int:
        """The most evaluations in a sample."""
        return 1 + form.n * (1 + checked) * self.by_values

    def sample(self, form: StandardForm, penalty: Penalty, x: Array) -> Sample:
        """With its differences checked."""
        inside = form.clip(x)
        if not self.by_values:
            at = form.linearize(inside, penalty.size)
            matrix = jnp.vstack([at.gradient, at.jacobian]) if form.m else at.gradient[None]
            return Sample(
                x, at.f, at.r, matrix, jnp.isfinite(at.f + largest(at.r) + largest(matrix))
            )
        f, r = form.values(inside)
        step = _steps(form, penalty, inside)
        back = where(form.clip(inside - step) == inside - step, -step, 2 * step)
        sides = jax.lax.map(lambda s: _differences(form, inside, f, r, s), jnp.stack([step, back]))
        weights = jnp.append(1, jnp.abs(penalty.multipliers(form, r)))
        gap = largest(dot(weights, jnp.abs(sides[0] - sides[1])) * penalty.size)
        terms = jnp.maximum(
            largest(dot(weights, abs(sides[0])) * penalty.size),
            largest(penalty.bound_penalties * penalty.size),
        )
        return Sample(x, f, r, (sides[0] + sides[1]) / 2, gap <= form.eps**0.25 * terms)

    def trial(
        self, form: StandardForm, penalty: Penalty, x: Array, below: Array
    ) -> tuple[Sample, Array]:
        """A sample that has slopes if its merit is `below`, and the evaluations that it took."""
        if not self.by_values:
            return self.sample(form, penalty, x), jnp.int32(1)
        f, r = form.values(inside := form.clip(x))
        found = Sample(x, f, r, jnp.zeros((1 + form.m, form.n), x.dtype), jnp.bool(False))
        is_wanted = penalty.merit(form, found) < below
        slopes = lambda _: _differences(form, inside, f, r, _steps(form, penalty, inside))
        matrix = only_if(is_wanted, slopes, found.matrix)
        found = found._replace(matrix=matrix, is_clean=is_wanted & jnp.isfinite(largest(matrix)))
        return found, 1 + form.n * is_wanted.astype(jnp.int32)


def _steps(form: StandardForm, penalty: Penalty, x: Array) -> Array:
    length = jnp.maximum(penalty.spacing * penalty.size, 4 * jnp.finfo(x.dtype).eps * jnp.abs(x))
    return where(form.upper - x >= x - form.lower, length, -length)


def _differences(form: StandardForm, x: Array, f: Array, r: Array, step: Array) -> Array:
    moved = form.clip(x + step)
    points = jnp.where(jnp.eye(form.n, dtype=bool), moved, x)
    changes = jax.vmap(lambda x: jnp.append(*form.values(x)))(points) - jnp.append(f, r)
    return changes.T / where(moved == x, 1, moved - x)
