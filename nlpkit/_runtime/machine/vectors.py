"""Straight runs of vector instructions, on values that have no registers yet."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlpkit._runtime.machine.x86 import VECTOR_BYTES, Assembler

_WORDS = 8  # of 32 bits, in a vector


@dataclasses.dataclass(eq=False)
class Buffer:
    vectors: int
    is_splat: bool = False
    numbers: np.ndarray | None = None  # if it is constant
    offset: int = 0  # in bytes, among the constants or in the scratch memory
    is_read: bool = False
    stores: list["Value"] = dataclasses.field(default_factory=list)


class Place(NamedTuple):
    """In bytes. Without a buffer, the index is a pointer."""

    buffer: Buffer | None
    offset: int
    indexed_by: "Value | None" = None
    scale: int = 1


class Value:
    """The result of an instruction: a vector, or a whole number for an address."""

    __slots__ = "detail", "inputs", "is_needed", "is_splat", "op", "place"

    def __init__(
        self,
        op: str,
        inputs: tuple["Value", ...] = (),
        detail: Any = None,
        is_splat: bool = False,
        place: Place | None = None,
    ) -> None:
        self.op, self.inputs, self.detail, self.place = op, inputs, detail, place
        self.is_splat, self.is_needed = is_splat, False  # a splat is the same in every lane


class Block(NamedTuple):
    """It finds its first values in the first vector registers, and leaves its last ones there."""

    first: list[Value]
    values: list[Value]
    last: Sequence[Value]
    then: Callable[[Assembler], Any]


class Vectors:
    """A number of 32 bits fills both halves of a wider lane, and a truth fills all of one."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.width = lanes, VECTOR_BYTES // lanes
        self.blocks: list[Block] = []
        self._first: list[Value] = []
        self._values: list[Value] = []
        self._made: dict[tuple, Value] = {}
        self._constants: dict[Any, Value] = {}

    def end_block(
        self, then: Callable[[Assembler], Any], last: Sequence[Value] = ()
    ) -> list[Value]:
        """Returns the values that stand for `last` in the next one."""
        self.blocks.append(Block(self._first, self._values, last, then))
        self._first, self._values, self._made = [Value("given") for _ in last], [], {}
        return self._first

    def add(self, value: Value) -> Value:
        self._values.append(value)
        return value

    def op(self, name: str, *inputs: Value, detail: Any = None, mixes: bool = False) -> Value:
        """`mixes` says that the lanes are not all treated alike."""
        key = name, inputs, detail
        if (value := self._made.get(key)) is None:
            is_splat = not mixes and all(value.is_splat for value in inputs)
            value = self._made[key] = self.add(Value(name, inputs, detail, is_splat))
        return value

    def number(self, number: Any, dtype: Any) -> Value:
        if (key := (repr(number), dtype)) not in self._constants:
            self._constants[key] = self.constant(np.full(self.lanes, number, dtype))
        return self._constants[key]

    def constant(self, numbers: np.ndarray) -> Value:
        """With a number for each lane, or one for each word."""
        content = (self.in_lanes(numbers) if len(numbers) == self.lanes else numbers).tobytes()
        if content not in self._constants:
            is_splat = content == content[: self.width] * self.lanes
            place = Place(Buffer(1, is_splat, np.frombuffer(content, f"u{self.width}")), 0)
            self._constants[content] = Value("constant", (), content, is_splat, place)
        return self._constants[content]

    def in_lanes(self, numbers: np.ndarray) -> np.ndarray:
        if numbers.dtype == bool:
            return -numbers.astype(f"i{self.width}")
        return numbers.repeat(self.width // numbers.itemsize).view(f"u{self.width}")

    def blend(self, old: Value, new: Value, lanes: Sequence[int]) -> Value:
        """`new` in these lanes."""
        if old is new or len(lanes) == self.lanes:
            return new
        if old.op == new.op == "constant":
            numbers = [self._numbers(old).copy(), self._numbers(new)]
            numbers[0][list(lanes)] = numbers[1][list(lanes)]
            return self.constant(numbers[0])
        return self.op("blendps", old, new, detail=self._mask(lanes), mixes=True)

    def permute(self, value: Value, sources: dict[int, int]) -> Value:
        """For each lane that matters, the one that it is to come from."""
        wanted = self._mask(list(set(sources.values())))
        while value.op == "blendps" and value.detail & wanted in (0, wanted):
            value = value.inputs[bool(value.detail & wanted)]
        if value.is_splat or all(lane == source for lane, source in sources.items()):
            return value
        (only, *others) = set(sources.values())
        order = [sources.get(lane, lane) if others else only for lane in range(self.lanes)]
        if value.op == "constant":
            return self.constant(self._numbers(value)[order])
        moved = self._moved(value, order)
        moved.is_splat = not others
        return moved

    def _moved(self, value: Value, order: list[int]) -> Value:
        per_lane, half = _WORDS // self.lanes, _WORDS // 2
        words = [per_lane * source + k for source in order for k in range(per_lane)]
        if words == [*words[:half], *(word + half for word in words[:half])]:
            return self.shuffle(value, words[:half])
        if words == [*range(half, _WORDS), *range(half)]:
            return self.op("perm2f128", value, value, detail=1)
        if not any(order):
            return self.op("broadcastss" if per_lane == 1 else "broadcastsd", value)
        if per_lane == 2:
            return self.op("permpd", value, detail=_packed(order))
        return self.words(value, words)

    def shuffle(self, value: Value, words: Sequence[int]) -> Value:
        """The four words of each half, in this order."""
        return self.op("permilps", value, detail=_packed(words))

    def words(self, value: Value, words: Sequence[int]) -> Value:
        order = self.constant(np.array(words, np.int32))
        return self.op("permps", order, value, mixes=not value.is_splat)

    def _mask(self, lanes: Sequence[int]) -> int:
        per_lane = _WORDS // self.lanes
        return sum((2**per_lane - 1) << per_lane * lane for lane in lanes)

    def _numbers(self, constant: Value) -> np.ndarray:
        return np.frombuffer(constant.detail, f"u{self.width}")

    def mark_needed(self) -> None:
        """Whatever leads out of a block or out of our memory, or to a buffer that is then read."""
        pending = [value for block in self.blocks for value in block.last]
        pending += [
            a
            for block in self.blocks
            for a in block.values
            if a.place and not a.place.buffer and a.inputs
        ]
        while pending:
            if (value := pending.pop()).is_needed or value.op == "overwritten":
                continue
            value.is_needed = True
            pending += value.inputs
            if place := value.place:
                pending += filter(None, [place.indexed_by])
                if place.buffer and not place.buffer.is_read:
                    place.buffer.is_read = True
                    pending += place.buffer.stores


def _packed(order: Sequence[int]) -> int:
    return sum(source << 2 * k for k, source in enumerate(order))
