"""A model's programs, which equal models share for as long as the store keeps them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from nlpkit._graph.precision import is_widened
from nlpkit._graph.sealed import Sealed
from nlpkit._model.model import Data, Model
from nlpkit._model.traits import Algebra, Declared
from nlpkit._runtime.batch_program import BatchProgram
from nlpkit._runtime.compiling import Optimization
from nlpkit._runtime.program import Program, is_at_home
from nlpkit._runtime.relay import is_staging, relayed
from nlpkit._runtime.store import programs

P = TypeVar("P", bound=Program)

# Past this many numbers in one array, arithmetic outweighs dispatch, and XLA's threads and
# libraries, which a kernel cannot use, pay off.
_LARGEST_ARRAY = 20_000
# And past this many, one dense solve outlasts the interpreter's patience.
_HUGE_ARRAY = 1_500_000
# Up to here, even unoptimised code solves one problem as fast as Python can ask for it.
_TINY_ARRAY = 250
# For a longer model, a sparse solve compiles up to twice as soon as two kernels.
_MOST_OPERATIONS = 100


def suits_a_kernel(model: Model, *static: Any) -> bool:
    """With a sparse method among `static`, the work is loops over tables at any size."""
    is_small = model.largest <= _LARGEST_ARRAY
    if _is_sparse(static):
        is_small = len(model.graph.producer) <= _MOST_OPERATIONS
    return is_small and jax.default_backend() == "cpu" and not model.boxes


def _is_sparse(static: tuple[Any, ...]) -> bool:
    return _uses(Algebra.SPARSE, static)


def _uses(algebra: Algebra, static: tuple[Any, ...]) -> bool:
    return any(isinstance(part, Declared) and part._traits.algebra is algebra for part in static)


def jitted(function: Callable[..., Any], model: Model, *static: Any) -> Callable[..., Any]:
    """`function` with `model` and `static` as its first arguments, for any arrays."""
    # Outside `jit`, `jax.grad` transposes this call after the driver has returned.
    is_sealed = is_widened() and not is_staging()
    make = lambda: jax.jit(functools.partial(function, model, *static))
    plain = programs.keep(key := (function, model, *static), make)
    return programs.keep((Sealed, *key), lambda: Sealed(plain)) if is_sealed else plain


def program(
    function: Callable[..., Any],
    model: Model,
    *static: Any,
    is_long: bool = False,
    prunes: bool = False,
) -> Program:
    """The same for arrays that are at home. `is_long` says that one call is the work of many."""
    is_quick = not is_long and model.largest <= _TINY_ARRAY
    return _kept(Program, function, model, static, is_quick, prunes)


def batch_program(
    function: Callable[..., Any], model: Model, *static: Any, prunes: bool
) -> BatchProgram:
    """One that does not prune is for a few members, so its speed hardly matters."""
    return _kept(BatchProgram, function, model, static, not prunes, prunes)


def _kept(
    kind: type[P],
    function: Callable[..., Any],
    model: Model,
    static: tuple,
    is_quick: bool,
    prunes: bool,
) -> P:
    def make() -> P:
        in_pieces = _is_sparse(static) and jax.default_backend() == "cpu"
        optimization = Optimization.KERNELS if in_pieces else Optimization.PLAIN
        is_dense = _uses(Algebra.DENSE, static)
        if is_dense and model.largest > _LARGEST_ARRAY:
            optimization = Optimization.LARGE
        if suits_a_kernel(model, *static):
            optimization = Optimization.QUICK_KERNEL if is_quick else Optimization.KERNEL
        defers = not model.has_effects
        at_once = _is_sparse(static) and model.largest > _LARGEST_ARRAY
        at_once |= is_dense and model.largest > _HUGE_ARRAY
        bound = functools.partial(function, model, *static)
        return kind(bound, optimization, defers, at_once, prunes)

    return programs.keep((kind, function, model, *static, is_quick, prunes), make)


def evaluate(function: Callable[..., Any], model: Model, data: Data, x: Any, *static: Any) -> Any:
    """`function(model, *static, data, x)`, for looking at a model without solving it."""

    def run(ticket: Any) -> Any:
        arguments = data._replace(ticket=ticket), x
        if is_at_home(arguments):
            return program(_for_shape, model, function, x.shape, *static)(*arguments)
        return jitted(function, model, *static)(*arguments)

    return relayed(model.boxes, run)


def _for_shape(model: Model, function: Callable[..., Any], shape: tuple, *arguments: Any) -> Any:
    return function(model, *arguments)
