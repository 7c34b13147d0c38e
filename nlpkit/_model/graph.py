"""All of a problem's traced functions as one flat graph of JAX primitives.

The graph lets us read the two sides off a comparison, evaluate any value without the rest,
and compute once whatever the objective and the constraints have in common.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from nlpkit._model.rewrites import bind

# What a node depends on, as bits.
CONSTANT, DATA, VARIABLE = 0, 1, 2
X = 0  # the node of the flat variables

_LARGEST_EMBEDDED = 10_000  # larger constants become arguments, which keeps compilation short
_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}


class Op(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Graph:
    """Nodes are integers. The inputs are x, the arrays in `params`, and then `captured`."""

    def __init__(self, x: jax.ShapeDtypeStruct, params: Sequence[jax.ShapeDtypeStruct]) -> None:
        self.avals: list[Any] = []
        self.depends: list[int] = []
        self.producer: dict[int, Op] = {}
        self.captured: list[Any] = []  # closed-over values that are traced or large
        self._constants: dict[int, Any] = {}
        self._seen: dict[Any, Any] = {}
        self._derivatives: dict[Any, Any] = {}
        self._arguments = [self._node(x, VARIABLE), *(self._node(p, DATA) for p in params)]
        self._inputs = list(self._arguments)

    def add(self, closed: Any) -> tuple[list[int], list[int]]:
        """Add a jaxpr of (x, *params). Returns its outputs, and nodes that carry its effects."""
        effects: list[int] = []
        return self._inline(closed, self._arguments, effects), effects

    def evaluate(self, nodes: Sequence[int], inputs: Sequence[Any]) -> list[Any]:
        values = self._constants | dict(zip(self._inputs, inputs, strict=False))
        for op in self.ancestry(nodes):
            outputs = bind(op.primitive, [values[i] for i in op.inputs], op.params)
            values.update(zip(op.outputs, outputs, strict=False))
        return [values.get(node) for node in nodes]

    def constant(self, node: int) -> np.ndarray:
        """The value of a node that depends on no input."""
        with jax.core.eval_context():
            return np.asarray(self.evaluate([node], [])[0])

    def ancestry(self, nodes: Iterable[int]) -> list[Op]:
        """The operations that `nodes` need, in an order that can be run."""
        found: dict[int, Op] = {}
        pending = list(nodes)
        while pending:
            op = self.producer.get(pending.pop())
            if op is not None and op.outputs[0] not in found:
                found[op.outputs[0]] = op
                pending.extend(op.inputs)
        return [found[first] for first in sorted(found)]

    def primitives(self, nodes: Iterable[int], closed: str = "") -> set[str]:
        """Names of the primitives between x and `nodes`, and inside any of them but `closed`."""
        names: set[str] = set()

        def visit(op: Any) -> None:
            names.add(op.primitive.name)
            for jaxpr in () if op.primitive.name == closed else jex.jaxprs_in_params(op.params):
                for eqn in jaxpr.eqns:
                    visit(eqn)

        for op in self._varying(nodes):
            visit(op)
        return names

    def can_reverse(self, nodes: Sequence[int]) -> bool:
        """Whether JAX can differentiate `nodes` in reverse mode.

        It cannot pass through a `while`, but a rule of its own may lead round one, or into one.
        """
        doubtful = self.primitives(nodes) & {"while", *_CUSTOM_RULES}
        return not doubtful or self._derivative(nodes, jax.grad) is not None

    def can_transpose(self, nodes: Sequence[int]) -> bool:
        """Whether the transpose of reverse mode can stand in for forward mode, and be reversed.

        It cannot if a rule passes its cotangent through a loop, as that of `odeint` does.
        """
        return self._derivative(nodes, _transposed_twice) is not None

    def hidden_tracers(self, nodes: Sequence[int]) -> list[Any]:
        """The traced values that custom derivative rules close over, out of the graph's reach."""
        if not self.primitives(nodes) & _CUSTOM_RULES:
            return []
        closed = self._derivative(nodes, jax.grad) or self._derivative(nodes, _along_itself)
        return [a for a in closed.consts if isinstance(a, jax.core.Tracer)] if closed else []

    def rounding(self, nodes: Iterable[int]) -> float:
        """The coarsest machine epsilon between x and `nodes`."""
        dtypes = {self.avals[out].dtype for op in self._varying(nodes) for out in op.outputs}
        floats = [
            d for d in dtypes | {self.avals[X].dtype} if jax.dtypes.issubdtype(d, np.floating)
        ]
        return max(float(jax.dtypes.finfo(dtype).eps) for dtype in floats)

    def index_out_of_range(self, nodes: Iterable[int]) -> tuple[int, int] | None:
        """(index, length) of a fixed index past the end of an array, which JAX would clamp."""
        for op in self._varying(nodes):
            if op.primitive.name == "dynamic_slice":
                shape, sizes = self.avals[op.inputs[0]].shape, op.params["slice_sizes"]
                for start, length, size in zip(op.inputs[1:], shape, sizes, strict=False):
                    is_fixed = size == 1 and self.depends[start] == CONSTANT
                    if is_fixed and (index := int(self.constant(start))) >= length:
                        return index, length
        return None

    def _derivative(self, nodes: Sequence[int], mode: Callable[..., Any]) -> Any:
        """The jaxpr of a derivative of `nodes` with respect to x, or None if JAX finds none."""

        def total(x: Any, *data: Any) -> Any:
            values = [a for a in self.evaluate(nodes, [x, *data]) if a is not None]
            return sum((jnp.sum(a).real.astype(x.dtype) for a in values), jnp.zeros((), x.dtype))

        if (key := (mode, *nodes)) not in self._derivatives:
            avals = [self.avals[node] for node in self._inputs]
            inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals]
            try:
                self._derivatives[key] = jax.make_jaxpr(mode(total))(*inputs)
            except (NotImplementedError, TypeError, ValueError):
                self._derivatives[key] = None
        return self._derivatives[key]

    def _varying(self, nodes: Iterable[int]) -> list[Op]:
        return [op for op in self.ancestry(nodes) if self.depends[op.outputs[0]] & VARIABLE]

    def _node(self, aval: Any, depends: int) -> int:
        self.avals.append(aval)
        self.depends.append(depends)
        return len(self.avals) - 1

    def _value(self, value: Any, aval: Any) -> int:
        if isinstance(value, jax.core.Tracer) or aval.size > _LARGEST_EMBEDDED:
            if (key := id(value)) not in self._seen:
                self._seen[key] = self._node(aval, DATA)
                self._inputs.append(self._seen[key])
                self.captured.append(value)
            return self._seen[key]
        opaque = jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)  # a random key
        content = (aval, id(value) if opaque else np.asarray(value).tobytes())
        if content not in self._seen:
            self._seen[content] = self._node(aval, CONSTANT)
            is_view = isinstance(value, np.ndarray) and value.ndim > 0
            self._constants[self._seen[content]] = np.array(value) if is_view else value
        return self._seen[content]

    def _inline(self, closed: Any, arguments: Sequence[int], effects: list[int]) -> list[int]:
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            nodes[var] = self._value(value, var.aval)

        def read(atom: Any) -> int:
            return (
                self._value(atom.val, atom.aval) if isinstance(atom, jex.Literal) else nodes[atom]
            )

        for eqn in jaxpr.eqns:
            inputs = tuple(map(read, eqn.invars))
            if eqn.primitive is jex.primitives.jit_p:
                outputs = self._inline(eqn.params["jaxpr"], inputs, effects)
            elif eqn.primitive.name == "pvary":  # inside a solve, no value is typed as varying
                outputs = list(inputs)
            else:
                outputs = self._operation(eqn, inputs, effects)
            nodes.update(zip(eqn.outvars, outputs, strict=False))
        return list(map(read, jaxpr.outvars))

    def _operation(self, eqn: Any, inputs: tuple[int, ...], effects: list[int]) -> list[int]:
        key: Any = (eqn.primitive, inputs, tuple(eqn.params.items()))
        try:
            if not eqn.effects and key in self._seen:
                return self._seen[key]
        except TypeError:  # a parameter that cannot be hashed: the operation is not shared
            key = object()
        depends = functools.reduce(int.__or__, (self.depends[i] for i in inputs), CONSTANT)
        outputs = [self._node(var.aval, depends) for var in eqn.outvars]
        # An operation with no output, such as a debug print, still needs a node to be asked for.
        outputs = outputs or [self._node(self.avals[X], depends)]
        self.producer.update(
            dict.fromkeys(outputs, Op(eqn.primitive, eqn.params, inputs, tuple(outputs)))
        )
        if eqn.effects:
            effects.append(outputs[0])
        self._seen[key] = outputs
        return outputs


def _transposed_twice(function: Callable[..., Any]) -> Callable[..., Any]:
    def derivative(x: Any, *data: Any) -> Any:
        value, back = jax.vjp(lambda x: function(x, *data), x)
        return jax.linear_transpose(jax.vjp(back, value)[1], (x,))((value,))

    return derivative


def _along_itself(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *data: jax.jvp(lambda x: function(x, *data), (x,), (x,))
