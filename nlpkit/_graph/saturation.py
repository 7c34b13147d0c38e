"""A function as it would be if no operation in it levelled off.

Far enough out, `exp`, `tanh` and their like have a slope that underflows. A variable whose slope is
next to nothing in the true function, and is not in this one, is on a plateau.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlpkit._graph import walk
from nlpkit._graph.primitives import known_name

_LEVELLING = frozenset({"erf", "erfc", "exp", "exp2", "expm1", "logistic", "tanh"})
SATURATING = _LEVELLING | {"pow", "reduce_prod"}
_LEVEL = 1e-8  # a slope below this has levelled off
_LENT = 1e-2  # the slope, and the least value, that such an operation is given


def unsaturated(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: _Lending().run(jax.make_jaxpr(function)(x), [x])[0]


class _Lending(walk.Replay):
    def custom_call(self, eqn: Any, body: Any, inputs: list[Any]) -> Sequence[Any]:
        """JAX writes `softplus` and `logaddexp` with rules of their own, around plain formulas."""
        inside = list(walk.operations(body.jaxpr.eqns))
        is_plain = not any(walk.calls_back(e) or walk.as_while(e) for e in inside)
        if is_plain and any(known_name(e) in SATURATING for e in inside):
            return self.run(body, inputs)
        return super().custom_call(eqn, body, inputs)

    def operation(self, eqn: Any, inputs: list[Any]) -> Sequence[Any]:
        name, operate = known_name(eqn), super().operation
        outputs = operate(eqn, inputs)
        if name not in SATURATING or not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
            return outputs
        value, moving = outputs[0], jnp.asarray(inputs[-1], eqn.outvars[0].aval.dtype)
        if name == "pow":  # as a function of its exponent
            is_level = (inputs[0] > 0) & (jnp.abs(value) < _LEVEL)
        elif name == "reduce_prod":  # of many small factors
            is_level = (value == 0) & (moving != 0).all(axis=eqn.params["axes"])
            moving = moving.sum(axis=eqn.params["axes"])
        else:
            slope = jax.jvp(lambda u: operate(eqn, [u])[0], (moving,), (jnp.ones_like(moving),))[1]
            is_level = jnp.abs(slope) < _LEVEL
        moving = jnp.where(jnp.isfinite(moving), moving, 0)
        floor = lax.stop_gradient(jnp.where(jnp.abs(value) < _LENT, _LENT, value))
        return [jnp.where(is_level, floor + _LENT * (moving - lax.stop_gradient(moving)), value)]
