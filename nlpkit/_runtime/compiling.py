"""Compiling a jaxpr that is a whole program, where a refusal can be met with a second try."""

import contextlib
import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex

from nlpkit._graph import walk
from nlpkit._runtime.kernel.constants import NUMBERS
from nlpkit._runtime.kernel.request import may_work, requested
from nlpkit._runtime.kernel.rolled import Rolled
from nlpkit._runtime.machine.handler import Handler
from nlpkit._runtime.machine.nodes import Unsupported
from nlpkit._runtime.machine.routine import routine_for
from nlpkit._runtime.machine.scope import suits
from nlpkit._runtime.rewrites import faster

_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,  # the matrices are small, and a batch has its own threads
    "xla_cpu_prefer_vector_width": 512,  # bits, where the CPU has them
    # These only lengthen the compilation.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion",
}


class Optimization(enum.Enum):
    """How XLA is to compile. Each value is about how long that takes, in `work.to_compile`s."""

    PLAIN = 2.5
    LARGE = 10.0  # plain, with arrays that XLA takes pains over
    KERNELS = 5.0  # plain, around kernels of its own
    QUICK_KERNEL = 2.0  # without LLVM's optimisations
    KERNEL = 4.0


_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": _OPTIONS["xla_disable_hlo_passes"] + ",simplify-while-loops",
}


# Four times what our own code takes. That is so short that it pays to interpret for as long.
_ROUTINE = 2.0


def relative_cost(closed: Any, optimization: Optimization) -> float:
    return _ROUTINE if suits(closed) else optimization.value


def compiled(closed: Any, optimization: Optimization) -> Callable[..., Sequence[Any]]:
    """By us if we can, and otherwise by XLA in the way given."""
    if code := routine_for(closed, [False] * len(closed.in_avals)):
        with contextlib.suppress(Unsupported):
            return Handler(code, closed.out_avals).while_held()
    return by_xla(closed, optimization)


def by_xla(closed: Any, optimization: Optimization) -> Callable[..., Sequence[Any]]:
    if jax.default_backend() == "cpu":
        closed = walk.rewritten(closed, faster)
    plain = jax.jit(jex.jaxpr_as_fun(closed))
    if optimization in (Optimization.PLAIN, Optimization.LARGE):
        return plain
    options = _OPTIONS | (_QUICK if optimization is Optimization.QUICK_KERNEL else {})
    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]
    if optimization is not Optimization.KERNELS:
        lowered = jax.jit(requested(closed)).lower(*types)
        if may_work(closed, lowered):
            is_rolled = optimization is Optimization.KERNEL
            if kernel := (is_rolled and _rolled(lowered, types)) or _compile(lowered, options):
                return Kernel(kernel)
    else:  # between the kernels there are only copies, which are not worth waking a thread for
        options["xla_cpu_enable_concurrency_optimized_scheduler"] = False
    return _compile(plain.lower(*types), options) or plain


def _rolled(lowered: jax.stages.Lowered, types: list[Any]) -> Rolled | None:
    """None where JAX's own way is needed: for random keys, its cache, or the user's settings."""
    settings = ("jax_compilation_cache_dir", "jax_disable_most_optimizations")
    if any(map(jax.config.values.get, settings)) or not all(t.dtype in NUMBERS for t in types):
        return None
    try:
        return Rolled(lowered, types, _OPTIONS)
    except Exception:  # the backend's interface may change in any way at all
        return None


class Kernel:
    def __init__(self, executable: jax.stages.Compiled | Rolled) -> None:
        self.executable = executable

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        return self.executable(*arrays)[0]


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        return _compile(lowered, known) if known != options else None  # XLA's options come and go
