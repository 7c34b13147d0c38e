"""What to do where a step cannot help: look closer, measure afresh, nudge, or end.

A point that passes the test but is not known to be a strict minimum may be a saddle, as where two
terms of a model start alike. It is nudged, and believed only if the solve comes to rest no lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._graph.rounding import pattern
from nlpkit._methods.interface import NO_CULPRIT, RUNNING, Status, find_culprit
from nlpkit._methods.judge.best import Point
from nlpkit._methods.judge.sizes import unresolved
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._methods.least_squares import axes, optimality
from nlpkit._methods.least_squares.model import Here
from nlpkit._methods.least_squares.state import State
from nlpkit._methods.least_squares.subproblem import Proposal
from nlpkit._model.entries import PLATEAU
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, first, largest, rarely, where

_NUDGE = 0.02  # of the variables' sizes


class Finding(NamedTuple):
    point: Point
    proposal: Proposal
    passes: Array
    is_final: Array  # whether the point has had the closest look that it needs
    is_blinded: Array  # by rounding
    has_kinks: bool  # so that a variable may rightly have no effect, beyond a hinge


def leave(state: State, form: StandardForm, here: Here, found: Finding) -> State:
    tol, misfit = Tolerances.of(form).optimality, here.frame.norm
    onwards = choose(here.model.is_curved, _at_rest(state), _with_curvature(state))
    failed = choose(
        misfit < (1 - tol) * state.refreshed,
        _afresh(state, form)._replace(refreshed=misfit),
        _stalled(state, form, here, found),
    )
    onwards = choose(state.at_rest, failed, onwards)
    is_doubted = found.passes & found.is_final
    onwards = choose(is_doubted, rarely(is_doubted, _doubted, state, form, here, found), onwards)
    return choose(here.is_finite, onwards, _undefined(state, form, here))


def to_zero(state: State, form: StandardForm, is_vanishing: Array) -> State:
    """A root at zero has no scale, and is never reached to rounding. So zero itself is tried."""
    x = form.clip(where(is_vanishing, 0, state.x))
    (before, old), (after, new) = form.fit.values(state.x), form.fit.values(x)
    is_same = jnp.abs(after - before) <= form.eps * jnp.abs(before)
    is_root = ((after == 0) | is_same).all() & (form.violations(new) <= form.violations(old)).all()
    return state._replace(x=where(is_root, x, state.x), evaluations=state.evaluations + 2)


def _with_curvature(state: State) -> State:
    curvature = state.curvature._replace(is_wanted=jnp.bool(True), scale=0 * state.curvature.scale)
    return state._replace(curvature=curvature, radius=state.radius * jnp.nan, status=_running())


def _at_rest(state: State) -> State:
    curvature = state.curvature._replace(is_wanted=jnp.bool(True))
    return state._replace(curvature=curvature, at_rest=jnp.bool(True), status=_running())


def _afresh(state: State, form: StandardForm) -> State:
    """Scales that were learnt far away may be what keeps a variable from moving."""
    x, no = state.x, jnp.bool(False)
    floor = where(x == 0, state.scales.floor, jnp.minimum(state.scales.floor, jnp.abs(x)))
    scales = state.scales._replace(floor=floor, steepest=0 * x)
    return _restarted(state._replace(scales=scales))._replace(at_rest=no)


def _restarted(state: State) -> State:
    no = jnp.bool(False)
    return state._replace(
        radius=state.radius * jnp.nan,
        damping=0 * state.damping,
        length=jnp.full_like(state.length, jnp.inf),
        curvature=state.curvature._replace(scale=0 * state.x, is_wanted=no),
        at_rest=no,
    )


def _doubted(state: State, form: StandardForm, here: Here, found: Finding) -> State:
    tol, misfit = Tolerances.of(form).optimality, here.frame.norm
    lost, evaluations = _lost(form, state, here, found)
    point = found.point._replace(optimal=~lost.any())
    state = state._replace(
        best=choose(point.beats(state.best, tol * misfit), point, state.best),
        culprit=where(lost.any(), PLATEAU, jnp.int32(NO_CULPRIT)),
        suspect=where(lost.any(), first(lost), NO_CULPRIT),
        evaluations=evaluations,
    )
    is_lower = (misfit < (1 - tol) * state.nudged) & (state.status == RUNNING)
    size = optimality.capped_sizes(form, state, here)
    nudged = _nudged(state, form, size)._replace(nudged=misfit)
    return choose(is_lower, nudged, _ended(state, Status.STALLED))


def _lost(form: StandardForm, state: State, here: Here, found: Finding) -> tuple[Array, Array]:
    """The variables that are on a plateau, and the count of evaluations.

    One that matters nowhere is only undetermined, and so is the centre of a peak whose height is
    held at zero.
    """
    proposal, matters = found.proposal, state.scales.matters
    is_idle = _is_idle(form, state, here, proposal, form.eps)
    if found.has_kinks:
        return is_idle & (here.frame.norms > 0), state.evaluations
    is_limited = ((proposal.sides != 0) & (here.model.lo != here.model.hi)).any()
    lost = is_idle & ((here.frame.norms > 0) | ((matters | ~matters.any()) & ~is_limited))

    def probe(found: tuple[Array, Array]) -> tuple[Array, Array]:
        size = state.scales.guessed(form, here.x)
        responds, cost = axes.respond(form, here.x, size, here.at.residuals)
        return is_idle & responds, found[1] + cost

    return rarely(is_idle.any() & ~lost.any(), probe, (lost, state.evaluations))


def _is_idle(
    form: StandardForm, state: State, here: Here, proposal: Proposal, share: float
) -> Array:
    """The variables that no limit holds, and that move the residuals by this `share` at most."""
    is_held, effect = proposal.sides != 0, here.frame.norms * state.scales.guessed(form, here.x)
    is_idle = (effect <= share * largest(here.frame.terms)) & ~is_held[form.m :]
    if form.m:
        is_idle &= ~(is_held[: form.m, None] & (here.at.jacobian != 0)).any(axis=0)
    return is_idle


def _nudged(state: State, form: StandardForm, size: Array) -> State:
    move = _NUDGE * size * pattern(size, state.iterations)
    ahead = state.x + move
    return _restarted(state)._replace(
        x=where(form.clip(ahead) == ahead, ahead, form.clip(state.x - move)),
        iterations=state.iterations + 1,
        evaluations=state.evaluations + 1,
    )


def _stalled(state: State, form: StandardForm, here: Here, found: Finding) -> State:
    lost = _is_idle(form, state, here, found.proposal, form.eps**0.5) & state.scales.matters
    state = choose(
        lost.any(), state._replace(culprit=jnp.int32(PLATEAU), suspect=first(lost)), state
    )
    suspect = unresolved(here.x, optimality.capped_sizes(form, state, here))
    blinded = state._replace(culprit=jnp.int32(0), suspect=suspect)
    return _ended(choose(found.is_blinded, blinded, state), Status.STALLED)


def _undefined(state: State, form: StandardForm, here: Here) -> State:
    """x * log(x) is defined a little way off its bound. Any other NaN is the user's to mend."""
    at, x = here.at, here.x
    culprit = find_culprit(largest(at.residuals), at.r)
    is_bad = ~jnp.isfinite(jnp.vstack([largest(at.columns, axis=1), at.jacobian]))
    of_derivative = first(is_bad.any(axis=1))
    ended = _ended(state, Status.NOT_FINITE)._replace(
        culprit=where(culprit == NO_CULPRIT, of_derivative, culprit),
        suspect=where(culprit == NO_CULPRIT, first(is_bad[of_derivative]), NO_CULPRIT),
    )
    is_curable = ((x == form.lower) | (x == form.upper)).any() | (culprit == NO_CULPRIT)
    is_curable &= (state.iterations == 0) & (state.status == RUNNING)
    return choose(is_curable, _nudged(state, form, state.scales.guessed(form, x)), ended)


def _ended(state: State, status: Status) -> State:
    return state._replace(status=where(state.status == RUNNING, status, state.status))


def _running() -> Array:
    return jnp.int32(RUNNING)
