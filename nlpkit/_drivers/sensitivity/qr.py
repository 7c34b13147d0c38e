"""QR with column pivoting. JAX's own runs on the host, even in a program for a GPU."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import qr

from nlpkit._runtime.lapack import singly

_FEW_ROWS = 128  # up to here, a loop that our own code can run gains more than blocks would


def pivoted_qr(columns: Array) -> tuple[Array, Array, Array]:
    """A full orthogonal basis, the leading square of the triangle, and the columns' order."""
    n, m = columns.shape
    if m == 0:
        return jnp.eye(n, dtype=columns.dtype), columns[:0], jnp.zeros(0, jnp.int32)
    by_lapack = lambda columns: tuple(singly(qr, columns, mode="full", pivoting=True))
    on_cpu = by_reflections if n <= _FEW_ROWS else by_lapack
    basis, triangle, order = lax.platform_dependent(columns, cpu=on_cpu, default=by_reflections)
    return basis, triangle[: min(n, m), : min(n, m)], order


def by_reflections(columns: Array) -> tuple[Array, Array, Array]:
    """Householder's, each of which clears the longest column that is left."""
    n, m = columns.shape
    down, across = lax.iota(np.int32, n), lax.iota(np.int32, m)

    def reflect(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, triangle, order = carry
        left = jnp.where(down[:, None] >= k, triangle, 0)
        j = lax.argmax(jnp.where(across >= k, (left * left).sum(axis=0), -1), 0, np.int32)
        swap = jnp.where(across == k, j, jnp.where(across == j, k, across)).astype(np.int32)
        column = left[:, j]
        length = jnp.sqrt(column @ column) * jnp.where(column[k] < 0, -1, 1)
        normal = column + jnp.where(down == k, length, 0)
        scaled = jnp.where(length == 0, 0, normal / (length * normal[k]))
        triangle = triangle[:, swap] - jnp.outer(normal, scaled @ triangle[:, swap])
        return basis - jnp.outer(basis @ normal, scaled), triangle, order[swap]

    start = jnp.eye(n, dtype=columns.dtype), columns, across
    basis, triangle, order = lax.fori_loop(0, min(n, m), reflect, start)
    return basis, jnp.triu(triangle), order
