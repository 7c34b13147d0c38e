"""When no step is acceptable: lowering the violation alone, until the filter allows the point.

Section 3.3 minimises the 1-norm of the defects, with two more variables for each row. Here it is
the 2-norm, which needs none: its Newton step is the usual one with the objective left out, the
multipliers in proportion to the defects, and the rows' diagonal shifted to match.
"""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.interior.barrier import Box, Iterate
from nlpkit._methods.interior.state import Phase, Restoration, State
from nlpkit._model.form import Expansion, StandardForm
from nlpkit._runtime.control import choose, largest

_WEIGHT = 1e3  # the largest multiplier at first, like the paper's rho
_ENOUGH = 0.9  # the share of the violation that may be left
_STATIONARY = 1e-6  # the slope of the violation, as a share of its weight


def norm(box: Box, point: Iterate) -> Array:
    return jnp.sqrt(jnp.square(box.defects(point)).sum()) + jnp.finfo(point.f.dtype).tiny ** 0.5


def give(box: Box, state: State) -> Array:
    return norm(box, state.point) / state.restoration.weight


def follow(form: StandardForm, box: Box, state: State, was_feasible: Array) -> State:
    """Begin, go on or end, after a search."""
    is_on = state.phase == Phase.RESTORING
    state = choose(is_on, state, _begin(box, state))
    # These multipliers make the Lagrangian's gradient that of the weighted norm.
    y = -box.defects(state.point) / give(box, state) * box.unit / box.sizes[form.n :]
    state = state._replace(point=state.point._replace(y=y))
    return choose(is_on & (was_feasible | _is_done(box, state)), _end(box, state), state)


def _begin(box: Box, state: State) -> State:
    point, defects = state.point, box.defects(state.point)
    mu = jnp.maximum(state.mu, largest(defects))
    z = jnp.minimum(point.z, _WEIGHT * box.unit / box.sizes)
    weight = _WEIGHT * norm(box, point) / largest(defects)
    return state._replace(
        point=point._replace(z=z),
        phase=jnp.int32(Phase.RESTORING),
        mu=mu,
        least_errors=state.least_errors.at[1].set(jnp.inf),
        restoration=Restoration(state.mu, abs(defects).sum(), weight),
    )


def _is_done(box: Box, state: State) -> Array:
    point, (mu, before, _) = state.point, state.restoration
    violation, objective = box.violation(point), point.f / box.unit + mu * point.barrier
    return (violation <= _ENOUGH * before) & state.filter.allows(violation, objective)


def _end(box: Box, state: State) -> State:
    point, mu = state.point, state.restoration.mu
    z = jnp.where(box.is_limit, mu * box.unit / point.gaps, 0)
    return state._replace(point=point._replace(z=z), mu=mu).estimating()


def is_least_violation(form: StandardForm, box: Box, state: State, at: Expansion) -> Array:
    """Whether no move within the limits would lower the violation, to first order."""
    point = state.point
    pull = jnp.where(box.is_fixed, 0, jnp.concatenate([at.slope, point.y])) / box.unit
    room = jnp.minimum(
        jnp.where(pull > 0, point.gaps[0], point.gaps[1]), jnp.maximum(box.sizes, abs(point.v))
    )
    weighted = state.restoration.weight * jnp.minimum(norm(box, point), 1)
    return largest(pull * room) <= _STATIONARY * weighted
