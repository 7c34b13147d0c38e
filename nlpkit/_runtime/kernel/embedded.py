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
from nlpkit._runtime.machine.routine import Routine, may_compile
from nlpkit._runtime.rewrites import faster
from nlpkit._runtime.rows import in_turn

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class _Solve:
    """What a kernel does. If any input `is_own`, it takes a count and does so for each member."""

    closed: Any
    is_own: tuple[bool, ...]


def as_kernel(function: Callable[..., T], *arguments: Any) -> tuple[Callable[..., T], bool]:
    """`function` for arguments like these, and whether XLA will make it a kernel.

    It is never to be differentiated.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    is_safe = _is_closed(closed) and will_work(closed)

    def call(*arguments: Any) -> T:
        run = functools.partial(_kernel_p.bind, solve=None) if is_safe else _plain
        outputs = run(*jax.tree.leaves(arguments), jaxpr=closed)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call, is_safe


def solved(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` for a whole solve, which is never to be differentiated."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves = jax.tree.leaves(arguments)
    solve = _Solve(closed, (False,) * len(leaves))
    run = functools.partial(_kernel_p.bind, solve=solve) if _suits(closed) else _plain
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*leaves, jaxpr=closed))


def solved_in_turn(
    function: Callable[[Any, Any], T], own: Any, shared: Any, count: Any
) -> T | None:
    """The same for the first `count` rows of `own`. None, if that would not be a kernel."""
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), own)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(row, shared)
    if not _suits(closed):
        return None
    own, shared = jax.tree.leaves(own), jax.tree.leaves(shared)
    solve = _Solve(closed, (True,) * len(own) + (False,) * len(shared))
    return jax.tree.unflatten(jax.tree.structure(shapes), _in_turn(solve, count, *own, *shared))


def _in_turn(solve: _Solve, count: Any, *arrays: Any) -> list[Any]:
    arrays = jax.numpy.int32(count), *arrays
    whole = jax.make_jaxpr(
        in_turn(jex.jaxpr_as_fun(solve.closed), solve.is_own, solve.closed.out_avals)
    )(*arrays)
    return _kernel_p.bind(*arrays, jaxpr=whole, solve=solve)


def _is_closed(closed: Any) -> bool:
    return not any(isinstance(value, jax.core.Tracer) for value in closed.consts)


def _suits(closed: Any) -> bool:
    return _is_closed(closed) and (may_compile(closed) or will_work(closed))


def _plain(*arrays: Any, jaxpr: Any, solve: _Solve | None = None) -> list[Any]:
    return jex.jaxpr_as_fun(jaxpr)(*arrays)


def _lower_for_cpu(context: Any, *values: Any, jaxpr: Any, solve: _Solve | None) -> Any:
    module, call = context.module_context, functools.partial(_plain, jaxpr=jaxpr)
    # XLA's partitioner is not to be trusted with a kernel.
    if getattr(module.axis_context, "num_devices", None) != 1:
        return mlir.lower_fun(call)(context, *values)
    # What is exported may be run by a process that does not have our code.
    if solve and not module.lowering_parameters.for_export:
        with contextlib.suppress(Unsupported):
            handler = Handler(Routine(solve.closed, solve.is_own), jaxpr.out_avals)
            return mlir.lower_fun(handler.for_ever())(context, *values)
    if will_work(jaxpr):
        kernel = requested(walk.rewritten(jaxpr, faster), for_an_embedded_kernel)
        # XLA would move a constant argument inside, and then abort if a copy of it goes unread.
        call = lambda *arrays: kernel(*lax.optimization_barrier(arrays))[0]
    return mlir.lower_fun(call)(context, *values)


def _batched(
    arrays: Any, axes: Any, jaxpr: Any, solve: _Solve | None
) -> tuple[list[Any], list[int]]:
    """One after another, on one CPU, where XLA cannot yet split the batch among devices."""
    own = {
        k: jax.numpy.moveaxis(arrays[k], axis, 0) for k, axis in enumerate(axes) if axis is not None
    }
    inputs = lambda own: [own.get(k, array) for k, array in enumerate(arrays)]
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        outputs = jax.vmap(lambda own: _plain(*inputs(own), jaxpr=jaxpr))(own)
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
