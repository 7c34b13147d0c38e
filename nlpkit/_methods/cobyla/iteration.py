"""The COBYLA loop: plan a point, evaluate it, and learn from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.cobyla import geometry
from nlpkit._methods.cobyla.merit import Merit, fresh_merit, raise_penalty
from nlpkit._methods.cobyla.simplex import Model, Simplex, fit, learn_curvature, recentre, replace
from nlpkit._methods.cobyla.subproblem import trust_region_step
from nlpkit._methods.cobyla.tune import T
from nlpkit._methods.control import argmax, choose, largest, rarely, take
from nlpkit._methods.interface import RUNNING, Progress, Solution, Status, find_culprit
from nlpkit._methods.derivative_free import FIRST_STEP, Limits, Probes, evaluate, is_huge, resolution
from nlpkit._model.form import StandardForm

_NO_VERTEX = -1


class Record(NamedTuple):
    x: Array
    values: Array


class State(NamedTuple):
    simplex: Simplex
    curvature: Array
    origin: Array
    floor: Array
    rho: Array
    radius: Array
    poor: Array
    spent: Array
    rescale: Array
    merit: Merit
    y: Array
    z: Array
    guess: Array
    optimality: Array
    slope: Array
    best: Record
    status: Array
    iterations: Array
    evaluations: Array


class Plan(NamedTuple):
    model: Model
    d: Array
    mends: Array
    sound: Array
    ready: Array


def init(form: StandardForm, probes: Probes, limits: Limits) -> State:
    x, values = probes.x, probes.values
    made_up = jnp.isnan(probes.table[:, 0]) & (form.upper > form.lower)
    inward = jnp.where(form.upper - x >= x - form.lower, 1, -1) * FIRST_STEP * probes.sizes
    points = probes._replace(steps=jnp.where(made_up, x + inward, probes.steps)).points
    table = jnp.where(jnp.isnan(probes.table), values, probes.table)
    best = Record(x, values)
    best = lax.fori_loop(0, form.n, lambda j, best: _better(form, limits, best, Record(points[j], probes.table[j])), best)
    rho, no = jnp.asarray(FIRST_STEP, x.dtype), jnp.bool(False)
    return State(
        simplex=Simplex(x, values, points, table, made_up),
        curvature=jnp.zeros_like(points),
        origin=x,
        floor=probes.sizes,
        rho=rho,
        radius=rho,
        poor=no,
        spent=no,
        rescale=~no,
        merit=Merit(rho, jnp.ones_like(form.lo)),
        y=jnp.zeros_like(form.lo),
        z=jnp.zeros_like(x),
        guess=jnp.zeros(form.m + form.n, x.dtype),
        optimality=jnp.asarray(jnp.inf, x.dtype),
        slope=largest(table[:, 0] - values[0]) / FIRST_STEP,
        best=best,
        status=jnp.where(jnp.isfinite(values).all(), RUNNING, Status.NOT_FINITE).astype(jnp.int32),
        iterations=jnp.int32(0),
        evaluations=probes.evaluations,
    )


def _excess(form, limits, values):
    r = values[1:]
    return largest(jnp.maximum(form.violations(r) - 10 * form.eps * jnp.abs(r), 0))


def _better(form: StandardForm, limits: Limits, old: Record, new: Record) -> Record:
    was, now = (jnp.maximum(_excess(form, limits, p.values), limits.tol / 10) for p in (old, new))
    wins = (now < was) | ((now == was) & (new.values[0] < old.values[0]))
    return choose(wins & jnp.isfinite(new.values).all(), new, old)


def step(form: StandardForm, state: State, limits: Limits) -> State:
    shapes = jax.eval_shape(lambda: fit(form, state.simplex, state.floor, state.curvature))
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    plan = Plan(nothing, jnp.zeros_like(state.floor), jnp.int32(0), jnp.bool(False), jnp.bool(False))
    state, plan = lax.while_loop(
        lambda carry: (carry[0].status == RUNNING) & ~carry[1].ready,
        lambda carry: _plan(form, carry[0], limits),
        (state, plan),
    )
    used_up = (state.iterations >= limits.iterations) | (state.evaluations >= limits.evaluations)
    status = jnp.where((state.status == RUNNING) & used_up, Status.ITERATION_LIMIT, state.status)
    state = state._replace(status=status.astype(jnp.int32))
    return lax.cond(state.status == RUNNING, lambda: _try(form, state, plan, limits), lambda: state)


def _sizes(form, state):
    width = jnp.where(form.upper > form.lower, form.upper - form.lower, 1)
    return jnp.minimum(jnp.maximum(state.floor, jnp.abs(state.simplex.x - state.origin)), width)


def _plan(form: StandardForm, state: State, limits: Limits) -> tuple[State, Plan]:
    simplex, free = state.simplex, form.upper > form.lower
    x, values = simplex.x, simplex.values
    sizes = _sizes(form, state)
    model = fit(form, simplex, sizes, state.curvature)
    room = (form.lower - x) / sizes, (form.upper - x) / sizes
    merit = choose(state.rescale, fresh_merit(form, model, values), state.merit)
    trust = trust_region_step(form, model, values[1:], merit.weights, state.radius, room, state.guess)
    merit = raise_penalty(form, merit, model, values, trust)
    noise = model.rounding[0] + merit.penalty * merit.weights @ jnp.where(trust.y != 0, model.rounding[1:], 0)

    y = jnp.where(trust.consistent, trust.y, state.y)
    residual = model.gradient - y @ model.jacobian
    on_bound = jnp.where(residual > 0, -room[0], room[1]) <= state.radius
    z = jnp.where(on_bound, residual, 0)
    residual -= z
    state = state._replace(
        merit=merit, rescale=jnp.bool(False), guess=trust.guess, y=y, z=z / sizes,
        optimality=largest(residual / sizes) / jnp.maximum(1, largest(model.gradient / sizes)),
    )

    gains = jnp.where(free & ~simplex.made_up, merit.gain(form, values, simplex.table - values), 0)
    dethroned = gains.max() > noise
    moved = state._replace(simplex=recentre(simplex, argmax(gains)), spent=jnp.bool(False))

    final = jnp.where(free, resolution(x, sizes, limits.tol) / sizes, 1).min()
    final = jnp.maximum(final, largest(jnp.where(free, resolution(x, sizes, 0.0) / sizes, 0)))
    at_final = state.rho <= 1.5 * final
    predicted = merit.gain(form, values, model.change(trust.d))
    short = ~(predicted > noise / 10) | (largest(trust.d) < jnp.where(at_final, 1e-3, T.short) * state.rho)
    radius = jnp.where(short & ~state.poor, _at_least(0.1 * state.radius, state.rho), state.radius)
    worst, sound = geometry.worst_vertex(model, radius, state.rho)
    refine = state.spent | (short & sound & (radius <= state.rho))
    mend = ~refine & (short | state.poor) & ~sound
    ready = ~dethroned & ~refine & (mend | ~short)

    steps, allowed = geometry.mending_steps(model, worst, radius, room)
    promise = merit.gain(form, values, jax.vmap(model.change)(steps))
    d = jnp.where(mend, take(steps, argmax(jnp.where(allowed, promise, -jnp.inf))), trust.d)

    rho = jnp.where(refine & ~at_final, _at_least(T.shrink * state.rho, final), state.rho)
    rows = jnp.abs(model.jacobian).max(axis=1)
    feasible = (form.violations(values[1:]) <= jnp.minimum(limits.tol, 1e-4) * jnp.minimum(1, rows) + model.rounding[1:]).all()
    slope = jnp.maximum(state.slope, largest(model.gradient))
    stationary = largest(residual) <= T.kkt * limits.tol**0.5 * slope + jnp.minimum(noise / state.rho, 0.1 * slope)
    verdict = jnp.where(
        feasible,
        jnp.where(stationary & ~simplex.made_up.any(), Status.OPTIMAL, Status.STALLED),
        jnp.where(trust.consistent, Status.STALLED, Status.INFEASIBLE),
    )
    status = jnp.where(refine & at_final, verdict, RUNNING)
    status = jnp.where(is_huge(x), jnp.where(feasible, Status.UNBOUNDED, Status.STALLED), status)
    status = jnp.where(jnp.isfinite(model.normals).all() & jnp.isfinite(radius), status, Status.STALLED)
    if T.debug:
        jax.debug.print("{} f={:.9g} v={:.1e} rho={:.0e} rad={:.1e} d={:.1e} pen={:.1e} res={:.1e} slope={:.1e} B={:.1e} cons={:d} short={:d} mend={:d} ref={:d} dethr={:d} {}", state.evaluations, values[0], largest(form.violations(values[1:])), state.rho, state.radius, largest(trust.d), merit.penalty, largest(residual), slope, largest(model.curvature), trust.consistent*1, short*1, mend*1, refine*1, dethroned*1, x[:5], ordered=True)
    state = state._replace(
        rho=rho,
        radius=jnp.where(refine, jnp.maximum(state.rho / 2, rho), radius),
        poor=jnp.bool(False),
        spent=jnp.bool(False),
        rescale=refine & trust.consistent,
        status=status.astype(jnp.int32),
    )
    plan = Plan(model, d, jnp.where(mend, worst, _NO_VERTEX), sound, ready)
    return choose(dethroned, moved, state), plan


def _at_least(radius: Array, floor: Array) -> Array:
    return jnp.where(radius < 1.5 * floor, floor, radius)


def _try(form: StandardForm, state: State, plan: Plan, limits: Limits) -> State:
    simplex, model, n = state.simplex, plan.model, form.n
    x = form.clip(simplex.x + plan.d * model.sizes)
    x = jnp.where(plan.d <= (form.lower - simplex.x) / model.sizes, form.lower, x)
    x = jnp.where(plan.d >= (form.upper - simplex.x) / model.sizes, form.upper, x)
    d = (x - simplex.x) / model.sizes
    found = evaluate(form, x)
    finite = jnp.isfinite(found).all()
    expected = model.change(d)
    repellent = jnp.abs(expected[0]) + 0.1 * largest(model.gradient) * largest(d)
    change = jnp.where(finite, found - simplex.values, jnp.append(repellent, expected[1:]))
    values = jnp.where(finite, found, simplex.values + change)

    gain = jnp.where(finite, state.merit.gain(form, simplex.values, change), -jnp.inf)
    predicted = state.merit.gain(form, simplex.values, expected)
    ratio = gain / predicted
    improves, mending = gain > 0, plan.mends != _NO_VERTEX
    length = largest(d)
    radius = jnp.where(
        ratio > T.good,
        jnp.maximum(state.radius / 2, T.grow * length),
        jnp.where(ratio > 0.1, jnp.maximum(state.radius / 2, length), jnp.minimum(length, state.radius) / 2),
    )
    radius = jnp.where(mending, state.radius, _at_least(jnp.minimum(radius, T.most), state.rho))

    lagrangian = jnp.append(1, -state.y)
    surprise = (change - expected) @ lagrangian
    doubt = model.rounding @ jnp.abs(lagrangian)
    surprise = surprise - jnp.clip(surprise, -doubt, doubt)
    curvature = learn_curvature(model, d, surprise, state.radius)
    learns = finite & ~simplex.made_up.any() & jnp.isfinite(curvature).all()

    j = jnp.where(mending, plan.mends, geometry.vertex_to_drop(model, d, improves, radius))
    simplex = replace(simplex, j, x, values, ~finite)
    simplex = choose(improves & (j < n), recentre(simplex, j), simplex)
    simplex = choose(j == n, simplex._replace(x=x, values=values), simplex)
    return state._replace(
        simplex=simplex,
        curvature=jnp.where(learns, curvature, state.curvature),
        radius=radius,
        poor=~mending & ~(ratio > 0.1),
        spent=~mending & ~improves & plan.sound & (state.radius <= state.rho),
        best=_better(form, limits, state.best, Record(x, found)),
        iterations=state.iterations + 1,
        evaluations=state.evaluations + 1,
    )


def progress(form: StandardForm, state: State) -> Progress:
    x, values = state.simplex.x, state.simplex.values
    violation = largest(form.violations(values[1:]))
    return Progress(state.iterations, x, values[0], violation, state.optimality, state.evaluations)


def finish(form: StandardForm, state: State) -> Solution:
    centre = Record(state.simplex.x, state.simplex.values)
    x, values = choose(state.status == Status.OPTIMAL, centre, state.best)
    return Solution(
        x=x,
        f=values[0],
        r=values[1:],
        y=state.y,
        z=state.z,
        optimality=state.optimality,
        status=state.status,
        iterations=state.iterations,
        evaluations=state.evaluations,
        culprit=find_culprit(values[0], values[1:]),
    )
