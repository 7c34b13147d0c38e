"""The trust-region step, in Powell's two stages.

The first finds the shortest step that violates the linear models of the constraints least. The
second lowers the model of the objective without violating any of them more. The region is a box,
so that it merges with the bounds and both stages are small QPs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._linalg.qp import QP, solve_qp
from nlpkit._methods.cobyla.simplex import Model
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, largest

_FIRST_STAGE = 0.8  # of the radius, which leaves the second stage some room
_OVERSHOOT = 4.0  # radii; the QP adds curvature only where a step would be longer than this


class Step(NamedTuple):
    d: Array
    y: Array  # the rows' multipliers, in the user's units
    consistent: Array  # whether the step satisfies the linear models
    conflict: Array  # whether the rows pull against each other, so that y is their penalties
    guess: Array  # at the next subproblem's working set


class _Stages(NamedTuple):
    number: Array  # of the next stage
    first: Array  # the first stage's step
    forces: Array  # and its multipliers
    d: Array
    y: Array


def trust_region_step(
    form: StandardForm, model: Model, r: Array, penalties: Array, radius: Array, last: Step
) -> Step:
    """`penalties` weigh the rows against each other when they cannot all be satisfied.

    While the rows are in conflict, the model's curvature is that of their penalised violation. The
    first stage then uses it, or it would zigzag towards the least infeasible point.
    """
    n, m, eps = form.n, form.m, float(jnp.finfo(r.dtype).eps)
    zero = jnp.zeros(n, r.dtype)

    # The QP wants data of unit size, so steps are in radii and each row has a unit normal.
    slopes = jnp.where(model.slopes > 0, model.slopes, 1)
    rows, units = model.jacobian / slopes[:, None], slopes * radius
    lo, hi, noise = (form.lo - r) / units, (form.hi - r) / units, model.rounding[1:] / units
    scale = _positive(jnp.maximum(largest(model.gradient), radius * largest(model.curvature)))
    top = _positive(largest(penalties * model.slopes))
    penalties = penalties * model.slopes / top
    accuracy = jnp.minimum(100 * (form.eps / radius + eps), 1e-3)

    firm = eps**-0.4  # a penalty that is as good as infinite, yet leaves most of the digits
    weight = jnp.where(last.conflict, firm / top, 0)
    hessian, tilt = weight * radius * model.curvature, weight * (model.gradient - model.secant)
    violated = (lo > noise) | (hi < -noise)
    # A linear row's model is exact, so once the row holds it is never traded for another.
    hard = (jnp.arange(m) < len(form.linear)) & ~violated

    def qp(
        hessian: Array, gradient: Array, limits: tuple[Array, Array], cap: Array | float, box: float
    ) -> QP:
        return QP(
            hessian=hessian,
            gradient=gradient,
            rows=rows,
            lo=jnp.concatenate([limits[0], jnp.maximum(model.room[0] / radius, -box)]),
            hi=jnp.concatenate([limits[1], jnp.minimum(model.room[1] / radius, box)]),
            cap=jnp.concatenate([jnp.where(hard, jnp.inf, cap), zero + jnp.inf]),
            tolerance=jnp.concatenate([noise, zero]),
            radius=jnp.asarray(_OVERSHOOT, r.dtype),
        )

    def unmet(d: Array) -> tuple[Array, Array]:
        """Whether a step leaves each row below its lower limit, and above its upper one."""
        margin = noise + accuracy * largest(d)
        return rows @ d < lo - margin, rows @ d > hi + margin

    def stage(done: _Stages) -> _Stages:
        below, above = unmet(done.first)
        relaxed = jnp.where(below, rows @ done.first, lo), jnp.where(above, rows @ done.first, hi)
        is_first = done.number == 1
        problem = choose(
            is_first,
            qp(
                jnp.eye(n, dtype=r.dtype) + hessian,
                tilt,
                (lo, hi),
                firm * penalties + eps,
                _FIRST_STAGE,
            ),
            qp(model.curvature * (radius / scale), model.gradient / scale, relaxed, firm, 1.0),
        )
        guess = jnp.where(is_first, 0, last.guess)
        answer = solve_qp(problem, guess, accuracy)
        first, forces = choose(is_first, (answer.d, answer.y[:m]), (done.first, done.forces))
        return _Stages(done.number + 1, first, forces, answer.d, answer.y)

    # The stages are passes of one loop, so that the QP solver is compiled once.
    number = jnp.where(violated.any(), 1, 2).astype(jnp.int32)
    start = _Stages(number, zero, jnp.zeros_like(r), zero, last.guess)
    _, first, forces, d, y = lax.while_loop(lambda done: done.number <= 2, stage, start)
    below, above = unmet(first)
    finite = jnp.isfinite(d).all() & jnp.isfinite(y).all()
    d, y = jnp.where(finite, jnp.clip(d, -1, 1), 0), jnp.where(finite, y, 0)
    has_slope = largest(model.secant) > 0  # or else the multipliers are the QP's own doing
    # With nothing in its way, the first stage would gain about the sum of the penalties.
    consistent = ~(below | above).any()
    gained = penalties @ (_outside(0, lo, hi) - _outside(rows @ first, lo, hi))
    conflict = ~consistent & (last.conflict | (gained < 0.25 * penalties @ (below | above)))
    multipliers = jnp.where(conflict, forces * top / firm, jnp.where(has_slope, y[:m] * scale, 0))
    return Step(
        d=jnp.clip(d * radius, *model.room),
        y=jnp.where(finite & (model.slopes > 0), multipliers / slopes, 0),
        consistent=finite & consistent,
        conflict=finite & conflict,
        guess=y,
    )


def _outside(value: Array | float, lo: Array, hi: Array) -> Array:
    return jnp.maximum(jnp.maximum(lo - value, value - hi), 0)


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
