"""Running one primitive of the user's functions, in a faster form where there is one."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax

_LONGEST_DENSE_SUM = 128
_WAVES = (lax.sin_p, lax.cos_p)
_CUSTOM_RULES = (jex.primitives.custom_jvp_call_p, jex.primitives.custom_vjp_call_p)


def bind(primitive: Any, inputs: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    if primitive in _WAVES and _is_real(inputs[0]) and params.get("accuracy") is None:
        return [_sin_and_cos(inputs[0])[_WAVES.index(primitive)]]
    is_sum = primitive is lax.cumsum_p and _is_real(inputs[0])
    if is_sum and inputs[0].shape[params["axis"]] <= _LONGEST_DENSE_SUM:
        return [_cumsum(inputs[0], params["axis"], params["reverse"])]
    if primitive in _CUSTOM_RULES:
        # A rule is Python code that runs later, and may index its arguments with a traced value.
        inputs = [jnp.asarray(a) if isinstance(a, np.ndarray) else a for a in inputs]
    if primitive is jex.primitives.linear_solve_p:
        inputs = _with_fixed_solver(inputs, params["const_lengths"])
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _with_fixed_solver(inputs: Sequence[Any], counts: Any) -> list[Any]:
    """The inputs of a linear solve, with no derivative for those that only its solver reads.

    They do not affect the solution, and JAX's rule fails if nothing else moves. That happens to
    the first guess of `jax.scipy.sparse.linalg.cg` in a second derivative.
    """
    start, stop = counts.matvec + counts.vecmat, sum(counts)
    return [*inputs[:start], *lax.stop_gradient(inputs[start:stop]), *inputs[stop:]]


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


@jax.custom_jvp
def _sin_and_cos(angle: Any) -> tuple[Any, Any]:
    """Both, computed once.

    XLA takes them to be cheap, and would compute them again for every column of a Jacobian and
    a Hessian. It never repeats a division, so we divide by a one that it cannot see through.
    """
    one = angle * 0 + 1
    return lax.sin(angle) / one, lax.cos(angle) / one


@_sin_and_cos.defjvp
def _turn(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    sin, cos = _sin_and_cos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _cumsum(array: Any, axis: int, reverse: bool) -> Any:
    """A running sum whose derivative is a product with a triangle of ones.

    XLA computes it as a sliding window, which is as much arithmetic but is not vectorised, and
    every derivative of a simulated trajectory is full of them.
    """
    return lax.cumsum(array, axis, reverse)


@_cumsum.defjvp
def _sum_tangents(axis: int, reverse: bool, primals: tuple[Any], tangents: tuple[Any]) -> Any:
    (array,), (tangent,) = primals, tangents
    triangle = np.tri(array.shape[axis], dtype=array.dtype)
    triangle = triangle if reverse else triangle.T
    sums = jnp.tensordot(tangent, triangle, (axis, 0), precision="highest")
    return _cumsum(array, axis, reverse), jnp.moveaxis(sums, -1, axis)
