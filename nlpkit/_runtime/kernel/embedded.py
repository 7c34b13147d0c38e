"""A kernel inside the user's own `jax.jit`.

There we can set no compiler option, and cannot try again if XLA refuses. So a kernel is asked for
only if every operation in it is known to work. It is a primitive, which keeps JAX's transformations
from taking it apart, and leaves the last word to the moment when the platform is known.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
from jax import lax
from jax.interpreters import batching, mlir

from nlpkit._graph import walk
from nlpkit._runtime.kernel.forms import KERNEL, for_an_embedded_kernel
from nlpkit._runtime.kernel.request import requested, will_work
from nlpkit._runtime.rewrites import faster

T = TypeVar("T")


def as_kernel(function: Callable[..., T], *arguments: Any) -> tuple[Callable[..., T], bool]:
    """`function` for arguments like these, and whether it is a kernel.

    It is never to be differentiated.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    is_safe = will_work(closed) and not any(isinstance(a, jax.core.Tracer) for a in closed.consts)

    def call(*arguments: Any) -> T:
        leaves = jax.tree.leaves(arguments)
        outputs = (
            _kernel_p.bind(*leaves, jaxpr=closed) if is_safe else _plain(*leaves, jaxpr=closed)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call, is_safe


def _plain(*arrays: Any, jaxpr: Any) -> list[Any]:
    return jex.jaxpr_as_fun(jaxpr)(*arrays)


def _lower_for_cpu(context: Any, *values: Any, jaxpr: Any) -> Any:
    # XLA's partitioner is not to be trusted with a kernel.
    if getattr(context.module_context.axis_context, "num_devices", None) != 1:
        return mlir.lower_fun(_plain)(context, *values, jaxpr=jaxpr)
    kernel = requested(walk.rewritten(jaxpr, faster), for_an_embedded_kernel)
    # XLA would move a constant argument inside, and then abort if a copy of it goes unread.
    call = lambda *arrays: kernel(*lax.optimization_barrier(arrays))[0]
    return mlir.lower_fun(call)(context, *values)


def _batched(arrays: Any, axes: Any, jaxpr: Any) -> tuple[list[Any], list[int]]:
    """One after another, on one CPU, where XLA cannot yet split the batch among devices."""
    own = {
        k: jax.numpy.moveaxis(arrays[k], axis, 0) for k, axis in enumerate(axes) if axis is not None
    }
    inputs = lambda own: [own.get(k, array) for k, array in enumerate(arrays)]
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        outputs = jax.vmap(lambda own: _plain(*inputs(own), jaxpr=jaxpr))(own)
    else:
        outputs = lax.map(lambda own: _kernel_p.bind(*inputs(own), jaxpr=jaxpr), own)
    return outputs, [0] * len(outputs)


_kernel_p = jex.Primitive(KERNEL)
_kernel_p.multiple_results = True
_kernel_p.def_impl(_plain)
_kernel_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_kernel_p, mlir.lower_fun(_plain))
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernel_p] = _batched
