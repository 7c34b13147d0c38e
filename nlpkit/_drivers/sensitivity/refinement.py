"""Iterative refinement, until small entries of a solution are right as well as large ones.

One solve leaves every entry with the rounding of the largest, which may be all of a small one.
Refinement removes that, and stops when each row's residual is small beside that row's own terms:
the componentwise backward error of Oettli and Prager.
"""

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._drivers.sensitivity.kkt import Product
from nlpkit._model.form import ROUNDING
from nlpkit._runtime.control import largest

_MOST_SOLVES = 12  # each gains half of the digits or more, if it gains any


def refined(
    solve: Product, product: Product, terms: Product, b: Array, spread: Array, eps: float
) -> Array:
    """The solution of a scaled system, or NaN if refinement does not find it.

    Args:
        solve: Solves the system once, or returns NaN.
        product: Multiplies by the matrix.
        terms: Multiplies by the magnitudes of its entries, or roughly so.
        b: The right-hand side.
        spread: An entry that is below this share of the largest counts as zero.
        eps: The relative rounding in the matrix.
    """
    floor = jnp.maximum(spread, eps ** (_MOST_SOLVES / 2))

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, residual, error, count = carry
        ahead = x + solve(residual)
        residual = b - product(ahead)
        scale = abs(b) + terms(abs(ahead) + floor * largest(ahead))
        errors = jnp.where(residual == 0, 0, abs(residual) / scale)
        # What is only the rounding of a large row would leak into the small entries again.
        residual = jnp.where(errors > ROUNDING * eps, residual, 0)
        is_found = jnp.isfinite(worst := largest(errors))
        x, error = jnp.where(is_found, ahead, x), jnp.where(is_found, worst, error)
        return x, residual, error, jnp.where(is_found, count + 1, _MOST_SOLVES)

    goes_on = lambda carry: (carry[2] > eps**0.5) & (carry[3] < _MOST_SOLVES)
    start = jnp.zeros_like(b), b, jnp.full((), jnp.inf, b.dtype), jnp.int32(0)
    x, _, error, _ = lax.while_loop(goes_on, improve, start)
    return jnp.where(error <= eps**0.25, x, jnp.nan)
