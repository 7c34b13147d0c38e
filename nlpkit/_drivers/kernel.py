"""Compiling a whole solve into one CPU kernel.

XLA's CPU runtime dispatches every fused operation separately, which costs more than the
arithmetic of a small problem. It can also emit a call, loops and branches included, as a single
native function, and does so by itself for tiny loops. We ask for that for the whole solve. The
request is a hint with no stability promise, so whatever it cannot take is compiled as usual.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library fusions cannot be part of a kernel
    "xla_cpu_multi_thread_eigen": False,  # the matrices are small, and a batch has its own threads
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # makes short sums several times slower
}
_NEEDS_THE_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|fft|rng|triangular_solve|cholesky|optimization_barrier)"
)


def compile_for(function: Callable[..., Any], *args: Any, as_kernel: bool) -> Callable[..., Any]:
    """`function`, compiled for arguments like `args`."""
    plain = jax.jit(function)
    if as_kernel and jax.default_backend() == "cpu":

        def kernel(*args: Any) -> Any:
            outputs = jax.jit(lambda *args: (function(*args), _touch(args)))(*args)
            return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

        lowered = jax.jit(kernel).lower(*args)
        if not _NEEDS_THE_RUNTIME.search(lowered.as_text()):
            try:
                compiled = lowered.compile(dict(_OPTIONS))
                return lambda *args: compiled(*args)[0]
            except jax.errors.JaxRuntimeError:
                pass
    return plain


def _touch(args: Any) -> jax.Array:
    """A use of every argument. XLA aborts the process if a kernel has one that it never reads."""
    is_key = lambda a: jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)
    arrays = [jax.random.key_data(a) if is_key(a) else a for a in jax.tree.leaves(args)]
    return jnp.stack([a.ravel()[0] != 0 for a in arrays if a.size])
