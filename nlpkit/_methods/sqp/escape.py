"""What to do where a Newton step cannot help: step back, measure afresh, nudge, or end.

First derivatives cannot tell a minimum from a saddle, of the objective or of the violation, and
second ones cannot at x * y * z = 0. So a point that is not known to be a strict minimum is nudged
and the solve goes on. Only if it comes to rest no lower is the point believed. Nor can they tell a
minimum from a pole of the curvature, so there the values are asked.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._methods.interface import NO_CULPRIT, RUNNING, Status, find_culprit
from nlpkit._methods.judge.best import Point, fell_off
from nlpkit._methods.judge.kkt import traces
from nlpkit._methods.judge.poles import climb
from nlpkit._methods.judge.sizes import is_out_of_range, unresolved
from nlpkit._methods.sqp import violation
from nlpkit._methods.sqp.optimality import Finding, at_latest_prices, is_preferred
from nlpkit._methods.sqp.state import FIRST_RADIUS, TRIES, Last, State
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import choose, first, largest, where, where_largest

_NUDGE_FEASIBLE, _NUDGE_INFEASIBLE, _NUDGE_START = 0.01, 0.1, 0.7  # in sizes of the variables
_STEP_BACK = 0.9  # the share of a step that is kept when it ends on an infinite derivative
_MOST_MISHAPS = 8
_LESS_INFEASIBLE = 0.999
_BYSTANDER = 1e-5
_UNEVEN = 300.0  # weights that differ more make a valley too narrow to follow


class Place(NamedTuple):
    """What is known of a dead end."""

    here: Point
    found: Finding
    finite: Array
    rests: Array
    is_strict: Array  # a strict minimum, unless the curvature of a `pinned` variable misleads
    pinned: Array
    margin: Array  # the least decrease in the objective that counts


def escape(state: State, form: StandardForm, at: Linearization, place: Place) -> State:
    here, found, finite, rests, is_strict, pinned, margin = place
    off_poles, gain, count = climb(form, at_latest_prices(state, at, found), found.errors, pinned)
    state = state._replace(evaluations=state.evaluations + count)
    climbs = gain > found.worthwhile + found.errors.unreal
    rests &= ~climbs
    is_doubtful = fell_off(found.evidence, state.dead_end[1], margin)
    is_doubtful |= is_out_of_range(here.size[: form.n]).any() & (state.estimate is None)
    here = here._replace(optimal=rests & ~is_doubtful)
    state = state._replace(
        best=choose(is_preferred(form, here, state.best, margin), here, state.best)
    )

    x, possible = _nudge(form, state, here, finite)
    nudged = state._replace(evaluations=state.evaluations + 2)
    onwards = _from_rest(form, nudged, at, here, found, x, possible, margin)
    onwards = choose(
        is_strict & ~is_doubtful, _go_on(state, jnp.bool(False), Status.OPTIMAL), onwards
    )
    onwards = choose(climbs, _off_poles(form, state, here, off_poles), onwards)
    onwards = choose(found.outgrown, _afresh(state, here), onwards)
    onwards = choose(finite, onwards, _from_mishap(form, nudged, at, x, possible))
    return choose(state.status == RUNNING, onwards, state)


def _from_rest(
    form: StandardForm,
    state: State,
    at: Linearization,
    here: Point,
    found: Finding,
    x: Array,
    possible: Array,
    margin: Array,
) -> State:
    """Go on from x, unless the last nudge led nowhere better."""
    is_lower = where(
        here.infeasibility > 0,
        (here.infeasibility < _LESS_INFEASIBLE * state.dead_end[0]) | (state.nudges <= TRIES),
        here.f < state.dead_end[1] - margin,
    )
    # A violation that rounding could account for shows only that the row cannot be resolved.
    errors, culprit = found.errors, where(found.blind, 0, jnp.int32(NO_CULPRIT))
    is_blurred = ~found.feasible & (errors.violations <= errors.rounding).all()
    if form.m:
        culprit = where(is_blurred, 1 + where_largest(errors.violations / state.weights), culprit)
    # In a valley that is narrower than a variable's rounding, every solve ends somewhere else.
    suspect, best = unresolved(state.x, found.evidence.size), state.best
    is_erratic = (suspect != NO_CULPRIT) & here.optimal & (here.f > state.dead_end[1] + margin)
    best = _with_blame(form, best._replace(optimal=best.optimal & ~is_erratic), here, at)
    state = state._replace(best=best, culprit=culprit, suspect=suspect)
    ending = where((state.best.infeasibility > 0) & ~is_blurred, Status.INFEASIBLE, Status.STALLED)
    # Where the rows' slopes vanish with the variables, Newton's steps lead to zero wherever the
    # objective pulls. At zero itself they no longer do.
    seen = found.evidence
    zeroed = form.clip(where(traces(seen, errors), 0, seen.x))
    snaps = here.optimal & errors.coarse.any() & ~state.snapped & (zeroed != seen.x).any()
    # A variable that is pushed and does not move may be too small to show in the objective.
    pushed = jnp.abs(seen.residual - errors.z) > (jnp.abs(at.gradient) + seen.bends.curvature) / 2
    reach = where(pushed & found.feasible & ~here.optimal, jnp.abs(at.f / at.gradient), jnp.inf)
    state = state._replace(y=where(snaps, 0, state.y), sizes=state.sizes.visible(reach))
    onwards = _restart(form, state, here, where(snaps, zeroed, x))
    # That is no nudge, so the point is still to be tried.
    onwards = onwards._replace(
        dead_end=where(snaps, state.dead_end, onwards.dead_end), snapped=snaps
    )
    return _go_on(onwards, possible & is_lower, ending)


def _from_mishap(
    form: StandardForm, state: State, at: Linearization, x: Array, possible: Array
) -> State:
    """An infinite derivative, as of a square root on its bound, is finite a little way off.

    So is x * log(x). Any other undefined value at the start is the user's to mend.
    """
    previous, culprit = state.last.x, find_culprit(at.f, at.r)
    has_moved = (state.x != previous).any()
    on_bound = ((state.x == form.lower) | (state.x == form.upper)).any()
    is_start = state.iterations == 0
    curable = possible & where(culprit == NO_CULPRIT, state.mishaps < 3, is_start & on_bound)
    is_bad = ~jnp.isfinite(jnp.vstack([at.gradient, at.jacobian]))
    of_derivative = first(is_bad.any(axis=1))
    kept = _STEP_BACK ** (state.mishaps**2).astype(x.dtype)
    away = state._replace(
        x=where(has_moved, previous + kept * (state.x - previous), x),
        last=state.last._replace(x=where(has_moved, previous, x), local=jnp.bool(False)),
        culprit=where(culprit == NO_CULPRIT, of_derivative, culprit),
        suspect=where(culprit == NO_CULPRIT, first(is_bad[of_derivative]), NO_CULPRIT),
    )
    return _go_on(away, has_moved & (state.mishaps < _MOST_MISHAPS) | curable, Status.NOT_FINITE)


def _off_poles(form: StandardForm, state: State, here: Point, x: Array) -> State:
    """Whatever was measured next to the poles is forgotten."""
    anew = _restart(form, state, here, x)
    return anew._replace(
        funnel=jnp.full_like(state.funnel, jnp.inf),
        dead_end=state.dead_end,
        iterations=state.iterations + 1,
    )


def _afresh(state: State, here: Point) -> State:
    """With everything to be measured again, since no point so far is known to be feasible."""
    inf = jnp.full_like(state.funnel, jnp.inf)
    return state._replace(
        heights=jnp.zeros_like(state.heights),
        funnel=inf,
        radius=jnp.full_like(inf, FIRST_RADIUS),
        best=choose(state.best.optimal, state.best, here),
        iterations=state.iterations + 1,
    )


def _with_blame(form: StandardForm, best: Point, here: Point, at: Linearization) -> Point:
    """At a point of least violation, multipliers show what pulls against what."""
    y = violation.multipliers(form, at.r, jnp.ones_like(at.r)) / here.infeasibility
    # Restoration stops before it has mended the last trace of a row that plays no part.
    force = jnp.abs(y) * largest(at.jacobian * here.size[: form.n], axis=1)
    y = where((force > _BYSTANDER * largest(force)) | (jnp.abs(y) > _BYSTANDER), y, 0)
    pull = -y @ at.jacobian
    z = where(here.x == where(pull > 0, form.lower, form.upper), pull, 0)
    is_least = (here.infeasibility > 0) & (
        _LESS_INFEASIBLE * here.infeasibility < best.infeasibility
    )
    return choose(is_least & jnp.isfinite(largest(pull)), here._replace(y=y, z=z), best)


def _go_on(state: State, condition: Array, otherwise: Array | Status) -> State:
    status = where(condition, RUNNING, otherwise).astype(jnp.int32)
    return state._replace(status=status, iterations=state.iterations + condition)


def _nudge(form: StandardForm, state: State, here: Point, finite: Array) -> tuple[Array, Array]:
    """The better of two opposite points nearby, and whether it is defined."""
    infeasible = finite & (here.infeasibility > 0)
    x = where(infeasible & (state.nudges > 0), state.best.x, state.x)
    x = where(anew := _begins_again(state, here) & finite, state.origin, x)
    # Weyl sequences: the same on every run, yet sharing no symmetry with any problem.
    k = np.arange(1, form.n + 1)
    pattern = (1 + k * (5**0.5 - 1) / 2 % 1) / 2 * np.where(k * 2**0.5 % 1 < 0.5, 1, -1)
    reach = where(infeasible, _NUDGE_INFEASIBLE, _NUDGE_FEASIBLE) * state.sizes.at(x)
    reach = where(anew, _NUDGE_START * state.first, reach)

    def towards(direction: Array) -> tuple[Array, Array]:
        ahead, behind = x + reach * direction, x - reach * direction
        trial = where(form.clip(ahead) == ahead, ahead, form.clip(behind))
        f, r = form.values(trial)
        lagrangian = where(finite, f - here.y @ r - here.z @ trial, f)
        merit = where(infeasible, violation.measure(form, r, state.weights), lagrangian)
        return trial, where(jnp.isfinite(merit + f + r.sum()), merit, jnp.inf)

    trials, merits = lax.map(towards, jnp.asarray(np.stack([pattern, -pattern]), x.dtype))
    return where(merits[1] < merits[0], trials[1], trials[0]), jnp.isfinite(merits.min())


def _begins_again(state: State, here: Point) -> Array:
    """A least violation may be only local, or a plateau, so the last try takes another path."""
    return (here.infeasibility > 0) & (state.best.infeasibility > 0) & (state.nudges == TRIES - 1)


def _restart(form: StandardForm, state: State, here: Point, x: Array) -> State:
    infeasible = here.infeasibility > 0
    # If the tries confirm that the problem is infeasible, the least violation is wanted in the
    # user's own units.
    nudges = state.nudges + infeasible
    common = largest(where(form.violations(here.r) > 0, state.weights, 0))
    common = jnp.clip(common, state.weights / _UNEVEN, state.weights * _UNEVEN)
    weights = where((state.best.infeasibility > 0) & (nudges == TRIES + 1), common, state.weights)
    # The funnel must admit the nudge, yet bar the way back to a point of least violation.
    h = violation.measure(form, here.r, weights)
    funnel = where(infeasible, h / 2, jnp.maximum(state.funnel, 10 * _NUDGE_FEASIBLE))
    estimate = state.estimate
    return state._replace(
        x=x,
        y=where(infeasible, 0, state.y),
        last=Last.none(x, jnp.zeros_like(state.last.guess)),  # or the working set would lead back
        error=jnp.full_like(state.error, jnp.inf),
        estimate=estimate and estimate._replace(informed=estimate.informed & here.optimal),
        radius=jnp.full_like(state.radius, FIRST_RADIUS),
        weights=weights,
        funnel=where(_begins_again(state, here), jnp.inf, funnel),
        restoring=jnp.bool(False),
        nudges=nudges,
        dead_end=where(
            jnp.stack([infeasible, ~infeasible]),
            jnp.stack([jnp.minimum(here.infeasibility, state.dead_end[0]), here.f]),
            state.dead_end,
        ),
    )
