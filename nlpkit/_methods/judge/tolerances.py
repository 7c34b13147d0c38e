"""How small an error must be. Every error is relative, so these are pure numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import where


class Tolerances(NamedTuple):
    """`target` ends a solve. The next two do so only once the error has stopped falling."""

    target: Array
    optimality: Array
    violation: Array
    ceiling: Array  # 1 if the user's `tol` must hold in their own units too, and else infinite

    @classmethod
    def of(cls, form: StandardForm) -> "Tolerances":
        dtype, tol = form.lower.dtype, form.settings.tol
        target = 1e-8 if dtype == np.float64 else 1e-5
        defaults = np.array([target, *settled(form.eps), np.inf], dtype)
        given = where(np.arange(4) < 3, tol, 1).astype(dtype)
        # A negative `tol` is only aimed for, in place of the default target.
        aims = jnp.where((tol < 0) & (np.arange(4) == 0), -tol, defaults)
        return cls(*jnp.unstack(where(tol > 0, given, aims)))


def settled(eps: float) -> tuple[float, float]:
    """The default `optimality` and `violation`, for values with this rounding."""
    return (1e-6, 1e-7) if eps < 1e-12 else (1e-3, 1e-4)
