"""Sums, maxima and the like, of which products with matrices are made too."""

import math

import numpy as np

from nlpkit._runtime.machine import nodes
from nlpkit._runtime.machine.arithmetic import for_type
from nlpkit._runtime.machine.entries import Entries
from nlpkit._runtime.machine.nodes import View
from nlpkit._runtime.machine.sweeps import At, Carry, Spot
from nlpkit._runtime.machine.vectors import Value
from nlpkit._runtime.machine.x86 import Label

# A multiply-add takes four cycles and two can start in each, so totals are kept side by side.
_LEAST_TOTALS, _MOST_TOTALS, _ROWS = 4, 10, 8


def _starts_from_zero(node: nodes.Cumulate | nodes.Reduce) -> bool:
    """XLA's sums of floats start from +0, and so are never -0."""
    return node.op == "add" and node.dtype.kind == "f"


def cumulate(e: Entries, node: nodes.Cumulate) -> None:
    v, axis, length = e.v, node.axis, node.shape[node.axis]
    numbers, (cost, entry) = for_type(v, node.dtype), e.of(node.operand)
    neutral, is_along_rows = numbers.neutral(node.op), axis == len(node.shape) - 1
    size, sign = v.lanes if is_along_rows else 1, -1 if node.reverse else 1
    count, cost = math.ceil(length / size), cost + 2 + 2 * size * is_along_rows

    def within(value: Value, lanes: int) -> Value:
        """Doubling the reach of each lane (Hillis & Steele, CACM 29(12), 1986)."""
        value, reach = v.blend(neutral, value, range(lanes)), 1
        while reach < lanes:
            sources = {k: k - sign * reach for k in range(size) if 0 <= k - sign * reach < size}
            earlier = v.blend(neutral, v.permute(value, sources), list(sources))
            value, reach = numbers.apply(node.op, earlier, value), 2 * reach
        return value

    def line(others: Spot) -> None:
        def step(at: At, lanes: int, carry: Carry) -> Carry:
            places = (*others.places[:axis], at, *others.places[axis:])
            spot = Spot(places, lanes if is_along_rows else others.lanes)
            own = within(entry(spot), lanes) if is_along_rows else entry(spot)
            is_first = carry[0] is neutral and not _starts_from_zero(node)
            total = own if is_first else numbers.apply(node.op, carry[0], own)
            e.store(node, spot, total)
            last = dict.fromkeys(range(size), 0 if node.reverse else size - 1)
            return [v.permute(total, last) if is_along_rows else total]

        if not node.reverse:
            e.sweeps.pieces(length, size, cost, step, [neutral])
            return
        end = (count - 1) * size  # where the last piece starts, which may be shorter
        back = lambda at, *rest: step(At(end - size - at.start, at.counter, -at.step), *rest)
        e.sweeps.pieces(end, size, cost, back, step(At(end), length - end, [neutral]))

    rest = (*node.shape[:axis], *node.shape[axis + 1 :])
    e.each(rest, count * cost, line, by_vectors=not is_along_rows)


class Reduction:
    """If the last axis is kept, each total is a vector of the result. If not, it is one lane."""

    def __init__(self, e: Entries, node: nodes.Reduce) -> None:
        self._e, self._node, self._v = e, node, e.v
        self._numbers = for_type(e.v, node.dtype)
        self._neutral = self._numbers.neutral(node.op)
        self._cost, self._entry = e.of(node.operand)
        self._summed = nodes.picked(node.operand.shape, node.axes)
        self._is_along_rows = len(node.operand.shape) - 1 in node.axes

    def emit(self) -> None:
        lanes, shape = self._v.lanes, self._node.shape
        length = shape[-1] if shape else 1
        blocks = math.ceil(length / lanes / _MOST_TOTALS)
        width = _ROWS if self._is_along_rows else lanes * math.ceil(length / lanes / blocks)
        work = self._cost * math.prod(self._summed) * min(width, length) // lanes
        block = self._lanes if self._is_along_rows else self._vectors
        self._e.sweeps.spots(shape, width, work + lanes, block, [])

    def _vectors(self, kept: Spot, carry: Carry) -> Carry:
        spots = kept.split(self._v.lanes)
        for spot, total in zip(spots, self._totals(spots), strict=True):
            self._e.store(self._node, spot, total)
        return carry

    def _lanes(self, kept: Spot, carry: Carry) -> Carry:
        lanes, sweeps, done = self._v.lanes, self._e.sweeps, Label()
        if chosen := self._node.chosen:
            sweeps.unless(self._flags(chosen, kept), done)
        totals = self._totals([kept.lane(k) for k in range(kept.lanes)] or [kept])
        for k, spot in enumerate(kept.split(lanes)):
            total = self._across(self._node.op, totals[k * lanes : (k + 1) * lanes])
            self._e.store(self._node, spot, total)
        if chosen:
            sweeps.mark(done)
        return carry

    def _totals(self, parts: list[Spot]) -> list[Value]:
        def step(inner: Spot, totals: Carry) -> Carry:
            spots = (self._whole(part, inner) for part in parts)
            return [*totals[len(parts) :], *map(self._taken_in, totals, spots)]

        totals, sweeps = [self._neutral] * len(parts), self._e.sweeps
        if (chosen := self._node.chosen) and not self._is_along_rows:
            (length,), most = self._summed, 8 * self._v.width
            for first in range(0, length, most):
                bits = self._bits(chosen, Spot((At(first),), min(most, length - first)))
                totals = sweeps.by_bits(
                    bits, first, lambda at, old: step(Spot((at,), 0), old), totals
                )
            return totals
        while 2 * len(totals) <= _LEAST_TOTALS:
            totals = totals * 2
        width = self._v.lanes * self._is_along_rows
        totals = sweeps.spots(self._summed, width, self._cost * len(parts), step, totals)
        while len(totals) > len(parts):
            pairs = zip(totals[: len(totals) // 2], totals[len(totals) // 2 :], strict=True)
            totals = [self._combined(a, b) for a, b in pairs]
        return totals

    def _whole(self, kept: Spot, summed: Spot) -> Spot:
        places = list(kept.places)
        for axis, at in zip(self._node.axes, summed.places, strict=True):
            places.insert(axis, at)
        return Spot(tuple(places), kept.lanes or summed.lanes)

    def _taken_in(self, total: Value, spot: Spot) -> Value:
        node, term = self._node, self._entry(spot)
        is_product = node.op == "add" and node.operand.base in self._e.schedule.products
        if is_product:
            new = self._numbers.apply("fmadd", *term.inputs, total)
        elif _starts_from_zero(node):
            new = self._numbers.apply("add", total, term)
        else:
            new = self._combined(total, term)
        return self._v.blend(total, new, range(spot.lanes)) if self._is_along_rows else new

    def _combined(self, a: Value, b: Value) -> Value:
        if self._neutral in (a, b):
            return b if a is self._neutral else a
        return self._numbers.apply(self._node.op, a, b)

    def _across(self, op: str, rows: list[Value]) -> Value:
        """Lane k combines all lanes of row k. With one row, every lane does."""
        v, distance, is_one = self._v, 1, len(rows) == 1
        while distance < v.lanes:
            swap = {lane: lane ^ distance for lane in range(v.lanes)}
            upper = [lane for lane in swap if lane & distance]
            pairs = [(rows[k], rows[min(k + 1, len(rows) - 1)]) for k in range(0, len(rows), 2)]
            halves = [
                (v.blend(a, b, upper), v.permute(v.blend(b, a, upper), swap)) for a, b in pairs
            ]
            rows, distance = [self._numbers.apply(op, *pair) for pair in halves], 2 * distance
        rows[0].is_splat |= is_one
        return rows[0]

    def _flags(self, chosen: View, rows: Spot) -> Value:
        """A vector that is not zero if any of these rows, of which there are few, is chosen."""
        return self._marks(chosen, rows, np.full(rows.lanes, -1))

    def _bits(self, chosen: View, rows: Spot) -> Value:
        """A number with a bit for each of these rows that is chosen."""
        return self._across("or", [self._marks(chosen, rows, 1 << np.arange(rows.lanes))])

    def _marks(self, chosen: View, rows: Spot, marks: np.ndarray) -> Value:
        v, found = self._v, None
        marks = np.pad(marks, (0, -len(marks) % v.lanes)).astype(f"i{v.width}")
        for spot, own in zip(rows.split(v.lanes), marks.reshape(-1, v.lanes), strict=True):
            marked = self._numbers.and_(self._e.load(chosen, spot), v.constant(own))
            found = self._numbers.or_(found, marked) if found else marked
        assert found
        return found
