"""When the model gets the exact second-order term, which Gauss-Newton leaves out.

It does where the last step gained little and that term was to blame, which is the idea of Dennis,
Gay and Welsch (ACM Trans. Math. Softw. 7, 1981). It also does for the last steps of any fit, which
are then quicker.
"""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.least_squares import derivatives, stopping, strides
from nlpkit._methods.least_squares.model import Here, norm
from nlpkit._methods.least_squares.search import Step
from nlpkit._methods.least_squares.state import Curvature, State
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import only_if, where

_SLOW = 0.2  # the share of the objective, below which a gain is slow
_TO_BLAME = 0.1  # the second-order term's share of the predicted gain
_LOCAL = 3e-3  # an offset over which the term hardly changes
_SUPERLINEAR = 0.1  # Newton's last steps shrink faster than this unless the Hessian is singular


def included(form: StandardForm, state: State, here: Here) -> tuple[State, Here]:
    old = state.curvature
    is_due = old.is_wanted & (old.scale[0] == 0) & here.is_finite
    kept = old.matrix, state.evaluations
    matrix, evaluations = only_if(is_due, _computed, kept, form, state, here)
    model = here.model._replace(curvature=matrix, is_curved=old.is_wanted)
    state = state._replace(curvature=old._replace(matrix=matrix), evaluations=evaluations)
    return state, here._replace(model=model)


def _computed(
    kept: tuple[Array, Array], form: StandardForm, state: State, here: Here
) -> tuple[Array, Array]:
    unit, scale = here.frame.unit, here.frame.scale
    weights = here.at.residuals / unit, state.y / unit
    matrix, cost = derivatives.curvature(form, here.x, strides.for_curvature(form, state), *weights)
    matrix = matrix * (unit / scale) / scale[:, None]
    return where(jnp.isfinite(matrix), matrix, 0), kept[1] + cost


def wanted(state: State) -> State:
    """With the term in the next model, and a new radius for it."""
    curvature = state.curvature._replace(is_wanted=jnp.bool(True), scale=0 * state.curvature.scale)
    return state._replace(curvature=curvature, radius=state.radius * jnp.nan)


def reviewed(state: State, here: Here, taken: Step) -> State:
    """What the next model is to be."""
    old, trial, proposal = state.curvature, taken.trial, taken.proposal
    is_local = (proposal.damping == 0) & (stopping.offset(here, proposal) <= _LOCAL)
    is_slow = trial.gain <= _SLOW * (here.frame.norm / here.frame.unit) ** 2 / 2
    is_to_blame = abs(trial.second) > jnp.maximum(
        2 * abs(trial.higher), _TO_BLAME * taken.predicted
    )
    # After a whole step that was all but linear, the next point is likely to be the answer.
    is_solved = ~proposal.is_short & (trial.error <= _LOCAL * proposal.change)
    is_solved &= trial.gain <= (1 - _LOCAL**2) * (here.frame.norm / here.frame.unit) ** 2 / 2
    # The damping that makes an indefinite model convex also makes its steps short.
    is_indefinite = (proposal.damping > 0) & ~proposal.is_short
    is_wanted = (is_local | (is_slow & is_to_blame) | is_solved) & ~is_indefinite
    is_wanted = where(taken.is_visible, is_wanted, old.is_wanted | is_local)

    shrinks = norm(proposal.step) * here.frame.unit <= _SUPERLINEAR * state.length
    is_kept = old.is_wanted & ((is_local & shrinks) | ~taken.is_taken)
    scale = where(is_kept, here.frame.scale, 0)
    return state._replace(curvature=Curvature(old.matrix, scale, is_wanted))
