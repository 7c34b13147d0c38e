"""Each primitive in terms of a graph's nodes, with the values that XLA gives."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax import lax

from nlpkit._graph.windows import Windows
from nlpkit._runtime.machine.arithmetic import OPERATIONS
from nlpkit._runtime.machine.graph import BOOL, Graph, value_of
from nlpkit._runtime.machine.nodes import Part, Shape, Unsupported, View, Window, layout, long_axes

Rule = Callable[
    ..., View | list[View]
]  # of the graph, the output's type, the inputs and the params
R = TypeVar("R", bound=Rule)

INDEX = np.dtype(np.int32)
RULES: dict[str, Rule] = {}
# These are no work, or less than a known result would take to store.
NOT_WORTH_EVALUATING = {*OPERATIONS, "broadcast_in_dim", "iota", "squeeze", "slice", "transpose"}


def _rule(rule: R) -> R:
    RULES[rule.__name__.lstrip("_")] = rule
    return rule


def _each(op: str, g: Graph, out: Any, *views: View, out_dtype: Any = None, **_: Any) -> View:
    if out_dtype is not None:
        views = tuple(converted(g, view, out.dtype) for view in views)
    return g.map(op, *views, dtype=out.dtype)


RULES.update({op: functools.partial(_each, op) for op in OPERATIONS})
RULES["add_any"] = RULES["add"]
RULES["stop_gradient"] = RULES["copy"] = lambda g, out, a: a
RULES["square"] = lambda g, out, a: g.map("mul", a, a)
RULES["rsqrt"] = lambda g, out, a, **_: g.map("div", 1, g.map("sqrt", a))
RULES["clamp"] = lambda g, out, low, a, high: g.map("min", g.map("max", a, low), high)
RULES["is_finite"] = lambda g, out, a: _test(g, "lt", g.map("abs", a), np.inf)
RULES["pow"] = lambda g, out, a, b: g.map("pow", a, converted(g, b, a.dtype))
RULES["convert_element_type"] = lambda g, out, a, **_: converted(g, a, out.dtype)


def converted(g: Graph, view: View, dtype: np.dtype) -> View:
    return view if view.dtype == dtype else g.map("convert_element_type", view, dtype=dtype)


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
    return converted(g, first, out.dtype)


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
    a = converted(g, a, out.dtype).along([*a_batch, *a_rest, *a_summed])
    b = converted(g, b, out.dtype).along([*b_batch, *b_summed, *b_rest])
    # Every product has a place: by batch, by the rest of a, by what is summed, by the rest of b.
    shape, first = (*a.shape, *b.shape[len(b.shape) - len(b_rest) :]), len(a_batch) + len(a_rest)
    summed = range(first, len(a.shape))
    a = a.spread(shape, range(len(a.shape)))
    b = b.spread(shape, [*range(len(b_batch)), *range(first, len(shape))])
    multiply, add = ("and", "or") if out.dtype == BOOL else ("mul", "add")
    return g.reduce(add, g.map(multiply, a, b), summed)


def located(g: Graph, array: View, shape: Shape, strides: Shape, starts: dict[int, View]) -> Window:
    """A window of this shape, moved along some of the array's axes by starts that are in range."""
    offset, moving = array.offset, {}
    for axis, start in starts.items():
        if not any(start.strides) and (known := value_of(start)) is not None:
            offset += int(known.flat[0]) * array.strides[axis]
        elif array.strides[axis]:
            moving[axis] = converted(g, start, INDEX)
    if not moving:
        return Window(strides, offset)
    scale = math.gcd(*(array.strides[axis] for axis in moving))
    terms = [g.map("mul", start, array.strides[axis] // scale) for axis, start in moving.items()]
    position = functools.reduce(functools.partial(g.map, "add"), terms)
    return Window(strides, offset, position.spread(shape, range(len(position.shape))), scale)


def _clamped(g: Graph, start: View, last: int) -> View:
    return g.map("min", g.map("max", start, 0), last) if last else g.constant(0, start.dtype)


def _block(g: Graph, array: View, shape: Shape, starts: Sequence[View]) -> Window:
    lasts = [whole - part for whole, part in zip(array.shape, shape, strict=True)]
    moved = {axis: _clamped(g, start, lasts[axis]) for axis, start in enumerate(starts)}
    strides = tuple(s * (length > 1) for s, length in zip(array.strides, shape, strict=True))
    return located(g, array, shape, strides, moved)


def _windows(
    g: Graph, array: View, windows: Windows, indices: View, shape: Shape, clips: bool
) -> tuple[Window, View | None]:
    """Those of a gather or a scatter, and which are inside, unless all count as that."""
    batch = [axis for axis in range(len(shape)) if axis not in windows.shown_at]
    strides, starts, inside = [0] * len(shape), {}, g.constant(True, BOOL).spread(shape, ())
    paired = [(axis, batch[theirs]) for axis, theirs in windows.paired]
    for axis, at in (*zip(windows.shown, windows.shown_at, strict=True), *paired):
        strides[at] = array.strides[axis] * (shape[at] > 1)
    for k, axis in enumerate(windows.indexed):
        start = indices.cut(len(batch), k, 1).along(range(len(batch))).spread(shape, batch)
        starts[axis] = _clamped(g, start, array.shape[axis] - windows.sizes[axis])
        inside = inside if clips else g.map("and", inside, _test(g, "eq", starts[axis], start))
    known = value_of(inside)
    is_sure = known is not None and known.all()
    return located(g, array, shape, tuple(strides), starts), None if is_sure else inside


def writable(g: Graph, view: View) -> View:
    return g.stored(view).whole.spread(view.shape, long_axes(view.shape))


def _forwards(g: Graph, view: View) -> View:
    """So that no position is negative."""
    return writable(g, view) if min(view.strides, default=0) < 0 else view


@_rule
def _dynamic_slice(g: Graph, out: Any, a: View, *starts: View, **_: Any) -> View:
    a = _forwards(g, a)
    return g.gather(a.base, out.shape, _block(g, a, out.shape, starts))


@_rule
def _dynamic_update_slice(g: Graph, out: Any, a: View, part: View, *starts: View) -> View:
    if part.shape == a.shape or 0 in part.shape:
        return part if part.shape == a.shape else a
    a = writable(g, a)
    return g.write(a.shape, a.dtype, [Part(part, _block(g, a, part.shape, starts))], a.base)


@_rule
def _gather(
    g: Graph, out: Any, a: View, indices: View, mode: Any, fill_value: Any, **params: Any
) -> View:
    if 0 in a.shape:
        raise Unsupported("a gather from nothing")
    a, clips = _forwards(g, a), mode != lax.GatherScatterMode.FILL_OR_DROP
    window, inside = _windows(g, a, Windows.of_gather(a.shape, params), indices, out.shape, clips)
    found = g.gather(a.base, out.shape, window)
    return g.map("select_n", inside, fill_value, found) if inside else found


def _scatter(
    op: str | None, g: Graph, out: Any, a: View, indices: View, updates: View, **params: Any
) -> View:
    if op is None and params["update_jaxpr"] is not None:
        raise Unsupported("a scatter with a function of its own")
    if 0 in updates.shape:
        return a
    windows = Windows.of_scatter(a.shape, updates.shape, params)
    # A lone number fills a vector, so it is changed as the first of two.
    room = writable(g, a if long_axes(a.shape) else a.squeezed().spread((2,), ()))
    a = room if long_axes(a.shape) else room.along(()).spread(a.shape, ())
    clips = params["mode"] == lax.GatherScatterMode.CLIP
    window, inside = _windows(g, a, windows, indices, updates.shape, clips)
    written = g.write(room.shape, a.dtype, [Part(updates, window, op, inside)], room.base)
    return a._replace(base=written.base)


RULES["scatter"] = functools.partial(_scatter, None)
for _op in ("add", "sub", "mul", "max", "min"):
    RULES[f"scatter-{_op}"] = functools.partial(_scatter, _op)
