"""Small pieces of array control flow that the methods share."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def choose(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def rarely(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`.

    Under `vmap` a `lax.cond` always runs both branches. This loop of at most one pass is
    skipped when no lane needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool(False), update(carry[1])),
        (condition, value),
    )[1]


def put(vector: Array, index: Array, value: Array | float) -> Array:
    """`vector.at[index].set(value)` as an elementwise operation, which XLA can fuse."""
    return lax.select(
        lax.iota(index.dtype, len(vector)) == index, lax.full_like(vector, value), vector
    )


def take(array: Array, index: Array) -> Array:
    """`array[index]` for an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def argmax(vector: Array) -> Array:
    return lax.argmax(vector, 0, jnp.int32)


def largest(array: Array) -> Array:
    """The largest magnitude, or 0 for an empty array."""
    return jnp.abs(array).max(initial=0)
