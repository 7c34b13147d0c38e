"""The quadratic model of the problem at one point, scaled to unit size and solved."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._linalg import qp
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import largest, where


class Subproblem(NamedTuple):
    """In the user's units. The rows must stay within `lo` and `hi` to first order."""

    gradient: Array
    hessian: Array
    lo: Array
    hi: Array
    tolerance: Array  # the violation of a redundant row that counts as rounding


class Direction(NamedTuple):
    d: Array
    y: Array
    z: Array
    balance: Array  # y without the pull between inconsistent rows
    length: Array  # of d, in sizes of the variables
    slope: Array  # of the model along d
    scale: Array  # of the model
    consistent: Array  # whether d satisfies the linearised constraints
    answer: qp.Answer
    norms: Array


def find_direction(
    form: StandardForm,
    x: Array,
    at: Linearization,
    model: Subproblem,
    guess: Array,
    size: Array,
    weights: Array,
    radius: Array,
) -> Direction:
    """`guess` holds earlier multipliers of the rows and bounds; its signs are the working set."""
    m, eps = form.m, float(jnp.finfo(x.dtype).eps)
    gradient, hessian = model.gradient * size, model.hessian * size * size[:, None]
    slope = largest(gradient)
    scale = jnp.maximum(slope, largest(hessian))
    scale = where(scale > 0, scale, 1)
    rows = at.jacobian * size
    norms = largest(rows, axis=1)
    norms = where(norms > eps * form.violations(at.r), norms, weights)
    units = jnp.concatenate([norms, size])
    lo = jnp.concatenate([model.lo - at.r, form.lower - x]) / units
    hi = jnp.concatenate([model.hi - at.r, form.upper - x]) / units

    # Multipliers far beyond the forces at work mean that the rows are all but inconsistent.
    force = slope / scale + jnp.minimum(largest(jnp.maximum(jnp.maximum(lo, -hi), eps)), 1)
    cap = force * eps**-0.5
    # Leaving weakly active constraints out of the guess exposes negative curvature across them.
    weak = eps**0.5 * slope / scale
    guess = where(jnp.abs(guess) * units > weak * scale, guess, 0)
    answer = qp.solve_qp(
        qp.QP(
            hessian=hessian * (1 / scale),
            gradient=gradient / scale,
            rows=rows * (1 / norms)[:, None],
            lo=lo,
            hi=hi,
            cap=where(jnp.arange(len(lo)) < m, cap, jnp.inf),
            tolerance=jnp.concatenate([model.tolerance / norms, jnp.full_like(x, 10 * eps)]),
            radius=radius,
        ),
        guess,
        accuracy=max(eps**0.75, 10 * form.jacobian_eps),
    )

    multipliers = answer.y * scale / units
    y, z = multipliers[:m], multipliers[m:]
    d = where(z > 0, form.lower - x, where(z < 0, form.upper - x, answer.d * size))
    return Direction(
        d=d,
        y=y,
        z=z,
        length=largest(d / size),
        slope=model.gradient @ d,
        scale=scale,
        balance=answer.balance[:m] * scale / norms,
        consistent=answer.consistent,
        answer=answer,
        norms=norms,
    )


def second_order_correction(direction: Direction, excess: Array, size: Array) -> Array:
    """Undo the curvature of the active rows, which exceeded their linear model by `excess`."""
    return qp.correction(direction.answer, excess / direction.norms) * size
