"""The SQP's main loop: linearise, test, and step. `docs/algorithm.md` gives the whole picture."""

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.interface import RUNNING, Progress, Status
from nlpkit._methods.judge.divergence import has_run_off
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._methods.sqp.escape import Place, escape
from nlpkit._methods.sqp.mending import linearize
from nlpkit._methods.sqp.multipliers import rescale_multipliers
from nlpkit._methods.sqp.newton import newton_step
from nlpkit._methods.sqp.optimality import (
    as_point,
    by_poles,
    examine,
    is_preferred,
    is_stuck,
    least_gain,
    left_to_gain,
)
from nlpkit._methods.sqp.scaling import calibrate, is_stale
from nlpkit._methods.sqp.state import State
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, largest, on_mishap, rarely, where


def step(form: StandardForm, state: State, tolerances: Tolerances, limit: Array) -> State:
    x = state.x
    state, at, finite = linearize(form, state)
    state = rarely(finite & is_stale(state), lambda s: calibrate(s, form, at), state)
    state = state._replace(course=state.course.after(at.f))

    # Test the point.
    y = rescale_multipliers(form, state, at, tolerances.target)
    found = examine(form, state, y, at, tolerances)
    errors, passes, stuck = found.errors, finite & found.passes, is_stuck(form, state.radius)
    far = has_run_off(form, state.horizon, x, at.f)
    diverges = far & found.feasible & ((at.f < state.best.f) | (state.best.infeasibility > 0))
    worst = largest(errors.violations)
    latest = Progress(state.iterations, x, at.f, worst, errors.loosely, state.evaluations)
    state = state._replace(y=y, latest=latest)

    # It is an answer if a Newton step would gain nothing. The last step often shows that already.
    is_known = passes & (left_to_gain(state, errors) <= found.worthwhile)
    is_known &= stuck | (state.last.local & (errors.error <= tolerances.target))
    may_move = (state.iterations < limit) & ~diverges
    state = lax.cond(
        finite & ~is_known & ~stuck & ~found.outgrown & (may_move | passes),
        lambda: newton_step(form, state, at, found, tolerances, may_move, far),
        lambda: state,
    )
    rests = is_known | (passes & state.last.rests)

    # A strict minimum ends the solve. Any other resting place is looked into.
    is_strict = rests & ((state.last.certain & ~found.degenerate) | found.sunk)
    pinned = by_poles(form, state, at, found, tolerances, rests | (stuck & finite))
    optimal = is_strict & ~pinned.any()
    here = as_point(form, state, found, optimal)
    margin = least_gain(state, found, tolerances)
    status = where(may_move, RUNNING, where(diverges, Status.UNBOUNDED, Status.ITERATION_LIMIT))
    state = state._replace(
        best=choose(
            is_preferred(form, here, state.best, margin) & (optimal | ~rests), here, state.best
        ),
        status=where(optimal, Status.OPTIMAL, status).astype(jnp.int32),
    )
    dead_end = ~optimal & (rests | (may_move & (~finite | stuck | found.outgrown)))
    place = Place(here, found, finite, rests, is_strict, pinned, margin)
    return on_mishap(dead_end, escape, state, form, at, place)
