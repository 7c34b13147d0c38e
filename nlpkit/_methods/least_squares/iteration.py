"""The main loop: linearise, test, and step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.best import Point
from nlpkit._methods.interface import Progress, blame
from nlpkit._methods.least_squares import axes, derivatives, second_order, stopping, strides
from nlpkit._methods.least_squares.model import Here, build, norm
from nlpkit._methods.least_squares.search import Step, search
from nlpkit._methods.least_squares.state import State
from nlpkit._methods.least_squares.subproblem import Proposal
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, cold_branch, largest, where
from nlpkit._verdict.status import RUNNING, Claim, Status

_FIRST_RADIUS = 0.1  # of the scaled variables. A bold first step is the likeliest to go astray.
_CONTRACTS = 0.7  # a step that leaves more than this of the last one is no longer converging
_MARKEDLY = 0.99, 0.5  # the shares of the objective and of the violation that a marked fall leaves
_PATIENCE = 30  # steps without one


def step(form: StandardForm, state: State) -> State:
    state, here = _linearize(form, state)
    state, here = second_order.included(form, state, here)

    # Test the point by the first proposal, and failing that, look for a better one.
    may_move = state.iterations < form.settings.iterations
    test = lambda proposal: stopping.passes(form, here, proposal)
    radius = state.radius / here.frame.unit
    first, passes, taken = search(form, here, radius, state.damping, state.sides, test, may_move)
    state = second_order.reviewed(state, here, taken)
    point, worst = _point(form, state, here, first), largest(form.violations(here.at.r))
    latest = Progress(
        state.iterations, here.x, point.f**2 / 2, worst, point.optimality, state.evaluations
    )
    state, is_stuck = _moved(form, state, here, point, taken)

    # Where Gauss-Newton steps have stopped helping, Newton's are tried before giving up.
    has_ended = passes | (is_stuck & may_move & here.model.is_curved)
    status = where(may_move, RUNNING, jnp.int32(Status.ITERATION_LIMIT))
    is_kept = point.beats(state.best) | (has_ended & (point.infeasibility == 0))
    state = state._replace(
        best=choose(is_kept, point, state.best),
        latest=latest,
        iterations=where(has_ended, latest.iteration, state.iterations),
        status=where(has_ended, Claim.MINIMUM, status),
    )
    state = choose(is_stuck, second_order.wanted(state), state)
    state = cold_branch(~here.is_finite, _undefined, state, here)
    return _with_patience(state) if form.m else state


def _undefined(state: State, here: Here) -> State:
    at = here.at
    slopes = jnp.vstack([largest(at.columns, axis=1), at.jacobian])
    culprit, suspect = blame(largest(at.residuals), at.r, slopes)
    return state._replace(status=jnp.int32(Status.NOT_FINITE), culprit=culprit, suspect=suspect)


def _with_patience(state: State) -> State:
    """Rows that slow the steps to a crawl are better left to the general SQP."""
    now = jnp.stack([state.latest.f, state.latest.violation])
    falls = now < np.array(_MARKEDLY, now.dtype) * state.mark
    idle = where(falls.any(), 0, state.idle + 1)
    stalled = state._replace(status=jnp.int32(Status.STALLED), iterations=state.latest.iteration)
    state = choose((state.status == RUNNING) & (idle > _PATIENCE), stalled, state)
    return state._replace(mark=where(falls, now, state.mark), idle=idle)


def _linearize(form: StandardForm, state: State) -> tuple[State, Here]:
    """The model at `state.x`, and what it shows of the problem's scales."""
    state = strides.checked(form, state)
    at, cost = derivatives.linearize(form, state.x, strides.sizes(form, state))
    state = axes.with_linear_floors(form, state, at)
    x, scales = state.x, state.scales
    here = build(form, x, at, scales.steepest, scales.size(form, x), state.curvature.scale)
    frame = here.frame
    reach = where((frame.norms > 0) & (frame.norm > 0), frame.norm / frame.norms, jnp.inf)
    scales = scales._replace(
        floor=where(scales.floor < jnp.inf, scales.floor, reach),
        steepest=frame.steepest,
        misfit=jnp.fmax(scales.misfit, frame.norm),
        terms=where(jnp.isnan(scales.terms), largest(frame.terms), scales.terms),
    )
    whole = jnp.maximum(frame.norm / frame.unit, 1)
    whole = jnp.maximum(whole, norm(x * (frame.scale / frame.unit)))
    state = state._replace(
        scales=choose(here.is_finite, scales, state.scales),
        radius=where(jnp.isnan(state.radius), _FIRST_RADIUS * whole * frame.unit, state.radius),
        evaluations=state.evaluations + cost,
    )
    return state, here


def _point(form: StandardForm, state: State, here: Here, first: Proposal) -> Point:
    frame, size = here.frame, state.scales.guessed(form, here.x)
    is_zero = stopping.is_zero(form, here)
    multipliers = where(is_zero, 0, first.multipliers * frame.unit)
    y, rows, infeasibility = state.y, here.at.r, jnp.zeros_like(frame.norm)
    if form.m:
        y = multipliers[: form.m] * (frame.unit / frame.weights)
        rows, violations = largest(here.at.jacobian * size, axis=1), form.violations(here.at.r)
        is_met = violations <= stopping.allowed_violations(form, here)
        infeasibility = where(is_met.all(), 0, largest(violations))
    is_on = (here.x == form.lower) | (here.x == form.upper)
    return Point(
        x=here.x,
        f=frame.norm,
        r=here.at.r,
        y=y,
        z=where(is_on, multipliers[form.m :] * frame.scale, 0),
        size=jnp.concatenate([size, rows, state.scales.misfit[None] ** 2 / 2]),
        optimality=where(is_zero, 0, jnp.fmin(stopping.offset(here, first), 1)),
        infeasibility=infeasibility,
    )


def _moved(
    form: StandardForm, state: State, here: Here, point: Point, taken: Step
) -> tuple[State, Array]:
    """And whether steps have stopped helping."""
    proposal, unit = taken.proposal, here.frame.unit
    length = norm(proposal.step) * unit
    # Below the objective's rounding, only their shrinking shows that steps still converge.
    is_idle = (taken.rejections > 0) | (~proposal.is_short & (length > _CONTRACTS * state.length))
    is_stuck = ~taken.is_taken | (~taken.is_visible & is_idle)
    state = strides.after(form, state, here)._replace(
        x=where(taken.is_taken, taken.trial.x, here.x),
        y=where(jnp.isfinite(largest(point.y)), point.y, 0),
        sides=proposal.sides,
        radius=taken.radius * unit,
        damping=proposal.damping,
        length=where(taken.is_taken, length, state.length),
        iterations=state.iterations + taken.is_taken,
        evaluations=state.evaluations + taken.evaluations,
    )
    return state, is_stuck
