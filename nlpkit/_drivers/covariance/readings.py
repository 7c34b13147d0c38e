"""How many of a fit's residuals are readings, and not gaps that were masked to zero.

A gap is zero and has no slope. So is a reading of 0 where the model is 0 too, as at the origin of
a curve, and only the operations tell the two apart. A tiny number is added to the results of some
of them, which changes nothing but exact zeros, and a mask stops it from reaching the residual.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._graph import walk
from nlpkit._graph.graph import Graph, Op, X
from nlpkit._graph.kinks.signs import MOVES, PRODUCTS, SUMS, is_inexact, kind, varies
from nlpkit._model.model import Data, Model
from nlpkit._runtime.control import only_if

_ARITHMETIC = MOVES | SUMS | PRODUCTS | {"sub", "neg", "div"}


def count_readings(model: Model, data: Data, x: Array, is_idle: Array) -> Array:
    """`is_idle` marks the residuals that are zero at x, and whose derivatives all are."""

    def among_idle(_: Array, data: Data, x: Array, is_idle: Array) -> Array:
        is_unmasked, is_on_floor = is_idle, jnp.zeros_like(is_idle)
        if not model.functions["residuals"].failure:
            is_unmasked &= _nudged(model, data, x, _subtracts_data) != 0
            is_on_floor = is_unmasked & (_nudged(model, data, x, _may_have_floor) != 0)
        # What is left is 0 - 0 whatever x is. That is how the origin of a curve looks, and also
        # rows that were zeroed before the solve. One is taken for the first, more for the second.
        is_alone = (is_unmasked & ~is_on_floor).sum() == 1
        return (is_on_floor.sum() + is_alone).astype(np.int32)

    idle = only_if(is_idle.any(), among_idle, jnp.int32(0), data, x, is_idle)
    return (~is_idle).sum(dtype=np.int32) + idle


def _subtracts_data(graph: Graph, op: Op) -> bool:
    return kind(op) in ("add", "sub") and not all(varies(graph, node) for node in op.inputs)


def _may_have_floor(graph: Graph, op: Op) -> bool:
    """Whether it may be zero only for some x, as a maximum or an exponential that underflows."""
    is_switch = kind(op) == "select_n" and varies(graph, op.inputs[0])
    return is_switch or kind(op) not in _ARITHMETIC


def _nudged(model: Model, data: Data, x: Array, is_chosen: Callable[[Graph, Op], bool]) -> Array:
    """The residuals, with a tiny number added to the results of the chosen operations."""
    graph, residuals = model.graph, model.functions["residuals"].node
    ops = graph.varying([residuals])
    read = {residuals, *(node for op in ops for node in op.inputs)}
    values = model._run([X, *(node for node in read if not varies(graph, node))], x, data)
    for op in ops:
        outputs = walk.bind(op.primitive, [values[node] for node in op.inputs], op.params)
        for node, value in zip(op.outputs, outputs, strict=False):
            if is_chosen(graph, op) and is_inexact(aval := graph.avals[node]):
                value = value + np.asarray(float(jnp.finfo(aval.dtype).tiny) ** 0.5, aval.dtype)
            values[node] = value
    return values[residuals]
