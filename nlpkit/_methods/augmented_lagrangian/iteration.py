"""The outer loop: test the point, update the multipliers and the penalty, and minimise again.

It follows algorithm 4.1 of Birgin & Martínez, Practical Augmented Lagrangian Methods for
Constrained Optimization (2014), except that the scaling is measured afresh at every iterate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._methods.augmented_lagrangian.optimality import (
    EVALUATIONS,
    ROUNDING,
    Errors,
    Survey,
    Tolerances,
    examine,
    measure_errors,
    nearby,
    shows_infeasibility,
)
from nlpkit._methods.augmented_lagrangian.subproblem import Minimizer, Outcome, Subproblem
from nlpkit._methods.augmented_lagrangian.tune import T
from nlpkit._methods.control import choose, largest, rarely
from nlpkit._methods.interface import (
    NO_CULPRIT,
    RUNNING,
    Progress,
    Solution,
    Start,
    Status,
    find_culprit,
)
from nlpkit._model.form import StandardForm

_GROWTH = 10.0  # of the penalty
_NUDGE = 1e-3  # of each variable's size
_PATIENCE = 5  # iterations without progress


class Point(NamedTuple):
    """An iterate with everything that a result says of it."""

    x: Array
    f: Array
    r: Array
    y: Array
    z: Array
    optimality: Array
    infeasibility: Array  # the largest violation, or 0 if all are within tolerance
    optimal: Array


class Plan(NamedTuple):
    """A subproblem, and what is known of the point that it starts from."""

    problem: Subproblem
    x: Array
    rho: Array  # the penalty, relative to the scaling
    rows: Array  # (m,) the scale of each row
    excess: Array  # (m,)


class State(NamedTuple):
    inner: Outcome
    y: Array
    plan: Plan  # that `inner` is the outcome of; rho is 0 until there is one
    units: Array  # (m,) the largest scale that each row has had, up to 1
    warm: Array
    best: Point
    error: Array  # the least so far
    idle: Array  # iterations since the last progress
    refuted: Array  # the multipliers have shown that the rows cannot be met
    latest: Progress
    status: Array


def init(form: StandardForm, start: Start, minimizer: Minimizer) -> State:
    x, no, count = start.x, jnp.bool(False), jnp.int32(0)
    zero, ones = jnp.zeros((), x.dtype), jnp.ones(form.m, x.dtype)
    inf, nan = zero + jnp.inf, zero + jnp.nan
    # A multiplier from another problem may press on a limit that this one lacks.
    y = jnp.where(jnp.isfinite(jnp.where(start.y > 0, form.lo, form.hi)), start.y, 0)
    problem = Subproblem(y, ones, x, x, jnp.ones_like(x), jnp.ones_like(x), zero)
    return State(
        inner=Outcome(x, minimizer.init(x), ~no, no, count),
        y=y,
        plan=Plan(problem, x, zero, ones, inf * ones),
        units=0 * ones,
        warm=(start.y != 0).any() | (start.z != 0).any(),
        best=Point(x, nan, nan * ones, y, jnp.zeros_like(x), inf, inf, no),
        error=inf,
        idle=count,
        refuted=no,
        latest=Progress(count - 1, x, nan, nan, nan, count),
        status=jnp.int32(RUNNING),
    )


def step(
    form: StandardForm, state: State, minimizer: Minimizer, tolerances: Tolerances, limit: int
) -> State:
    x, y, inner, plan = state.inner.x, state.y, state.inner, state.plan
    iteration, first = state.latest.iteration + 1, plan.rho == 0
    huge = 1e20 if form.eps < 1e-12 else 1e10

    at = examine(form, x, y)
    units = jnp.minimum(jnp.maximum(state.units, at.rows), 1)
    errors = measure_errors(form, x, y, at, jnp.where(units > 0, units, 1), tolerances)
    error = jnp.maximum(errors.stationarity, errors.row_error)
    falls = error < 0.9 * state.error
    acceptable = errors.rows_acceptable & (errors.stationarity <= tolerances.optimality)
    settles = acceptable & (~falls | inner.out_of_steps)
    optimal = at.finite & ((error <= tolerances.target) | settles)

    violations = form.violations(at.r)
    infeasibility = jnp.where(errors.feasible, 0, largest(violations))
    here = Point(x, at.f, at.r, y, errors.z, errors.optimality, infeasibility, optimal)
    margin = tolerances.optimality * at.scale + jnp.abs(y) @ violations
    best = choose(_is_better(here, state.best, at.finite, margin), here, state.best)

    excess = jnp.where(first, violations, plan.problem.excess(form, at.r)[0])
    before, now = largest(plan.excess / plan.rows), largest(excess / plan.rows)
    # With too small a penalty, the objective can outbid it far from the feasible set.
    strays = ~first & (~at.finite | (largest(violations / plan.rows) > jnp.maximum(T.stray, 2 * before)))
    lags = ~errors.rows_acceptable & (now > T.tau * before) & (iteration > 1)
    lags &= ~inner.out_of_steps | (now > errors.stationarity)
    too_stiff = errors.rows_acceptable & ~inner.solved & (plan.rho > T.rho)
    rho = plan.rho * jnp.where(strays | lags, _GROWTH, jnp.where(too_stiff, 1 / _GROWTH, 1))
    rho = jnp.where(first, T.rho, rho)
    stiffer = plan._replace(problem=plan.problem._replace(penalty=_GROWTH * plan.problem.penalty))
    new_plan = _plan(form, x, y, at, errors, excess, rho, tolerances, huge)
    new_plan = choose(strays, stiffer._replace(rho=rho), new_plan)

    gains = inner.out_of_steps | (best.f < state.best.f - margin)
    idle = jnp.where(falls | gains | strays | lags, 0, state.idle + 1)
    refuted = shows_infeasibility(form, x, y, at) | (state.refuted & ~falls)
    gives_up = (rho > huge) | (idle >= _PATIENCE)
    runs_away = (largest(x) > huge) | (at.f < -huge * huge)
    runs_away &= ~first & (at.f <= best.f) & (violations <= tolerances.optimality * at.rows).all()
    status = jnp.select(
        [
            optimal & (state.warm | ~first),
            first & ~at.finite & (iteration > 0),
            runs_away,
            gives_up & refuted & (best.infeasibility > 0),
            gives_up,
            iteration >= limit,
        ],
        [
            Status.OPTIMAL,
            Status.NOT_FINITE,
            Status.UNBOUNDED,
            Status.INFEASIBLE,
            Status.STALLED,
            Status.ITERATION_LIMIT,
        ],
        RUNNING,
    ).astype(jnp.int32)
    if T.debug:
        jax.debug.print("{} ev={} f={:.10g} v={:.1e} stat={:.1e} row={:.1e} now={:.1e} rho={:.0e} scale={:.1e} solved={} oos={} stray={} ref={} |y|={:.1e} x={}", iteration, inner.evaluations, at.f, largest(violations), errors.stationarity, errors.row_error, now, rho, at.scale, inner.solved, inner.out_of_steps, strays, refuted, largest(y), x[:4])

    # Gradients keep any symmetry that the start has, and may so lead to a saddle point.
    nudges = first & (~state.warm | ~at.finite)
    nudged = nearby(form, x, _NUDGE * jnp.where(x == 0, at.size, jnp.abs(x)))
    origin = jnp.where(nudges, nudged, new_plan.x)

    def minimize(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        problem = new_plan.problem
        outcome = minimizer.minimize(form, problem, origin, carry[0].memory, rho != plan.rho)
        return outcome, problem.excess(form, form.values(outcome.x)[1])[1]

    skipped = inner._replace(x=origin, evaluations=jnp.int32(0)), y
    can_plan = at.finite | ~first
    outcome, new_y = rarely((status == RUNNING) & can_plan, minimize, skipped)
    evaluations = state.latest.evaluations + inner.evaluations + EVALUATIONS + ~first
    return State(
        inner=outcome,
        y=new_y,
        plan=choose(can_plan, new_plan, plan),
        units=jnp.where(strays, state.units, units),
        warm=state.warm,
        best=best,
        error=jnp.where(falls & ~first, error, state.error),
        idle=idle,
        refuted=refuted,
        latest=Progress(iteration, x, at.f, largest(violations), errors.optimality, evaluations),
        status=status,
    )


def _plan(
    form: StandardForm,
    x: Array,
    y: Array,
    at: Survey,
    errors: Errors,
    excess: Array,
    rho: Array,
    tolerances: Tolerances,
    huge: float,
) -> Plan:
    # Where a row's gradient vanishes, the distance to its limit is the only hint of its units.
    distance = jnp.minimum(jnp.abs(at.r - form.lo), jnp.abs(at.r - form.hi))
    rows = jnp.maximum(at.rows, T.theta * jnp.where(jnp.isfinite(distance), distance, 0))
    rows = jnp.where(rows > 0, rows, 1)
    scale = jnp.where(largest(at.change) > 0, largest(at.change), 1)
    penalty = rho / (jnp.where(at.rows > 0, at.norms / at.rows, scale**-0.5) * rows) ** 2
    penalty = jnp.fmax(penalty, jnp.finfo(x.dtype).tiny)
    y = jnp.clip(y, -huge * scale / rows, huge * scale / rows)

    # There is no use in solving a subproblem much better than its multipliers are known.
    accuracy = jnp.clip(T.omega * largest(excess / rows), form.eps, 1e-2)
    accuracy = jnp.where(jnp.isinf(errors.stationarity), 1e-2, accuracy)
    enough = jnp.where(errors.row_error <= tolerances.target, 0.5 * tolerances.target, 0)
    problem = Subproblem(
        y=y,
        penalty=penalty,
        lower=jnp.maximum(form.lower, x - T.reach * at.size),
        upper=jnp.minimum(form.upper, x + T.reach * at.size),
        size=at.size,
        tolerance=jnp.maximum(accuracy * at.scale / at.size, enough * errors.slope),
        noise=ROUNDING * form.eps * (jnp.abs(at.f) + scale + jnp.abs(y) @ (jnp.abs(at.r) + rows)),
    )
    return Plan(problem, x, rho, rows, excess)


def _is_better(new: Point, best: Point, finite: Array, margin: Array) -> Array:
    lower = jnp.where(best.optimal, new.f < best.f - margin, new.optimal | (new.f <= best.f))
    return jnp.isnan(best.f) | finite & (
        (new.infeasibility < best.infeasibility)
        | ((new.infeasibility == best.infeasibility) & lower)
    )


def progress(state: State) -> Progress:
    return state.latest._replace(iteration=jnp.maximum(state.latest.iteration, 0))


def finish(state: State) -> Solution:
    best = state.best
    status = jnp.where(best.optimal, Status.OPTIMAL, state.status).astype(jnp.int32)
    culprit = jnp.where(status == Status.NOT_FINITE, find_culprit(best.f, best.r), NO_CULPRIT)
    counts = state.latest.iteration, jnp.asarray(state.latest.evaluations)
    return Solution(*best[:6], status, *counts, culprit)
