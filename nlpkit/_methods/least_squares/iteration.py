"""The main loop: linearise, test, and step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.interface import RUNNING, Progress, Status
from nlpkit._methods.judge.best import Point
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._methods.least_squares import axes, derivatives, optimality, second_order, strides
from nlpkit._methods.least_squares.dead_ends import Finding, leave, to_zero
from nlpkit._methods.least_squares.model import Here, build, norm
from nlpkit._methods.least_squares.optimality import Noise
from nlpkit._methods.least_squares.search import Step, search
from nlpkit._methods.least_squares.state import State
from nlpkit._methods.least_squares.subproblem import Proposal
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, largest, rarely, where

_FIRST_RADIUS = 0.1  # of the scaled variables. A bold first step is the likeliest to go astray.
_CONTRACTS = 0.7  # a step that leaves more than this of the last one is no longer converging
_SLOW_STEPS = 2  # of Newton's; more, and the Hessian may be on its way to singular
_MARKEDLY = 0.99, 0.5  # the shares of the objective and of the violation that a marked fall leaves
_PATIENCE = 30  # steps without one


def step(form: StandardForm, state: State, has_kinks: bool) -> State:
    state, here = _linearize(form, state)
    state, here = second_order.included(form, state, here)
    noise = Noise.inferred(form, here)
    noise = rarely(state.at_rest, optimality.measured, noise, form, state, here)
    here = optimality.beyond_doubt(form, here, noise)

    # Test the point by the first proposal, and failing that, look for a better one.
    is_zero, may_move = optimality.is_zero(form, state, here, noise), _may_move(form, state)
    test = lambda proposal: optimality.passes(form, state, here, noise, is_zero, proposal)
    radius = where(state.at_rest, jnp.inf, state.radius / here.frame.unit)
    first, passes, taken = search(
        form, here, radius, state.damping, state.sides, test, may_move & ~state.at_rest
    )
    state = second_order.reviewed(form, state, here, first, taken)

    # Keep the best point. A first-order test with differences counts only once they are checked.
    is_final = state.at_rest if form.linearize_cost else here.model.is_curved
    is_strict = is_zero | (state.curvature.is_strict & (state.curvature.slow <= _SLOW_STEPS))
    point = _point(form, state, here, noise, first, is_zero)
    point = point._replace(
        optimal=passes & is_strict & (is_final | is_zero),
        infeasibility=where(passes, 0, point.infeasibility),
    )
    worst = largest(form.violations(here.at.r))
    latest = Progress(
        state.iterations, here.x, point.f**2 / 2, worst, point.optimality, state.evaluations
    )
    margin = where(point.optimal, -form.rounding, Tolerances.of(form).optimality) * point.f
    status = where(may_move, RUNNING, jnp.int32(Status.ITERATION_LIMIT))
    state = state._replace(
        best=choose(point.beats(state.best, margin), point, state.best),
        latest=latest,
        status=where(point.optimal, Status.OPTIMAL, status).astype(jnp.int32),
    )

    state, is_stuck = _moved(form, state, here, point, taken)
    is_vanishing = (state.x != 0) & (jnp.abs(state.x) <= form.eps**0.5 * point.size[: form.n])
    state = rarely(taken.is_taken & is_vanishing.any(), to_zero, state, form, is_vanishing)
    is_dead_end = ~point.optimal & ((may_move & is_stuck) | passes | ~here.is_finite)
    found = Finding(point, first, passes, is_final, noise.is_blinding, has_kinks)
    state = rarely(is_dead_end, leave, state, form, here, found)
    return _with_patience(state) if form.m else state


def _with_patience(state: State) -> State:
    """Rows that slow the steps to a crawl are better left to the general SQP."""
    now = jnp.stack([state.latest.f, state.latest.violation])
    falls = now < np.array(_MARKEDLY, now.dtype) * state.mark
    idle = where(falls.any(), 0, state.idle + 1)
    stalled = state._replace(status=jnp.int32(Status.STALLED), iterations=state.latest.iteration)
    state = choose((state.status == RUNNING) & (idle > _PATIENCE), stalled, state)
    return state._replace(mark=where(falls, now, state.mark), idle=idle)


def _may_move(form: StandardForm, state: State) -> Array:
    return state.iterations < form.settings.iterations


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
        matters=scales.matters | (frame.norms > 0),
        misfit=jnp.fmax(scales.misfit, frame.norm),
        terms=where(jnp.isnan(scales.terms), largest(frame.terms), scales.terms),
    )
    whole = jnp.maximum(frame.norm / frame.unit, 1)
    whole = jnp.maximum(whole, norm(x * (frame.scale / frame.unit)))
    state = state._replace(
        scales=choose(here.is_finite, scales, state.scales),
        radius=where(jnp.isnan(state.radius), _FIRST_RADIUS * whole * frame.unit, state.radius),
        evaluations=state.evaluations + cost + where(state.at_rest, optimality.PROBES, 0 * cost),
    )
    return state, here


def _point(
    form: StandardForm, state: State, here: Here, noise: Noise, first: Proposal, is_zero: Array
) -> Point:
    frame, size = here.frame, state.scales.guessed(form, here.x)
    multipliers = where(is_zero, 0, first.multipliers * frame.unit)
    y, rows, infeasibility = state.y, here.at.r, jnp.zeros_like(frame.norm)
    if form.m:
        y = multipliers[: form.m] * (frame.unit / frame.weights)
        rows, violations = largest(here.at.jacobian * size, axis=1), form.violations(here.at.r)
        is_met = violations <= optimality.allowed_violations(form, state, here, noise)
        infeasibility = where(is_met.all(), 0, largest(violations))
    is_on = (here.x == form.lower) | (here.x == form.upper)
    blur = norm(noise.residuals / frame.unit) * frame.unit / frame.norm
    offset = jnp.clip(optimality.offset(here, first) - where(state.at_rest, blur, 0), 0, 1)
    return Point(
        x=here.x,
        f=frame.norm,
        r=here.at.r,
        y=y,
        z=where(is_on, multipliers[form.m :] * frame.scale, 0),
        size=jnp.concatenate([size, rows, state.scales.misfit[None] ** 2 / 2]),
        optimality=where(is_zero, 0, offset),
        infeasibility=infeasibility,
        optimal=jnp.bool(False),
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
        radius=where(state.at_rest, state.radius, taken.radius * unit),
        damping=proposal.damping,
        length=where(taken.is_taken, length, state.length),
        iterations=state.iterations + taken.is_taken,
        evaluations=state.evaluations + taken.evaluations,
    )
    return state, is_stuck
