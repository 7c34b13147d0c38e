"""Going through the entries of an array: in straight code if they are few, and else in loops."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from nlpkit._runtime.machine.access import Access, Run
from nlpkit._runtime.machine.nodes import Shape, Unsupported
from nlpkit._runtime.machine.vectors import Value, Vectors
from nlpkit._runtime.machine.x86 import R12, R13, R14, R15, RAX, Assembler, Label, Memory

_COUNTERS = R12, R13, R14, R15
# Instructions, roughly. Straight code has no counters or branches, but fills the CPU's caches.
_STRAIGHT, _PER_TURN, _WITHOUT_A_COUNTER = 128, 16, 4096
_MOST_UNROLLED = 4

Carry = list[Any]  # values that stay in registers from one turn to the next


class At(NamedTuple):
    """A place along one axis: `start + step * counter`."""

    start: int
    counter: Value | None = None
    step: int = 0

    def plus(self, more: int) -> "At":
        return At(self.start + more, self.counter, self.step)


class Spot(NamedTuple):
    """Some entries along the last axis, or with 0 lanes, one entry that fills a vector."""

    places: tuple[At, ...]
    lanes: int

    def run(self, strides: Shape, offset: int = 0) -> Run:
        terms = []
        for (start, counter, step), stride in zip(self.places, strides, strict=True):
            offset += start * stride
            if counter and stride:
                terms.append((counter, step * stride))
        step = strides[-1] if self.lanes else 0
        return Run(offset, tuple(terms), step, self.lanes or 1)

    def lane(self, k: int) -> "Spot":
        return Spot((*self.places[:-1], self.places[-1].plus(k)), 0)

    def split(self, lanes: int) -> list["Spot"]:
        """Into vectors."""
        starts = range(0, self.lanes, lanes)
        return [Spot(self.lane(k).places, min(lanes, self.lanes - k)) for k in starts] or [self]


class Sweeps:
    """Each takes a `cost`, the number of instructions in one call of its body."""

    def __init__(self, vectors: Vectors, access: Access) -> None:
        self._v, self._access, self._depth = vectors, access, 0

    def end_block(self, then: Callable[[Assembler], Any], last: Sequence[Value] = ()) -> Carry:
        self._access.forget()
        return self._v.end_block(then, last)

    def mark(self, label: Label) -> None:
        self.end_block(lambda code: code.mark(label))

    def jump(self, label: Label) -> None:
        self.end_block(lambda code: code.jump("always", label))

    def unless(self, truths: Value, label: Label) -> None:
        """Jump, unless one of them holds."""

        def test(code: Assembler) -> None:
            code.vector("testps", 0, 0, 0)
            code.jump("==", label)

        self.end_block(test, [truths])

    def spots(
        self,
        shape: Shape,
        width: int,
        cost: int,
        body: Callable[[Spot, Carry], Carry],
        carry: Carry,
    ) -> Carry:
        """With up to `width` entries of the last axis at a time. A width of 0 is as in `Spot`."""
        if not shape:
            return body(Spot((), 0), carry)

        def row(places: tuple[At, ...], carry: Carry) -> Carry:
            piece = lambda at, count, carry: body(Spot((*places, at), width and count), carry)
            return self.pieces(shape[-1], width or 1, cost, piece, carry)

        return self.nest(shape[:-1], cost * math.ceil(shape[-1] / (width or 1)), row, carry)

    def nest(
        self, shape: Shape, cost: int, body: Callable[[tuple[At, ...], Carry], Carry], carry: Carry
    ) -> Carry:
        if not shape:
            return body((), carry)

        def inner(at: At, _: int, carry: Carry) -> Carry:
            rest = lambda places, carry: body((at, *places), carry)
            return self.nest(shape[1:], cost, rest, carry)

        return self.pieces(shape[0], 1, cost * math.prod(shape[1:]), inner, carry)

    def pieces(
        self,
        length: int,
        size: int,
        cost: int,
        body: Callable[[At, int, Carry], Carry],
        carry: Carry,
    ) -> Carry:
        """Along one axis. The body is told how long its piece is, since the last may be shorter."""
        unrolled = 1
        while unrolled < _MOST_UNROLLED and unrolled * cost < _PER_TURN:
            unrolled *= 2
        turns, done = length // (size * unrolled), 0
        straight = _STRAIGHT if self._depth < len(_COUNTERS) else _WITHOUT_A_COUNTER
        if turns > 1 and math.ceil(length / size) * cost > straight:

            def turn(counter: Value, carry: Carry) -> Carry:
                for k in range(unrolled):
                    carry = body(At(k * size, counter, unrolled * size), size, carry)
                return carry

            carry, done = self._loop(turns, turn, carry), turns * unrolled * size
        for start in range(done, length, size):
            carry = body(At(start), min(size, length - start), carry)
        return carry

    def _loop(self, turns: int, turn: Callable[[Value, Carry], Carry], carry: Carry) -> Carry:
        def begin(code: Assembler) -> None:
            code.with_number("mov", counter, 0)
            code.mark(head)

        def again(code: Assembler) -> None:
            code.with_number("add", counter, 1)
            code.with_number("cmp", counter, turns)
            code.jump("<", head)

        head = Label()
        with self._register() as counter:
            carry = turn(Value("counter", detail=counter), self.end_block(begin, carry))
            return self.end_block(again, carry)

    def by_bits(
        self, bits: Value, first: int, body: Callable[[At, Carry], Carry], carry: Carry
    ) -> Carry:
        """For each place from `first` whose bit is set."""

        def begin(code: Assembler) -> None:
            code.vector("movq" if self._v.width == 8 else "movd", len(carry), 0, left)
            code.general("test", left, left)
            code.jump("==", end)
            code.mark(head)
            code.bare("rep")  # which makes it the quicker tzcnt
            code.general("bsf", counter, left)

        def again(code: Assembler) -> None:
            code.general("lea", RAX, Memory(left, -1))
            code.general("and", left, RAX)
            code.jump("!=", head)
            code.mark(end)

        head, end = Label(), Label()
        with self._register() as left, self._register() as counter:
            inside = self.end_block(begin, [*carry, bits])[:-1]
            return self.end_block(
                again, body(At(first, Value("counter", detail=counter), 1), inside)
            )

    @contextlib.contextmanager
    def _register(self) -> Iterator[int]:
        if self._depth == len(_COUNTERS):
            raise Unsupported("an array with so many long axes")
        self._depth += 1
        yield _COUNTERS[self._depth - 1]
        self._depth -= 1
