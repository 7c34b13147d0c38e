"""Forms of some operations that XLA runs faster on the CPU, with the same values up to rounding.

They are put in just before compiling, when every derivative has been taken. So they need no rules
of their own, and cannot change what a derivative makes of a NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.extend.core as jex
import jax.numpy as jnp
from jax import Array

from nlpkit._graph import walk
from nlpkit._graph.primitives import known_name
from nlpkit._runtime.deferred import deferred_p
from nlpkit._runtime.indexed import running


def faster(eqn: Any) -> Callable[..., Any] | None:
    """A rule for `walk.rewritten`."""
    if eqn.primitive is deferred_p:  # so that the rules reach inside
        return _traced(eqn)
    name = known_name(eqn)
    if name in ("sin", "cos") and eqn.invars[0].aval.dtype.kind == "f":
        return functools.partial(_once, functools.partial(eqn.primitive.bind, **eqn.params))
    if name == "cumsum":
        # XLA sums a sliding window, which is as many times the work as the axis is long.
        return functools.partial(running, jnp.add, 0, **eqn.params)
    return None


def _traced(eqn: Any) -> Callable[..., Any] | None:
    """A deferred branch, with those that are deferred inside it."""
    if eqn.primitive is not deferred_p:
        return None
    run = lambda closed, inputs: jex.jaxpr_as_fun(walk.rewritten(closed, _traced))(*inputs)
    return functools.partial(eqn.params["branch"], run=run)


def _once(wave: Callable[[Array], Array], angle: Array) -> Array:
    """XLA takes a sine to be cheap, and would compute it again for every column of a Jacobian.

    It never repeats a division, so we divide by a one that it cannot see through.
    """
    return wave(angle) / (angle * 0 + 1)
