"""Loads and stores of lanes that are evenly spaced in memory.

Within a block, what has been stored is taken from the value itself. So a small array that is used
straight away never reaches memory, and no load has to wait for two stores that it straddles.
"""

import collections
from typing import NamedTuple

import numpy as np

from nlpkit._runtime.machine.vectors import Buffer, Place, Value, Vectors

Terms = tuple[tuple[Value, int], ...]

# The first bytes of the scratch memory.
HEADER = Buffer(2, is_read=True)
TABLE, MEMBER, STOP = 0, 8, 16

_BROADCASTS = {1: "pbroadcastb", 4: "broadcastss", 8: "broadcastsd"}
_FIRST_LANE = {1: "pextrb", 4: "movd", 8: "movq"}


class Run(NamedTuple):
    """So many lanes, a step apart, from an offset plus some multiples of whole values."""

    offset: int
    terms: Terms = ()
    step: int = 1
    lanes: int = 1

    def lane(self, k: int) -> "Run":
        return Run(self.offset + k * self.step, self.terms, 0)


class Argument(NamedTuple):
    """A caller's array, without padding. A table has its address, and its bytes for each member."""

    number: int
    dtype: np.dtype


class _Known:
    """Of one buffer, in the present block."""

    def __init__(self) -> None:
        self.stored: dict[tuple[int, Terms], Value] = {}  # whole vectors, by where they start
        self.unread: dict[tuple[int, Terms], Value] = {}  # the stores since the last load
        self.loaded: dict[tuple, Value] = {}
        self.is_blank = False  # whether nothing matters but what is in `stored`


class Access:
    def __init__(self, vectors: Vectors) -> None:
        self._v, self._lanes = vectors, vectors.lanes
        self._known: dict[Buffer, _Known] = collections.defaultdict(_Known)

    def forget(self) -> None:
        self._known.clear()

    def declare_blank(self, buffer: Buffer) -> None:
        self._known[buffer] = known = _Known()
        known.is_blank = True

    def load(self, buffer: Buffer, run: Run) -> Value:
        """With a step of 0, every lane is filled."""
        if buffer.numbers is not None and not run.terms:
            lanes = np.minimum(np.arange(self._lanes), run.lanes - 1)
            return self._v.constant(buffer.numbers[run.offset + run.step * lanes])
        if buffer.is_splat or (run.step == 1 and self._is_aligned(run, run.offset)):
            return self._vector(buffer, run.offset, run.terms)
        if not self._is_aligned(run, 0):
            if run.step in (0, 1):
                return self._read(buffer, run)
            return self.assembled([self._read(buffer, run.lane(k)) for k in range(run.lanes)])
        stored, groups = self._known[buffer].stored, self._by_vector(run)
        if run.step in (0, 1) and not any((start, run.terms) in stored for start in groups):
            return self._read(buffer, run)
        found = None
        for start, sources in groups.items():
            if len(sources) == 1 and (start, run.terms) not in stored:
                piece = self._read(buffer, run.lane(*sources))
            else:
                piece = self._v.permute(self._vector(buffer, start, run.terms), sources)
            found = self._v.blend(found or piece, piece, list(sources))
        assert found
        return found

    def position(self, buffer: Buffer, run: Run) -> Value | int:
        """An entry of 32 bits that is not negative, for use in an address."""
        if buffer.numbers is not None and not run.terms:
            return int(buffer.numbers[run.offset])
        if (value := self._known[buffer].stored.get((run.offset, run.terms))) and value.is_splat:
            return self._v.op("to whole", value)
        return self._read(buffer, run, "load half")

    def store(self, buffer: Buffer, run: Run, value: Value) -> None:
        is_full = run.step == 1 and run.lanes == self._lanes
        if buffer.is_splat or (is_full and self._is_aligned(run, run.offset)):
            self._store_vector(buffer, run.offset, run.terms, value)
        elif not run.terms or (run.lanes > 1 and not is_full and self._is_aligned(run, 0)):
            known = self._known[buffer]
            for start, targets in self._by_vector(run._replace(step=run.step or 1)).items():
                new = self._v.permute(value, {target: k for k, target in targets.items()})
                if (start, ()) in known.stored or run.terms or not known.is_blank:
                    old = self._vector(buffer, start, run.terms)
                    new = self._v.blend(old, new, [*targets.values()])
                self._store_vector(buffer, start, run.terms, new)
        elif is_full:
            self._known.pop(buffer, None)
            self._write("store", self._place(buffer, run, self._v.width), value)
        else:
            self._known.pop(buffer, None)
            self._write_lanes(buffer, run, self._v.width, value)

    def take_in(self, argument: Argument, run: Run) -> Value:
        size = argument.dtype.itemsize
        read = lambda op, run: self._v.add(
            Value(op, (), None, op != "load", self._place(argument, run, size))
        )
        if size == self._v.width and run.lanes == self._lanes:
            return read("load", run)
        value = self.assembled([read(_BROADCASTS[size], run.lane(k)) for k in range(run.lanes)])
        return self._v.op("pcmpgtd", value, self._v.number(0, np.int32)) if size == 1 else value

    def give_out(self, argument: Argument, run: Run, value: Value) -> None:
        size = argument.dtype.itemsize
        if size == self._v.width and run.lanes == self._lanes:
            self._write("store", self._place(argument, run, size), value)
        else:
            value = self._v.op("andps", value, self._v.number(1, np.int32)) if size == 1 else value
            self._write_lanes(argument, run, size, value)

    def _is_aligned(self, run: Run, offset: int) -> bool:
        return offset % self._lanes == 0 and all(k % self._lanes == 0 for _, k in run.terms)

    def _by_vector(self, run: Run) -> dict[int, dict[int, int]]:
        """For the start of each vector that it touches, which of that one's lanes each lane is."""
        groups: dict[int, dict[int, int]] = {}
        for k in range(run.lanes if run.step else self._lanes):
            at = run.offset + k * run.step
            groups.setdefault(at - at % self._lanes, {})[k] = at % self._lanes
        return groups

    def assembled(self, splats: list[Value]) -> Value:
        value = splats[0]
        for lane, splat in enumerate(splats):
            value = self._v.blend(value, splat, [lane])
        return value

    def _vector(self, buffer: Buffer, start: int, terms: Terms) -> Value:
        stored = self._known[buffer].stored.get((start, terms))
        return stored or self._read(buffer, Run(start, terms))

    def _read(self, buffer: Buffer, run: Run, op: str | None = None) -> Value:
        op = op or ("load" if run.step else _BROADCASTS[self._v.width])
        known, key = self._known[buffer], (op, run.offset, run.terms)
        if key not in known.loaded:
            place = self._place(buffer, run, self._v.width)
            is_splat = buffer.is_splat or op != "load"
            known.loaded[key] = self._v.add(Value(op, (), None, is_splat, place))
            known.unread.clear()
        return known.loaded[key]

    def _store_vector(self, buffer: Buffer, start: int, terms: Terms, value: Value) -> None:
        known, key = self._known[buffer], (start, terms)
        if known.stored and next(iter(known.stored))[1] != terms:  # they may be the same place
            known.stored.clear()
            known.is_blank = False
        if earlier := known.unread.get(key):
            earlier.op = "overwritten"
        known.loaded.clear()
        known.is_blank &= not terms
        known.stored[key] = value
        place = self._place(buffer, Run(start, terms), self._v.width)
        known.unread[key] = self._write("store", place, value)

    def _write_lanes(self, target: Buffer | Argument, run: Run, size: int, value: Value) -> None:
        for k in range(run.lanes):
            place = self._place(target, run.lane(k), size)
            self._write(_FIRST_LANE[size], place, self._v.permute(value, {0: k}))

    def _write(self, op: str, place: Place, value: Value) -> Value:
        store = self._v.add(Value(op, (value,), 0 if op == "pextrb" else None, place=place))
        if place.buffer:
            place.buffer.stores.append(store)
        return store

    def _place(self, target: Buffer | Argument, run: Run, size: int) -> Place:
        v, terms = self._v, [(value, size * k) for value, k in run.terms]
        buffer = target if isinstance(target, Buffer) else None
        if isinstance(target, Argument):
            table, member = (self._whole(Place(HEADER, at)) for at in (TABLE, MEMBER))
            first, row = (self._whole(Place(None, 16 * target.number + at, table)) for at in (0, 8))
            terms.insert(0, (v.op("plus", first, v.op("times", row, member)), 1))
        elif len(terms) == 1 and terms[0][1] in (4, 8):
            return Place(buffer, size * run.offset, *terms[0])
        index = None
        for value, k in terms:
            value = value if k == 1 else v.op("times", value, detail=k)
            index = v.op("plus", index, value) if index else value
        return Place(buffer, size * run.offset, index)

    def _whole(self, place: Place) -> Value:
        loaded = self._known[HEADER].loaded
        if place not in loaded:
            loaded[place] = self._v.add(Value("load whole", place=place))
        return loaded[place]
