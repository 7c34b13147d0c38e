"""The forms in which operations can be part of a kernel, under XLA's default options.

XLA hands matrix products and long reductions to a library, and scatters to another code generator.
A kernel can call neither.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._graph.host import product_type
from nlpkit._graph.primitives import known_name
from nlpkit._graph.windows import Windows

KERNEL = "nlpkit_kernel"  # the primitive of a kernel, which dissolves into one that holds it

_LIBRARY_REDUCTION = 4096  # numbers; from here on XLA calls its library
_WINDOW = 32  # numbers; by default it cuts a longer axis into windows, and reduces each
_LONG_JOIN = 512  # rows
_MOST_TERMS = 8  # outer products that are better summed in one pass
_MOST_ROWS = 10  # that are better reduced in one pass
_FEW = 64  # numbers; the padding of so few is unrolled, and its tests are then decided at once

_REDUCERS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
SCATTERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
    "scatter-max": lax.max,
    "scatter-min": lax.min,
}


def for_a_kernel(eqn: Any) -> Callable[..., Any] | None:
    """A rule for `walk.rewritten`."""
    name, params = known_name(eqn), eqn.params
    if name == "dot_general":
        a, b, out = (atom.aval for atom in (*eqn.invars, *eqn.outvars))
        sizes = _sizes(a.shape, b.shape, params["dimension_numbers"])
        if 0 in sizes or not _is_plain(*sizes[1:]):
            return functools.partial(_product, params["dimension_numbers"], out)
    if name in _REDUCERS and _is_across_rows(eqn.invars[0].aval.shape, params["axes"]):
        return functools.partial(_across_rows, _REDUCERS[name], *params["axes"])
    if name == "pad" and _is_a_frame(eqn.invars[0].aval, params["padding_config"]):
        return functools.partial(_framed, eqn.outvars[0].aval.shape, params["padding_config"])
    if name in _REDUCERS and _is_long(eqn.invars[0].aval):
        return functools.partial(_reduction, _REDUCERS[name], params["axes"])
    if name == "concatenate" and eqn.outvars[0].aval.shape >= (_LONG_JOIN,):
        return _joined if eqn.params["dimension"] == 0 and len(eqn.invars) <= _MOST_TERMS else None
    if eqn.primitive.name == KERNEL:
        return jex.jaxpr_as_fun(params["jaxpr"])
    if name in SCATTERS:
        return functools.partial(_scatter, SCATTERS[name], params)
    return None


def for_an_embedded_kernel(eqn: Any) -> Callable[..., Any] | None:
    """The same where the cutting of reductions cannot be turned off.

    Windows are slower than the plain loop, and take LLVM far longer to compile.
    """
    name, params = known_name(eqn), eqn.params
    if form := for_a_kernel(eqn):
        return form
    if name in _REDUCERS and _is_cut(eqn.invars[0].aval, params["axes"]):
        return functools.partial(_reduction, _REDUCERS[name], params["axes"])
    if name == "dot_general":
        a, b, out = (atom.aval for atom in (*eqn.invars, *eqn.outvars))
        _, m, k, n = _sizes(a.shape, b.shape, params["dimension_numbers"])
        if m == n == 1 and k > _WINDOW:
            return functools.partial(_product, params["dimension_numbers"], out)
    return None


def _joined(*pieces: Array) -> Array:
    """Piece by piece, at places that XLA cannot foresee.

    It would fuse a concatenation into its reader, with masked loads from beyond the pieces' ends.
    On some CPUs those are so slow that one such loop can take a sixth of a solve.
    """
    pieces = tuple(piece for piece in pieces if len(piece))
    whole = jnp.zeros((sum(map(len, pieces)), *pieces[0].shape[1:]), pieces[0].dtype)
    if whole.size == 0:
        return whole
    start = _hidden_zero(pieces[0])
    for piece in pieces:
        whole = lax.dynamic_update_slice_in_dim(
            whole, piece, start, 0, allow_negative_indices=False
        )
        start += len(piece)
    return whole


def _is_across_rows(shape: tuple[int, ...], axes: tuple[int, ...]) -> bool:
    """Whether the rows fill a vector, or a wide one if they take a loop."""
    if len(axes) != 1 or axes[0] == len(shape) - 1 or 0 in shape:
        return False
    return shape[-1] >= (4 if shape[axes[0]] <= _MOST_ROWS else 8)


def _across_rows(combine: Callable, axis: int, array: Array) -> Array:
    """A whole row at a time. XLA would go down each column by itself, with no use of vectors."""
    count = array.shape[axis]
    if count <= _MOST_ROWS:
        rows = (lax.index_in_dim(array, k, axis, keepdims=False) for k in range(count))
        return functools.reduce(combine, rows)
    row = lambda k: lax.dynamic_index_in_dim(array, k, axis, False, allow_negative_indices=False)
    return lax.fori_loop(1, count, lambda k, total: combine(total, row(k)), row(0))


def _is_a_frame(aval: Any, widths: Any) -> bool:
    is_plain = all(low >= 0 and high >= 0 and not between for low, high, between in widths)
    is_matrix = aval.ndim > 1 and aval.size > _FEW and jnp.issubdtype(aval.dtype, jnp.floating)
    return is_plain and is_matrix and any(widths[-1])


def _framed(shape: tuple[int, ...], widths: Any, array: Array, fill: Array) -> Array:
    """XLA would ask of every entry whether it is inside."""
    starts = [_hidden_zero(array) + np.int32(low) for low, _, _ in widths]
    whole = lax.full(shape, fill)
    return lax.dynamic_update_slice(whole, array, starts, allow_negative_indices=False)


def _hidden_zero(array: Array) -> Array:
    """An index that XLA cannot foresee, and so cannot turn an update back into what it replaces."""
    return lax.min((array.ravel()[0] != 0).astype(np.int32), np.int32(0))


def _is_cut(aval: Any, axes: tuple[int, ...]) -> bool:
    return aval.size > 0 and aval.dtype.kind != "c" and any(aval.shape[k] > _WINDOW for k in axes)


def _is_long(aval: Any) -> bool:
    return aval.size >= _LIBRARY_REDUCTION and jnp.issubdtype(aval.dtype, jnp.floating)


def _is_plain(m: int, k: int, n: int) -> bool:
    """Whether a factor is a vector, or nothing is summed. XLA makes a reduction of two vectors."""
    return k == 1 or (min(m, n) == 1 and (max(m, n) > 1 or k < _LIBRARY_REDUCTION))


def _sizes(a: tuple, b: tuple, numbers: Any) -> tuple[int, int, int, int]:
    """The batch size, and the m, k and n of a product of an m by k and a k by n matrix."""
    (a_summed, b_summed), (a_batch, b_batch) = numbers
    m = math.prod(size for axis, size in enumerate(a) if axis not in (*a_batch, *a_summed))
    n = math.prod(size for axis, size in enumerate(b) if axis not in (*b_batch, *b_summed))
    return math.prod(a[axis] for axis in a_batch), m, math.prod(a[axis] for axis in a_summed), n


def _product(numbers: Any, out: Any, a: Array, b: Array) -> Array:
    (a_summed, b_summed), (a_batch, b_batch) = numbers
    batch, m, k, n = _sizes(a.shape, b.shape, numbers)
    if 0 in (batch, m, k, n):
        return jnp.zeros(out.shape, out.dtype)
    if (wide := product_type(a.dtype, b.dtype, out.dtype)) != out.dtype:
        return _product(numbers, out.update(dtype=wide), a, b).astype(out.dtype)
    a_rest = [axis for axis in range(a.ndim) if axis not in (*a_batch, *a_summed)]
    b_rest = [axis for axis in range(b.ndim) if axis not in (*b_batch, *b_summed)]
    a = a.transpose(*a_batch, *a_rest, *a_summed).reshape(batch, m, k).astype(out.dtype)
    b = b.transpose(*b_batch, *b_summed, *b_rest).reshape(batch, k, n).astype(out.dtype)
    if m == n == 1:
        return (a[:, 0] * b[..., 0]).sum(axis=1, dtype=out.dtype).reshape(out.shape)
    if n < min(m, _MOST_TERMS) and k > _MOST_TERMS:  # rows that short would not fill a vector
        turned = _by_rows(b.mT, a.mT)
        return turned.reshape(batch, n, m).mT.reshape(out.shape)
    if k <= _MOST_TERMS:
        terms = (a[:, :, i, None] * b[:, None, i] for i in range(k))
        return functools.reduce(jnp.add, terms).reshape(out.shape)
    return _by_rows(a, b).reshape(out.shape)


def _by_rows(a: Array, b: Array) -> Array:
    """XLA vectorises the product of a vector and a matrix."""
    product = lambda pair: lax.map(lambda row: row @ pair[1], pair[0])
    return product((a[0], b[0])) if len(a) == 1 else lax.map(product, (a, b))


def _reduction(combine: Callable, axes: Any, array: Array) -> Array:
    """Beside an idle one, since XLA leaves a reduction of two arrays as one plain loop."""
    step = lambda a, b: (combine(a[0], b[0]), a[1] | b[1])
    start = _identity(combine, array.dtype), np.int32(0)
    found, idle = lax.reduce((array, lax.full(array.shape, start[1])), start, step, axes)
    return lax.select(idle == 0, found, lax.full_like(found, 0))  # or the idle one is dropped


def _identity(combine: Callable, dtype: np.dtype) -> Any:
    zero = np.zeros((), dtype)
    if combine in (lax.add, lax.bitwise_or):
        return zero
    if combine is lax.bitwise_and or dtype.kind == "b":
        return zero if combine is lax.max else ~zero
    limits = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    return np.array(limits[combine is lax.min], dtype)


def _scatter(
    combine: Callable, params: dict, array: Array, indices: Array, updates: Array
) -> Array:
    if array.size == 0 or updates.size == 0:
        return array
    windows = Windows.of_scatter(array.shape, updates.shape, params)
    # Axes that every update covers whole, as `vmap` makes them, go last and are done as vectors.
    is_whole = lambda axis: axis not in windows.indexed and windows.sizes[axis] == array.shape[axis]
    whole = {a: at for a, at in zip(windows.shown, windows.shown_at, strict=True) if is_whole(a)}
    outer = tuple(1 if axis in whole else size for axis, size in enumerate(array.shape))
    sizes = tuple(1 if axis in whole else size for axis, size in enumerate(windows.sizes))
    positions, inside = windows._replace(operand=outer, sizes=sizes).positions(indices, jnp)
    inside |= windows.clips
    last = range(-len(whole), 0)
    array = jnp.moveaxis(array, list(whole), last)
    rows = jnp.moveaxis(updates, list(whole.values()), last).reshape(positions.size, -1)

    def update(flat: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
        position, is_inside, value = item
        old = lax.dynamic_index_in_dim(flat, position, 0, False, allow_negative_indices=False)
        new = lax.select(is_inside, combine(old, value), old)
        return lax.dynamic_update_index_in_dim(
            flat, new, position, 0, allow_negative_indices=False
        ), None

    items = positions.ravel(), jnp.broadcast_to(inside, positions.shape).ravel(), rows
    done = lax.scan(update, array.reshape(math.prod(outer), -1), items)[0]
    return jnp.moveaxis(done.reshape(array.shape), last, list(whole))
