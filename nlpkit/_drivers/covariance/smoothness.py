"""Whether an answer lies on a kink or a cusp, where derivatives say nothing of its uncertainty.

Only values are used, since the derivatives are what is in doubt. Along each free direction v, the
second difference of the Lagrangian, L(x + h v) + L(x - h v) - 2 L(x), grows as h**2 about a smooth
minimum, as h about a kink, and as some other power below 2 about a cusp.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._drivers.covariance.information import Local, lagrangian
from nlpkit._graph import walk
from nlpkit._graph.kinks.signs import MOVES, POSITIVE, PRODUCTS, SUMS, kind, varies
from nlpkit._model.form import StandardForm
from nlpkit._model.model import Model
from nlpkit._runtime.control import largest

_ANALYTIC = {
    *(MOVES | SUMS | PRODUCTS | POSITIVE),
    *"atan cos cosh div erf erfc expm1 integer_pow lgamma log log1p neg sin sinh square sub tan "
    "tanh complex conj imag real iota jit scan".split(),
}
_GROWTH = 4.0  # of the step, from one second difference to the next
# A power of the step below the first is a jump or noise, and one above the second is a curve.
_POWERS = 0.2, 1.75
# The first step is this share of a standard error or of the variable's size, whichever is shorter.
_OF_ERROR, _OF_SIZE = 1e-3, 1e-5
_CLEAR = 100.0  # times its rounding, that a difference must be for a ratio to be taken of it
_MOST_STEPS = 60  # which span 36 decades


def may_have_kink(model: Model) -> bool:
    """False if the functions are made only of operations that are smooth wherever defined."""
    graph = model.graph
    is_exponential = lambda op: kind(op) == "pow" and not varies(graph, op.inputs[0])
    ops = graph.varying(model.nodes(("objective", "nlc", "comparisons")))
    others = walk.operations([op for op in ops if not is_exponential(op)])
    return any(eqn.primitive.name not in _ANALYTIC for eqn in others)


class _Search(NamedTuple):
    """Each field has an entry for each direction. A count is of the latest steps in a row."""

    length: Array  # of the next step
    difference: Array  # the last second difference
    brackets: Array  # steps that rose on both sides, and so hold the minimum between them
    curves: Array  # steps over which the second difference grew as that of a smooth function
    corners: Array  # steps over which it grew more slowly
    was_curved: Array
    is_kink: Array
    is_open: Array


def is_on_kink(
    form: StandardForm, local: Local, x: Array, y: Array, free: Array, size: Array
) -> Array:
    """Whether there is a kink along some row of `free`, which is in the units of `local`.

    A method stops a little short of a kink, so a curve is believed only once the steps bracket
    the minimum. Either shape must show twice in a row, which noise seldom does.
    """
    directions = free * local.unit
    sizes_per_length = largest(directions / size, axis=1)
    centre = lagrangian(form, x, y)
    rows = jnp.abs(local.r) + jnp.abs(jnp.nan_to_num(local.jacobian)) @ jnp.abs(x)
    terms = jnp.append(1, jnp.abs(y)) @ (form.terms(x) + jnp.append(0, rows))
    noise = _CLEAR * (local.rounding + form.rounding * terms)
    # No function is called far away. A size may be tiny by chance, and then 1 stands in for it.
    furthest = jnp.maximum(size, jnp.minimum(local.scatter * local.unit, 1))
    longest = 1 / largest(directions / furthest, axis=1)

    def step(search: _Search) -> _Search:
        moves = jnp.where(search.is_open, search.length, 0)[:, None] * directions
        points = x + jnp.stack([moves, -moves])
        rises = _values(form, points, y) - centre
        is_blocked = (form.clip(points) != points).any(axis=-1)
        difference = rises.sum(axis=0)
        ratio = jnp.where(search.difference > noise, difference / search.difference, 0)
        in_a_row = lambda count, holds: jnp.where(holds, count + 1, 0)
        least, most = (_GROWTH**power for power in _POWERS)
        brackets = in_a_row(search.brackets, ((rises > noise) | is_blocked).all(axis=0))
        curves = in_a_row(search.curves, ratio >= most)
        corners = in_a_row(search.corners, (least < ratio) & (ratio < most))
        # A curve that only straightens further out, with no minimum between, is no kink.
        is_kink = search.is_open & (corners >= 2) & ((brackets >= 3) | ~search.was_curved)
        is_settled = is_kink | ((curves >= 2) & (brackets >= 3)) | ~(search.length < longest)
        return _Search(
            _GROWTH * search.length,
            difference,
            brackets,
            curves,
            corners,
            search.was_curved | (curves >= 2),
            search.is_kink | is_kink,
            search.is_open & ~is_settled,
        )

    first = jnp.minimum(_OF_ERROR * local.scatter, _OF_SIZE / sizes_per_length)
    first = jnp.maximum(first, longest / _GROWTH**_MOST_STEPS)
    none, no = jnp.zeros(form.n, np.int32), jnp.zeros(form.n, bool)
    start = _Search(first, jnp.zeros_like(x), none, none, none, no, no, sizes_per_length > 0)
    goes_on = lambda search: search.is_open.any() & ~search.is_kink.any()
    return lax.while_loop(goes_on, step, start).is_kink.any()


def is_felt(_: Array, form: StandardForm, x: Array, moves: Array, variance: Array) -> Array:
    """Whether a kink in a fit spoils its errors. Each of `moves` is one of them long, or zero.

    The errors of a fit rest on first derivatives alone. If a kink changes those but little, as
    when a breakpoint lands on one datum of many, the second difference over a standard error is
    still the variance, to within a factor of two. Without scatter there is nothing to spoil.
    """
    y = jnp.zeros(form.m, x.dtype)
    rises = _values(form, x + jnp.stack([moves, -moves]), y) - lagrangian(form, x, y)
    share = rises.sum(axis=0) / variance
    return (variance > 0) & (moves.any(axis=1) & ~((share > 0.5) & (share < 2))).any()


def _values(form: StandardForm, points: Array, y: Array) -> Array:
    flat = form.clip(points).reshape(-1, form.n)
    return jax.vmap(lambda x: lagrangian(form, x, y))(flat).reshape(points.shape[:-1])
