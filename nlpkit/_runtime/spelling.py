"""Sums into scattered places, which XLA's kernels need spelled out as loops.

Our own machine code knows them by name, and takes them whole, which is several times as fast.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")

SPELLED_OUT = "nlpkit_spelled_out"


def spelled_out(whole: Callable[..., T], loop: Callable[..., T], *arrays: Array) -> T:
    """`whole(*arrays)`, or the equal `loop(*arrays)` where XLA compiles for a CPU."""

    def nlpkit_spelled_out(*arrays: Array) -> T:
        return lax.platform_dependent(*arrays, cpu=loop, default=whole)

    return jax.jit(nlpkit_spelled_out)(*arrays)
