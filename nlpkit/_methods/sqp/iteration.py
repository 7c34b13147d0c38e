"""The SQP's main loop: linearise, test, and step. `docs/algorithm.md` gives the whole picture."""

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.divergence import has_run_off
from nlpkit._methods.interface import Progress, blame
from nlpkit._methods.sqp import restoration
from nlpkit._methods.sqp.multipliers import rescale_multipliers
from nlpkit._methods.sqp.newton import newton_step
from nlpkit._methods.sqp.scaling import calibrate, is_stale, sizes_for_differences
from nlpkit._methods.sqp.state import State
from nlpkit._methods.sqp.stopping import Finding, as_point, examine, is_stuck, left_to_gain
from nlpkit._model import repair
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import choose, cold_branch, largest, only_if, where
from nlpkit._verdict.status import RUNNING, Claim, Status
from nlpkit._verdict.tolerances import Tolerances

_STEP_BACK = 0.9  # the share of a step that is kept when it ends on an infinite derivative
_MOST_STEPS_BACK = 8  # by then next to nothing of the step is left


def step(form: StandardForm, state: State) -> State:
    x, tolerances = state.x, Tolerances.of(form)
    state, at, finite = _linearize(form, state)
    state = only_if(finite & is_stale(state), lambda s: calibrate(s, form, at), state)
    state = state._replace(course=state.course.after(at.f))

    # Test the point. It is an answer if a Newton step would gain nothing, which the last step
    # often shows already.
    y = rescale_multipliers(form, state, at, tolerances.target)
    found = examine(form, state, y, at, tolerances)
    errors, passes, stuck = found.errors, finite & found.passes, is_stuck(form, state.radius)
    is_done = passes & (left_to_gain(state, errors) <= found.worthwhile)
    is_done &= state.last.local & (errors.error <= tolerances.target)
    is_done |= finite & found.feasible & state.course.has_vanished(tolerances.optimality)
    if form.m:
        kept = state, found, is_done
        state, found, is_done = only_if(found.is_infimum, _towards_infinity, kept, form)
    far = has_run_off(form, state.horizon, x, at.f)
    diverges = far & found.feasible
    worst = largest(errors.violations)
    latest = Progress(state.iterations, x, at.f, worst, errors.optimality, state.evaluations)
    here, state = as_point(form, state, found), state._replace(y=y, latest=latest)

    # Take that step.
    may_move = (state.iterations < form.settings.iterations) & ~diverges
    state = lax.cond(
        finite & ~is_done & ~stuck & may_move,
        lambda: newton_step(form, state, at, found, far),
        lambda: state,
    )

    converged = is_done | state.last.rests | (stuck & finite & found.feasible)
    status = where(may_move, RUNNING, jnp.int32(Status.ITERATION_LIMIT))
    status = where(diverges, Claim.DIVERGENCE, where(converged, Claim.MINIMUM, status))
    is_kept = here.beats(state.best) | converged | diverges
    state = state._replace(best=choose(is_kept, here, state.best), status=status)
    if form.m:
        is_trapped = (status == RUNNING) & finite & stuck
        state = cold_branch(is_trapped, restoration.at_least_violation, state, form, here)
    return cold_branch((status == RUNNING) & ~finite, _step_back, state, form, at)


def _linearize(form: StandardForm, state: State) -> tuple[State, Linearization, Array]:
    """A first NaN may mark a true kink or pole, which is better stepped back from than repaired."""
    at, cost = repair.linearize(
        form, state.x, sizes_for_differences(form, state), state.undefined > 0
    )
    finite = jnp.isfinite(at.f + largest(at.gradient) + largest(at.r) + largest(at.jacobian))
    undefined = where(finite, (cost > form.linearize_cost).astype(jnp.int32), state.undefined + 1)
    return state._replace(undefined=undefined, evaluations=state.evaluations + cost), at, finite


def _towards_infinity(
    kept: tuple[State, Finding, Array], form: StandardForm
) -> tuple[State, Finding, Array]:
    """A poor start makes any small objective look like an infimum.

    So the first feasible point that does is only a landmark, from which it must vanish again.
    """
    state, found, is_done = kept
    is_met = (found.errors.violations <= found.least + form.eps * state.heights).all()
    is_done |= is_met & state.has_landmark
    origin = where(is_met & ~state.has_landmark, state.x, state.origin)
    state = state._replace(origin=origin, has_landmark=state.has_landmark | is_met)
    return state, found._replace(is_infimum=~is_met), is_done


def _step_back(state: State, form: StandardForm, at: Linearization) -> State:
    """An infinite derivative, as of a square root on its bound, is finite a little way off.

    At the start there is nowhere to step back to, and the derivative is repaired in place.
    """
    previous = state.last.x
    culprit, suspect = blame(at.f, at.r, jnp.vstack([at.gradient, at.jacobian]))
    may_repair = form.is_fragile & (state.undefined == 1) & (suspect >= 0)
    goes_on = ((state.x != previous).any() & (state.undefined < _MOST_STEPS_BACK)) | may_repair
    kept = _STEP_BACK ** (state.undefined**2).astype(previous.dtype)
    return state._replace(
        x=previous + kept * (state.x - previous),
        last=state.last._replace(local=jnp.bool(False)),
        culprit=culprit,
        suspect=suspect,
        iterations=state.iterations + goes_on,
        status=where(goes_on, RUNNING, jnp.int32(Status.NOT_FINITE)),
    )
