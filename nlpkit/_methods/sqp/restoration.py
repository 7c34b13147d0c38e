"""The restoration phase: minimising the violation alone, where Newton's steps cannot lower it."""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.best import Point
from nlpkit._methods.sqp import violation
from nlpkit._methods.sqp.line_search import WELL_INSIDE, Step
from nlpkit._methods.sqp.state import FIRST_RADIUS, Last, State
from nlpkit._methods.sqp.stopping import Finding
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import choose, largest, only_if, where
from nlpkit._verdict.status import Claim, Status

POOR = 0.8  # a step for feasibility that leaves more of the violation than this has failed
_RESTORED = 0.1  # restoration ends when this share of the violation is left
_UNEVEN = 300.0  # weights that differ more make a valley too narrow to follow


def switched(
    form: StandardForm,
    old: State,
    new: State,
    at: Linearization,
    found: Finding,
    step: Step,
    h: Array,
    far: Array,
) -> State:
    """Restore when Newton steps cannot lower the violation, or would do so only at infinity."""
    poor = ~step.for_objective & (step.h > jnp.maximum(POOR * h, WELL_INSIDE * old.funnel))
    is_met = found.feasible & ~found.is_infimum
    enters = ~old.restoring & ~is_met & (~step.accepted | poor | far | found.is_infimum)
    leaves = old.restoring & (is_met | ((step.h <= _RESTORED * old.entry) & ~far))
    return only_if(enters | leaves, _other_phase, new, form, found.feasible, at.r)


def _other_phase(new: State, form: StandardForm, is_feasible: Array, r: Array) -> State:
    enters, estimate = ~new.restoring, new.estimate
    h = violation.measure(form, r, new.weights)
    return new._replace(
        y=where(enters, 0, new.y),  # they are what led to a dead end
        last=Last.none(new.x, jnp.zeros_like(new.last.guess)),
        estimate=estimate and estimate._replace(informed=jnp.bool(False)),
        radius=jnp.full_like(h, FIRST_RADIUS),
        funnel=where(enters, jnp.clip(h, _RESTORED * new.funnel, new.funnel), new.funnel),
        entry=jnp.minimum(h, new.funnel),
        restoring=enters,
        is_final=new.is_final & ~is_feasible,
    )


def at_least_violation(state: State, form: StandardForm, here: Point) -> State:
    """No step lowers the violation. It is minimised once more in the user's units, and proposed."""
    is_hopeless = state.best.infeasibility > 0
    y = violation.multipliers(form, here.r, state.weights)
    ended = state._replace(
        best=choose(is_hopeless, here._replace(y=y / largest(y)), state.best),
        status=where(is_hopeless, Claim.LEAST_VIOLATION, jnp.int32(Status.STALLED)),
    )
    common = largest(where(form.violations(here.r) > 0, state.weights, 0))
    weights = jnp.clip(common, state.weights / _UNEVEN, state.weights * _UNEVEN)
    h, estimate = violation.measure(form, here.r, weights), state.estimate
    reweighted = state._replace(
        last=Last.none(here.x, jnp.zeros_like(state.last.guess)),
        estimate=estimate and estimate._replace(informed=jnp.bool(False)),
        weights=weights,
        radius=jnp.full_like(h, FIRST_RADIUS),
        funnel=h / 2,
        entry=h,
        restoring=jnp.bool(True),
        is_final=jnp.bool(True),
    )
    return choose(is_hopeless & ~state.is_final, reweighted, ended)
