"""Where the search for a step begins: at a point that meets the rows, with a likely working set.

Both come from the QP solver, which changes its working set cheaply. It is given R'R, and so may
misjudge the weakest directions, which the search then mends.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._linalg import qp
from nlpkit._methods.least_squares.model import Model, norm
from nlpkit._runtime.control import dot, largest, where

_NORMAL_SHARE = 0.8  # of the radius, that may be spent on reaching the rows
_GROWTH, _ATTEMPTS = 4.0, 10  # of the damping, while the QP's step is longer than the radius


def to_the_rows(towards: Array, model: Model) -> Array:
    """The shortest step that meets the linearised constraints, or that comes nearest to it."""
    zeros = jnp.zeros_like(model.lo)
    distance = largest(model.violations(zeros))
    identity = jnp.eye(len(towards), dtype=towards.dtype)
    return _solve(model, identity, 0 * towards, distance, zeros)[0]


def relaxed(model: Model, towards: Array, radius: Array) -> tuple[Model, Array, Array]:
    """Limits that a part of `towards` meets within the radius, that part, and if it is less."""
    share = jnp.fmin(1, _NORMAL_SHARE * radius / norm(towards))
    level = model.levels(start := share * towards)
    is_equality = model.lo == model.hi
    lo = where(is_equality, level, jnp.minimum(model.lo, level))
    hi = where(is_equality, level, jnp.maximum(model.hi, level))
    return model._replace(lo=lo, hi=hi), start, share < 1


def working_set(
    model: Model, start: Array, radius: Array, damping: Array, guess: Array
) -> tuple[Array, Array]:
    """A step within the radius and the limits, and the sides that it is held on."""
    gradient, identity = dot(model.columns, model.target), np.eye(len(start), dtype=bool)
    hessian = model.columns @ model.columns.T + where(model.is_curved, model.curvature, 0)
    likely = jnp.maximum(damping / _GROWTH, _GROWTH ** (4 - _ATTEMPTS) * norm(gradient) / radius)
    length = jnp.minimum(radius, jnp.maximum(largest(start), largest(gradient) / largest(hessian)))

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, sides, tried, count = carry
        step, sides = _solve(model, hessian + tried * identity, gradient, length, sides)
        return step, sides, jnp.maximum(_GROWTH * tried, likely), count + 1

    fits = lambda step: norm(step) <= radius
    least = model.accuracy**0.7 * largest(model.norms) ** 2
    step, sides, *_ = lax.while_loop(
        lambda carry: ~fits(carry[0]) & (carry[3] < _ATTEMPTS),
        attempt,
        (start + jnp.inf, guess, least, jnp.int32(0)),
    )
    violation = largest(model.violations(model.levels(step)))
    is_usable = fits(step) & (violation <= model.accuracy**0.5 * largest(step))
    return where(is_usable, step, start), where(is_usable, sides, 0)


def _solve(
    model: Model, hessian: Array, gradient: Array, length: Array, guess: Array
) -> tuple[Array, Array]:
    """The step and its sides. The QP is scaled for a step of about `length`."""
    length = where(length > 0, length, 1)
    scale = jnp.maximum(largest(hessian), largest(gradient) / length)
    scale = where(scale > 0, scale, 1)
    is_row = np.arange(len(guess)) < len(model.rows)
    problem = qp.QP(
        hessian=hessian / scale,
        gradient=gradient / length / scale,
        rows=model.rows,
        lo=model.lo / length,
        hi=model.hi / length,
        cap=jnp.asarray(np.where(is_row, model.accuracy**-0.5, np.inf), guess.dtype),
        tolerance=model.rounding / length + model.accuracy,
        radius=jnp.asarray(1 / model.accuracy, guess.dtype),
    )
    answer = qp.solve_qp(problem, guess, model.accuracy**0.8)
    return answer.d * length, where(answer.held, jnp.sign(answer.y), 0)
