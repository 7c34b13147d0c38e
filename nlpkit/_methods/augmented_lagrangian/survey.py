"""The sizes and the terms of the KKT error, from gradients and vector-Jacobian products alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._linalg.probing import row_norms
from nlpkit._methods import kkt
from nlpkit._methods.course import Course
from nlpkit._methods.restarts import perturbed
from nlpkit._methods.scaling import Sizes, Slopes, floors, guessed, inherited
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import largest, only_if, where

EVALUATIONS = 2  # that `examine` makes

_PROBES = 8  # where a rough norm will do


class Survey(NamedTuple):
    terms: kkt.Terms
    sizes: Sizes
    own: Array  # the most that one variable changes the objective, over its size

    @property
    def finite(self) -> Array:
        parts = (self.terms.f, self.terms.r, self.terms.residual)
        return jnp.stack([jnp.isfinite(part).all() for part in parts]).all()


def examine(
    form: StandardForm, x: Array, y: Array, floor: Array, units: Array, course: Course
) -> Survey:
    """`floor` is infinite if this is a start."""
    one, none, movable = jnp.ones((), x.dtype), jnp.zeros_like(y), form.lower < form.upper
    f, r, back = form.pullback(x)
    gradient = back(one, none)
    residual = back(one, y)
    # The transpose of a vector-Jacobian product is a Jacobian-vector product.
    product = jax.vjp(lambda y: back(0 * one, y), none)[1]
    across = lambda size: row_norms(lambda v: product(v)[0], size, _PROBES)
    down = lambda weight: row_norms(lambda v: back(0 * one, v), weight, _PROBES)
    finite = where(jnp.isfinite(gradient), jnp.abs(gradient), 0)
    slopes = Slopes(
        lambda size: jnp.append(jnp.linalg.norm(finite * size), across(size)),
        lambda weight: jnp.maximum(finite * weight[0], down(weight[1:] if form.m else none)),
    )
    # A sum over all the variables must not make each of them seem large.
    magnitudes = slopes.magnitudes(form, x, f, r) / form.n**0.5
    reach = slopes.reach(magnitudes)
    start = lambda _: guessed(inherited(floors(form, x, reach), slopes, magnitudes))
    sizes = Sizes(only_if(floor[0] == jnp.inf, start, floor), form.widths).raised(reach)

    # The curvature along one arbitrary direction stands for the Hessian's magnitudes.
    whole = sizes.at(x)
    step = jnp.maximum(form.eps**0.5 * whole, form.rounding * jnp.abs(x))
    back_nearby = form.pullback(perturbed(form, x, step, 0))[2]

    def curvature(here: Array, there: Array) -> Array:
        found = where(movable, jnp.abs(there - here) / step, 0)
        return where(found < jnp.inf, found, 0)

    own = curvature(gradient, back_nearby(one, none))
    diagonal = jnp.maximum(own, curvature(residual, back_nearby(one, y)))
    violations, level = form.violations(r), jnp.maximum(jnp.abs(f), course.least)
    distance = largest(where(violations > 0, violations / units, 0))
    sizes = sizes.learnt(form, x, finite, diagonal, distance, level)
    size = sizes.at(x)

    # These set the penalties, where one row that seems slight by chance would slow every step.
    rows = row_norms(lambda v: product(v)[0], where(movable, size, 0))
    spans = across(jnp.abs(x))
    terms = kkt.Terms(
        x=x,
        size=size,
        f=f,
        r=r,
        y=y,
        gradient=gradient,
        residual=residual,
        of_rows=jnp.maximum(down(y), jnp.abs(gradient - residual)),
        rows=rows,
        spans=spans,
        units=jnp.maximum(where(units > 0, units, rows), spans),
        curvature=kkt.Curvature(diagonal * size, diagonal * jnp.abs(x), diagonal),
        hidden=form.terms(x),
    )
    return Survey(terms, sizes, largest(size * jnp.maximum(finite, own * size)))
