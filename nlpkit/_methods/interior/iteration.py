"""The main loop: expand, test, and step. `docs/large-problems.md` gives the whole picture."""

import jax.numpy as jnp
from jax import Array

from nlpkit._linalg.native import native
from nlpkit._methods.interface import NO_CULPRIT, RUNNING, Progress, Status, find_culprit
from nlpkit._methods.interior.advance import advance
from nlpkit._methods.interior.barrier import Box
from nlpkit._methods.interior.entry import calibrate, enter, is_warm, restart
from nlpkit._methods.interior.optimality import Assessment, assess
from nlpkit._methods.interior.restoration import is_least_violation
from nlpkit._methods.interior.state import Phase, State
from nlpkit._model.form import Expansion, StandardForm
from nlpkit._runtime.control import choose, largest, rarely, where

_PATIENCE = 4  # passes without headway, at a point that is acceptable
_STUCK = 12  # and at any other
_MOST_NUDGES = 2
_CURVES_DOWN = 1e-4  # a larger shift is not just for a singular matrix
_AS_INFEASIBLE = 1.01


def step(form: StandardForm, state: State) -> State:
    """Each half is a kernel, even where the solve is too long to be one."""
    weight = (state.phase != Phase.RESTORING).astype(state.mu.dtype)
    at = form.sparse.expand(state.point.v[: form.n], weight, state.point.y)
    return _test_and_step(form, state, at)


@native
def _test_and_step(form: StandardForm, state: State, at: Expansion) -> State:
    entering = state.phase == Phase.ENTERING
    state = rarely(entering, lambda s: calibrate(form, s, at), state)
    box = Box.of(form, state.scales)
    found = assess(form, box, state, at)
    state, dead_end = _test(form, box, state, at, found)

    running = state.status == RUNNING
    afresh = dead_end | (found.is_outgrown & (state.phase == Phase.OPTIMISING))
    state = rarely(running & ~afresh & ~entering, lambda s: advance(form, box, s, at, found), state)
    state = rarely(running & ~afresh & entering, lambda s: enter(form, s, found.error), state)
    return rarely(running & afresh, lambda s: restart(box, s, nudged=dead_end), state)


def _test(
    form: StandardForm, box: Box, state: State, at: Expansion, found: Assessment
) -> tuple[State, Array]:
    """With its status and its best point. And whether no step can lead on from here."""
    entering, restoring = state.phase == Phase.ENTERING, state.phase == Phase.RESTORING
    slope = jnp.where(box.is_fixed[: form.n], 0, at.slope)
    finite = jnp.isfinite(at.f + largest(at.r) + largest(slope))
    falls = (found.error < state.least_error / 2) & ~restoring
    # Along a narrow valley the error stays slight, while each step gains more than the last.
    gain = state.latest.f - at.f - found.unreal
    gains = found.acceptable & (gain > jnp.maximum(2 * state.gain, 0))
    idle = where(falls | gains, 0, state.idle + (found.acceptable & ~restoring))

    # A cold start may be a maximum, which only its matrix can show.
    is_tried = jnp.where(entering, is_warm(state), state.iterations > 0) & ~restoring
    is_kkt = finite & is_tried & (found.converged | (found.acceptable & (idle >= _PATIENCE)))
    is_trapped = restoring & ~found.feasible & is_least_violation(form, box, state, at)
    diverges = found.has_run_off & found.feasible & ~entering
    dead_end = is_kkt | is_trapped | (idle >= _STUCK) | ~(finite | entering)

    # A point that may be a saddle is believed only if no nudge leads lower.
    best, here = state.best, found.point._replace(optimal=is_kkt)
    is_flat = is_kkt & found.is_flat & ~entering & ~(best.optimal & (at.f == best.f))
    doubtful = (state.shifts.forced > _CURVES_DOWN) | is_flat | ~(is_kkt | is_trapped)
    doubtful |= is_trapped & (state.nudges == 0)  # restoration's damping can hide the curvature
    gives_up = dead_end & ~(doubtful & (state.nudges < _MOST_NUDGES))

    # The multipliers of a trapped point show what pulls against what.
    explains = is_trapped & (here.infeasibility <= _AS_INFEASIBLE * best.infeasibility)
    is_better = here.beats(best, found.margin) | (is_kkt & ~best.optimal) | explains | diverges
    failure = where(is_trapped & (best.infeasibility > 0), Status.INFEASIBLE, Status.STALLED)
    status = where(state.iterations >= form.settings.iterations, Status.ITERATION_LIMIT, RUNNING)
    status = where(gives_up, where(finite, failure, Status.NOT_FINITE), status)
    violation = largest(form.violations(at.r))
    state = state._replace(
        idle=idle,
        gain=gain,
        least_error=where(falls, found.error, state.least_error),
        best=choose(is_better, here, best),
        latest=Progress(
            state.iterations, here.x, at.f, violation, here.optimality, state.evaluations
        ),
        status=where(diverges, Status.UNBOUNDED, status).astype(jnp.int32),
    )
    return rarely(~finite, lambda s: s._replace(culprit=_culprit(form, at)), state), dead_end


def _culprit(form: StandardForm, at: Expansion) -> Array:
    """A value that is not finite, or else the first function whose derivative is not."""
    of_value, of_slope = find_culprit(at.f, at.r), jnp.int32(0)
    if len(at.jacobian):
        rows = form.sparse.plan.rows[len(at.hessian) :] - form.n
        row = jnp.where(jnp.isfinite(at.jacobian), form.m, rows).min()
        of_slope = jnp.where(jnp.isfinite(at.gradient).all() & (row < form.m), 1 + row, 0)
    return jnp.where(of_value == NO_CULPRIT, of_slope, of_value).astype(jnp.int32)
