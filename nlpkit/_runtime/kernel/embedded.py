"""A kernel inside the user's own `jax.jit`.

It is a primitive, which keeps JAX's transformations from taking it apart, and leaves the last word
to the moment when the platform is known. Then a solve becomes our own machine code if it can. XLA
can be given no option there, and no second try, so it is asked for a kernel only if every operation
is known to work.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
from jax import lax
from jax.interpreters import batching, mlir

from nlpkit._graph import walk
from nlpkit._runtime.kernel.forms import KERNEL, for_an_embedded_kernel
from nlpkit._runtime.kernel.request import requested, will_work
from nlpkit._runtime.machine.handler import Handler
from nlpkit._runtime.machine.nodes import Unsupported
from nlpkit._runtime.machine.routine import routine_for
from nlpkit._runtime.machine.scope import suits
from nlpkit._runtime.rewrites import faster
from nlpkit._runtime.rows import in_turn, parted

T = TypeVar("T")


def as_kernel(function: Callable[..., T], *arguments: Any) -> tuple[Callable[..., T], bool]:
    """`function` for arguments like these, and whether it is a kernel.

    It is never to be differentiated.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    is_safe = _is_closed(closed) and (suits(closed) or will_work(closed))

    def call(*arguments: Any) -> T:
        run = functools.partial(_kernel_p.bind, solve=None) if is_safe else _plain
        outputs = run(*jax.tree.leaves(arguments), jaxpr=closed)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call, is_safe


class Solve:
    """`function(own, shared)` for arguments like these, which is never to be differentiated.

    Args:
        own: Arrays with a row for each member of a batch. A single solve has none.
        by_xla: Whether a kernel of XLA's is worth asking for, failing our own code.
    """

    def __init__(self, function: Callable[..., Any], own: Any, shared: Any, by_xla: bool) -> None:
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), own)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(row, shared)
        self._tree, rows = jax.tree.structure(shapes), len(jax.tree.leaves(own))
        self._member = _Member(closed, [k < rows for k in range(len(closed.in_avals))], by_xla)
        self.is_kernel = _is_closed(closed) and (suits(closed) or (by_xla and will_work(closed)))

    def __call__(self, own: Any, shared: Any, count: Any = None) -> Any:
        """Of a batch, the first `count` members. The results of the rest are arbitrary."""
        run = _kernel_p.bind if self.is_kernel else _plain
        outputs = self._member.each(run, jax.tree.leaves((own, shared)), count)
        return jax.tree.unflatten(self._tree, outputs)


@dataclasses.dataclass(eq=False)
class _Member:
    """The solve of one member, and which arguments of the whole batch have a row for each."""

    closed: Any
    is_own: list[bool]
    by_xla: bool

    def each(self, run: Callable[..., list[Any]], arrays: list[Any], count: Any) -> list[Any]:
        whole = self.closed
        if any(self.is_own):
            arrays = [jax.numpy.int32(count), *arrays]
            each = in_turn(jex.jaxpr_as_fun(whole), self.is_own, whole.out_avals)
            whole = jax.make_jaxpr(each)(*arrays)
        return run(*arrays, jaxpr=whole, solve=self)


def _is_closed(closed: Any) -> bool:
    return not any(isinstance(value, jax.core.Tracer) for value in closed.consts)


def _plain(*arrays: Any, jaxpr: Any, solve: _Member | None = None) -> list[Any]:
    return jex.jaxpr_as_fun(jaxpr)(*arrays)


def _lower_for_cpu(context: Any, *values: Any, jaxpr: Any, solve: _Member | None) -> Any:
    return mlir.lower_fun(_for_cpu(context.module_context, jaxpr, solve))(context, *values)


def _for_cpu(module: Any, jaxpr: Any, solve: _Member | None) -> Callable[..., Any]:
    # XLA's partitioner is not to be trusted with a kernel.
    if getattr(module.axis_context, "num_devices", None) != 1:
        return jex.jaxpr_as_fun(jaxpr)
    # What is exported may be run by a process that does not have our code.
    is_exported = module.lowering_parameters.for_export
    if solve and not is_exported and (code := routine_for(solve.closed, solve.is_own)):
        with contextlib.suppress(Unsupported):
            return Handler(code, jaxpr.out_avals).for_ever()
    if (solve and not solve.by_xla) or not will_work(jaxpr):
        return jex.jaxpr_as_fun(jaxpr)
    kernel = requested(walk.rewritten(jaxpr, faster), for_an_embedded_kernel)
    # XLA would move a constant argument inside, and then abort if a copy of it goes unread.
    return lambda *arrays: kernel(*lax.optimization_barrier(arrays))[0]


def _batched(
    arrays: Any, axes: Any, jaxpr: Any, solve: _Member | None
) -> tuple[list[Any], list[int]]:
    """Member by member, on one CPU, where XLA cannot yet split the batch among devices."""
    is_own = [axis is not None for axis in axes]
    first = lambda array, axis: array if axis is None else jax.numpy.moveaxis(array, axis, 0)
    own, inputs = parted(list(map(first, arrays, axes)), is_own)
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        outputs = jax.vmap(lambda own: _plain(*inputs(own), jaxpr=jaxpr))(own)
    elif solve and not any(solve.is_own) and (size := len(own[0])):
        member = dataclasses.replace(solve, is_own=is_own)
        outputs = member.each(_kernel_p.bind, inputs(own), size)
    else:
        outputs = lax.map(lambda own: _kernel_p.bind(*inputs(own), jaxpr=jaxpr, solve=solve), own)
    return outputs, [0] * len(outputs)


_kernel_p = jex.Primitive(KERNEL)
_kernel_p.multiple_results = True
_kernel_p.def_impl(_plain)
_kernel_p.def_abstract_eval(lambda *_, jaxpr, solve: jaxpr.out_avals)
mlir.register_lowering(_kernel_p, mlir.lower_fun(_plain))
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernel_p] = _batched
