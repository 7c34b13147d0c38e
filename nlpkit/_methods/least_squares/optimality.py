"""When a fit is done. `docs/fits.md` states the test, none of which depends on a unit.

The main measure is the offset: how much a whole step would change the residuals, beside their norm.
One large residual could hide the rest from that, so each entry of the gradient must also be small
beside its own terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._graph.rounding import pattern
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._methods.least_squares.model import Here, norm
from nlpkit._methods.least_squares.state import State
from nlpkit._methods.least_squares.subproblem import Proposal
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import dot, largest, rarely, where

PROBES = 6
_MARGIN = 4.0  # times the noise, that is excused
_BIAS = 30.0  # in a derivative, as a multiple of its nominal relative error
_RESIDUE = 100.0  # epsilons of a step; the most that it leaves of a row that it solves
_COARSEST = 0.05  # the noise beside the change over a probe, or a derivative's relative error


class Noise(NamedTuple):
    """The error in what has been computed. It is measured only at rest, and otherwise inferred."""

    residuals: Array
    rows: Array
    columns: Array  # relative
    is_blinding: Array

    @classmethod
    def inferred(cls, form: StandardForm, here: Here) -> "Noise":
        frame, zeros = here.frame, jnp.zeros_like(here.x)
        return cls(form.eps * frame.terms, form.rounding * frame.spans, zeros, jnp.bool(False))


def offset(here: Here, proposal: Proposal) -> Array:
    change = proposal.change * here.frame.unit
    return where(change == 0, 0, change / here.frame.norm)


def is_zero(form: StandardForm, state: State, here: Here, noise: Noise) -> Array:
    """Whether the residuals are nothing but rounding."""
    size, blur = jnp.abs(here.at.residuals), largest(noise.residuals)
    is_sharp = (blur <= Tolerances.of(form).optimality * state.scales.misfit) | (largest(size) == 0)
    within = (size <= where(state.at_rest, _MARGIN * noise.residuals, noise.residuals)).all()
    return within & where(state.at_rest, ~noise.is_blinding, is_sharp)


def allowed_violations(form: StandardForm, state: State, here: Here, noise: Noise) -> Array:
    tolerances, frame = Tolerances.of(form), here.frame
    last = where(state.length < jnp.inf, state.length, 0) / frame.unit
    residue = _RESIDUE * form.eps * jnp.minimum(last, 1) * frame.weights
    snug = tolerances.target**1.5 * jnp.minimum(frame.spans, tolerances.ceiling)
    return noise.rows + residue + snug


def passes(
    form: StandardForm, state: State, here: Here, noise: Noise, zero: Array, proposal: Proposal
) -> Array:
    """Whether the point meets the first-order conditions, which `zero` residuals all but do."""
    tolerances, model, frame = Tolerances.of(form), here.model, here.frame
    tol = where(state.at_rest, tolerances.optimality, tolerances.target)
    # A step that gains less than the objective's rounding can be neither confirmed nor refuted.
    blur = _MARGIN * norm(noise.residuals / frame.unit) * frame.unit / frame.norm
    excused = blur + jnp.sqrt(jnp.minimum(blur, tol)) + largest(noise.columns)
    excused = where(state.at_rest, excused, 0)
    is_near = ~proposal.is_short & (offset(here, proposal) <= tol + excused) & ~noise.is_blinding

    allowed = jnp.zeros_like(here.x)
    if form.m:
        rows = allowed_violations(form, state, here, noise) / frame.weights
        allowed = jnp.concatenate([rows, allowed])
    slack = where(proposal.multipliers > 0, -model.lo, where(proposal.multipliers < 0, model.hi, 0))
    is_near &= (slack <= allowed).all()
    is_feasible = (model.violations(0 * slack) <= allowed).all()
    context = form, state, here, noise, proposal, tol
    return is_feasible & rarely(is_near & is_feasible & ~zero, _is_level, zero, *context)


def _is_level(
    _: Array,
    form: StandardForm,
    state: State,
    here: Here,
    noise: Noise,
    proposal: Proposal,
    tol: Array,
) -> Array:
    """Whether each entry of the Lagrangian's gradient, or else of the step, is negligible."""
    model, frame, y = here.model, here.frame, proposal.multipliers[: form.m]
    slopes, residuals = jnp.abs(here.at.columns), jnp.abs(here.at.residuals) / frame.unit
    gradient = dot(model.columns, model.target)
    left, terms = gradient - proposal.multipliers[form.m :], dot(slopes, residuals) / frame.scale
    blur = _MARGIN * dot(slopes, noise.residuals / frame.unit) / frame.scale
    blur += noise.columns * model.norms * frame.norm / frame.unit
    if form.m:
        left, terms = left - dot(y, model.rows), terms + dot(jnp.abs(y), jnp.abs(model.rows))
        blur += (model.accuracy + noise.columns) * largest(y) * largest(model.rows, axis=0)
    own_units = Tolerances.of(form).ceiling / frame.scale / frame.unit
    is_level = (
        jnp.abs(left) <= tol * jnp.minimum(terms, jnp.maximum(abs(gradient), own_units)) + blur
    )
    slight = where(state.at_rest, tol * capped_sizes(form, state, here), 0)
    step = jnp.abs(proposal.step) * (frame.unit / frame.scale)
    return (is_level | (step <= slight + 2 * form.eps * jnp.abs(here.x))).all()


def is_strict(form: StandardForm, here: Here, proposal: Proposal) -> Array:
    """Whether the model meets the second-order sufficient conditions, beyond its own error."""
    model = here.model
    error = 100 * form.eps * jnp.abs(model.curvature.diagonal())
    if not form.has_hessian():
        error = 10 * form.eps**0.5 * (jnp.abs(model.curvature.diagonal()) + 0.01 * model.norms**2)
    is_convex = largest(dot(proposal.basis**2, error + 100 * model.floor)) <= 1
    is_free = (proposal.sides == 0) | (model.lo == model.hi)
    is_firm = jnp.abs(proposal.multipliers) > form.eps**0.5 * largest(model.norms) * norm(
        model.target
    )
    return model.is_curved & (proposal.damping == 0) & is_convex & (is_free | is_firm).all()


def capped_sizes(form: StandardForm, state: State, here: Here) -> Array:
    """No more than ten times the step that changes the residuals by the most that they were."""
    return jnp.fmin(state.scales.guessed(form, here.x), 10 * state.scales.misfit / here.frame.norms)


def measured(noise: Noise, form: StandardForm, state: State, here: Here) -> Noise:
    """From values along a very short line. Their fourth differences are nothing but noise."""
    x, at, frame = here.x, here.at, here.frame
    above, below, p = form.upper - x, x - form.lower, len(at.residuals)
    step = jnp.maximum(form.eps**0.5 * capped_sizes(form, state, here), 100 * form.eps * abs(x))
    step = jnp.maximum(step, where(at.amplification > 0, 1 / at.amplification, 0))  # a difference's
    step = jnp.minimum(step * jnp.abs(pattern(x, 0)), jnp.maximum(above, below) / PROBES)
    step = where(jnp.minimum(above, below) == 0, 0, where(above >= below, step, -step))
    along = lambda k: jnp.concatenate(form.fit.values(form.clip(x + k * step)))
    values = lax.map(along, np.arange(1, PROBES + 1, dtype=x.dtype))
    values = jnp.vstack([jnp.concatenate([at.residuals, at.r]), values])
    rough = largest(jnp.diff(values, 4, axis=0), axis=0) / 8  # their weights' norm is about 8
    rough = where(jnp.isfinite(rough), rough, 0)
    residuals = jnp.maximum(rough[:p], noise.residuals)

    blur, tol = norm(residuals / frame.unit) * frame.unit, Tolerances.of(form).optimality
    is_coarse = largest(rough[:p]) > _COARSEST * largest(jnp.diff(values[:, :p], axis=0))
    is_coarse |= blur > tol**0.5 * jnp.maximum(state.scales.misfit, state.scales.terms)
    columns = _BIAS * form.jacobian_eps + where(
        frame.norms > 0, at.amplification * blur / frame.norms, 0
    )
    return Noise(
        residuals=residuals,
        rows=noise.rows + _MARGIN * rough[p:] if form.m else noise.rows,
        columns=jnp.minimum(columns, _COARSEST),
        is_blinding=is_coarse & (blur > tol * state.scales.misfit),
    )


def beyond_doubt(form: StandardForm, here: Here, noise: Noise) -> Here:
    """With enough damping that a slope which is only noise promises nothing."""
    share = jnp.minimum(noise.columns / Tolerances.of(form).optimality, 1)
    floor = jnp.maximum(here.model.floor, (share * here.model.norms) ** 2)
    return here._replace(model=here.model._replace(floor=floor))
