"""What a point on a kink must meet before the verdict is asked. No number here has a unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.nonsmooth.penalty import Oracle, Penalty, Sample
from nlpkit._methods.nonsmooth.scales import PERTURBATION, Scales
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import dot, largest, where
from nlpkit._verdict.tolerances import Tolerances

RADIUS = 1e-3  # within which a gradient counts, in sizes of the variables
_NOTHING = 1e-3  # of a function's change over the sizes; a smaller value counts as zero
_BY_VALUES = 1e-6  # the least gap without derivatives, beside the objective


class Standard(NamedTuple):
    forces: Array  # on each variable, beside which what is left of the slopes is measured
    tol: Array  # of that
    gap: Array  # a change in the objective that does not count

    @classmethod
    def at(
        cls, form: StandardForm, oracle: Oracle, penalty: Penalty, at: Sample, scales: Scales
    ) -> "Standard":
        size, tolerances, slopes = penalty.size, Tolerances.of(form), jnp.abs(at.matrix[0])
        scale = jnp.maximum(largest(slopes * size), scales.units[0])
        tol, share = tolerances.optimality, tolerances.violation
        rounding = form.rounding * (jnp.abs(at.f) + dot(slopes, jnp.abs(at.x)))
        if oracle.by_values:  # no descent gets nearer to a kink than the length of a difference
            tol, share = jnp.maximum(tol, form.eps**0.25), jnp.maximum(share, _BY_VALUES)
            rounding += form.n * penalty.spacing * scale
        # Neither a constant in the objective nor one steep kink may widen the gap.
        level = jnp.clip(jnp.abs(at.f), _NOTHING * scale, scale)
        gap = jnp.minimum(share * level + rounding, jnp.sqrt(share) / 3 * level)

        # A variable whose size is too small is still judged by its own slopes and curvature.
        own = (
            dot(jnp.append(1, penalty.penalties), jnp.abs(at.matrix)) + scales.slopes / PERTURBATION
        )
        most = where(scale > 0, scale, 1) / size
        forces = where(own > 0, jnp.minimum(own, most), most)
        return cls(jnp.minimum(forces, jnp.maximum(slopes, tolerances.ceiling)), tol, gap)


def is_met(form: StandardForm, at: Sample, scales: Scales, leeway: float = 1) -> Array:
    """For each row, beside its change over the sizes and its own terms."""
    if not form.m:
        return jnp.ones(1, bool)
    tolerances, terms = Tolerances.of(form), jnp.abs(at.r) + dot(abs(at.matrix[1:]), abs(at.x))
    units = jnp.clip(terms, _NOTHING * scales.units[1:], scales.units[1:])
    allowed = tolerances.violation * jnp.minimum(units, tolerances.ceiling)
    return form.violations(at.r) <= leeway * allowed + form.rounding * terms
