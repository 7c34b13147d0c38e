"""The outer loop: test the point, update the multipliers and the penalty, and minimise again.

It follows Birgin & Martínez, Practical Augmented Lagrangian Methods for
Constrained Optimization (2014), except that the scaling is measured afresh at every iterate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.augmented_lagrangian.optimality import (
    EVALUATIONS,
    examine,
    nearby,
    shows_infeasibility,
)
from nlpkit._methods.augmented_lagrangian.plan import Plan, next_plan
from nlpkit._methods.augmented_lagrangian.subproblem import Minimizer, Outcome
from nlpkit._methods.interface import (
    NO_CULPRIT,
    RUNNING,
    Progress,
    Solution,
    Start,
    Status,
    find_culprit,
)
from nlpkit._methods.judge import divergence, kkt
from nlpkit._methods.judge.best import Point, fell_off
from nlpkit._methods.judge.course import Course
from nlpkit._methods.judge.sizes import unresolved
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, largest, rarely, where
from nlpkit._runtime.control import first as first_true

_NUDGE = 1e-3  # of each variable's size
_PATIENCE = 5  # iterations without progress


class State(NamedTuple):
    inner: Outcome
    y: Array
    plan: Plan  # that `inner` is the outcome of
    floor: Array  # of the sizes; infinite until they are measured
    units: Array  # (m,) the most that each row's terms have been
    horizon: Array
    course: Course
    warm: Array
    best: Point
    error: Array  # the least so far
    idle: Array  # iterations since the last progress
    refuted: Array  # the multipliers have shown that the rows cannot be met
    latest: Progress
    status: Array
    suspect: Array


def init(form: StandardForm, start: Start, minimizer: Minimizer) -> State:
    x, no, count = start.x, jnp.bool(False), jnp.int32(0)
    nan, unknown = jnp.full((), jnp.nan, x.dtype), jnp.full_like(x, jnp.inf)
    # A multiplier from another problem may press on a limit that this one lacks.
    y = where(jnp.isfinite(where(start.y > 0, form.lo, form.hi)), start.y, 0)
    return State(
        inner=Outcome(x, minimizer.init(x), ~no, no, count),
        y=y,
        plan=Plan.blank(x, y),
        floor=unknown,
        units=jnp.zeros_like(y),
        horizon=unknown,
        course=Course.blank(x),
        warm=(start.y != 0).any() | (start.z != 0).any(),
        best=Point.blank(x, y),
        error=unknown[0],
        idle=count,
        refuted=no,
        latest=Progress(count - 1, x, nan, nan, nan, count),
        status=jnp.int32(RUNNING),
        suspect=jnp.int32(NO_CULPRIT),
    )


def step(
    form: StandardForm, state: State, minimizer: Minimizer, tolerances: Tolerances, limit: Array
) -> State:
    x, y, inner, plan = state.inner.x, state.y, state.inner, state.plan
    iteration, first = state.latest.iteration + 1, plan.rho == 0

    # Test the point. Users of large units like to see a small violation, so that is aimed for too.
    survey = examine(form, x, y, state.floor, state.units, state.course)
    at, finite = survey.evidence, survey.finite
    errors = kkt.measure(form, _without_idle_multipliers(at), tolerances)
    violation = (errors.violations - errors.rounding).max(initial=0)
    error = jnp.maximum(jnp.maximum(errors.loosely, errors.infeasibility), violation)
    falls, feasible = error < 0.9 * state.error, errors.infeasibility <= tolerances.violation
    # Where rounding has stopped the inner loop, a small residual may hide a long valley.
    suspect = unresolved(x, at.size)
    is_blurred = (suspect != NO_CULPRIT) & ~at.bends.blur.any()
    passes = finite & feasible
    passes &= errors.loosely <= where(is_blurred, tolerances.target, tolerances.optimality)
    settles = (~falls | inner.out_of_steps) & (violation <= tolerances.violation)
    not_vanishing = lambda _: ~kkt.vanish(form, at, errors, tolerances)[1]
    outgrown = rarely(passes & errors.coarse.any(), not_vanishing, jnp.bool(False))
    passes, feasible = passes & ~outgrown, feasible & ~outgrown

    # Keep the best point.
    margin = tolerances.optimality * errors.scale + jnp.abs(y) @ errors.violations
    lowest = where(state.best.infeasibility == 0, state.best.f, jnp.inf)
    plateau = passes & fell_off(at, lowest, margin + tolerances.optimality * jnp.abs(at.f))
    optimal, worst = passes & ~plateau & (state.warm | ~first), largest(errors.violations)
    infeasibility = jnp.select([~finite, feasible], [jnp.inf, 0], worst)
    size = jnp.concatenate([survey.sizes.whole(form, x), errors.units, state.course.travel[None]])
    here = Point(
        x,
        at.f,
        at.r,
        _without_idle_multipliers(at).y,
        errors.z,
        size,
        errors.loosely,
        infeasibility,
        optimal,
    )
    improves = (here.beats(state.best, margin) | outgrown | (optimal & (falls | settles))) & (
        finite | jnp.isnan(state.best.f)
    )
    best = choose(improves, here, state.best)

    # Plan the next subproblem, unless there is an end.
    new_plan, strays = next_plan(form, plan, inner, survey, errors, tolerances, iteration < 2)
    new_plan = choose(plateau, plan.tightened()._replace(x=plan.problem.clip(best.x)), new_plan)
    gains = inner.out_of_steps | (best.f < state.best.f - margin)
    idle = where(falls | gains | outgrown | (new_plan.rho > plan.rho), 0, state.idle + 1)
    gives_up = (new_plan.rho > divergence.huge(form)) | (idle >= _PATIENCE)
    refuted = shows_infeasibility(form, at) | (state.refuted & ~falls)
    horizon = where(first, divergence.horizon(form, at.size, at.r), state.horizon)
    diverges = divergence.has_run_off(form, horizon, x, at.f) & (at.f <= best.f)
    endings = {
        Status.OPTIMAL: optimal & (settles | (error <= tolerances.target)),
        Status.NOT_FINITE: first & ~finite & (iteration > 0),
        Status.UNBOUNDED: diverges & (errors.violations <= tolerances.optimality * at.rows).all(),
        Status.INFEASIBLE: gives_up & refuted & (best.infeasibility > 0),
        Status.STALLED: gives_up,
        Status.ITERATION_LIMIT: iteration >= limit,
    }
    status = jnp.select(list(endings.values()), list(endings), RUNNING).astype(jnp.int32)

    # Gradients keep any symmetry that the start has, and may so lead to a saddle point. The same
    # nudge takes a start off a point where a derivative is infinite.
    origin = where(first & (~state.warm | ~finite), nearby(form, x, _NUDGE * at.size), new_plan.x)
    new_plan = new_plan._replace(x=origin)  # a second try, with a larger penalty, starts there too

    def minimize(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        problem, changed = new_plan.problem, new_plan.rho != plan.rho
        outcome = minimizer.minimize(form, problem, origin, carry[0].memory, changed)
        return outcome, problem.excess(form, form.values(outcome.x)[1])[1]

    can_plan, is_sound = finite | ~first, finite & ~strays
    skipped = inner._replace(x=origin, evaluations=jnp.int32(0)), y
    outcome, new_y = rarely((status == RUNNING) & can_plan, minimize, skipped)
    evaluations = state.latest.evaluations + inner.evaluations + EVALUATIONS + ~first
    is_nan = ~jnp.isfinite(at.residual) & (find_culprit(at.f, at.r) == NO_CULPRIT)
    is_nan &= first  # later the step is taken again with a larger penalty
    return State(
        inner=outcome,
        y=new_y,
        plan=choose(can_plan, new_plan, plan),
        floor=where(outgrown, jnp.inf, where(is_sound, survey.sizes.floor, state.floor)),
        units=where(outgrown, 0, where(is_sound, at.units, state.units)),
        horizon=horizon,
        course=choose(is_sound, state.course.after(at.f), state.course),
        warm=state.warm,
        best=best,
        error=where(outgrown, jnp.inf, where(falls & ~first, error, state.error)),
        idle=idle,
        refuted=refuted,
        latest=Progress(iteration, x, at.f, worst, errors.loosely, evaluations),
        status=status,
        suspect=where(is_nan.any(), first_true(is_nan), suspect),
    )


def _without_idle_multipliers(at: kkt.Evidence) -> kkt.Evidence:
    """With no slope to balance, they are only error."""
    keep = lambda a: where(largest(at.gradient) == 0, 0, a)
    return at._replace(y=keep(at.y), residual=keep(at.residual))


def progress(state: State) -> Progress:
    return state.latest._replace(iteration=jnp.maximum(state.latest.iteration, 0))


def finish(state: State) -> Solution:
    best, latest = state.best, state.latest
    blame = find_culprit(best.f, best.r), state.suspect
    return best.solution(state.status, latest.iteration, latest.evaluations, *blame)
