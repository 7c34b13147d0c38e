"""How far to go along a direction: backtracking inside a funnel.

The funnel is a bound on the violation that shrinks whenever a step is accepted for the sake of
feasibility (Gould & Toint 2010; Kiessling, Leyffer & Vanaret, arXiv 2409.09208). Inside it the
objective and the violation are never added up, so there is no penalty parameter to get wrong.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.control import largest
from nlpkit._methods.sqp.optimality import ROUNDING, row_rounding
from nlpkit._methods.sqp.subproblem import Direction, second_order_correction
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._methods.sqp.tune import T

_ARMIJO = 1e-4  # the share of the predicted decrease that must come true
_BACKTRACK = 0.5
_SHORTEST = 1e-3  # of the first trial; a direction that needs less is not worth following
_OFF_THE_BOUND = 0.99  # Ipopt's fraction to the boundary


class Step(NamedTuple):
    x: Array
    alpha: Array
    violation: Array  # weighted, as the funnel measures it
    accepted: Array
    for_objective: Array  # accepted for lowering the objective, and not the violation
    visible: Array  # the decrease was more than rounding
    evaluations: Array


def weighted_violation(form: StandardForm, r: Array, weights: Array) -> Array:
    return (form.violations(r) / weights).sum()


def search(
    form: StandardForm,
    x: Array,
    at: Linearization,
    direction: Direction,
    size: Array,
    radius: Array,
    weights: Array,
    funnel: Array,
    feasible: Array,
    restoring: Array,
) -> Step:
    d, change = direction.d, at.jacobian @ direction.d
    h = weighted_violation(form, at.r, weights)
    f_decrease = -at.gradient @ d
    h_decrease = h - weighted_violation(form, at.r + change, weights)
    f_rounding = ROUNDING * form.eps * (jnp.abs(at.f) + direction.scale)
    h_rounding = jnp.where(direction.y != 0, row_rounding(form, x, at) / weights, 0).sum()
    # Removing the last traces of violation may cost the objective this much.
    f_slack = f_rounding + jnp.where(feasible, 2 * jnp.abs(direction.y) @ form.violations(at.r), 0)

    def judge(alpha: Array, trial: Array, f: Array, r: Array, evaluations: Array) -> Step:
        new_h = weighted_violation(form, r, weights)
        for_objective = ~restoring & (
            feasible | (alpha * f_decrease > T.switch * direction.scale * h**2)
        )
        lowers_f = f <= at.f - _ARMIJO * alpha * jnp.maximum(f_decrease, 0) + f_slack
        lowers_h = (h_decrease > 0) & (new_h <= h - _ARMIJO * alpha * h_decrease)
        in_funnel = new_h <= funnel + h_rounding
        good = jnp.where(for_objective, lowers_f & in_funnel, lowers_h)
        if T.loose:
            good |= (
                ~restoring
                & ~for_objective
                & (new_h <= 0.9 * funnel)
                & (f < at.f - 1e-4 * direction.scale * h)
            )
        finite = jnp.isfinite(f) & jnp.isfinite(r).all()
        visible = (jnp.abs(at.f - f) > f_rounding) & ~restoring | (jnp.abs(h - new_h) > h_rounding)
        new_h = jnp.where(finite, new_h, jnp.inf)
        return Step(trial, alpha, new_h, good & finite, for_objective, visible, evaluations)

    first = jnp.minimum(1, T.reach * radius / direction.length)
    lands_on_bound = (first == 1) & ((direction.z != 0) & (d != 0)).any()

    def attempt(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        last, alpha, bend = carry
        trial = form.clip(x + alpha * d + alpha**2 * bend)
        on_bound = jnp.where(direction.z > 0, form.lower, form.upper)
        trial = jnp.where((alpha == 1) & (direction.z != 0), on_bound, trial)
        f, r = form.values(trial)
        step = judge(alpha, trial, f, r, last.evaluations + 1)

        is_first, undefined = last.evaluations == 0, jnp.isinf(step.violation)
        factor = jnp.where(is_first & undefined & lands_on_bound, _OFF_THE_BOUND, _BACKTRACK)
        if form.m:
            # Curved constraints can spoil a good step (the Maratos effect). From the second
            # trial on, follow a parabola that stays on them (Nocedal & Wright, section 15.6).
            def bent() -> tuple[Array, Array]:
                excess = r - at.r - alpha * change
                new = second_order_correction(direction, excess, size) / alpha**2
                length = alpha * largest(new / size) / direction.length
                helps = (length > form.eps**0.5) & (length < T.bend)
                return jnp.where(helps, new, 0), jnp.where(helps, 1, factor)

            try_bending = is_first & ~step.accepted & ~undefined
            bend, factor = lax.cond(try_bending, bent, lambda: (bend, factor))
        return step, alpha * factor, bend

    shortest = jnp.where(feasible | restoring, _SHORTEST * first, T.shortest)
    no = jnp.bool(False)
    untried = Step(x, first, h, no, no, no, jnp.int32(0))
    usable = jnp.isfinite(direction.length)
    # A model of the violation that promises nothing is at a stationary point.
    usable &= ~restoring | (h_decrease > h_rounding + form.eps**0.75 * h)
    usable &= restoring | feasible | direction.consistent | (h_decrease > T.incons * h)
    return lax.while_loop(
        lambda carry: usable & ~carry[0].accepted & (carry[1] >= shortest),
        attempt,
        (untried, first, jnp.zeros_like(x)),
    )[0]
