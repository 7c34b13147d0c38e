"""The quadratic model of the problem at one point, scaled to unit size and solved."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.control import largest
from nlpkit._methods.sqp import qp
from nlpkit._model.form import Linearization, StandardForm


class Direction(NamedTuple):
    d: Array
    y: Array
    z: Array
    length: Array  # of d, in sizes of the variables
    scale: Array  # of the objective
    consistent: Array  # whether d satisfies the linearised constraints
    # Whether the model meets the second-order sufficient conditions for a minimum.
    strict: Array
    answer: qp.Answer
    norms: Array


def find_direction(
    form: StandardForm,
    x: Array,
    at: Linearization,
    hessian: Array,
    guess: Array,
    size: Array,
    radius: Array,
    tolerance: Array,
    restoring: Array,
    weights: Array,
) -> Direction:
    """Minimise the model of the objective, or while `restoring`, of the weighted violation.

    `guess` holds earlier multipliers of the rows and bounds, whose signs are the working set.
    `tolerance` is the violation of each row that is not worth a pivot.
    """
    m, n, eps = form.m, form.n, float(jnp.finfo(x.dtype).eps)
    gradient = jnp.where(restoring, 0, at.gradient * size)
    hessian = hessian * size * size[:, None]
    # The violation has no objective to give it curvature, so the radius supplies some.
    hessian += jnp.where(restoring, 1 / radius, 0) * jnp.eye(n, dtype=x.dtype)
    scale = jnp.maximum(largest(gradient), largest(hessian))
    scale = jnp.where(scale > 0, scale, 1)
    rows = at.jacobian * size
    norms = jnp.abs(rows).max(axis=1)
    norms = jnp.where(norms > eps**2 * weights, norms, weights)

    units = jnp.concatenate([norms, size])
    # A multiplier this large means that the linearised constraints are all but inconsistent.
    cap = jnp.where(restoring, norms / (weights * scale), eps**-0.5)
    problem = qp.QP(
        hessian=hessian / scale,
        gradient=gradient / scale,
        rows=rows / norms[:, None],
        lo=jnp.concatenate([form.lo - at.r, form.lower - x]) / units,
        hi=jnp.concatenate([form.hi - at.r, form.upper - x]) / units,
        cap=jnp.concatenate([cap, jnp.full(n, jnp.inf, x.dtype)]),
        tolerance=jnp.concatenate([tolerance / norms, jnp.full(n, eps, x.dtype)]),
        radius=radius,
    )
    # Leaving weakly active constraints out of the guess exposes negative curvature across them.
    guess = guess * units / scale
    weak = eps**0.5 * largest(gradient) / scale
    guess = jnp.where(jnp.abs(guess) > weak, guess, 0)
    accuracy = max(eps**0.75, 10 * form.jacobian_eps)
    answer = qp.solve_qp(problem, guess, accuracy)

    multipliers = answer.y * scale / units
    y, z = multipliers[:m], multipliers[m:]
    # A step that ends on a bound ends exactly on it.
    d = jnp.where(z > 0, form.lower - x, jnp.where(z < 0, form.upper - x, answer.d * size))
    became_weak = (guess != 0) & (answer.y != 0) & (jnp.abs(answer.y) <= weak)
    return Direction(
        d=d,
        y=y,
        z=z,
        length=largest(d / size),
        scale=scale,
        consistent=(jnp.abs(answer.y[:m]) < cap).all(),
        strict=answer.convex & ~(became_weak & (problem.lo != problem.hi)).any(),
        answer=answer,
        norms=norms,
    )


def second_order_correction(direction: Direction, excess: Array, size: Array) -> Array:
    """Undo the curvature of the active rows, which exceeded their linear model by `excess`."""
    return qp.correction(direction.answer, excess / direction.norms) * size
