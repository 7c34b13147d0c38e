"""The Gauss-Newton model at one point, in units that make every number a pure one.

A variable's scale is how much it changes the residuals, so a scaled step is measured in the
residuals' own unit. Dividing by the largest residual then keeps squares within range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.least_squares.factors import triangle
from nlpkit._model.form import FitLinearization, StandardForm
from nlpkit._runtime.control import dot, largest, where

_NOISE = 16.0  # epsilons of a column, that its orthogonalisation may leave


class Model(NamedTuple):
    """Minimise |R s + c|**2 / 2 + s S s / 2, where lo <= (rows @ s, s) <= hi."""

    columns: Array  # of R
    target: Array  # c
    norms: Array  # of the columns
    curvature: Array  # S, the rest of the Lagrangian's Hessian
    is_curved: Array  # whether S counts
    floor: Array  # the least damping of each variable
    rows: Array
    lo: Array
    hi: Array
    rounding: Array  # in the limits

    @property
    def accuracy(self) -> float:
        return _NOISE * float(np.finfo(self.target.dtype).eps)

    def levels(self, step: Array) -> Array:
        return jnp.concatenate([dot(self.rows, step), step]) if len(self.rows) else step

    def violations(self, levels: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.lo - levels, levels - self.hi), 0)

    def second_order(self, step: Array) -> Array:
        return where(self.is_curved, dot(self.curvature, step), 0)

    def slope(self, step: Array) -> Array:
        return dot(self.columns, self.target + dot(step, self.columns)) + self.second_order(step)

    def gain(self, step: Array) -> Array:
        change = dot(step, self.columns)
        return -dot(change, self.target + change / 2) - dot(step, self.second_order(step)) / 2


class Frame(NamedTuple):
    """What the model's units are in the user's."""

    unit: Array  # of the residuals
    scale: Array  # a step d is the scaled step d * scale / unit
    weights: Array  # a change in a row, over this, is the scaled change
    norm: Array  # of the residuals
    norms: Array  # of the Jacobian's columns
    steepest: Array  # the most that they have been
    terms: Array  # of each residual, as far as the Jacobian shows them
    spans: Array  # and of each row


class Here(NamedTuple):
    """All that is known at a point."""

    x: Array
    at: FitLinearization
    model: Model
    frame: Frame
    is_finite: Array

    def tangent(self, x: Array) -> tuple[Array, Array]:
        """To first order, the change in the residuals and the values of the rows."""
        at, d = self.at, x - self.x
        return dot(d, at.columns), at.r + dot(at.jacobian, d) if at.r.size else at.r


def build(
    form: StandardForm, x: Array, at: FitLinearization, steepest: Array, size: Array, kept: Array
) -> Here:
    """`steepest` is the most that each column's norm has been. `kept` is a scale to keep, or 0."""
    eps, tiny = (float(a) for a in (np.finfo(x.dtype).eps, np.finfo(x.dtype).tiny))
    tops, top = largest(at.columns, axis=1), largest(at.residuals)
    inverse = lambda a: where(a > tiny, 1 / a, 0)
    residuals = at.residuals * inverse(top)
    columns, target = triangle(at.columns * inverse(tops)[:, None], residuals)
    norms, misfit = tops * jnp.sqrt((columns * columns).sum(axis=1)), top * norm(residuals)

    steepest = jnp.clip(steepest, norms, where(norms > 0, norms / eps, jnp.inf))
    if form.m:
        # A variable that is in no residual is measured against the others in its rows.
        others = largest(at.jacobian * inverse(steepest), axis=1)
        shared = largest(at.jacobian * inverse(others)[:, None], axis=0)
        steepest = where(steepest > 0, steepest, shared)
    scale = where(kept > 0, kept, _scale(steepest, misfit, size))
    unit, rows, weights, spans = top, at.jacobian, at.r, at.r
    lo, hi, rounding = form.lower - x, form.upper - x, jnp.zeros_like(x)
    if form.m:
        rows, spans = at.jacobian / scale, dot(jnp.abs(at.jacobian), jnp.abs(x)) + jnp.abs(at.r)
        slopes = largest(rows, axis=1)
        rows *= inverse(slopes)[:, None]
        lengths = jnp.sqrt((rows * rows).sum(axis=1))
        rows, slopes = rows * inverse(lengths)[:, None], slopes * lengths
        unit = jnp.maximum(top, largest(form.violations(at.r) * inverse(slopes)))
    unit = where(unit > tiny, unit, 1)
    lo, hi = lo * (scale / unit), hi * (scale / unit)
    if form.m:
        weights = where(slopes > tiny, slopes * unit, form.distances(at.r))
        weights = where(weights > 0, weights, 1)
        lo = jnp.concatenate([(form.lo - at.r) / weights, lo])
        hi = jnp.concatenate([(form.hi - at.r) / weights, hi])
        rounding = jnp.concatenate([form.eps * spans / weights, rounding])

    model = Model(
        columns=columns * (tops / scale)[:, None],
        target=target * (top / unit),
        norms=norms / scale,
        curvature=jnp.zeros((form.n, form.n), x.dtype),
        is_curved=jnp.bool(False),
        floor=jnp.maximum((eps * norms / scale) ** 2, tiny**0.7),
        rows=rows,
        lo=lo,
        hi=hi,
        rounding=rounding,
    )
    terms = dot(jnp.abs(x), jnp.abs(at.columns)) + jnp.abs(at.residuals)
    is_finite = jnp.isfinite(top + largest(tops) + largest(at.r) + largest(at.jacobian))
    return Here(
        x, at, model, Frame(unit, scale, weights, misfit, norms, steepest, terms, spans), is_finite
    )


def _scale(steepest: Array, misfit: Array, size: Array) -> Array:
    """Moré's, but enough that a variable does not move by many times its size at once.

    Far from the data, a rate may have next to no effect, and a long step would lose it on a
    plateau.
    """
    scale = jnp.maximum(steepest, misfit / size)
    guess = where(misfit > 0, misfit, 1) / where(size < jnp.inf, size, 1)
    return where(scale > float(np.finfo(scale.dtype).tiny), scale, guess)


def norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))
