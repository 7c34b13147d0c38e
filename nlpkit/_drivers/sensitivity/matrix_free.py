"""Solving the KKT system from products alone, in memory that is linear in n + m."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._drivers.sensitivity.kkt import Factors, Product, Survey, restricted
from nlpkit._drivers.sensitivity.refinement import refined
from nlpkit._linalg.probing import row_norms
from nlpkit._runtime.control import largest

_MOST_PRODUCTS = 20_000
_FEW_PROBES = 3


@dataclass(frozen=True)
class MatrixFree:
    """MINRES, with a diagonal scaling that gives the Hessian and the rows unit size."""

    eps: float

    def blank(self, w: Array, n: int) -> Array:
        return jnp.ones_like(w)

    def matrix(self, product: Product, w: Array, n: int) -> None:
        return None

    def norms(self, product: Product, matrix: Array | None, columns: Array, rough: bool) -> Array:
        return row_norms(product, columns, _FEW_PROBES) if rough else row_norms(product, columns)

    def factor(
        self, product: Product, survey: Survey, unknown: Array, size: Array, slope: Array
    ) -> Factors:
        n, m = size.size, survey.rows.size
        # A variable that enters linearly is treated like a typical one.
        change = size * jnp.maximum(survey.curvature, jnp.abs(slope))
        typical = jnp.where(largest(change) > 0, change.mean(), 1)
        change = jnp.where(change > self.eps**0.5 * typical, change, typical)
        columns = jnp.where(unknown[:n], size / jnp.sqrt(change), 0)
        rows = row_norms(lambda v: product(jnp.pad(v, (0, m)))[n:], columns)
        unknown &= jnp.concatenate([unknown[:n], rows > 0])
        scaling = jnp.where(unknown, jnp.concatenate([columns, 1 / rows]), 0)
        return Factors(unknown, jnp.bool(True), scaling)

    def solve(self, factors: Factors, product: Product, b: Array) -> Array:
        scaled = _scaled(factors, product)
        return factors.parts * refined(
            lambda b: self._within(scaled, b, self.eps**0.7 * b, self.eps**0.4 * b),
            scaled,
            lambda x: row_norms(scaled, x, _FEW_PROBES),
            jnp.where(factors.unknown, factors.parts * b, 0),
            factors.spread,
            self.eps,
        )

    def estimate(self, factors: Factors, product: Product, b: Array, slack: Array) -> Array:
        b, slack = (jnp.where(factors.unknown, factors.parts * v, 0) for v in (b, slack))
        return factors.parts * self._within(_scaled(factors, product), b, slack, 10 * slack)

    def _within(self, product: Product, b: Array, aim: Array, most: Array) -> Array:
        """Aim for a residual as short as one vector, and return NaN if it exceeds the other."""
        x = minres(product, b, jnp.linalg.norm(aim), self.eps**0.7)
        return jnp.where(jnp.linalg.norm(b - product(x)) <= jnp.linalg.norm(most), x, jnp.nan)


def _scaled(factors: Factors, product: Product) -> Product:
    scaling, product = factors.parts, restricted(product, factors.unknown)
    return lambda v: scaling * product(scaling * v)


class _Lanczos(NamedTuple):
    """Each pair holds this step's value and the one before."""

    x: Array
    vectors: tuple[Array, Array]
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    beta: Array
    residual: Array  # its norm, with a sign
    exhausted: Array
    products: Array


def minres(product: Product, b: Array, tolerance: Array, flat: float) -> Array:
    """Minimise |b - A x| for a symmetric A of about unit size (Paige & Saunders, 1975).

    A may be indefinite, and singular too: if b is in its range, the answer is the shortest one.
    It stops at a residual r with |r| <= tolerance or, when there is none, |A r| <= flat * |r|.
    """
    limit = min(20 * b.size + 100, _MOST_PRODUCTS)

    def goes_on(state: _Lanczos) -> Array:
        return (jnp.abs(state.residual) > tolerance) & ~state.exhausted & (state.products < limit)

    def step(state: _Lanczos) -> _Lanczos:
        (v, older_v), (d, older_d) = state.vectors, state.directions
        (c, older_c), (s, older_s) = state.cosines, state.sines
        new_v = product(v) - state.beta * older_v
        alpha = v @ new_v
        new_v -= alpha * v
        beta = jnp.linalg.norm(new_v)

        # The new column of the tridiagonal matrix, after the last two rotations and a new one.
        top = older_s * state.beta
        middle = c * older_c * state.beta + s * alpha
        bottom = c * alpha - s * older_c * state.beta
        pivot = jnp.hypot(bottom, beta)
        exhausted = ~(jnp.hypot(bottom, c * beta) > flat)
        new_c, new_s = bottom / pivot, beta / pivot
        new_d = (v - middle * d - top * older_d) / pivot
        return _Lanczos(
            x=jnp.where(exhausted, state.x, state.x + new_c * state.residual * new_d),
            vectors=(new_v / jnp.where(beta > 0, beta, 1), v),
            directions=(new_d, d),
            cosines=(new_c, c),
            sines=(new_s, s),
            beta=beta,
            residual=-new_s * state.residual,
            exhausted=exhausted,
            products=state.products + 1,
        )

    norm, zeros = jnp.linalg.norm(b), jnp.zeros_like(b)
    zero, one = jnp.zeros_like(norm), jnp.ones_like(norm)
    pairs = (b / jnp.where(norm > 0, norm, 1), zeros), (zeros, zeros), (one, one), (zero, zero)
    start = _Lanczos(zeros, *pairs, zero, norm, jnp.bool(False), jnp.int32(0))
    return lax.while_loop(goes_on, step, start).x
