"""Compiling a whole solve into one CPU kernel.

XLA's CPU runtime dispatches every fused operation separately, which costs far more than the
arithmetic of a small problem. It can also emit a call, loops and branches included, as a single
native function, and does so by itself for tiny loops. We ask for that for the whole solve. The
request is a hint with no promise of stability, so whatever it cannot take is compiled as usual.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from nlpkit._drivers.kernel.products import with_fast_products
from nlpkit._model.model import Model

# Past this many numbers in one array, arithmetic outweighs dispatch, and XLA's threads and
# libraries, which a kernel cannot use, pay off.
_LARGEST_ARRAY = 20_000
_TINY_ARRAY = 250

_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library fusions cannot be part of a kernel
    "xla_cpu_use_fusion_emitters": False,  # nor can a scatter, unless it is made into a loop
    "xla_cpu_multi_thread_eigen": False,  # the matrices are small, and a batch has its own threads
    # One makes short sums several times slower, and the other would undo `products.py`.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,transpose-folding",
}
_NEEDS_THE_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|fft|rng|triangular_solve|cholesky|optimization_barrier|conv[^e])"
)


def compiled(function: Callable[..., Any], model: Model, once: bool) -> Callable[..., Any]:
    """`function` of concrete arrays, compiled at its first call.

    `once` says that a call solves one problem. If that is tiny, even unoptimised code takes no
    longer than the Python around it, and the first answer comes sooner.
    """
    n, m = model.layout.variables.n, model.layout.m
    largest = max(n * (n + m), *(aval.size for aval in model.graph.avals))
    if largest > _LARGEST_ARRAY or jax.default_backend() != "cpu":
        return jax.jit(function)
    options = dict(_OPTIONS)
    if once and largest <= _TINY_ARRAY:
        options["xla_backend_optimization_level"] = 0
    program, plain = None, jax.jit(function)

    def call(*args: Any) -> Any:
        nonlocal program
        if jax.config.values["jax_disable_jit"] or not all(
            map(_is_on_first_device, jax.tree.leaves(args))
        ):
            return plain(*args)
        program = program or compile_kernel(function, args, options)
        return program(*args)

    return call


def compile_kernel(
    function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]
) -> Callable[..., Any]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    flat, tree = jex.jaxpr_as_fun(with_fast_products(closed)), jax.tree.structure(shapes)

    @jax.jit
    def inner(*args: Any) -> Any:
        return jax.tree.unflatten(tree, flat(*jax.tree.leaves(args))), _touch(args)

    def kernel(*args: Any) -> Any:
        return set_xla_metadata(inner(*args), xla_cpu_small_call="true", inlineable="false")

    lowered = jax.jit(kernel).lower(*args)
    run = None if _NEEDS_THE_RUNTIME.search(lowered.as_text()) else _compile(lowered, options)
    program = run or _compile(inner.lower(*args), options) or inner
    return lambda *args: program(*args)[0]


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Callable[..., Any] | None:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        return _compile(lowered, known) if known != options else None  # XLA's options come and go


def _touch(args: Any) -> jax.Array:
    """A use of every argument. XLA aborts the process if a kernel has one that it never reads."""
    is_key = lambda a: jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)
    arrays = [jax.random.key_data(a) if is_key(a) else a for a in jax.tree.leaves(args)]
    return jnp.stack([a.ravel()[0] != 0 for a in arrays if a.size])


def _is_on_first_device(array: Any) -> bool:
    """A program that is compiled ahead of time cannot follow its arguments to another."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not getattr(array, "committed", False) or array.devices() == {jax.local_devices()[0]}
