"""What the SQP tells the judge, and when it takes the judge's word as final."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.judge import kkt, poles
from nlpkit._methods.judge.best import Point
from nlpkit._methods.judge.divergence import has_grown, has_sunk
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._methods.sqp.state import State
from nlpkit._model.form import ROUNDING, Linearization, StandardForm
from nlpkit._runtime.control import choose, largest, on_mishap, rarely, where

LOCAL = 0.01  # of the variables' sizes: a step over which the curvature hardly changes
_FALLING, _FAST = 0.9, 0.1  # the shares of the error that a step leaves, if it falls, or falls fast
_RESIDUE = 100.0  # epsilons of a step; the most that it leaves of a row that it solves
_BIAS = 30.0  # of a minimum found by differences, in their relative errors times the sizes


class Finding(NamedTuple):
    evidence: kkt.Evidence
    errors: kkt.Errors
    feasible: Array
    stationary: Array
    stopped_falling: Array
    passes: Array  # the KKT test, which leaves open what a Newton step would gain
    worthwhile: Array  # the least such gain for which a solve goes on
    least: Array  # the violations that are aimed for
    blind: Array  # the objective's rounding hides much of its change
    sunk: Array  # the answer lies at infinity, and the objective is as good as there
    degenerate: Array  # a row is met only as its slope vanishes, where a QP shows nothing
    puzzled: Array  # rounding inside the functions may be why the solve does not end
    outgrown: Array  # the test was passed only because the sizes are too large


def examine(
    form: StandardForm, state: State, y: Array, at: Linearization, tolerances: Tolerances
) -> Finding:
    evidence, last = _evidence(form, state, y, at), state.last
    errors, stuck = kkt.measure(form, evidence, tolerances), is_stuck(form, state.radius)
    stopped_falling = errors.error >= _FALLING * state.error
    feasible = errors.infeasibility <= tolerances.violation
    stationary = errors.loosely <= tolerances.optimality

    # The target is met, or else the looser tolerances are and no more is to be had. One more step
    # usually leaves nothing of a violation but rounding, which users of large units like to see.
    least = _least(errors, errors.units, tolerances)
    snug = (errors.violations <= least).all()
    on_target = (errors.error <= tolerances.target) & (snug | (state.error <= tolerances.target))
    settles = feasible & stationary & ((stopped_falling & (snug | (state.lull > 1))) | stuck)
    # That the error has stopped falling shows nothing if the precision is to blame.
    blind = form.rounding * jnp.abs(at.f) > tolerances.optimality * errors.scale
    blind &= errors.scale > 0
    passes = on_target | (settles & ~blind)
    if form.may_difference:  # the differences must see the objective's slope through its rounding
        noise = largest(at.amplification * evidence.size) * form.eps * jnp.abs(at.f)
        is_hidden = noise > tolerances.optimality**0.5 * errors.scale
        passes, blind = passes & ~is_hidden, blind | is_hidden

    flags, no = (feasible, stationary, stopped_falling, passes), jnp.bool(False)
    worthwhile = _worthwhile(form, state, errors, tolerances)
    found = Finding(evidence, errors, *flags, worthwhile, least, blind, no, no, no, no)
    if form.m:
        grown = has_grown(state.first, state.x, at.gradient, tolerances).any()
        found = on_mishap(grown, _at_infinity, found, form, state, at, tolerances)

    # Most solves never need the costlier evidence: the hidden rounding, and the values at zero.
    passes, coarse = found.passes & ~found.sunk, errors.coarse.any()
    unfinished = left_to_gain(state, errors) > worthwhile
    is_slow = where(passes, unfinished, errors.error > _FAST * state.error)
    is_slow &= (last.length <= LOCAL) & (state.iterations > 0)
    found = found._replace(puzzled=is_slow | (passes & coarse))
    may_vanish = passes & (coarse | (unfinished & kkt.traces(evidence, errors).any()))
    return on_mishap(may_vanish, _at_zero, found, form, state, tolerances)


def as_point(form: StandardForm, state: State, found: Finding, optimal: Array) -> Point:
    at, errors = found.evidence, found.errors
    worst = largest(errors.violations)
    infeasibility = where(found.feasible, 0, worst * jnp.linalg.norm(errors.violations / worst))
    size = jnp.concatenate([state.sizes.whole(form, at.x), errors.units, state.course.travel[None]])
    return Point(at.x, at.f, at.r, at.y, errors.z, size, errors.loosely, infeasibility, optimal)


def by_poles(
    form: StandardForm,
    state: State,
    at: Linearization,
    found: Finding,
    tolerances: Tolerances,
    has_stopped: Array,
) -> Array:
    """The variables that may be held by nothing but a pole in their curvature."""
    seen, none = found.evidence, jnp.zeros(form.n, bool)
    is_held = poles.is_unbalanced(seen, seen.residual - found.errors.z, tolerances).any()
    return rarely(has_stopped & is_held, _suspects, none, form, state, at, found, tolerances)


def _suspects(
    _: Array,
    form: StandardForm,
    state: State,
    at: Linearization,
    found: Finding,
    tolerances: Tolerances,
) -> Array:
    # Distances are taken where the curvature was, since next to a pole any step changes both.
    then = at_latest_prices(state, at, found)._replace(x=state.last.x, bends=state.bends)
    r = at.r + at.jacobian @ (then.x - state.x)
    slack = jnp.maximum(jnp.minimum(r - form.lo, form.hi - r), found.errors.rounding)
    nearness = where((then.y == 0) & (form.lo < form.hi) & (slack > 0), 1 / slack, 0)
    slack = 1 / largest(at.jacobian * nearness[:, None], axis=0)
    return poles.suspects(form, then, tolerances, slack) & found.feasible & ~found.sunk


def at_latest_prices(state: State, at: Linearization, found: Finding) -> kkt.Evidence:
    """With the QP's multipliers. A pole's curvature may have let the test pass far worse ones."""
    y = state.y
    return found.evidence._replace(
        y=y, residual=at.gradient - y @ at.jacobian, pull=jnp.abs(y) @ jnp.abs(at.jacobian)
    )


def least_gain(state: State, found: Finding, tolerances: Tolerances) -> Array:
    """What makes another resting place a better one. If the objective is as good as zero, much."""
    margin = state.course.margin(tolerances.optimality, found.errors.scale) + found.errors.unreal
    return margin + where(found.worthwhile < jnp.inf, 0, 2 * jnp.abs(found.evidence.f))


def is_preferred(form: StandardForm, here: Point, best: Point, margin: Array) -> Array:
    """Of two answers that are as low as each other, the one that meets the rows better."""
    is_tie = here.optimal & best.optimal & (here.f <= best.f + margin)
    is_snugger = 10 * largest(form.violations(here.r)) < largest(form.violations(best.r))
    return here.beats(best, margin) | (is_tie & is_snugger)


def left_to_gain(state: State, errors: kkt.Errors) -> Array:
    """What the last step promised, less the share by which it has lowered the error."""
    return state.last.promise * jnp.fmin(1, errors.error / state.last.error)


def is_stuck(form: StandardForm, radius: Array) -> Array:
    return radius < form.eps**0.75


def _least(errors: kkt.Errors, units: Array, tolerances: Tolerances) -> Array:
    aim = tolerances.target * jnp.minimum(tolerances.target**0.5 * units, 1)
    return aim + errors.rounding / ROUNDING


def _worthwhile(
    form: StandardForm, state: State, errors: kkt.Errors, tolerances: Tolerances
) -> Array:
    course, stuck = state.course, is_stuck(form, state.radius)
    share = 0.1 * where(stuck, tolerances.optimality, tolerances.target)
    gain = errors.unearned + share * course.stake + where(stuck, errors.f_rounding, 0)
    if state.estimate is not None:
        # An estimate cannot follow an objective down to zero, and differences shift its minimum.
        gain += (10 * share) ** 2 * jnp.minimum(errors.scale, course.travel)
        gain += (_BIAS * form.jacobian_eps) ** 2 * errors.scale * (form.linearize_cost > 0)
    terms = jnp.minimum(largest(state.bends.blur * state.x), course.travel)
    return where(course.has_crept_to_zero(terms), jnp.inf, gain)


def _at_infinity(
    found: Finding, form: StandardForm, state: State, at: Linearization, tolerances: Tolerances
) -> Finding:
    errors = found.errors
    is_met = (errors.violations <= 10 * _least(errors, state.heights, tolerances)).all()
    left = jnp.fmin(errors.loosely, jnp.abs(at.f) / state.course.travel)
    there = found._replace(
        errors=errors._replace(loosely=left),
        feasible=is_met,
        passes=is_met,
        worthwhile=jnp.full_like(left, jnp.inf),
        sunk=jnp.bool(True),
    )
    return choose(
        has_sunk(form, state.first, state.x, at, tolerances, state.course.travel), there, found
    )


def _at_zero(found: Finding, form: StandardForm, state: State, tolerances: Tolerances) -> Finding:
    errors = found.errors
    objective, rows = kkt.vanish(form, found.evidence, errors, tolerances)
    unmet = errors.coarse.any() & ~rows
    residue = _RESIDUE * form.eps * jnp.maximum(state.last.length, form.eps**0.5)
    return found._replace(
        feasible=~unmet,
        passes=~unmet,
        worthwhile=where(objective & rows, jnp.inf, found.worthwhile),
        degenerate=(errors.coarse & (errors.violations > residue * found.evidence.rows)).any(),
        outgrown=unmet & _wonders(form, state),
    )


def _wonders(form: StandardForm, state: State) -> Array:
    """Whether the hidden rounding is worked out at this point."""
    return state.last.puzzled | is_stuck(form, state.radius)


def _hidden(_: Array, form: StandardForm, x: Array) -> Array:
    return form.terms(x)


def _evidence(form: StandardForm, state: State, y: Array, at: Linearization) -> kkt.Evidence:
    x, size, slopes = state.x, state.sizes.at(state.x), jnp.abs(at.jacobian)
    (curvature, blur, stiffness), is_near = state.bends, state.last.length <= LOCAL
    spans, doubt = slopes @ jnp.abs(x), None
    if form.may_difference:
        terms = jnp.abs(at.f) + jnp.abs(at.gradient) @ jnp.abs(x) + jnp.abs(y) @ (abs(at.r) + spans)
        doubt = at.amplification * form.rounding * terms
        doubt += where(is_near, 2 * at.truncation * curvature / size, 0)
    # Steps that have crept for long are judged beside the variables' whole magnitudes.
    whole = where(state.course.creeps, blur, 0)
    curvature, stiffness = jnp.maximum(curvature, whole), jnp.maximum(stiffness, whole / size)
    if state.estimate is not None:  # nothing has capped the floors
        share = state.sizes.own(x) / size
        curvature, stiffness = curvature * jnp.minimum(10 * share, 1), stiffness * share
    return kkt.Evidence(
        x=x,
        size=size,
        f=at.f,
        r=at.r,
        y=y,
        gradient=at.gradient,
        residual=at.gradient - y @ at.jacobian,
        pull=jnp.abs(y) @ slopes,
        rows=largest(slopes * size, axis=1),
        spans=spans,
        units=state.heights,
        # After a long step, the curvature is that of another place, and excuses nothing.
        bends=kkt.Bends(curvature, where(is_near, blur, 0), stiffness),
        hidden=rarely(_wonders(form, state), _hidden, jnp.zeros(1 + form.m, x.dtype), form, x),
        doubt=doubt,
    )
