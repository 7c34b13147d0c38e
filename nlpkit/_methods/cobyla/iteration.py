"""The COBYLA loop: model the functions, choose a point, evaluate it, and let it into the simplex.

`docs/derivative-free.md` explains it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.cobyla import geometry, merit, termination
from nlpkit._methods.cobyla.curvature import Memory, learn
from nlpkit._methods.cobyla.region import Region
from nlpkit._methods.cobyla.simplex import Model, Point, Simplex, interpolate
from nlpkit._methods.cobyla.subproblem import trust_region_step
from nlpkit._methods.cobyla.termination import Multipliers
from nlpkit._methods.cobyla.tune import T
from nlpkit._methods.control import argmax, choose, largest, take
from nlpkit._methods.derivative_free import (
    FIRST_STEP,
    Limits,
    Probes,
    Scales,
    evaluate,
    is_huge,
    resolution,
)
from nlpkit._methods.interface import RUNNING, Progress, Solution, Status, find_culprit
from nlpkit._model.form import StandardForm


class State(NamedTuple):
    simplex: Simplex
    memory: Memory
    region: Region
    scales: Scales
    prices: Array
    multipliers: Multipliers
    guess: Array  # at the subproblem's working set
    first_slope: Array  # of the objective over the first simplex
    best: Point  # the lowest feasible point seen, or else the least infeasible
    status: Array
    iterations: Array
    evaluations: Array


class _Trial(NamedTuple):
    d: Array
    mends: Array  # whether it is a geometry step
    vertex: Array  # the one that a geometry step moves
    acceptable: Array  # whether the simplex was


def init(form: StandardForm, probes: Probes, limits: Limits) -> State:
    start, zero = Point(probes.x, probes.values), jnp.zeros_like(probes.x)
    # A vertex with no values is put where it was first tried, and taken to be level.
    lacking = jnp.isnan(probes.table[:, 0])
    inward = jnp.where(form.upper - start.x >= start.x - form.lower, FIRST_STEP, -FIRST_STEP)
    steps = jnp.where(lacking, start.x + inward * probes.sizes, probes.steps)
    points = probes._replace(steps=steps).points
    table = jnp.where(lacking[:, None], start.values, probes.table)

    def keep_better(best: Point, point: Point) -> tuple[Point, None]:
        return termination.better(form, best, point, 0.0), None

    rho, inf = jnp.asarray(FIRST_STEP, zero.dtype), jnp.asarray(jnp.inf, zero.dtype)
    status = jnp.where(jnp.isfinite(start.values).all(), RUNNING, Status.NOT_FINITE)
    used_up = (status == RUNNING) & (probes.evaluations >= limits.evaluations)
    return State(
        simplex=Simplex(start, points, table, lacking & (form.upper > form.lower)),
        memory=Memory.empty(start),
        region=Region.of(rho, rho),
        scales=Scales(start.x, probes.sizes),
        prices=jnp.zeros_like(form.lo),
        multipliers=Multipliers(jnp.zeros_like(form.lo), zero, inf, inf),
        guess=jnp.zeros(form.m + form.n, zero.dtype),
        first_slope=largest(table[:, 0] - start.values[0]) / FIRST_STEP,
        best=lax.scan(keep_better, start, Point(points, probes.table))[0],
        status=jnp.where(used_up, Status.ITERATION_LIMIT, status).astype(jnp.int32),
        iterations=jnp.int32(0),
        evaluations=probes.evaluations,
    )


def step(form: StandardForm, state: State, limits: Limits) -> State:
    """Evaluate one point, or else shrink the region."""
    simplex, region, centre = state.simplex, state.region, state.simplex.centre
    sizes = state.scales.sizes(form, centre.x)
    model = interpolate(form, simplex, sizes)
    memory = learn(state.memory, simplex, model, state.multipliers.y, region.radius)
    model = model.bent(sizes[:, None] * memory.matrix * sizes)

    prices = merit.with_floor(form, state.prices, model, centre.values)
    trust = trust_region_step(form, model, centre.values[1:], prices, region.radius, state.guess)
    prices = merit.reprice(form, prices, model, centre.values, trust)
    y = jnp.where(trust.consistent, trust.y, state.multipliers.y)
    multipliers = termination.estimate_multipliers(model, y, region.radius)
    promise = lambda d: merit.gain(form, prices, centre.values, model.change(d))

    # A short step would flatten the simplex for little gain. At the final radius it is taken all
    # the same, since it lands on the active constraints.
    final = _final_radius(form, centre.x, sizes, limits.tol)
    at_final = region.rho <= 1.5 * final
    noise = model.rounding @ jnp.append(1, jnp.where(trust.y != 0, prices, 0))
    short = largest(trust.d) < jnp.where(at_final, 1e-3, 0.5) * region.rho
    short |= ~(promise(trust.d) > noise / 10)
    region = choose(short, region.narrowed(), region)

    # Bad steps are blamed first on the simplex, then on the radius, and last on rho.
    worst, acceptable = geometry.worst_vertex(model, region)
    refine = region.spent | (short & acceptable & (region.radius <= region.rho))
    mend = region.poor & ~acceptable & ~refine
    evaluates = mend | ~(short | refine)

    steps, allowed = geometry.mending_steps(model, worst, region.radius, state.evaluations)
    side = argmax(jnp.where(allowed, jax.vmap(promise)(steps), -jnp.inf))
    trial = _Trial(jnp.where(mend, take(steps, side), trust.d), mend, worst, acceptable)

    verdict = termination.verdict(
        form, simplex, model, trust, multipliers, prices, state.region.radius, state.first_slope, limits.tol
    )
    feasible = termination.is_feasible(form, model, centre, limits.tol)
    used_up = (state.iterations >= limits.iterations) | (state.evaluations >= limits.evaluations)
    status = jnp.where(evaluates & used_up, Status.ITERATION_LIMIT, RUNNING)
    status = jnp.where(refine & at_final, verdict, status)
    status = jnp.where(is_huge(centre.x) | ~jnp.isfinite(model.normals).all(), Status.STALLED, status)
    status = jnp.where(is_huge(centre.x) & feasible, Status.UNBOUNDED, status)
    if T.debug:
        jax.debug.print("{} f={:.9g} v={:.1e} rho={:.0e} rad={:.1e} d={:.1e} pen={:.1e} res={:.1e} B={:.1e} c{:d} s{:d} m{:d} r{:d} {}", state.evaluations, centre.values[0], largest(form.violations(centre.values[1:])), region.rho, region.radius, largest(trust.d), largest(prices), multipliers.residual, largest(model.curvature), trust.consistent*1, short*1, mend*1, refine*1, centre.x[:5], ordered=True)

    state = state._replace(
        memory=memory,
        region=choose(refine, region.refined(final), region.settled()._replace(retrying=region.retrying)),
        prices=prices,
        multipliers=multipliers,
        guess=trust.guess,
        status=status.astype(jnp.int32),
    )
    evaluates &= status == RUNNING
    return lax.cond(evaluates, lambda: _try(form, state, model, trial, limits.tol), lambda: state)


def _final_radius(form: StandardForm, x: Array, sizes: Array, tol: float) -> Array:
    """Fine enough for every variable, unless another one's rounding forbids it."""
    free = form.upper > form.lower
    wanted = jnp.where(free, resolution(x, sizes, tol) / sizes, 1).min()
    return jnp.maximum(wanted, largest(jnp.where(free, resolution(x, sizes, 0.0) / sizes, 0)))


def _try(form: StandardForm, state: State, model: Model, trial: _Trial, tol: float) -> State:
    centre = state.simplex.centre
    x = form.clip(centre.x + trial.d * model.sizes)
    x = jnp.where(trial.d <= model.room[0], form.lower, x)  # exactly, despite rounding
    x = jnp.where(trial.d >= model.room[1], form.upper, x)
    found = Point(x, evaluate(form, x))
    finite = jnp.isfinite(found.values).all()

    d = (x - centre.x) / model.sizes
    change, expected = found.values - centre.values, model.change(d)
    gain = lambda change: merit.gain(form, state.prices, centre.values, change)
    promised = jnp.maximum(gain(expected), jnp.finfo(x.dtype).tiny)
    ratio = jnp.where(finite, gain(change) / promised, -jnp.inf)
    surprise = (change - expected) @ jnp.append(1, -state.multipliers.y)
    corrected = jnp.where(finite, 1 - surprise / promised, -jnp.inf)
    region = state.region.after_step(largest(d), ratio, corrected, trial.acceptable)
    state = state._replace(
        region=choose(trial.mends, state.region.settled(), region),
        best=termination.better(form, state.best, found, termination.allowance(model, tol)),
        iterations=state.iterations + 1,
        evaluations=state.evaluations + 1,
    )

    # A point that gave NaN joins the simplex as a slightly high one, which turns the next step
    # aside. A huge value would drown what the other vertices know.
    rise = jnp.abs(expected[0]) + 0.1 * largest(model.gradient) * largest(d)
    made_up = centre.values + jnp.append(rise, expected[1:])
    return _admit(form, state, model, trial, Point(x, jnp.where(finite, found.values, made_up)), ~finite)


def _admit(
    form: StandardForm, state: State, model: Model, trial: _Trial, point: Point, made_up: Array
) -> State:
    """Put the point in place of a vertex, and make the best vertex the centre."""
    simplex, centre, n = state.simplex, state.simplex.centre, form.n
    gain = lambda values: merit.gain(form, state.prices, centre.values, values - centre.values)
    real = (form.upper > form.lower) & ~simplex.made_up
    gains = jnp.where(real, gain(simplex.table), -jnp.inf)
    own = jnp.where(made_up, -jnp.inf, gain(point.values))

    # Higher prices may show that the search has strayed from a better point, which then returns.
    margin = model.rounding @ jnp.append(1, state.prices)
    strayed = gain(state.best.values) > jnp.maximum(gains.max(initial=0), own) + margin
    point, own = choose(strayed, (state.best, gain(state.best.values)), (point, own))

    d = (point.x - centre.x) / model.sizes
    j = geometry.vertex_to_drop(model, d, own > 0, state.region.radius)
    j = jnp.where(trial.mends & ~strayed, trial.vertex, j)
    vertex = Point(take(simplex.points, j), jnp.where(take(real, j), take(simplex.table, j), jnp.nan))
    memory = state.memory.add(choose(j == n, centre, vertex))
    simplex = simplex.replace(j, point, made_up & ~strayed)
    simplex = choose(j == n, simplex._replace(centre=point), simplex)

    gains = jnp.where(jnp.arange(n) == j, own, gains)
    dethroned = gains.max() > jnp.where(j == n, own, 0)
    return state._replace(
        simplex=choose(dethroned, simplex.recentre(argmax(gains)), simplex),
        memory=memory,
        region=state.region._replace(spent=state.region.spent & ~dethroned & (j < n)),
    )


def progress(form: StandardForm, state: State) -> Progress:
    (x, values), optimality = state.simplex.centre, state.multipliers.optimality
    violation = largest(form.violations(values[1:]))
    return Progress(state.iterations, x, values[0], violation, optimality, state.evaluations)


def finish(form: StandardForm, state: State) -> Solution:
    # At a success the centre has the least merit, so a lower f can only come with a violation.
    x, values = choose(state.status == Status.OPTIMAL, state.simplex.centre, state.best)
    return Solution(
        x=x,
        f=values[0],
        r=values[1:],
        y=state.multipliers.y,
        z=state.multipliers.z,
        optimality=state.multipliers.optimality,
        status=state.status,
        iterations=state.iterations,
        evaluations=state.evaluations,
        culprit=find_culprit(values[0], values[1:]),
    )
