"""The trust-region step, in Powell's two stages.

The first finds the shortest step that violates the linear models of the constraints least. The
second lowers the model of the objective without violating any of them more. The region is a box,
so that it merges with the bounds and both stages are small QPs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.cobyla.simplex import Model
from nlpkit._methods.cobyla.tune import T
from nlpkit._methods.control import choose, largest
from nlpkit._methods.sqp.qp import QP, solve_qp
from nlpkit._model.form import StandardForm

_FIRST_STAGE = 0.8  # of the radius, which leaves the second stage some room (Omojokun 1989)


class Step(NamedTuple):
    d: Array
    y: Array  # the rows' multipliers, in the user's units
    consistent: Array  # whether the step satisfies the linear models
    guess: Array  # for the next subproblem's working set


def trust_region_step(
    form: StandardForm,
    model: Model,
    r: Array,
    weights: Array,
    radius: Array,
    room: tuple[Array, Array],
    guess: Array,
) -> Step:
    """`weights` price each row's violation, and `room` is the bounds as limits on the step."""
    n, m = form.n, form.m
    # The QP wants data of unit size, so steps are in radii and each row has a unit normal.
    norms = jnp.abs(model.jacobian).max(axis=1)
    units = jnp.where(norms > 0, norms, 1) * radius
    rows = model.jacobian * (radius / units)[:, None]
    lo, hi = (form.lo - r) / units, (form.hi - r) / units
    scale = jnp.maximum(largest(model.gradient), radius * largest(model.curvature))
    scale = jnp.where(scale > 0, scale, 1)

    eps = float(jnp.finfo(r.dtype).eps)
    firm = eps**-0.4
    noise = model.rounding[1:] / units
    violated = (lo > noise) | (hi < -noise)
    # A linear row's model is exact, so once it holds it is never traded for another row.
    exact = (jnp.arange(m) < len(form.linear)) & ~violated
    prices = weights * norms
    prices = prices / jnp.where(largest(prices) > 0, largest(prices), 1)
    accuracy = jnp.minimum(100 * form.eps / radius + 100 * eps, 1e-3)

    def problem(hessian: Array, gradient: Array, lo: Array, hi: Array, cap: Array, box: float) -> QP:
        return QP(
            hessian=hessian,
            gradient=gradient,
            rows=rows,
            lo=jnp.concatenate([lo, jnp.maximum(room[0] / radius, -box)]),
            hi=jnp.concatenate([hi, jnp.minimum(room[1] / radius, box)]),
            cap=jnp.concatenate([jnp.where(exact, jnp.inf, cap), jnp.full(n, jnp.inf, r.dtype)]),
            tolerance=jnp.concatenate([noise / 10, jnp.zeros(n, r.dtype)]),
            radius=jnp.asarray(T.R, r.dtype),
        )

    def unmet(d: Array) -> tuple[Array, Array]:
        """Whether the step leaves each row below and above its limits."""
        margin = noise + 1e-3 * largest(d) + 1 / firm
        return rows @ d < lo - margin, rows @ d > hi + margin

    def stage(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, normal, _, _ = carry
        zero = jnp.zeros_like(normal)
        first = problem(jnp.eye(n, dtype=r.dtype), zero, lo, hi, T.cap1 * prices + eps, _FIRST_STAGE)
        reached, (below, above) = rows @ normal, unmet(normal)
        second = problem(
            model.curvature * (radius / scale),
            model.gradient / scale,
            jnp.where(below, reached, lo),
            jnp.where(above, reached, hi),
            jnp.full_like(lo, firm),
            1.0,
        )
        answer = solve_qp(choose(number == 1, first, second), jnp.where(number == 1, 0, guess), accuracy)
        return number + 1, jnp.where(number == 1, answer.d, normal), answer.d, answer.y

    zero = jnp.zeros(n, r.dtype)
    start = (jnp.where(violated.any(), 1, 2).astype(jnp.int32), zero, zero, guess)
    _, normal, d, y = lax.while_loop(lambda carry: carry[0] <= 2, stage, start)
    below, above = unmet(normal)
    sound = jnp.isfinite(d).all() & jnp.isfinite(y).all()
    d, y = jnp.where(sound, jnp.clip(d, -1, 1), 0), jnp.where(sound, y, 0)
    return Step(
        d=jnp.clip(d * radius, *room),
        y=y[:m] * scale * radius / units,
        consistent=sound & ~(below | above).any(),
        guess=y,
    )
