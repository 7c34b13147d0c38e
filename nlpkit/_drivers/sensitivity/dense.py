"""Solving the KKT system by the null-space method.

A pivoted QR factorisation of the active rows sets the redundant ones aside, and a Cholesky
factorisation of the reduced Hessian shows whether the minimum is isolated.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nlpkit._drivers.sensitivity.kkt import Factors, Product, Survey, finite
from nlpkit._drivers.sensitivity.qr import pivoted_qr
from nlpkit._drivers.sensitivity.refinement import refined
from nlpkit._runtime.control import largest
from nlpkit._runtime.lapack import singly


class _Parts(NamedTuple):
    """The inverse of the KKT matrix, in pieces. Its users apply it several times."""

    along: Array  # (n, n): the step within the active rows' null space that a force calls for
    across: Array  # (m, n): for each independent active row, a step that changes it alone
    hessian: Array  # (n, n)
    rows: Array  # (m, n): the rest of the matrix's leading columns
    units: Array  # of w


@dataclass(frozen=True)
class Dense:
    eps: float

    def blank(self, w: Array, n: int) -> _Parts:
        square, rows = jnp.zeros((n, n), w.dtype), jnp.zeros((w.size - n, n), w.dtype)
        return _Parts(square, rows, square, rows, w)

    def matrix(self, product: Product, w: Array, n: int) -> Array:
        return jax.vmap(product, out_axes=1)(jnp.eye(n, w.size, dtype=w.dtype))

    def norms(self, product: Product, matrix: Array | None, columns: Array, rough: bool) -> Array:
        assert matrix is not None
        m, n = len(matrix) - matrix.shape[1], matrix.shape[1]
        # A variable on its bound may have infinite derivatives, which are never used.
        matrix = finite(matrix)
        trailing = ((matrix[n:] * columns[n:, None]) ** 2).sum(axis=0)
        return jnp.sqrt(((matrix * columns[:n]) ** 2).sum(axis=1) + jnp.pad(trailing, (0, m)))

    def factor(
        self, product: Product, survey: Survey, unknown: Array, size: Array, slope: Array
    ) -> Factors:
        assert survey.matrix is not None
        n, m = size.size, survey.rows.size
        k, free = min(n, m), unknown[:n]
        matrix = jnp.where(unknown[:, None] & free, survey.matrix * size, 0)
        lengths = jnp.where(survey.rows > 0, survey.rows, 1)

        basis, triangle, order = pivoted_qr(matrix[n:].T / lengths)
        independent = jnp.abs(jnp.diag(triangle)) > self.eps ** (2 / 3)
        rank = independent.sum(dtype=jnp.int32)
        chosen = independent[:, None] & (order[:k, None] == jnp.arange(m))

        hessian = size[:, None] * matrix[:n]
        stiffest = largest(hessian)
        hessian += jnp.diag(jnp.where(free, 0, jnp.where(stiffest > 0, stiffest, 1)))
        terms = (jnp.abs(basis) * (jnp.abs(hessian) @ jnp.abs(basis))).sum(axis=0)
        null = jnp.arange(n) >= rank
        cholesky = singly(jnp.linalg.cholesky, _block(basis.T @ hessian @ basis, null))
        rounding = 10 * self.eps * (terms + self.eps**0.5 * stiffest)
        regular = (~null | (jnp.diag(cholesky) ** 2 > rounding)).all()

        rows = jnp.where(free, size, 0) * basis.T
        conjugate = singly(
            solve_triangular, cholesky, jnp.where(null[:, None], rows, 0), lower=True
        )
        dual = singly(solve_triangular, _block(triangle, independent), rows[:k])
        unknown = jnp.concatenate([free, chosen.any(axis=0)])
        hessian, rows = jnp.split(jnp.where(unknown[:, None] & free, survey.matrix, 0), [n])
        change = largest(size * jnp.maximum(survey.curvature, abs(slope)))
        units = jnp.concatenate([size, jnp.where(change > 0, change, 1) / lengths])
        inverse = conjugate.T @ conjugate, (chosen / lengths).T @ dual
        return Factors(unknown, regular, _Parts(*inverse, hessian, rows, units))

    def solve(self, factors: Factors, product: Product, b: Array) -> Array:
        *_, hessian, rows, units = factors.parts

        def times(hessian: Array, rows: Array, v: Array) -> Array:
            x, y = jnp.split(units * v, [len(hessian)])
            return jnp.concatenate([hessian @ x + y @ rows, rows @ x])

        return units * refined(
            lambda b: self._once(factors, b) / units,
            functools.partial(times, hessian, rows),
            functools.partial(times, abs(hessian), abs(rows)),
            jnp.where(factors.unknown, b, 0),
            factors.spread,
            self.eps,
        )

    def estimate(self, factors: Factors, product: Product, b: Array, slack: Array) -> Array:
        return self._once(factors, b)

    def _once(self, factors: Factors, b: Array) -> Array:
        along, across, hessian, *_ = factors.parts
        top, bottom = jnp.split(jnp.where(factors.unknown, b, 0), [len(along)])
        x = bottom @ across
        x += along @ (top - hessian @ x)
        return jnp.concatenate([x, across @ (top - hessian @ x)])


def _block(matrix: Array, kept: Array) -> Array:
    """The kept rows and columns, with the identity in place of the others."""
    return jnp.where(kept[:, None] & kept, matrix, jnp.eye(len(kept), dtype=matrix.dtype))
