"""Measuring a matrix that is known only by its products with vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlpkit._graph.rounding import pattern
from nlpkit._runtime.control import where

# With 8, the two entries of one row in 256 would cancel in every probe.
_PROBES = 32


def row_norms(product: Callable[[Array], Array], columns: Array, probes: int = _PROBES) -> Array:
    """Roughly the 2-norm of each row of A @ diag(columns), or 0 where that is not finite."""

    def add(seed: Array, total: Array) -> Array:
        return jnp.hypot(total, product(columns * pattern(columns, seed)))  # squares may overflow

    zeros = jnp.zeros_like(jax.eval_shape(product, columns))
    norms = lax.fori_loop(0, probes, add, zeros) / probes**0.5
    return where(jnp.isfinite(norms), norms, 0)
