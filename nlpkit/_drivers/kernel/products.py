"""Matrix products in the one form that a kernel multiplies quickly.

A kernel has no BLAS. XLA vectorises `a @ b` if neither matrix is transposed and both are small.
Any other product runs ten times more slowly, or from JAX 0.12 stops the program from being a
kernel at all. The Hessian of a model as plain as `x @ A @ x` has such products.
"""

import functools
import math
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import Array, lax

_NARROW, _WIDE = 32, 128  # one side of a block's result must be narrow, and no side wider
_MOST_BLOCKS = 32


def with_fast_products(value: Any) -> Any:
    """A jaxpr, or a parameter of one of its operations, with every product in that form."""
    if isinstance(value, jex.Jaxpr):
        return value.replace(eqns=list(map(_rewritten, value.eqns)))
    if isinstance(value, jex.ClosedJaxpr):
        return value.replace(jaxpr=with_fast_products(value.jaxpr))
    if isinstance(value, tuple) and any(isinstance(v, jex.Jaxpr | jex.ClosedJaxpr) for v in value):
        parts = map(with_fast_products, value)
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    return value


def _rewritten(eqn: Any) -> Any:
    if eqn.primitive is not lax.dot_general_p:
        return eqn.replace(params={k: with_fast_products(v) for k, v in eqn.params.items()})
    a, b, out = (var.aval for var in (*eqn.invars, *eqn.outvars))
    numbers = eqn.params["dimension_numbers"]
    _, m, k, n = _sizes(a.shape, b.shape, numbers)
    is_plain = a.dtype == b.dtype == out.dtype and jnp.issubdtype(a.dtype, jnp.floating)
    if not is_plain or min(m, k, n) <= 1 or math.prod(map(len, _blocks(m, k, n))) > _MOST_BLOCKS:
        return eqn
    (call,) = jax.make_jaxpr(functools.partial(_product, numbers, out.shape))(a, b).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _product(numbers: Any, shape: tuple[int, ...], a: Array, b: Array) -> Array:
    (a_summed, b_summed), (a_batch, b_batch) = numbers
    batch, m, k, n = _sizes(a.shape, b.shape, numbers)
    a_rest = [axis for axis in range(a.ndim) if axis not in (*a_batch, *a_summed)]
    b_rest = [axis for axis in range(b.ndim) if axis not in (*b_batch, *b_summed)]
    a = a.transpose(*a_batch, *a_rest, *a_summed).reshape(*batch, m, k)
    b = _opaque(b.transpose(*b_batch, *b_summed, *b_rest).reshape(*batch, k, n))
    rows, inner, columns = _blocks(m, k, n)
    block = lambda i, j: sum(a[..., i, s] @ b[..., s, j] for s in inner)
    return _opaque(jnp.block([[block(i, j) for j in columns] for i in rows])).reshape(shape)


def _opaque(array: Array) -> Array:
    """The same numbers, through which XLA cannot merge a transposition into a product."""
    return jnp.where(jnp.isnan(array), jnp.nan, array)


def _sizes(a: tuple, b: tuple, numbers: Any) -> tuple[list[int], int, int, int]:
    """The batch shape, and the m, k and n of a product of an m by k and a k by n matrix."""
    (a_summed, b_summed), (a_batch, b_batch) = numbers
    m = math.prod(size for axis, size in enumerate(a) if axis not in (*a_batch, *a_summed))
    n = math.prod(size for axis, size in enumerate(b) if axis not in (*b_batch, *b_summed))
    return [a[axis] for axis in a_batch], m, math.prod(a[axis] for axis in a_summed), n


def _blocks(m: int, k: int, n: int) -> list[list[slice]]:
    sides = (m, _WIDE if n <= _NARROW else _NARROW), (k, _WIDE), (n, _WIDE)
    return [[slice(i, i + most) for i in range(0, size, most)] for size, most in sides]
