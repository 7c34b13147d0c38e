"""Divisions whose second derivatives stay within float32's range for as long as they truly do.

JAX makes the curvature of a / b from b ** -3, which is lost beyond 1e13 or below 1e-13. With both
scaled to bring b near 1, nothing on the way is much larger or smaller than the result.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax import Array, lax

from nlpkit._graph import walk

_FRACTION_BITS, _EXPONENT_BITS, _BIAS = np.int32(23), np.int32(0xFF), np.int32(127)


def balanced(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    def call(x: Array) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
        outputs = jex.jaxpr_as_fun(walk.rewritten(closed, _rule))(x)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _rule(eqn: Any) -> Callable[..., Any] | None:
    is_due = eqn.primitive is lax.div_p and eqn.outvars[0].aval.dtype == np.float32
    return _quotient if is_due and not isinstance(eqn.invars[1], jex.Literal) else None


def _quotient(a: Array, b: Array) -> Array:
    """The scale is a power of two, so the value is the same."""
    exponent = (lax.bitcast_convert_type(b, np.int32) >> _FRACTION_BITS) & _EXPONENT_BITS
    opposite = lax.max(2 * _BIAS - exponent, np.int32(1))
    scale = lax.bitcast_convert_type(opposite << _FRACTION_BITS, np.float32)
    return (a * scale) / (b * scale)
