"""One step from a point that is not a solution: steps A-3 to A-9 of Algorithm A."""

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.interior import restoration
from nlpkit._methods.interior.acceptance import Standard
from nlpkit._methods.interior.barrier import Box, Direction
from nlpkit._methods.interior.line_search import search
from nlpkit._methods.interior.newton import Newton, System, newton
from nlpkit._methods.interior.schedule import lower_mu
from nlpkit._methods.interior.state import Phase, State
from nlpkit._methods.interior.stopping import Assessment
from nlpkit._model.form import Expansion, StandardForm
from nlpkit._runtime.control import choose, largest, only_if, where

_LEAST_SHARE = 0.99  # of the way to a limit (8)
_WILD = 1e3  # a first estimate of the multipliers that is larger is dropped (section 3.6)
# Multipliers are estimated afresh if they leap by the first factor, in a step that leaves the
# second share of the defects unmet, or by the third in any step.
_LEAP, _UNMET, _FAR_LEAP = 10.0, 1e-3, 1e5
_FAILURE = 3  # a search that fails counts as this many idle passes


def advance(form: StandardForm, box: Box, state: State, at: Expansion, found: Assessment) -> State:
    state = lower_mu(box, state, found)
    step = newton(form, box, _system(form, box, state, at), state.shifts, state.mu)
    return lax.cond(
        state.phase == Phase.ESTIMATING,
        lambda: _with_estimate(box, state, step.direction),
        lambda: _move(form, box, state, at, step, found),
    )


def _system(form: StandardForm, box: Box, state: State, at: Expansion) -> System:
    point, restoring = state.point, state.phase == Phase.RESTORING
    pull, identity = jnp.concatenate([at.slope, point.y]), box.unit / box.sizes / box.sizes
    damping = where(restoring, jnp.sqrt(state.mu), 0) * jnp.pad(identity[: form.n], (0, form.m))
    usual = System(
        jnp.where(jnp.isfinite(at.hessian), at.hessian, 0),
        at.jacobian,
        curvature=point.z[0] / point.gaps[0] + point.z[1] / point.gaps[1] + damping,
        force=pull + state.mu * box.unit * box.barrier_slope(point.gaps),
        defects=jnp.where(restoring, 0, box.defects(point)),
        give=where(restoring, restoration.give(box, state), 0),
    )
    least_squares = usual._replace(  # (36)
        hessian=jnp.zeros_like(at.hessian),
        curvature=identity,
        force=pull - point.z[0] + point.z[1],
        defects=jnp.zeros_like(point.y),
    )
    return choose(state.phase == Phase.ESTIMATING, least_squares, usual)


def _with_estimate(box: Box, state: State, direction: Direction) -> State:
    is_kept = (_size(box, direction.y) <= _WILD) | (state.iterations > 0)
    point = state.point._replace(y=jnp.where(is_kept, direction.y, 0))
    return state._replace(point=point, phase=jnp.int32(Phase.OPTIMISING))


def _move(
    form: StandardForm, box: Box, state: State, at: Expansion, step: Newton, found: Assessment
) -> State:
    start, restoring = state.point, state.phase == Phase.RESTORING
    share = jnp.clip(1 - state.mu, _LEAST_SHARE, 1 - 100 * float(jnp.finfo(state.mu.dtype).eps))
    standard = Standard.of(form, box, state, at, step.direction)
    end = search(form, box, start, step, share, standard)

    accepted = end.outcome.accepted
    z = box.next_z(start, end.direction.v, end.point.gaps, state.mu * box.unit, share)
    point = end.point._replace(y=start.y + end.length * end.direction.y, z=z)
    # Restoration has nothing to offer where it has just failed, or there is no violation.
    is_hopeless = ~accepted & (restoring | found.feasible | (standard.violation == 0))
    kept = standard.filter_after(end.outcome, end.was_barred)
    state = state._replace(
        point=choose(accepted, point, start),
        filter=choose(is_hopeless & ~restoring, kept.emptied(), kept),
        shifts=step.shifts.after(end.kept),
        idle=state.idle + jnp.where(is_hopeless, _FAILURE, standard.is_tiny).astype(jnp.int32),
        iterations=state.iterations + 1,
        evaluations=state.evaluations + end.trials,
    )
    if form.m == 0:
        return state

    # Rows that are dependent and contradict each other would throw the multipliers out for good.
    change = _size(box, step.direction.y)
    is_unmet = step.give * change > _UNMET * largest(box.defects(start))
    leaps = change / (_size(box, start.y) + 1) > jnp.where(is_unmet, _LEAP, _FAR_LEAP)
    state = only_if(leaps & ~restoring, State.estimating, state)
    # The filter takes any point with a lower objective, so a runaway never fails its search.
    restores = restoring | ~(accepted | is_hopeless) | (found.has_run_off & ~found.feasible)
    return only_if(restores, lambda s: restoration.follow(form, box, s, found.feasible), state)


def _size(box: Box, y: Array) -> Array:
    return largest(y * box.sizes[-len(y) :]) / box.unit if len(y) else 0 * box.unit
