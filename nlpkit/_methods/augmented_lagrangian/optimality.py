"""What the judge needs, from gradients and vector-Jacobian products alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._graph.rounding import pattern
from nlpkit._linalg.probing import row_norms
from nlpkit._methods.judge import kkt
from nlpkit._methods.judge.course import Course
from nlpkit._methods.judge.sizes import Sizes, Slopes, floors, guessed, inherited, widths
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import largest, rarely, where

EVALUATIONS = 2  # that `examine` makes

_PROBES = 8  # where a rough norm will do
_LAST_PLACES = 2
_SLIGHT = 1e-4


class Survey(NamedTuple):
    evidence: kkt.Evidence
    sizes: Sizes
    own: Array  # the most that one variable changes the objective, over its size

    @property
    def finite(self) -> Array:
        parts = (self.evidence.f, self.evidence.r, self.evidence.residual)
        return jnp.stack([jnp.isfinite(part).all() for part in parts]).all()


def nearby(form: StandardForm, x: Array, distance: Array) -> Array:
    """A point about `distance` away in every variable, in no special direction."""
    offset = distance * pattern(x, 0)
    outside = (x + offset < form.lower) | (x + offset > form.upper)
    return form.clip(where(outside, x - offset, x + offset))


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
        lambda x: -product(x)[0],
    )
    # A sum over all the variables must not make each of them seem large.
    magnitudes = slopes.magnitudes(form, x, f, r) / form.n**0.5
    reach = slopes.reach(magnitudes)
    start = lambda _: guessed(inherited(floors(form, x, reach), slopes, magnitudes))
    sizes = Sizes(rarely(floor[0] == jnp.inf, start, floor), widths(form)).raised(reach)

    # The curvature along one arbitrary direction stands for the Hessian's magnitudes.
    whole = sizes.at(x)
    step = jnp.maximum(form.eps**0.5 * whole, form.rounding * jnp.abs(x))
    back_nearby = form.pullback(nearby(form, x, step))[2]

    def stiffness(here: Array, there: Array) -> Array:
        found = where(movable, jnp.abs(there - here) / step, 0)
        return where(found < jnp.inf, found, 0)

    own = stiffness(gradient, back_nearby(one, none))
    stiff = jnp.maximum(own, stiffness(residual, back_nearby(one, y)))
    distance = jnp.minimum(largest(form.violations(r) / jnp.maximum(units, form.violations(r))), 1)
    needed = jnp.maximum(finite / stiff, where(distance > 0, distance, 0) * whole)
    level = jnp.fmax(jnp.maximum(jnp.abs(f), course.least), stiff * needed**2)
    sizes = sizes.capped(form, x, jnp.inf * one, stiff, level)
    size, blur = sizes.at(x), stiff * jnp.abs(x)

    # With no Newton step to tell what is left to gain, the rounding of x excuses a residual only if
    # it accounts for all of the objective, and that is slight beside its fall or has not fallen.
    is_all = jnp.abs(f) <= (_LAST_PLACES * form.eps) ** 2 * (blur @ jnp.abs(x))
    fall = course.after(f).travel
    is_all &= (jnp.abs(f) < _SLIGHT * fall) | (fall <= jnp.abs(f))
    # These set the penalties, where one row that seems slight by chance would slow every step.
    rows = row_norms(lambda v: product(v)[0], where(movable, size, 0))
    spans = across(jnp.abs(x))
    evidence = kkt.Evidence(
        x=x,
        size=size,
        f=f,
        r=r,
        y=y,
        gradient=gradient,
        residual=residual,
        pull=jnp.maximum(down(y), jnp.abs(gradient - residual)),
        rows=rows,
        spans=spans,
        units=jnp.maximum(where(units > 0, units, rows), spans),
        bends=kkt.Bends(stiff * size, where(is_all, blur, 0), stiff),
        hidden=form.terms(x),
    )
    return Survey(evidence, sizes, largest(size * jnp.maximum(finite, own * size)))


def shows_infeasibility(form: StandardForm, at: kkt.Evidence) -> Array:
    """Whether y proves that no step of ten sizes meets the linearised rows (Farkas's lemma)."""
    deficit = where(at.y > 0, form.lo - at.r, where(at.y < 0, form.hi - at.r, 0))
    slope = at.gradient - at.residual
    room = jnp.minimum(where(slope > 0, form.upper - at.x, at.x - form.lower), 10 * at.size)
    return jnp.abs(slope) @ room < at.y @ deficit / 2
