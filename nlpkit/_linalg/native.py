"""Loops over tables that run as native code on the CPU, whatever program they are part of.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs fifty times the
arithmetic of a tile. So each loop is a kernel, even where the solve around it is not.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._runtime.indexed import loop, put, take
from nlpkit._runtime.kernel.embedded import as_kernel
from nlpkit._runtime.rows import parted
from nlpkit._runtime.spelling import spelled_out

T = TypeVar("T")


def native(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as one CPU kernel. It takes pytrees, and closes over no traced array."""

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        arrays, whole = parted(leaves, [isinstance(a, Array | np.ndarray) for a in leaves])
        of_arrays = lambda arrays: function(*jax.tree.unflatten(tree, whole(arrays)))
        return as_kernel(of_arrays, arrays)[0](arrays)

    return call


def gather(array: Array, index: Any) -> Array:
    """`array[index]` for indices that are known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_whole(total: Array, index: Array, values: Array) -> Array:
    """`total.at[index].add(values)` for indices that are known to be in range."""
    return total.at[index].add(values, mode="clip", wrap_negative_indices=False)


def add_at(total: Array, index: Array, values: Array) -> Array:
    """`add_whole`, in a form that can be part of a kernel."""

    def one_by_one(total: Array, index: Array, values: Array) -> Array:
        def add(k: Array, total: Array) -> Array:
            return put(total, take(index, k), take(total, take(index, k)) + take(values, k))

        return loop(0, np.int32(len(index)), add, total)

    if len(index) == 0:
        return total
    return spelled_out(add_whole, one_by_one, total, index, values)
