"""The SQP loop: linearise, test, and take a Newton step. `docs/algorithm.md` explains it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from nlpkit._methods.sqp import bfgs
from nlpkit._methods.sqp.line_search import search, weighted_violation
from nlpkit._methods.sqp.optimality import (
    Errors,
    Tolerances,
    measure_errors,
    objective_scale,
    row_rounding,
)
from nlpkit._methods.sqp.scaling import Scales, measure_scales
from nlpkit._methods.sqp.subproblem import find_direction
from nlpkit._methods.sqp.tune import T
from nlpkit._model.differences import first_guess_at_sizes
from nlpkit._model.form import Linearization, StandardForm


class Point(NamedTuple):
    """An iterate with everything that a result says of it."""

    x: Array
    f: Array
    r: Array
    y: Array
    z: Array
    optimality: Array
    infeasibility: Array  # the sum of the violations, or 0 if they are within tolerance
    optimal: Array


class State(NamedTuple):
    x: Array
    y: Array
    guess: Array  # the last QP's multipliers, which give the next one's working set
    previous: Array  # the x that this one was reached from
    error: Array  # there
    estimate: bfgs.Estimate | None  # None if the Hessian is exact
    curvature: Array
    certain: Array  # that a KKT point here is a strict minimum
    scales: Scales
    weights: Array
    radius: Array
    funnel: Array
    restoring: Array
    best: Point
    nudged_at: Array  # (infeasibility, objective) of the last dead end
    latest: Progress
    status: Array
    iterations: Array
    evaluations: Array
    culprit: Array


def init(form: StandardForm, start: Start, exact_hessian: bool) -> State:
    x, no, count = start.x, jnp.bool(False), jnp.int32(0)
    inf, nan = jnp.asarray(jnp.inf, x.dtype), jnp.asarray(jnp.nan, x.dtype)
    ones = jnp.ones(form.m, x.dtype)
    nothing = Point(x, nan, nan * ones, 0 * ones, jnp.zeros_like(x), inf, inf, no)
    return State(
        x=x,
        y=start.y,
        guess=jnp.concatenate([start.y, start.z]),
        previous=x,
        error=inf,
        estimate=None if exact_hessian else bfgs.no_estimate(x),
        curvature=jnp.zeros_like(x),
        certain=no,
        scales=Scales(jnp.minimum(first_guess_at_sizes(x, form.lower, form.upper), 1), ones),
        weights=ones,
        radius=jnp.asarray(T.radius, x.dtype),
        funnel=inf,
        restoring=no,
        best=nothing,
        nudged_at=jnp.stack([inf, inf]),
        latest=Progress(count, x, nan, nan, nan),
        status=jnp.int32(RUNNING),
        iterations=count,
        evaluations=count + 1,
        culprit=jnp.int32(NO_CULPRIT),
    )


def step(form: StandardForm, state: State, tolerances: Tolerances, limit: int) -> State:
    x = state.x
    at = form.linearize(x, state.scales.sizes(x))
    finite = jnp.isfinite(largest(at.gradient) + largest(at.jacobian) + largest(at.r) + at.f)
    finite = (
        jnp.isfinite(at.f)
        & jnp.isfinite(at.r).all()
        & jnp.isfinite(at.gradient).all()
        & jnp.isfinite(at.jacobian).all()
    )
    state = _calibrate(form, state, at, finite & jnp.isinf(state.funnel))

    # With no slope at all, zero multipliers satisfy the KKT conditions exactly.
    y = jnp.where(largest(at.gradient) > 0, state.y, jnp.where(state.restoring, state.y, 0))
    errors = measure_errors(form, x, y, at, state.curvature, state.scales, tolerances)
    stuck = state.radius < form.eps**0.75
    stopped_falling = stuck | (errors.error > 0.9 * state.error)
    optimal = (
        finite
        & ~state.restoring
        & ((errors.error <= tolerances.target) | (errors.acceptable & stopped_falling))
    )
    infeasibility = jnp.where(errors.feasible, 0, form.violations(at.r).sum())
    here = Point(x, at.f, at.r, y, errors.z, errors.optimality, infeasibility, optimal)
    margin = tolerances.optimality * objective_scale(
        at.gradient, state.curvature, state.scales.sizes(x)
    )
    margin += jnp.abs(y) @ form.violations(at.r) + 10 * form.eps * jnp.abs(at.f)
    state = state._replace(
        best=choose(_is_better(here, state.best, margin), here, state.best),
        latest=Progress(
            state.iterations, x, at.f, largest(form.violations(at.r)), errors.optimality
        ),
        evaluations=state.evaluations + form.linearize_cost,
    )
    if T.debug:
        jax.debug.print(
            "{} f={:.10g} v={:.2e} err={:.2e} rad={:.1e} fun={:.1e} rest={} feas={} acc={} opt={} x={}",
            state.iterations,
            at.f,
            largest(form.violations(at.r)),
            errors.error,
            state.radius,
            state.funnel,
            state.restoring,
            errors.feasible,
            errors.acceptable,
            optimal,
            x[:6],
        )
    huge = 1e20 if x.dtype == jnp.float64 else 1e12
    unbounded = errors.feasible & (largest(x) > huge) & (at.f <= state.best.f)
    status = jnp.select(
        [optimal & state.certain, unbounded, state.iterations >= limit],
        [Status.OPTIMAL, Status.UNBOUNDED, Status.ITERATION_LIMIT],
        RUNNING,
    ).astype(jnp.int32)
    state = state._replace(status=status)
    running = status == RUNNING
    ordinary = running & finite & ~optimal & ~stuck
    state = lax.cond(
        ordinary, lambda: _newton_step(form, state, at, errors, tolerances), lambda: state
    )
    return rarely(
        running & ~ordinary, lambda state: _escape(form, state, at, here, finite, margin), state
    )


def _calibrate(form: StandardForm, state: State, at: Linearization, now: Array) -> State:
    def measure(_: tuple[Scales, Array, Array]) -> tuple[Scales, Array, Array]:
        scales = measure_scales(form, state.x, at)
        funnel = jnp.maximum(T.funnel, 1.25 * weighted_violation(form, at.r, scales.rows))
        return scales, scales.rows, funnel

    scales, weights, funnel = rarely(now, measure, (state.scales, state.weights, state.funnel))
    return state._replace(scales=scales, weights=weights, funnel=funnel)


def _is_better(new: Point, best: Point, margin: Array) -> Array:
    defined = jnp.isfinite(new.f) & jnp.isfinite(new.infeasibility)
    lower = jnp.where(best.optimal, new.f < best.f - margin, new.optimal | (new.f <= best.f))
    return jnp.isnan(best.f) | defined & (
        (new.infeasibility < best.infeasibility)
        | ((new.infeasibility == best.infeasibility) & lower)
    )


def _newton_step(
    form: StandardForm, state: State, at: Linearization, errors: Errors, tolerances: Tolerances
) -> State:
    x, y, restoring, weights = state.x, state.y, state.restoring, state.weights
    size = state.scales.sizes(x)
    w = jnp.where(restoring, 0, 1).astype(x.dtype)
    estimate = state.estimate
    if estimate is None:
        hessian = form.hessian(x, w, y)
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    else:
        estimate = bfgs.update(
            estimate, x - state.previous, w * at.gradient - y @ at.jacobian, size
        )
        hessian = estimate.matrix

    negligible = row_rounding(form, x, at) + 0.01 * tolerances.target * jnp.minimum(
        1, state.scales.rows
    )
    direction = find_direction(
        form, x, at, hessian, state.guess, size, state.radius, negligible, restoring, weights
    )
    step = search(
        form,
        x,
        at,
        direction,
        size,
        state.radius,
        weights,
        state.funnel,
        errors.feasible,
        restoring,
    )
    if T.debug:
        jax.debug.print(
            "      len={:.2e} alpha={:.2e} acc={} ftype={} cons={} convex={} evals={} |y|={:.2e} scale={:.2e}",
            direction.length,
            step.alpha,
            step.accepted,
            step.for_objective,
            direction.consistent,
            direction.answer.convex,
            step.evaluations,
            largest(direction.y),
            direction.scale,
        )
    accepted, h = step.accepted, weighted_violation(form, at.r, weights)

    length = jnp.where(jnp.isfinite(direction.length), step.alpha * direction.length, state.radius)
    full = (
        accepted
        & (step.evaluations <= 2)
        & (step.alpha >= jnp.minimum(1, T.reach * state.radius / direction.length))
    )
    radius = jnp.where(
        full, jnp.minimum(T.grow * state.radius, T.maxr), jnp.minimum(state.radius, 2 * length)
    )
    wandering = ~step.visible & (errors.error > 0.9 * state.error)
    radius = jnp.where(~accepted | wandering, 0.1 * jnp.minimum(state.radius, length), radius)
    radius = jnp.where(restoring & (step.evaluations == 0), 0, radius)

    enters = ~restoring & ~errors.feasible & (~accepted | (radius < form.eps**0.75))
    leaves = restoring & (
        errors.feasible
        | accepted
        & direction.consistent
        & (step.violation <= 0.9 * state.funnel)
        & (step.violation <= 0.5 * h)
    )
    switches = enters | leaves
    radius = jnp.where(switches, T.radius, radius)
    funnel = jnp.where(
        accepted & ~step.for_objective & ~restoring,
        (state.funnel + step.violation) / 2,
        state.funnel,
    )
    funnel = jnp.where(enters, h, funnel)

    share = jnp.where(accepted, jnp.where(restoring, 1, step.alpha) if T.damp else 1, 0)
    new_y = jnp.where(direction.consistent | errors.feasible | restoring, direction.y, 0)
    y = jnp.where(
        accepted, y + share * (new_y - y), jnp.where(direction.length < form.eps**0.25, new_y, y)
    )
    y = jnp.where(enters, _violation_multipliers(form, at.r, weights), jnp.where(leaves, 0, y))
    if estimate is not None:
        informed = estimate.informed & accepted & ~switches
        estimate = bfgs.Estimate(estimate.matrix, informed, w * at.gradient - y @ at.jacobian)
    new_x = jnp.where(accepted, step.x, x)
    converges_fast = largest((new_x - x) / size) <= jnp.maximum(
        0.1 * largest((x - state.previous) / size), 0
    )
    first = state.iterations == 0
    return state._replace(
        x=new_x,
        y=y,
        guess=jnp.where(accepted & ~switches, jnp.concatenate([direction.y, direction.z]), 0),
        previous=jnp.where(switches, new_x, x),
        error=errors.error,
        estimate=estimate,
        curvature=jnp.where(restoring, 0, jnp.abs(hessian) @ size),
        certain=direction.strict
        & ~restoring
        & (estimate is None)
        & (converges_fast | (direction.length > form.eps**0.25) | first),
        radius=radius,
        funnel=funnel,
        restoring=restoring ^ switches,
        iterations=state.iterations + 1,
        evaluations=state.evaluations + step.evaluations,
    )


def _violation_multipliers(form: StandardForm, r: Array, weights: Array) -> Array:
    return (jnp.where(r < form.lo, 1, 0) - jnp.where(r > form.hi, 1, 0)) / weights


def _escape(
    form: StandardForm, state: State, at: Linearization, here: Point, finite: Array, margin: Array
) -> State:
    x, best = state.x, state.best
    size = state.scales.sizes(x)
    index = np.arange(1, form.n + 1)
    pattern = (0.5 + 0.5 * (index * 0.6180339887 % 1)) * np.where(
        index * 0.4142135624 % 1 < 0.5, 1, -1
    )
    infeasible = here.infeasibility > 0
    retreats = ~finite & (x != state.previous).any()
    base = jnp.where(finite & (best.infeasibility < here.infeasibility), best.x, x)
    offset = jnp.where(infeasible, 0.1, 0.01) * size * jnp.asarray(pattern, x.dtype)

    def moved(sign: Array) -> tuple[Array, Array]:
        out = base + sign * offset
        trial = form.clip(
            jnp.where((out < form.lower) | (out > form.upper), base - sign * offset, out)
        )
        f, r = form.values(trial)
        merit = jnp.where(infeasible, form.violations(r).sum(), f - here.y @ r - here.z @ trial)
        merit = jnp.where(finite, merit, f)
        return trial, jnp.where(jnp.isfinite(merit + f + r.sum()), merit, jnp.inf)

    trials, merits = lax.map(moved, jnp.array([1, -1], x.dtype))
    nudged = jnp.where(merits[1] < merits[0], trials[1], trials[0])

    on_bound = ((x == form.lower) | (x == form.upper)).any()
    defined = jnp.isfinite(at.f) & jnp.isfinite(at.r).all()
    level = state.nudged_at
    is_new = jnp.where(
        infeasible, here.infeasibility < 0.999 * level[0], here.f < level[1] - margin
    )
    nudges = jnp.where(
        finite, is_new, (state.iterations == 0) & (defined | on_bound)
    ) & jnp.isfinite(merits.min())
    ending = jnp.where(
        finite,
        jnp.where(best.infeasibility > 0, Status.INFEASIBLE, Status.STALLED),
        Status.NOT_FINITE,
    )
    bad = find_culprit(at.f, at.r)
    bad = jnp.where(
        bad == NO_CULPRIT, find_culprit(at.gradient.sum(), at.jacobian.sum(axis=1)), bad
    )
    new_x = jnp.where(retreats, state.previous + 0.9 * (x - state.previous), nudged)

    reweighs = finite & infeasible & (best.infeasibility > 0)
    weights = jnp.where(
        reweighs, largest(jnp.where(here.y != 0, state.scales.rows, 0)), state.weights
    )
    weights = jnp.where(weights > 0, weights, state.weights)
    h = weighted_violation(form, at.r, weights)
    restoring = state.restoring & (retreats | reweighs)
    estimate = state.estimate
    if estimate is not None:
        estimate = estimate._replace(informed=estimate.informed & (here.optimal | retreats))
    return state._replace(
        x=new_x,
        y=jnp.where(
            finite & infeasible, jnp.where(restoring, state.y * state.weights / weights, 0), state.y
        ),
        previous=jnp.where(retreats, state.previous, new_x),
        error=jnp.full_like(state.error, jnp.inf),
        estimate=estimate,
        certain=jnp.bool(False),
        weights=weights,
        radius=jnp.where(retreats, state.radius, T.radius),
        funnel=jnp.where(
            finite, jnp.where(infeasible, 0.5 * h, jnp.maximum(state.funnel, 0.1)), state.funnel
        ),
        restoring=restoring,
        nudged_at=jnp.where(
            finite & (infeasible == jnp.array([True, False])),
            jnp.stack([here.infeasibility, here.f]),
            level,
        ),
        status=jnp.where(retreats | nudges, RUNNING, ending).astype(jnp.int32),
        iterations=state.iterations + (retreats | nudges),
        evaluations=state.evaluations + 2,
        culprit=bad,
    )


def progress(form: StandardForm, state: State) -> Progress:
    return state.latest


def finish(form: StandardForm, state: State) -> Solution:
    best = state.best
    status = jnp.where(best.optimal, Status.OPTIMAL, state.status).astype(jnp.int32)
    culprit = jnp.where(status == Status.NOT_FINITE, state.culprit, NO_CULPRIT)
    return Solution(
        best.x,
        best.f,
        best.r,
        best.y,
        best.z,
        best.optimality,
        status,
        state.iterations,
        state.evaluations,
        culprit,
    )
