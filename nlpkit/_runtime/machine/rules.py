"""Each primitive in terms of a graph's nodes, with the values that XLA gives."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from nlpkit._runtime.machine import indexing
from nlpkit._runtime.machine.arithmetic import OPERATIONS
from nlpkit._runtime.machine.graph import BOOL, Graph, number_in
from nlpkit._runtime.machine.indexing import INDEX
from nlpkit._runtime.machine.nodes import (
    Map,
    Part,
    Unsupported,
    View,
    Window,
    layout,
    picked,
)
from nlpkit._runtime.skipping import CHOSEN_PRODUCTS, WEIGHTED_ROWS

Rule = Callable[
    ..., View | list[View]
]  # of the graph, the output's type, the inputs and the params
R = TypeVar("R", bound=Rule)

_MOST_SKIPPED = 512  # rows
RULES: dict[str, Rule] = {}
# These are no work, or less than a known result would take to store.
NOT_WORTH_EVALUATING = {*OPERATIONS, "broadcast_in_dim", "iota", "squeeze", "slice", "transpose"}


def _rule(rule: R) -> R:
    RULES[rule.__name__.lstrip("_")] = rule
    return rule


def _each(op: str, g: Graph, out: Any, *views: View, out_dtype: Any = None, **_: Any) -> View:
    if out_dtype is not None:
        views = tuple(g.converted(view, out.dtype) for view in views)
    return g.map(op, *views, dtype=out.dtype)


RULES.update({op: functools.partial(_each, op) for op in OPERATIONS})
RULES["add_any"] = RULES["add"]
RULES["stop_gradient"] = RULES["copy"] = lambda g, out, a: a
RULES["square"] = lambda g, out, a: g.map("mul", a, a)
RULES["rsqrt"] = lambda g, out, a, **_: g.map("div", 1, g.map("sqrt", a))
RULES["clamp"] = lambda g, out, low, a, high: g.map("min", g.map("max", a, low), high)
RULES["is_finite"] = lambda g, out, a: _test(g, "lt", g.map("abs", a), np.inf)
RULES["pow"] = lambda g, out, a, b: g.map("pow", a, g.converted(b, a.dtype))
RULES["convert_element_type"] = lambda g, out, a, **_: g.converted(a, out.dtype)


def _test(g: Graph, op: str, a: View, b: Any) -> View:
    return g.map(op, a, b, dtype=BOOL)


@_rule
def _logistic(g: Graph, out: Any, a: View, **_: Any) -> View:
    return g.map("div", 1, g.map("add", 1, g.map("exp", g.map("neg", a))))


@_rule
def _integer_pow(g: Graph, out: Any, a: View, y: int) -> View:
    if y < 0:
        return g.map("div", 1, _integer_pow(g, out, a, -y))
    if y < 2:
        return a if y else g.constant(1, a.dtype).spread(a.shape, ())
    root = _integer_pow(g, out, a, y // 2)
    return g.map("mul", g.map("mul", root, root), a if y % 2 else 1)


@_rule
def _round(g: Graph, out: Any, a: View, rounding_method: Any) -> View:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return g.map("rint", a)
    almost_half = np.nextafter(a.dtype.type(0.5), a.dtype.type(0))
    return g.map("trunc", g.map("add", a, g.map("mul", g.map("sign", a), almost_half)))


@_rule
def _select_n(g: Graph, out: Any, which: View, *cases: View) -> View:
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        is_due = which if which.dtype == BOOL else _test(g, "ge", which, k)
        chosen = g.map("select_n", is_due, chosen, case)
    return chosen


@_rule
def _bitcast_convert_type(g: Graph, out: Any, a: View, **_: Any) -> View:
    if a.dtype.itemsize != out.dtype.itemsize:
        raise Unsupported("a bitcast between sizes")
    return g.map("bitcast_convert_type", a, dtype=out.dtype)


def _in_total_order(op: str, g: Graph, out: Any, *views: View) -> View:
    def key(view: View) -> View:
        bits = g.map("bitcast_convert_type", view, dtype=np.dtype(f"i{view.dtype.itemsize}"))
        mirrored = g.map("xor", bits, np.iinfo(bits.dtype).max)
        return g.map("select_n", _test(g, "lt", bits, 0), bits, mirrored)

    return _test(g, op, *(key(view) if view.dtype.kind == "f" else view for view in views))


RULES.update({f"{op}_to": functools.partial(_in_total_order, op) for op in ("eq", "le", "lt")})


@_rule
def _broadcast_in_dim(g: Graph, out: Any, a: View, broadcast_dimensions: Any, **_: Any) -> View:
    return a.spread(out.shape, broadcast_dimensions)


@_rule
def _iota(g: Graph, out: Any, dimension: int, **_: Any) -> View:
    return g.constant(np.arange(out.shape[dimension]), out.dtype).spread(out.shape, [dimension])


@_rule
def _reshape(g: Graph, out: Any, a: View, dimensions: Any, **_: Any) -> View:
    return g.reshape(a if dimensions is None else a.along(dimensions), out.shape)


@_rule
def _squeeze(g: Graph, out: Any, a: View, **_: Any) -> View:
    return g.reshape(a, out.shape)


@_rule
def _transpose(g: Graph, out: Any, a: View, permutation: Any) -> View:
    return a.along(permutation)


@_rule
def _rev(g: Graph, out: Any, a: View, dimensions: Any) -> View:
    for axis in dimensions:
        a = a.cut(axis, a.shape[axis] - 1, a.shape[axis], -1)
    return a


@_rule
def _slice(g: Graph, out: Any, a: View, start_indices: Any, strides: Any, **_: Any) -> View:
    for axis, start in enumerate(start_indices):
        a = a.cut(axis, int(start), out.shape[axis], int(strides[axis]) if strides else 1)
    return a


@_rule
def _split(g: Graph, out: Any, a: View, sizes: Any, axis: int) -> list[View]:
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [a.cut(axis, start, int(size)) for start, size in zip(starts, sizes, strict=False)]


@_rule
def _unstack(g: Graph, out: Any, a: View, axis: int) -> list[View]:
    rest = [k for k in range(len(a.shape)) if k != axis]
    return [a.cut(axis, k, 1).along(rest) for k in range(a.shape[axis])]


@_rule
def _tile(g: Graph, out: Any, a: View, reps: Any) -> View:
    shape = tuple(int(length) for pair in zip(reps, a.shape, strict=True) for length in pair)
    return g.reshape(a.spread(shape, range(1, len(shape), 2)), out.shape)


@_rule
def _concatenate(g: Graph, out: Any, *views: View, dimension: int) -> View:
    pieces = [view for view in views if view.shape[dimension]]
    if len(pieces) == 1:
        return pieces[0]
    strides = layout(out.shape, g.lanes)
    starts = itertools.accumulate((view.shape[dimension] for view in pieces), initial=0)
    windows = (Window(strides, start * strides[dimension]) for start in starts)
    return g.write(out.shape, out.dtype, list(map(Part, pieces, windows)))


@_rule
def _stack(g: Graph, out: Any, *views: View, axis: int) -> View:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return _concatenate(g, out, *(g.reshape(view, shape) for view in views), dimension=axis)


@_rule
def _pad(g: Graph, out: Any, a: View, fill: View, padding_config: Any) -> View:
    whole = layout(out.shape, g.lanes)
    strides, offset, margins = [], 0, []
    rest = fill.spread(out.shape, ())  # what is left to fill, from `offset`
    for axis, widths in enumerate(padding_config):
        low, step = int(widths[0]), int(widths[2]) + 1
        # Negative padding is a cut.
        first = max(0, -(low // step))
        count = min(a.shape[axis], (out.shape[axis] - 1 - low) // step + 1) - first
        if count <= 0:
            return fill.spread(out.shape, ())
        start, span = low + first * step, (count - 1) * step + 1
        for at, end in (0, start), (start + span, out.shape[axis]):
            margins.append(
                Part(rest.cut(axis, 0, end - at), Window(whole, offset + at * whole[axis]))
            )
        a, rest = a.cut(axis, first, count), rest.cut(axis, 0, span)
        strides.append(step * whole[axis])
        offset += start * whole[axis]
    if a.shape == out.shape:
        return a
    inner = Part(a, Window(tuple(strides), offset))
    if rest.shape != a.shape:  # there are gaps inside too
        return g.write(
            out.shape, out.dtype, [Part(fill.spread(out.shape, ()), Window(whole)), inner]
        )
    return g.write(out.shape, out.dtype, [inner, *margins])


def _reduction(op: str, g: Graph, out: Any, a: View, axes: Any, **_: Any) -> View:
    return g.reduce(op, a, axes)


def _running(op: str, g: Graph, out: Any, a: View, axis: int, reverse: bool) -> View:
    return g.cumulate(op, a, axis, reverse)


def _extreme_place(op: str, g: Graph, out: Any, a: View, axes: Any, **_: Any) -> View:
    """The first, where NaN outdoes every number."""
    (axis,) = axes
    rest = [k for k in range(len(a.shape)) if k != axis]
    is_found = _test(g, "eq", a, g.reduce(op, a, axes).spread(a.shape, rest))
    if a.dtype.kind == "f":
        is_found = g.map("or", is_found, _test(g, "ne", a, a))
    places = g.constant(np.arange(a.shape[axis]), INDEX).spread(a.shape, axes)
    first = g.reduce("min", g.map("select_n", is_found, a.shape[axis] - 1, places), axes)
    return g.converted(first, out.dtype)


for _name, _op in {"sum": "add", "prod": "mul", "max": "max", "min": "min"}.items():
    RULES[f"reduce_{_name}"] = functools.partial(_reduction, _op)
    RULES[f"cum{_name}"] = functools.partial(_running, _op)
RULES.update({f"reduce_{op}": functools.partial(_reduction, op) for op in ("and", "or")})
RULES.update({f"arg{op}": functools.partial(_extreme_place, op) for op in ("max", "min")})


@_rule
def _dot_general(g: Graph, out: Any, a: View, b: View, dimension_numbers: Any, **_: Any) -> View:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_rest = [axis for axis in range(len(a.shape)) if axis not in (*a_batch, *a_summed)]
    b_rest = [axis for axis in range(len(b.shape)) if axis not in (*b_batch, *b_summed)]
    a = g.converted(a, out.dtype).along([*a_batch, *a_rest, *a_summed])
    b = g.converted(b, out.dtype).along([*b_batch, *b_summed, *b_rest])
    # Every product has a place: by batch, by the rest of a, by what is summed, by the rest of b.
    shape, first = (*a.shape, *b.shape[len(b.shape) - len(b_rest) :]), len(a_batch) + len(a_rest)
    summed = range(first, len(a.shape))
    a = a.spread(shape, range(len(a.shape)))
    b = b.spread(shape, [*range(len(b_batch)), *range(first, len(shape))])
    multiply, add = ("and", "or") if out.dtype == BOOL else ("mul", "add")
    return g.reduce(add, g.map(multiply, a, b), summed)


@_rule
def _conv_general_dilated(g: Graph, out: Any, a: View, filters: View, **params: Any) -> View:
    """The windows are a view whose rows overlap, so this is one more sum of products."""
    of_a, of_filters, of_out = params["dimension_numbers"]
    a, filters = a.along(of_a), filters.along(of_filters)
    gaps = zip(params["padding"], params["lhs_dilation"], strict=True)
    margins = [(0, 0, 0)] * 2 + [(low, high, step - 1) for (low, high), step in gaps]
    pad = functools.partial(lax.pad, padding_config=margins)
    padded = jax.eval_shape(pad, *(jax.ShapeDtypeStruct(k, a.dtype) for k in (a.shape, ())))
    a = _pad(g, padded, a, g.constant(0, a.dtype), margins)
    a, filters = g.converted(a, out.dtype), g.converted(filters, out.dtype)

    # Every product has a place: by batch, group, filter, channel, tap and position.
    batch, features, *positions = picked(out.shape, of_out)
    groups = params["feature_group_count"] * params["batch_group_count"]
    shape = (batch, groups, features // groups, *filters.shape[1:], *positions)
    row, channel, *steps = a.strides
    group = channel * filters.shape[1] if params["feature_group_count"] > 1 else row * batch
    taps = map(operator.mul, steps, params["rhs_dilation"])
    strides = row, group, 0, channel, *taps, *map(operator.mul, steps, params["window_strides"])
    own = 0, filters.strides[0] * shape[2], *filters.strides, *[0] * len(positions)
    a, filters = (
        View(
            view.base,
            shape,
            tuple(int(k * (n > 1)) for k, n in zip(by, shape, strict=True)),
            view.offset,
        )
        for view, by in ((a, strides), (filters, own))
    )
    sums = g.reduce("add", g.map("mul", a, filters), range(3, len(shape) - len(positions)))
    return g.reshape(sums, (batch, features, *positions)).along(np.argsort(of_out).tolist())


def _repays_skipping(g: Graph, matrix: View, *vectors: View) -> bool:
    """With shorter rows, each would wait for the one before. With many, the code grows long."""
    if len(matrix.shape) != 2 or any(len(vector.shape) != 1 for vector in vectors):
        return False  # under vmap
    return matrix.shape[1] > 3 * g.lanes and matrix.shape[0] <= _MOST_SKIPPED


def _weighted_rows(g: Graph, weights: View, matrix: View) -> View | None:
    if not _repays_skipping(g, matrix, weights):
        return None
    match weights.base:
        # What has made the others zero is known sooner.
        case Map(op="select_n", operands=(chosen, no, _)) if (
            weights.is_whole and number_in(no) == 0
        ):
            pass
        case _:
            chosen = _test(g, "ne", weights, 0)
    return g.reduce("add", g.map("mul", weights.spread(matrix.shape, [0]), matrix), [0], chosen)


def _chosen_products(g: Graph, chosen: View, matrix: View, vector: View) -> View | None:
    if not _repays_skipping(g, matrix, chosen, vector):
        return None
    terms = g.map("mul", matrix, vector.spread(matrix.shape, [1]))
    return g.map("select_n", chosen, 0, g.reduce("add", terms, [1], chosen))


# For functions that are known by name. Where one gives None, its jaxpr is followed.
CALLS: dict[str, Callable[..., View | None]] = {
    WEIGHTED_ROWS: _weighted_rows,
    CHOSEN_PRODUCTS: _chosen_products,
}


RULES["gather"], RULES["dynamic_slice"] = indexing.gather, indexing.dynamic_slice
RULES["dynamic_update_slice"] = indexing.dynamic_update_slice
RULES["scatter"] = functools.partial(indexing.scatter, None)
for _op in ("add", "sub", "mul", "max", "min"):
    RULES[f"scatter-{_op}"] = functools.partial(indexing.scatter, _op)
