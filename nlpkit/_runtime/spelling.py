"""Sums into scattered places, which XLA's kernels need spelled out as loops.

Our own machine code knows them by name, and takes them whole, which is several times as fast.
"""

from collections.abc import Callable

import jax
from jax import Array, lax

SPELLED_OUT = "nlpkit_spelled_out"


def spelled_out(whole: Callable[..., Array], loop: Callable[..., Array], *arrays: Array) -> Array:
    """`whole(*arrays)`, or the equal `loop(*arrays)` where XLA compiles for a CPU."""

    def nlpkit_spelled_out(*arrays: Array) -> Array:
        return lax.platform_dependent(*arrays, cpu=loop, default=whole)

    return jax.jit(nlpkit_spelled_out)(*arrays)
