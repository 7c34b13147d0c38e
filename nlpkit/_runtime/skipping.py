"""Products with a matrix, of which only some rows matter.

Our own machine code knows them by name, and reads just those rows.
"""

import jax
from jax import Array, lax

WEIGHTED_ROWS, CHOSEN_PRODUCTS = "nlpkit_weighted_rows", "nlpkit_chosen_products"


@jax.jit
def nlpkit_weighted_rows(weights: Array, matrix: Array) -> Array:
    """`weights @ matrix`. What a row holds may go unnoticed if its weight is zero, even NaN."""
    return weights @ matrix


@jax.jit
def nlpkit_chosen_products(chosen: Array, matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` where a row is chosen, and zero elsewhere."""
    return lax.select(chosen, matrix @ vector, lax.full(chosen.shape, 0, matrix.dtype))
