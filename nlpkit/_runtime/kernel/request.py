"""Asking XLA for a kernel, and knowing when it will agree."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from nlpkit._graph import walk
from nlpkit._graph.primitives import is_refused
from nlpkit._runtime.kernel.constants import NUMBERS, inlined
from nlpkit._runtime.kernel.forms import KERNEL, SCATTERS, for_a_kernel, for_an_embedded_kernel

# What has been seen to work inside a kernel. The rest needs LAPACK, Python or XLA's runtime, or is
# untried.
_KNOWN = {
    *"add add_any sub mul div rem neg abs sign max min clamp square sqrt rsqrt cbrt pow".split(),
    *"integer_pow exp exp2 expm1 log log1p logistic floor ceil round nextafter is_finite".split(),
    *"sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc erf_inv".split(),
    *"lgamma digamma polygamma bessel_i0e bessel_i1e igamma igammac complex real imag conj".split(),
    *"eq ne lt le gt ge and or not xor shift_left shift_right_logical select_n iota".split(),
    *"convert_element_type bitcast_convert_type stop_gradient copy broadcast_in_dim rev".split(),
    *"reshape squeeze transpose slice split concatenate stack unstack tile pad gather".split(),
    *"dynamic_slice dynamic_update_slice dot_general argmax argmin cumsum reduce_sum".split(),
    "shift_right_arithmetic",
    *"reduce_prod reduce_max reduce_min reduce_and reduce_or le_to lt_to eq_to".split(),
    *"jit closed_call scan while cond custom_linear_solve platform_index".split(),
    *walk.CUSTOM_RULES,
    *SCATTERS,
    KERNEL,
}

_NEEDS_THE_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|fft|rng|triangular_solve|cholesky|optimization_barrier|conv[^e])"
    r"|top_k"
)


def requested(closed: Any, forms: walk.Rule = for_a_kernel) -> Callable[..., Sequence[Any]]:
    """The jaxpr as a function, whose call asks to be a kernel."""
    function = jex.jaxpr_as_fun(inlined(walk.rewritten(closed, forms)))
    is_given = [aval.size > 0 for aval in closed.in_avals]

    @jax.jit
    def call(*given: Any) -> Sequence[Any]:
        rest, pairs = iter(given), zip(closed.in_avals, is_given, strict=True)
        arrays = [next(rest) if g else jnp.zeros(aval.shape, aval.dtype) for aval, g in pairs]
        return function(*arrays), _touch(given)

    def kernel(*arrays: Any) -> Sequence[Any]:
        outputs = call(*itertools.compress(arrays, is_given))
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return kernel


def _touch(arrays: Sequence[Any]) -> jax.Array:
    """A use of every argument. XLA aborts the process if a kernel has one that it never reads."""
    is_key = lambda a: jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)
    arrays = [jax.random.key_data(a) if is_key(a) else a for a in arrays]
    return jnp.stack([a.ravel()[0] != 0 for a in arrays])


def may_work(closed: Any, lowered: jax.stages.Lowered) -> bool:
    """Whether the request for a jaxpr is worth trying, by one who can do without it."""
    if any(map(is_refused, walk.operations(closed.eqns))):  # it may need a form, and has none
        return False
    return not _NEEDS_THE_RUNTIME.search(lowered.as_text())


def will_work(closed: Any) -> bool:
    """Whether a request is safe where there is no second try."""
    for eqn in walk.operations(closed.eqns):
        if eqn.primitive.name not in _KNOWN or is_refused(eqn):
            return False
        if any(atom.aval.dtype not in NUMBERS for atom in (*eqn.invars, *eqn.outvars)):
            return False
    return not closed.effects and _is_honoured()


@functools.cache
def _is_honoured() -> bool:
    """Whether this JAX, with the user's flags, builds a kernel of the forms that are in doubt."""

    def probe(a: jax.Array, rows: jax.Array) -> jax.Array:
        step = lambda a: (a @ a).at[rows].add(a.sum()) / a.max() + (a @ a[0])[0]
        return lax.while_loop(lambda a: a[0, 0] < 1, step, a)

    types = jax.ShapeDtypeStruct((64, 64), np.float32), jax.ShapeDtypeStruct((2,), np.int32)
    try:
        with jax.core.eval_context():
            lowered = jax.jit(
                requested(jax.make_jaxpr(probe)(*types), for_an_embedded_kernel)
            ).lower(*types)
            return is_kernel(lowered.compile())
    except Exception:  # the hint may go in any way at all
        return False


def is_kernel(compiled: jax.stages.Compiled) -> bool:
    text = compiled.as_text() or ""
    return "xla_cpu_small_call" in text and "ynn_fusion" not in text
