"""The QP solver's one factorisation: a basis of directions that is conjugate in the Hessian.

The n rows of `basis` are of two kinds (Best, Math. Programming 30, 1984):

- A *held* row belongs to a constraint in the working set. It changes that constraint by one
  and the others in the set by nothing.
- The *free* rows Z change no constraint in the set, and Z H Z' = I.

So only the Hessian's curvature along the working set has to be positive, and each change of the
set costs a few matrix-vector products however many constraints there are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.control import dot, take, where_largest

_GROWTH = 4.0  # the least factor between one shift and the next


class Hessian(NamedTuple):
    """A matrix plus a multiple of the identity."""

    matrix: Array
    shift: Array

    def __matmul__(self, vector: Array) -> Array:
        return dot(self.matrix, vector) + self.shift * vector


class Reach(NamedTuple):
    """How the free rows can change a constraint that is not in the working set."""

    products: Array  # of every row with the constraint's normal
    direction: Array  # the cheapest way to raise the constraint
    rate: Array  # how much `direction` raises it
    independent: Array
    slot: Array  # the free row that has the most effect on it
    mirror: Array  # of the reflection that leaves no other free row with any


def reach(basis: Array, free: Array, normal: Array, accuracy: float | Array) -> Reach:
    """`normal` has unit size and is known to a relative `accuracy`."""
    products = dot(basis, normal)
    along_free = jnp.where(free, products, 0)
    direction, rate = dot(along_free, basis), dot(along_free, along_free)
    independent = rate > accuracy * jnp.sqrt(dot(direction, direction))
    slot = where_largest(along_free)
    pivot = take(products, slot)
    norm = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(rate)
    mirror = (direction + norm * take(basis, slot)) / (rate + norm * pivot)
    return Reach(products, direction, rate, independent, slot, mirror)


def hold(basis: Array, free: Array, reach: Reach) -> Array:
    """Give row `reach.slot` to an independent constraint.

    A Householder reflection of the free rows keeps Z H Z' = I, and leaves only that one with any
    effect on the constraint (Goldfarb & Idnani, Math. Programming 27, 1983, section 4).
    """
    # The basis is read only elementwise, so XLA updates it in place.
    held, is_slot = reach.direction / reach.rate, lax.iota(jnp.int32, len(basis)) == reach.slot
    moved = basis - reach.products[:, None] * jnp.where(free[:, None], reach.mirror, held)
    return jnp.where(is_slot[:, None], held, moved)


def conjugate(basis: Array, free: Array, row: Array, hessian: Hessian) -> tuple[Array, Array]:
    """`row` made conjugate to the free rows, and the curvature along it."""
    bent = hessian @ row
    direction = row - dot(jnp.where(free, dot(basis, bent), 0), basis)
    return direction, dot(direction, bent)


def set_row(basis: Array, slot: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(basis, row, slot, 0, allow_negative_indices=False)


def make_conjugate(
    basis: Array, free: Array, hessian: Array, gradient: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """Turn orthonormal free rows into conjugate ones.

    The Hessian's diagonal is raised until, along every free row, the curvature is positive and
    the minimum lies within `radius`. This is inertia correction (Wächter & Biegler 2006, section
    3.1), with the size of the shift read off the direction that failed.

    Returns the basis, the shift, and a unit direction of negative curvature or else zeros.
    """

    n = len(basis)
    order = jnp.where(free, lax.iota(jnp.int32, n), n)  # free rows are taken from first to last

    def attempt(last: _Attempt) -> _Attempt:
        raised = jnp.maximum(_GROWTH * last.shift, last.shift + 2 * last.lacking)
        shifted = Hessian(hessian, jnp.where(last.lacking > 0, raised, last.shift))

        def next_row(now: _Attempt) -> _Attempt:
            row = take(now.basis, now.slot)
            direction, curvature = conjugate(now.basis, order < now.slot, row, shifted)
            length = dot(direction, direction)
            lacking = least_curvature(direction, gradient, radius) - curvature / length
            bends_down = curvature < -flat(curvature) * length
            return _Attempt(
                basis=set_row(now.basis, now.slot, direction * lax.rsqrt(curvature)),
                slot=jnp.where(lacking > 0, now.slot, jnp.where(order > now.slot, order, n).min()),
                shift=shifted.shift,
                lacking=lacking,
                downward=jnp.where(bends_down, direction * lax.rsqrt(length), now.downward),
            )

        fresh = _Attempt(basis, order.min(), shifted.shift, zero, last.downward)
        return lax.while_loop(lambda now: (now.slot < n) & ~(now.lacking > 0), next_row, fresh)

    zero = jnp.zeros((), basis.dtype)
    done = lax.while_loop(
        lambda last: (last.slot < n) & jnp.isfinite(last.shift),
        attempt,
        _Attempt(basis, order.min(), zero, zero, jnp.zeros_like(gradient)),
    )
    return done.basis, done.shift, done.downward


class _Attempt(NamedTuple):
    basis: Array
    slot: Array  # the first free row that is not yet conjugate
    shift: Array
    lacking: Array  # how much curvature the last row was short of
    downward: Array


def least_curvature(direction: Array, gradient: Array, radius: Array) -> Array:
    """The curvature, per unit of squared length, that keeps a step along it within `radius`."""
    slope = jnp.abs(dot(direction, gradient)) * lax.rsqrt(dot(direction, direction))
    return jnp.maximum(slope / radius, flat(direction))


def flat(like: Array) -> float:
    """Curvature below this cannot be told from rounding, in a problem of unit size."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75
