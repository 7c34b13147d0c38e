"""LAPACK for one matrix at a time, whatever `vmap` it is under.

Given a batch, jaxlib's routines share it among XLA's threads and wait for them, from one of those
same threads. If XLA runs as many routines at once as it has threads, they all wait for ever.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlpkit._runtime.rows import parted


def singly(routine: Callable[..., Any], *arrays: Array, **options: Any) -> Any:
    """`routine(*arrays, **options)`, which is not to be differentiated."""
    plain = lambda *arrays: routine(*arrays, **options)
    batchable = jax.custom_batching.custom_vmap(plain)

    @batchable.def_vmap
    def rule(size: int, is_own: list[bool], *arrays: Array) -> tuple[Any, Any]:
        own, whole = parted(arrays, is_own)
        in_turn = functools.partial(lax.map, lambda own: singly(plain, *whole(own)))
        at_once = jax.vmap(lambda own: plain(*whole(own)))
        results = lax.platform_dependent(own, cpu=in_turn, default=at_once)
        return results, jax.tree.map(lambda _: True, results)

    return batchable(*arrays)


def solve(matrix: Array, sides: Array) -> Array:
    """`jnp.linalg.solve`, with its derivatives."""
    fixed = lax.stop_gradient(matrix)
    forwards = lambda _, sides: singly(jnp.linalg.solve, fixed, sides)
    backwards = lambda _, sides: singly(jnp.linalg.solve, fixed.T, sides)
    return lax.custom_linear_solve(lambda x: matrix @ x, sides, forwards, backwards)
