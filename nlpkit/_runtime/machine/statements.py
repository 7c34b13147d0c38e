"""Each statement as vector instructions."""

import math

from nlpkit._runtime.machine import nodes
from nlpkit._runtime.machine.access import MEMBER, STOP, Argument
from nlpkit._runtime.machine.arithmetic import for_type
from nlpkit._runtime.machine.entries import Entries
from nlpkit._runtime.machine.nodes import Node, Part, View, layout
from nlpkit._runtime.machine.reductions import Reduction, cumulate
from nlpkit._runtime.machine.registers import SCRATCH
from nlpkit._runtime.machine.schedule import Choose, Compute, Copy, Leave, Repeat, Statement
from nlpkit._runtime.machine.sweeps import Spot
from nlpkit._runtime.machine.x86 import RAX, Assembler, Label, Memory

_ALONE = Spot((), 0)


def emit(e: Entries, statements: list[Statement], end: Label | None = None) -> None:
    """`end` is that of the loop that they are in."""
    for statement in statements:
        match statement:
            case Compute(node):
                _compute(e, node)
            case Copy(target, source):
                _copy(e, target, source)
            case Leave(condition) if end and condition:
                e.sweeps.unless(e.load(condition, _ALONE), end)
            case Leave() if end:
                _next_member(e, end)
            case Repeat(body):
                _repeat(e, body)
            case Choose(condition, (yes, no)):
                _choose(e, condition, yes, no)


def _repeat(e: Entries, body: list[Statement]) -> None:
    e.sweeps.mark(head := Label())
    emit(e, body, end := Label())
    e.sweeps.jump(head)
    e.sweeps.mark(end)


def _next_member(e: Entries, end: Label) -> None:
    def step(code: Assembler) -> None:
        code.with_number("add", Memory(SCRATCH, MEMBER), 1)
        code.general("load", RAX, Memory(SCRATCH, MEMBER))
        code.general("cmp", RAX, Memory(SCRATCH, STOP))
        code.jump(">=", end)

    e.sweeps.end_block(step)


def _choose(e: Entries, condition: View, yes: list[Statement], no: list[Statement]) -> None:
    e.sweeps.unless(e.load(condition, _ALONE), otherwise := Label())
    emit(e, yes)
    is_idle = all(isinstance(a, Copy) and e.buffer(a.target) is e.buffer(a.source) for a in no)
    end = Label()
    if not is_idle:
        e.sweeps.jump(end)
    e.sweeps.mark(otherwise)
    emit(e, no)
    e.sweeps.mark(end)


def _copy(e: Entries, target: Node, source: Node) -> None:
    to, away = e.buffer(target), e.buffer(source)
    move = lambda run: e.access.store(to, run, e.access.load(away, run))
    if to is not away:
        e.each((target.room * e.v.lanes,), 2, lambda spot: move(spot.run((1,))))


def _compute(e: Entries, node: Node) -> None:
    match node:
        case nodes.Map() | nodes.Gather():
            e.fill(node, *e.anew(node))
        case nodes.Reduce():
            Reduction(e, node).emit()
        case nodes.Cumulate():
            cumulate(e, node)
        case nodes.Write():
            if node.old is None:
                e.access.declare_blank(e.buffer(node))
            for part in node.parts:
                _write(e, node, part)
        case nodes.Input():
            argument, strides = Argument(node.argument, node.dtype), layout(node.shape, 1)
            e.fill(node, e.v.lanes, lambda spot: e.access.take_in(argument, spot.run(strides)))
        case nodes.Output(value=view):
            argument, strides = Argument(node.argument, node.dtype), layout(node.shape, 1)
            give = lambda spot: e.access.give_out(argument, spot.run(strides), e.load(view, spot))
            e.each(node.shape, e.v.lanes, give)


def _write(e: Entries, node: Node, part: Part) -> None:
    buffer, numbers, window = e.buffer(node), for_type(e.v, node.dtype), part.window
    cost, entry = e.of(part.value)
    by_vectors = window.keeps_rows and window.strides[-1:] != (0,)
    may_overrun = by_vectors and _are_whole_rows(node, part)

    def write(spot: Spot) -> None:
        run, new = e.located(window, spot), entry(spot)
        if part.combine:
            new = numbers.apply(part.combine, e.access.load(buffer, run), new)
        if part.inside:
            new = numbers.select_n(e.load(part.inside, spot), e.access.load(buffer, run), new)
        e.access.store(buffer, run._replace(lanes=e.v.lanes) if may_overrun else run, new)

    e.each(part.value.shape, cost + 3, write, by_vectors)


def _are_whole_rows(node: Node, part: Part) -> bool:
    window, shape = part.window, part.value.shape
    if not shape or window.strides[-1] != 1 or shape[-1] != node.shape[-1]:
        return False
    row = node.strides[-2] if len(node.shape) > 1 else math.inf
    return not any(k % row for k in (window.offset, window.scale, *window.strides[:-1]))
