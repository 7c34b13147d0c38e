"""A positive definite estimate of the Lagrangian's Hessian, for when there is no exact one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._runtime.control import largest, where


class Estimate(NamedTuple):
    matrix: Array
    informed: Array  # whether it has seen any curvature since it was last reset
    seen: Array  # a lower bound on |Hessian| @ sizes, from the last step
    gradient: Array  # of the Lagrangian where the last step began, with the new multipliers


def no_estimate(x: Array) -> Estimate:
    zeros = jnp.zeros_like(x)
    return Estimate(jnp.diag(zeros), jnp.bool(False), zeros, zeros)


def update(estimate: Estimate, step: Array, gradient: Array, size: Array) -> Estimate:
    """Learn from the change in the Lagrangian's `gradient` over `step`, which may be zero."""
    change = gradient - estimate.gradient
    moved = largest(step) > 0
    seen = jnp.abs(change) / largest(step / size)
    # With nothing known, the first step has unit length. After it, the multiple of the identity
    # is fitted to the curvature seen.
    fitted = jnp.linalg.norm(change * size) / jnp.linalg.norm(step / size)
    level = where(moved & (fitted > 0), fitted, largest(gradient * size))
    first = jnp.diag(where(level > 0, level, 1) / size**2)
    matrix = where(estimate.informed, estimate.matrix, first)

    # Powell's damping (Nocedal & Wright, Procedure 18.2): the Lagrangian may curve downwards
    # along the step, and the estimate must stay positive definite.
    expected = matrix @ step
    modelled, actual = step @ expected, step @ change
    share = where(actual < 0.2 * modelled, 0.8 * modelled / (modelled - actual), 1)
    change = share * change + (1 - share) * expected
    gained, lost = change / jnp.sqrt(step @ change), expected / jnp.sqrt(modelled)
    updated = matrix + jnp.outer(gained, gained) - jnp.outer(lost, lost)
    learned = moved & jnp.isfinite(gained).all() & jnp.isfinite(lost).all()
    seen = where(learned, seen, estimate.seen)
    return Estimate(where(learned, updated, matrix), estimate.informed | learned, seen, gradient)
