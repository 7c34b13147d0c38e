"""What each primitive does to the facts about its inputs.

A rule returns None for a case that it does not cover, which is then taken to be dense.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nlpkit._graph.sparsity import moves, products
from nlpkit._graph.sparsity.facts import (
    Algebra,
    Fact,
    blank,
    broadcast,
    moved,
    only_where,
    picked,
    zero_outside,
)
from nlpkit._graph.windows import Windows

Rule = Callable[[Algebra, Any, list[Fact]], Fact | list[Fact] | None]

_SUMS = "add add_any sub complex max min"  # zero where all of their inputs are
_KEEP_ZERO = """abs asin asinh atan atanh cbrt conj convert_element_type erf expm1 imag log1p
    neg real reduce_precision sign sin sinh sqrt square tan tanh"""
_ELEMENTWISE = """acos acosh and atan2 ceil clamp cos cosh digamma eq erf_inv erfc exp exp2 floor
    ge gt is_finite le lgamma log logistic lt ne nextafter not or pow rem round rsqrt xor"""


def _shape(eqn: Any) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape


def _sum(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
    return algebra.any_of(facts, _shape(eqn))


def _elementwise(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
    return algebra.any_of([*facts, blank(())], _shape(eqn))


def _multiply(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
    return algebra.product(facts[0], facts[1], _shape(eqn))


def _divide(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
    return algebra.product(facts[0], Fact(facts[1].table), _shape(eqn))


def _power(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
    return (_sum if eqn.params["y"] > 0 else _elementwise)(algebra, eqn, facts)


def _select(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
    (which, *cases), shape = facts, _shape(eqn)
    # A test of the problem's data is not worth a new program whenever those change.
    if which.value is None or which.values_of:
        return algebra.any_of([*cases, which] if which.is_tangent else cases, shape)
    chosen = np.broadcast_to(np.clip(which.value, 0, len(cases) - 1), shape)
    return algebra.any_of([only_where(case, chosen == k) for k, case in enumerate(cases)], shape)


def _move(algebra: Algebra, eqn: Any, facts: list[Fact]) -> list[Fact]:
    return moved(functools.partial(moves.MOVES[eqn.primitive.name], **eqn.params), facts)


def _reduce_sum(algebra: Algebra, eqn: Any, facts: list[Fact]) -> list[Fact]:
    return moved(lambda a: a.reshape(_shape(eqn)), [algebra.summed(facts[0], eqn.params["axes"])])


def _cumulative_sum(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
    (fact,), axis = facts, eqn.params["axis"]
    forwards = lambda a: np.flip(a, axis) if eqn.params["reverse"] else a
    if not fact.is_tangent:
        return zero_outside(forwards(np.logical_or.accumulate(forwards(fact.mask), axis)), facts)
    totals = algebra.hubs.fresh(fact.shape)
    algebra.hubs.include(totals, fact.table)
    running = np.moveaxis(forwards(totals[0]), axis, 0)
    algebra.hubs.include(running[1:], running[:-1])
    return Fact(totals)


def _window_sum(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact | None:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    if 0 in _shape(eqn):
        return None
    source = moves.windows(facts[0].shape, *(eqn.params[name] for name in names))
    if source.size > algebra.hubs.room:
        return None
    inside = np.nonzero(source.reshape(-1, np.prod(eqn.params[names[0]], dtype=int)) >= 0)[0]
    return algebra.collect(facts[0], source[source >= 0], inside, _shape(eqn))


def _dynamic_slice(algebra: Algebra, eqn: Any, facts: list[Fact]) -> list[Fact] | None:
    operand, *starts = facts
    if any(start.is_tangent for start in starts):
        return None
    window, unknown = _window(algebra, operand.shape, starts, _shape(eqn))
    if unknown:
        return [
            broadcast(
                moved(lambda a: a[window], [algebra.summed(operand, unknown)])[0], _shape(eqn)
            )
        ]
    return moved(lambda a: a[window], [operand])


def _dynamic_update(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact | list[Fact] | None:
    operand, update, *starts = facts
    if any(start.is_tangent for start in starts):
        return None
    window, unknown = _window(algebra, operand.shape, starts, update.shape)

    def overwrite(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a = a.copy()
        a[window] = b
        return a

    if not unknown:
        return moved(overwrite, [operand, update])
    nothing = zero_outside(np.zeros(operand.shape, bool))
    (anywhere,) = moved(overwrite, [nothing, algebra.summed(update, unknown)])
    return algebra.any_of([operand, anywhere], operand.shape)


def _window(algebra: Algebra, shape: Any, starts: list[Fact], sizes: Any) -> tuple[Any, list[int]]:
    """The slices, and the axes along which they are whole because the start is not known."""
    window, unknown = [], []
    for axis, (length, start, size) in enumerate(zip(shape, starts, sizes, strict=True)):
        first = 0 if size == length else algebra.index(start)
        if first is None:
            window.append(slice(None))
            unknown.append(axis)
        else:
            first = min(max(int(first), 0), length - size)
            window.append(slice(first, first + size))
    return tuple(window), unknown


def _gather(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact | None:
    operand, indices = facts
    if indices.is_tangent or 0 in operand.shape:
        return None
    windows = Windows.of_gather(operand.shape, eqn.params)
    if operand.is_blank and (windows.clips or eqn.params["fill_value"] != 0):
        return blank(_shape(eqn))
    filler = zero_outside(eqn.params["fill_value"] != 0)
    read = functools.partial(moves.reached, windows)
    if (index := algebra.index(indices)) is not None:
        return picked(operand, read(index), filler)
    anywhere = picked(algebra.mixed(operand, windows.indexed), read(np.zeros(indices.shape, int)))
    return anywhere if windows.clips else algebra.any_of([anywhere, filler], _shape(eqn))


def _scatter(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact | None:
    (operand, indices, updates), shape = facts, _shape(eqn)
    overwrites = eqn.primitive.name == "scatter"
    if indices.is_tangent or 0 in shape:
        return None
    if not overwrites and eqn.primitive.name not in ("scatter-add", "scatter-sub"):
        operand, updates = Fact(operand.table), Fact(updates.table)
    windows, index = Windows.of_scatter(shape, updates.shape, eqn.params), algebra.index(indices)
    start = np.zeros(indices.shape, int) if index is None else index
    target = moves.reached(windows, start).ravel()
    written = algebra.collect(updates, target >= 0, target[target >= 0], shape)
    if index is None:
        written = algebra.mixed(written, windows.indexed)
    elif overwrites:
        stays = np.ones(shape, bool)
        stays.reshape(-1)[target[target >= 0]] = False
        operand = only_where(operand, stays)
    return algebra.any_of([operand, written], shape)


def _along_last_axes(count: Callable[[Any], int]) -> Rule:
    """For an operation on the trailing axes of its inputs, once for each index of the others."""

    def rule(algebra: Algebra, eqn: Any, facts: list[Fact]) -> Fact:
        batch = len(_shape(eqn)) - count(eqn)
        wholes = [algebra.summed(f, range(batch, len(f.shape))) for f in facts if f.is_tangent]
        shape = (*_shape(eqn)[:batch], *[1] * count(eqn))
        aligned = [moved(lambda a: a.reshape(shape), [whole])[0] for whole in wholes]
        return _elementwise(algebra, eqn, aligned)

    return rule


RULES: dict[str, Rule] = {
    **dict.fromkeys(f"{_SUMS} {_KEEP_ZERO}".split(), _sum),
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(moves.MOVES, _move),
    **{f"scatter{kind}": _scatter for kind in ("", "-add", "-sub", "-mul", "-min", "-max")},
    "conv_general_dilated": products.convolution,
    "cumsum": _cumulative_sum,
    "div": _divide,
    "dot_general": products.dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "fft": _along_last_axes(lambda eqn: len(eqn.params["fft_lengths"])),
    "gather": _gather,
    "integer_pow": _power,
    "mul": _multiply,
    "reduce_sum": _reduce_sum,
    "reduce_window_sum": _window_sum,
    "select_n": _select,
    "triangular_solve": _along_last_axes(lambda eqn: 2),
    "tridiagonal_solve": _along_last_axes(lambda eqn: 2),
}
