"""Factoring and solving with small matrices, a row at a time, with LAPACK's conventions."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _for_each(function: Callable[..., Any], *arrays: Array, rank: int = 2) -> Any:
    """Over the axes before the last `rank`."""
    if arrays[0].ndim == rank:
        return function(*arrays)
    return lax.map(lambda rows: _for_each(function, *rows, rank=rank), arrays)


def _in_turn(count: int, step: Callable[[Array, Any], Any], first: Any) -> Any:
    return lax.fori_loop(np.int32(0), np.int32(count), step, first)


_row = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_with_row = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def _swapped(array: Array, j: Array, k: Array) -> Array:
    return _with_row(_with_row(array, _row(array, j), k), _row(array, k), j)


def lu(matrices: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting. A column whose pivot is zero is left as it is."""
    m, n = matrices.shape[-2:]
    rows, columns = np.arange(m, dtype=np.int32), np.arange(n, dtype=np.int32)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, order = carry
        j = lax.argmax(jnp.where(rows >= k, abs(_row(a, k, 1)), -1), 0, np.int32)
        a = _swapped(a, j, k)
        pivot = _row(row := _row(a, k), k)
        factors = _row(a, k, 1) / jnp.where(pivot == 0, 1, pivot)
        new = jnp.where(columns == k, factors[:, None], a - jnp.outer(factors, row))
        a = jnp.where((rows > k)[:, None] & (columns >= k), new, a)
        return a, _with_row(pivots, j, k), _swapped(order, j, k)

    first = jnp.zeros(min(m, n), np.int32), jnp.asarray(rows)
    return _for_each(lambda a: _in_turn(min(m, n), eliminate, (a, *first)), matrices)


def lu_pivots_to_permutation(pivots: Array, permutation_size: int) -> Array:
    def one(pivots: Array) -> Array:
        swap = lambda k, order: _swapped(order, _row(pivots, k), k)
        return _in_turn(len(pivots), swap, lax.iota(np.int32, permutation_size))

    return _for_each(one, pivots, rank=1)


def cholesky(matrices: Array) -> Array:
    """From the lower triangle. All NaN, unless the matrix is positive definite."""
    index = np.arange(matrices.shape[-1], dtype=np.int32)

    def one(a: Array) -> Array:
        def next_row(k: Array, upper: Array) -> Array:
            row = _row(a, k, 1) - _row(upper, k, 1) @ upper
            return _with_row(upper, jnp.where(index >= k, row / jnp.sqrt(_row(row, k)), 0), k)

        upper = _in_turn(len(a), next_row, jnp.zeros_like(a))
        return jnp.where(jnp.isnan(upper).any(), jnp.nan, upper.T)

    return _for_each(one, matrices)


def triangular_solve(
    matrices: Array,
    sides: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    n, is_turned = matrices.shape[-1], transpose_a == left_side
    index, forwards = np.arange(n, dtype=np.int32), lower != is_turned

    def one(a: Array, b: Array) -> Array:
        a, b = a.T if is_turned else a, b if left_side else b.T

        def substitute(count: Array, x: Array) -> Array:
            row = _row(a, k := count if forwards else n - 1 - count)
            rest = _row(b, k) - jnp.where(index < k if forwards else index > k, row, 0) @ x
            return _with_row(x, rest if unit_diagonal else rest / _row(row, k), k)

        x = _in_turn(n, substitute, jnp.zeros_like(b))
        return x if left_side else x.T

    return _for_each(one, matrices, sides)
