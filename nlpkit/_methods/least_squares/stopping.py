"""When a fit asks for a verdict: a whole step would change the residuals by next to nothing.

That change, beside the residuals' norm, is the offset. One large residual could hide the rest from
it, so each entry of the gradient must also be small beside its own terms.
"""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.least_squares.model import Here
from nlpkit._methods.least_squares.subproblem import Proposal
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import dot, where
from nlpkit._verdict.tolerances import Tolerances


def offset(here: Here, proposal: Proposal) -> Array:
    change = proposal.change * here.frame.unit
    return where(change == 0, 0, change / here.frame.norm)


def is_zero(form: StandardForm, here: Here) -> Array:
    """Whether the residuals are nothing but rounding."""
    return (jnp.abs(here.at.residuals) <= form.eps * here.frame.terms).all()


def allowed_violations(form: StandardForm, here: Here) -> Array:
    frame = here.frame
    return (
        form.rounding * (frame.spans + frame.weights)
        + Tolerances.of(form).target ** 1.5 * frame.spans
    )


def passes(form: StandardForm, here: Here, proposal: Proposal) -> Array:
    """Whether the point meets the first-order conditions, which zero residuals all but do."""
    model, frame, target = here.model, here.frame, Tolerances.of(form).target
    allowed = jnp.zeros_like(here.x)
    if form.m:
        allowed = jnp.concatenate([allowed_violations(form, here) / frame.weights, allowed])
    multipliers = proposal.multipliers
    slack = where(multipliers > 0, -model.lo, where(multipliers < 0, model.hi, 0))
    is_near = ~proposal.is_short & (offset(here, proposal) <= target) & (slack <= allowed).all()

    slopes, residuals = jnp.abs(here.at.columns), jnp.abs(here.at.residuals)
    left = dot(model.columns, model.target) - multipliers[form.m :]
    terms = dot(slopes, target * residuals + form.rounding * frame.terms) / frame.unit / frame.scale
    if form.m:
        y = multipliers[: form.m]
        left, terms = left - dot(y, model.rows), terms + target * dot(abs(y), abs(model.rows))
    is_level = (jnp.abs(left) <= terms).all()
    return (model.violations(0 * slack) <= allowed).all() & (
        is_zero(form, here) | (is_near & is_level)
    )
