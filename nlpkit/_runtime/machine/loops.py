"""Each statement as vector instructions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from nlpkit._runtime.machine import nodes
from nlpkit._runtime.machine.access import MEMBER, STOP, Access, Argument, Run
from nlpkit._runtime.machine.arithmetic import for_type
from nlpkit._runtime.machine.library import FUNCTIONS
from nlpkit._runtime.machine.nodes import Node, Part, View, Window, layout
from nlpkit._runtime.machine.schedule import (
    Choose,
    Compute,
    Copy,
    Leave,
    Repeat,
    Schedule,
    Statement,
)
from nlpkit._runtime.machine.storage import Storage
from nlpkit._runtime.machine.sweeps import At, Carry, Spot, Sweeps
from nlpkit._runtime.machine.vectors import Value, Vectors
from nlpkit._runtime.machine.x86 import RAX, RBX, Assembler, Label, Memory

# A multiply-add takes four cycles and two can start in each, so sums are kept side by side.
_LEAST_SUMS, _MOST_SUMS, _ROWS = 4, 10, 8


class Emitter:
    def __init__(self, schedule: Schedule, storage: Storage, v: Vectors) -> None:
        self._schedule, self._buffer = schedule, storage.buffer
        self._v, self._lanes, self._access = v, v.lanes, Access(v)
        self._sweeps = Sweeps(v, self._access)

    def emit(self, statements: list[Statement], end: Label | None = None) -> None:
        """`end` is that of the loop that they are in."""
        for statement in statements:
            match statement:
                case Compute(node):
                    getattr(self, f"_{type(node).__name__.lower()}")(node)
                case Copy(target, source):
                    self._copy(target, source)
                case Leave(condition):
                    assert end
                    self._unless(condition, end)
                case Repeat(body):
                    self._repeat(body)
                case Choose(condition, (yes, no)):
                    self._choose(condition, yes, no)

    def _repeat(self, body: list[Statement]) -> None:
        head, end = Label(), Label()

        def again(code: Assembler) -> None:
            if Leave(None) in body[:1]:
                code.with_number("add", Memory(RBX, MEMBER), 1)
            code.jump("always", head)
            code.mark(end)

        self._sweeps.end_block(lambda code: code.mark(head))
        self.emit(body, end)
        self._sweeps.end_block(again)

    def _choose(self, condition: View, yes: list[Statement], no: list[Statement]) -> None:
        otherwise, end = Label(), Label()
        self._unless(condition, otherwise)
        self.emit(yes)
        if all(isinstance(a, Copy) and len(set(map(self._buffer, a))) == 1 for a in no):
            self._sweeps.end_block(lambda code: code.mark(otherwise))
            return
        self._sweeps.end_block(lambda code: code.jump("always", end))
        self._sweeps.end_block(lambda code: code.mark(otherwise))
        self.emit(no)
        self._sweeps.end_block(lambda code: code.mark(end))

    def _unless(self, condition: View | None, target: Label) -> None:
        def test(code: Assembler) -> None:
            if condition:
                code.vector("testps", 0, 0, 0)
                code.jump("==", target)
            else:
                code.general("load", RAX, Memory(RBX, MEMBER))
                code.general("cmp", RAX, Memory(RBX, STOP))
                code.jump(">=", target)

        self._sweeps.end_block(test, [self._load(condition, Spot((), 0))] if condition else [])

    def _each(
        self, shape: nodes.Shape, cost: int, body: Callable[[Spot], Any], by_vectors: bool = True
    ) -> None:
        def step(spot: Spot, carry: Carry) -> Carry:
            body(spot)
            return carry

        self._sweeps.spots(shape, self._lanes * by_vectors, cost, step, [])

    def _fill(self, node: Node, cost: int, value: Callable[[Spot], Value]) -> None:
        self._each(node.shape, cost + 1, lambda spot: self._store(node, spot, value(spot)))

    def _store(self, node: Node, spot: Spot, value: Value) -> None:
        """With whatever the other lanes hold, which lands in the padding."""
        run = spot.run(node.strides)
        self._access.store(
            self._buffer(node), run._replace(lanes=self._lanes) if spot.lanes else run, value
        )

    def _load(self, view: View, spot: Spot) -> Value:
        return self._access.load(self._buffer(view.base), spot.run(view.strides, view.offset))

    def _evaluator(
        self, view: View, last: Sequence[nodes.Map] = ()
    ) -> tuple[int, Callable[[Spot], Value]]:
        """Its cost, and a function for a view's entries, with what is fused into it."""
        steps = [
            *self._schedule.fused_into([view, *(a for node in last for a in node.operands)]),
            *last,
        ]

        def evaluate(spot: Spot) -> Value:
            values: dict[Node, Value] = {}
            get = lambda view: values.get(view.base) or self._load(view, spot)
            for node in steps:
                values[node] = self._apply(node, list(map(get, node.operands)), spot)
            return get(view)

        return len(steps) + 1, evaluate

    def _apply(self, node: nodes.Map, values: list[Value], spot: Spot) -> Value:
        numbers = for_type(self._v, node.operands[-1].dtype)
        if node.op == "convert_element_type":
            return numbers.converted(values[0], node.dtype)
        if node.op in FUNCTIONS and spot.lanes:  # an odd number in the padding could be slow
            values = [self._v.blend(numbers.number(1), a, range(spot.lanes)) for a in values]
        if node.op in ("add", "sub"):
            for k in (1, 0):
                if node.operands[k].base in self._schedule.products:
                    op = "fmadd" if node.op == "add" else ("fmsub", "fnmadd")[k]
                    return numbers.apply(op, *values[k].inputs, values[1 - k])
        return numbers.apply(node.op, *values)

    def _map(self, node: nodes.Map) -> None:
        self._fill(node, *self._evaluator(node.whole, [node]))

    def _copy(self, target: Node, source: Node) -> None:
        to, away = self._buffer(target), self._buffer(source)

        def move(spot: Spot) -> None:
            run = spot.run((1,))
            self._access.store(to, run, self._access.load(away, run))

        if to is not away:
            self._each((target.room * self._lanes,), 2, move)

    def _input(self, node: nodes.Input) -> None:
        argument, strides = Argument(node.argument, node.dtype), layout(node.shape, 1)
        self._fill(
            node, self._lanes, lambda spot: self._access.take_in(argument, spot.run(strides))
        )

    def _output(self, node: nodes.Output) -> None:
        argument, strides = Argument(node.argument, node.dtype), layout(node.shape, 1)
        give = lambda spot: self._access.give_out(
            argument, spot.run(strides), self._load(node.value, spot)
        )
        self._each(node.shape, self._lanes, give)

    def _located(self, window: Window, spot: Spot) -> Run:
        run = spot.run(window.strides, window.offset)
        if (view := window.position) is None:
            return run
        position = self._access.position(
            self._buffer(view.base), spot.run(view.strides, view.offset)
        )
        if isinstance(position, int):
            return run._replace(offset=run.offset + window.scale * position)
        return run._replace(terms=(*run.terms, (position, window.scale)))

    def _gather(self, node: nodes.Gather) -> None:
        load = lambda spot: self._access.load(
            self._buffer(node.source), self._located(node.window, spot)
        )
        if node.window.keeps_rows:
            self._fill(node, 1, load)
        else:
            by_lanes = lambda spot: self._access.assembled(
                [load(spot.lane(k)) for k in range(spot.lanes)]
            )
            self._fill(node, 3 * self._lanes, by_lanes)

    def _write(self, node: nodes.Write) -> None:
        if node.old is None:
            self._access.declare_blank(self._buffer(node))
        for part in node.parts:
            self._write_part(node, part)

    def _write_part(self, node: Node, part: Part) -> None:
        buffer, numbers, window = self._buffer(node), for_type(self._v, node.dtype), part.window
        cost, value = self._evaluator(part.value)
        by_vectors = window.keeps_rows and window.strides[-1:] != (0,)
        is_row = by_vectors and _are_whole_rows(node, part)

        def write(spot: Spot) -> None:
            run, new = self._located(window, spot), value(spot)
            if part.combine:
                new = numbers.apply(part.combine, self._access.load(buffer, run), new)
            if part.inside:
                new = numbers.select_n(
                    self._load(part.inside, spot), self._access.load(buffer, run), new
                )
            self._access.store(buffer, run._replace(lanes=self._lanes) if is_row else run, new)

        self._each(part.value.shape, cost + 3, write, by_vectors)

    def _cumulate(self, node: nodes.Cumulate) -> None:
        numbers, axis, length = for_type(self._v, node.dtype), node.axis, node.shape[node.axis]
        cost, value = self._evaluator(node.operand)

        def line(others: Spot) -> None:
            def step(at: At, _: int, carry: Carry) -> Carry:
                at = At(length - 1 - at.start, at.counter, -at.step) if node.reverse else at
                spot = Spot((*others.places[:axis], at, *others.places[axis:]), others.lanes)
                total = numbers.apply(node.op, carry[0], value(spot))
                self._store(node, spot, total)
                return [total]

            self._sweeps.pieces(length, 1, cost + 2, step, [numbers.neutral(node.op)])

        rest = (*node.shape[:axis], *node.shape[axis + 1 :])
        self._each(rest, length * (cost + 2), line, by_vectors=axis < len(rest))

    def _reduce(self, node: nodes.Reduce) -> None:
        """Several vectors of the result at once, or several rows that each end in one lane."""
        shape, lanes, numbers = node.operand.shape, self._lanes, for_type(self._v, node.dtype)
        summed, is_along = nodes.picked(shape, node.axes), len(shape) - 1 in node.axes
        cost, value = self._evaluator(node.operand)
        neutral = numbers.neutral(node.op)
        is_product = node.op == "add" and node.operand.base in self._schedule.products

        def taken_in(total: Value, spot: Spot) -> Value:
            term = value(spot)
            if total is neutral:
                new = term
            elif is_product:
                new = numbers.apply("fmadd", *term.inputs, total)
            else:
                new = numbers.apply(node.op, total, term)
            return self._v.blend(total, new, range(spot.lanes)) if is_along else new

        def block(kept: Spot, _: Carry) -> Carry:
            vectors = _split(kept, lanes)
            parts = [kept.lane(k) for k in range(kept.lanes)] or [kept] if is_along else vectors

            def step(inner: Spot, totals: Carry) -> Carry:
                spots = (_interleaved(part, inner, node.axes) for part in parts)
                return [*totals[len(parts) :], *map(taken_in, totals, spots)]

            totals = [neutral] * (
                len(parts) * 2 ** int(math.log2(max(_LEAST_SUMS / len(parts), 1)))
            )
            totals = self._sweeps.spots(summed, lanes * is_along, cost * len(parts), step, totals)
            while len(totals) > len(parts):
                pairs = zip(totals[: len(totals) // 2], totals[len(totals) // 2 :], strict=True)
                totals = [b if a is neutral else numbers.apply(node.op, a, b) for a, b in pairs]
            for k, spot in enumerate(vectors):
                rows = totals[k * lanes : (k + 1) * lanes]
                self._store(node, spot, self._across(node, rows) if is_along else totals[k])
            return []

        length = math.ceil(node.shape[-1] / lanes) if node.shape else 1
        width = _ROWS if is_along else lanes * math.ceil(length / math.ceil(length / _MOST_SUMS))
        work = cost * math.prod(summed) * min(width, *node.shape[-1:] or (1,)) // lanes
        self._sweeps.spots(node.shape, width, work + lanes, block, [])

    def _across(self, node: nodes.Reduce, rows: list[Value]) -> Value:
        """Lane k combines all lanes of row k. With one row, every lane does."""
        v, numbers, distance = self._v, for_type(self._v, node.dtype), 1
        while distance < self._lanes:
            swap = {lane: lane ^ distance for lane in range(self._lanes)}
            upper = [lane for lane in swap if lane & distance]
            pairs = [(rows[k], rows[min(k + 1, len(rows) - 1)]) for k in range(0, len(rows), 2)]
            rows = [
                numbers.apply(node.op, v.blend(a, b, upper), v.permute(v.blend(b, a, upper), swap))
                for a, b in pairs
            ]
            distance *= 2
        rows[0].is_splat |= not node.shape
        return rows[0]


def _split(spot: Spot, lanes: int) -> list[Spot]:
    starts = range(0, spot.lanes, lanes)
    return [Spot(spot.lane(k).places, min(lanes, spot.lanes - k)) for k in starts] or [spot]


def _interleaved(kept: Spot, summed: Spot, axes: nodes.Shape) -> Spot:
    places = list(kept.places)
    for axis, at in zip(axes, summed.places, strict=True):
        places.insert(axis, at)
    return Spot(tuple(places), kept.lanes or summed.lanes)


def _are_whole_rows(node: Node, part: Part) -> bool:
    window, shape = part.window, part.value.shape
    if not shape or window.strides[-1] != 1 or shape[-1] != node.shape[-1]:
        return False
    row = node.strides[-2] if len(node.shape) > 1 else math.inf
    return not any(k % row for k in (window.offset, window.scale, *window.strides[:-1]))
