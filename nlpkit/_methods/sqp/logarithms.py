"""Moving a variable by factors, once it has shown that it has decades to go.

In a * exp(b * year) the valley is straight in log(a) and b, and so curved in a and b that Newton's
steps change a by a few per cent. Only the step is taken in the logarithm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import only_if, where

_STEPS, _FACTOR = 5, 3.0  # that make a trend
_VALLEY = 0.1  # of a variable; on the floor of a valley it would move no further by itself


class Trend(NamedTuple):
    steps: Array  # that each variable has taken in one direction
    factor: Array  # by which they have changed it

    def after(self, x: Array, new: Array) -> "Trend":
        ratio = new / x
        goes_on = (ratio > 0) & ((ratio < 1) == (self.factor < 1))
        return Trend(where(goes_on, self.steps + 1, 1), where(goes_on, self.factor, 1) * ratio)

    def geometric(self, form: StandardForm, x: Array, residual: Array, diagonal: Array) -> Array:
        """The variables that follow a trend along a valley, with no bound close ahead."""
        ahead = where(self.factor < 1, x / _FACTOR, x * _FACTOR)
        is_trend = (self.steps >= _STEPS) & ((self.factor > _FACTOR) | (self.factor < 1 / _FACTOR))
        in_valley = jnp.abs(residual) < _VALLEY * diagonal * jnp.abs(x)
        return is_trend & in_valley & (form.clip(ahead) == ahead)


def hessian_in_logs(hessian: Array, x: Array, residual: Array, geometric: Array) -> Array:
    """With respect to d, for variables that move to x * exp(d / x)."""
    return hessian + jnp.diag(where(geometric, residual / x, 0))


def moved(x: Array, d: Array, geometric: Array) -> Array:
    return only_if(geometric.any(), _by_factors, x + d, x, d, geometric)


def _by_factors(plain: Array, x: Array, d: Array, geometric: Array) -> Array:
    return where(geometric, x * jnp.exp(d / x), plain)
