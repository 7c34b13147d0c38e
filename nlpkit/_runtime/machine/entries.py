"""The entries of nodes, a vector at a time."""

from collections.abc import Callable
from typing import Any

from nlpkit._runtime.machine import nodes
from nlpkit._runtime.machine.access import Access, Run
from nlpkit._runtime.machine.arithmetic import for_type
from nlpkit._runtime.machine.library import FUNCTIONS
from nlpkit._runtime.machine.nodes import Node, Shape, View, Window
from nlpkit._runtime.machine.schedule import Fused, Schedule
from nlpkit._runtime.machine.storage import Storage
from nlpkit._runtime.machine.sweeps import Carry, Spot, Sweeps
from nlpkit._runtime.machine.vectors import Value, Vectors

Entry = Callable[[Spot], Value]


class Entries:
    def __init__(self, schedule: Schedule, storage: Storage, v: Vectors) -> None:
        self.schedule, self.buffer, self.v = schedule, storage.buffer, v
        self.access = Access(v)
        self.sweeps = Sweeps(v, self.access)

    def each(
        self, shape: Shape, cost: int, body: Callable[[Spot], Any], by_vectors: bool = True
    ) -> None:
        def step(spot: Spot, carry: Carry) -> Carry:
            body(spot)
            return carry

        self.sweeps.spots(shape, self.v.lanes * by_vectors, cost, step, [])

    def fill(self, node: Node, cost: int, entry: Entry) -> None:
        self.each(node.shape, cost + 1, lambda spot: self.store(node, spot, entry(spot)))

    def store(self, node: Node, spot: Spot, value: Value) -> None:
        """With whatever the other lanes hold, which lands in the padding."""
        run = spot.run(node.strides)
        run = run._replace(lanes=self.v.lanes) if spot.lanes else run
        self.access.store(self.buffer(node), run, value)

    def load(self, view: View, spot: Spot) -> Value:
        return self.access.load(self.buffer(view.base), spot.run(view.strides, view.offset))

    def located(self, window: Window, spot: Spot) -> Run:
        run = spot.run(window.strides, window.offset)
        if (view := window.position) is None:
            return run
        position = self.access.position(self.buffer(view.base), spot.run(view.strides, view.offset))
        if isinstance(position, int):
            return run._replace(offset=run.offset + window.scale * position)
        return run._replace(terms=(*run.terms, (position, window.scale)))

    def of(self, view: View) -> tuple[int, Entry]:
        """The cost of an entry, with all that is fused into it, and a function that gives it."""
        return self._after(self.schedule.fused_into([view]), view)

    def anew(self, node: Fused) -> tuple[int, Entry]:
        """The same for the statement that stores it."""
        return self._after([*self.schedule.fused_into(node.views()), node], node.whole)

    def _after(self, steps: list[Fused], view: View) -> tuple[int, Entry]:
        def entry(spot: Spot) -> Value:
            values: dict[Node, Value] = {}
            get = lambda view: values.get(view.base) or self.load(view, spot)
            for node in steps:
                if isinstance(node, nodes.Gather):
                    values[node] = self._gathered(node, spot)
                else:
                    values[node] = self._apply(node, list(map(get, node.operands)), spot)
            return get(view)

        by_lanes = sum(isinstance(a, nodes.Gather) and not a.window.keeps_rows for a in steps)
        return len(steps) + 1 + 3 * self.v.lanes * by_lanes, entry

    def _gathered(self, node: nodes.Gather, spot: Spot) -> Value:
        source = self.buffer(node.source)
        load = lambda spot: self.access.load(source, self.located(node.window, spot))
        if node.window.keeps_rows or not spot.lanes:
            return load(spot)
        return self.access.assembled([load(spot.lane(k)) for k in range(spot.lanes)])

    def _apply(self, node: nodes.Map, values: list[Value], spot: Spot) -> Value:
        numbers = for_type(self.v, node.operands[-1].dtype)
        if node.op == "convert_element_type":
            return numbers.converted(values[0], node.dtype)
        if node.op in FUNCTIONS and spot.lanes:  # an odd number in the padding could be slow
            values = [self.v.blend(numbers.number(1), a, range(spot.lanes)) for a in values]
        if node.op in ("add", "sub"):
            for k in (1, 0):
                if node.operands[k].base in self.schedule.products:
                    op = "fmadd" if node.op == "add" else ("fmsub", "fnmadd")[k]
                    return numbers.apply(op, *values[k].inputs, values[1 - k])
        return numbers.apply(node.op, *values)
