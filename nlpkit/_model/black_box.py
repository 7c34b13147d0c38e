"""A function that JAX cannot trace, as an operation that calls it on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from nlpkit._graph.precision import as_caller
from nlpkit._runtime.relay import NO_TICKET, Relay, as_words, from_words

SINGLE = float(np.finfo(np.float32).eps)

# Shares of x, a hundred or so of float32's last places apart. They are uneven, or else rounded
# values could still lie on a parabola.
_STEPS = 1e-5 * np.sqrt([1, 3, 7, 19])
_SMOOTH = 1e-11  # between the rounding of the two precisions, and far above _STEPS ** 3


class BlackBoxError(TypeError, ValueError):
    """A function was found to be a black box of some size, and that will not do."""


@dataclass(frozen=True)
class BlackBox:
    """Stands for whichever function the relay has under `name`, which takes NumPy (x, *params)."""

    name: str
    shape: tuple[int, ...]  # of its value
    dtypes: tuple[np.dtype, ...]  # of its arguments
    x64: bool  # the caller's setting, under which it runs

    def value(self, x: Array, *params_and_ticket: Array) -> Array:
        *params, ticket = params_and_ticket
        result = jax.eval_shape(as_words, jax.ShapeDtypeStruct(self.shape, x.dtype))
        words = map(as_words, (x, *params))
        values = jax.pure_callback(self, result, ticket, *words, vmap_method="expand_dims")
        return lax.bitcast_convert_type(values, x.dtype)

    def __call__(self, ticket: Any, *words: Any) -> np.ndarray:
        """Loops over the leading axes that `vmap` has added."""
        arrays = list(map(from_words, words, self.dtypes))
        depth = arrays[0].ndim - 1
        batch = np.broadcast_shapes(np.shape(ticket), *(a.shape[:depth] for a in arrays))
        arrays = [np.broadcast_to(a, batch + a.shape[depth:]) for a in arrays]
        tickets = np.broadcast_to(ticket, batch)
        values = np.full(batch + self.shape, np.nan, self.dtypes[0])
        # NaN at a trial point is an expected event.
        with as_caller(self.x64), np.errstate(all="ignore"):
            for index in np.ndindex(batch):
                if tickets[index] != NO_TICKET and np.isfinite(arrays[0][index]).all():
                    relay = Relay.of(tickets[index])
                    arguments = (np.array(a[index]) for a in arrays)
                    values[index] = relay.call(self.name, *arguments, failing=np.nan)
        return as_words(values)


def is_finer_than_float32(value_at: Callable[[float], np.ndarray]) -> bool:
    """Whether values near the start, a share of x away, are smooth beyond float32's rounding.

    Their type does not show it, as `float(jnp.sum(x))` does not. A third difference cancels the
    function itself and leaves its noise (Moré & Wild 2011, "Estimating computational noise").
    """
    values = np.array([np.ravel(value_at(step)) for step in _STEPS.tolist()], float)
    weights = 1 / np.prod(_STEPS[:, None] - _STEPS + np.eye(len(_STEPS)), axis=1)
    with np.errstate(all="ignore"):
        noise = abs(weights @ values) / abs(weights).sum()
        size = abs(values).max(axis=0) + np.ptp(values, axis=0) / np.ptp(_STEPS)
        return bool((noise <= _SMOOTH * size).all() and (values != values.astype(np.float32)).any())
