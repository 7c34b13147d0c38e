"""Branches that are traced only when they are first taken.

Tracing is most of the wait for a first answer, and much of a method is for cases that most solves
never meet.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
from jax.interpreters import batching, mlir

from nlpkit._runtime.settings import own_settings, uncollected

T = TypeVar("T")

_allowed = contextvars.ContextVar("allowed", default=False)


@contextlib.contextmanager
def deferring(allowed: bool) -> Iterator[None]:
    """For a trace that nobody will differentiate, of functions that have no effects."""
    token = _allowed.set(allowed)
    try:
        yield
    finally:
        _allowed.reset(token)


def deferred(update: Callable[..., T], value: T, *context: Any, is_cold: bool) -> T:
    """`update(value, *context)`, which is typed like `value`. It closes over no traced array."""
    if not _allowed.get():
        return update(value, *context)
    leaves, tree = jax.tree.flatten((value, *context))
    is_traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    known = [None if traced else leaf for leaf, traced in zip(leaves, is_traced, strict=True)]
    inputs = [leaf for leaf, traced in zip(leaves, is_traced, strict=True) if traced]

    def function(*arrays: Any) -> list[Any]:
        rest = iter(arrays)
        arguments = [next(rest) if leaf is None else leaf for leaf in known]
        with own_settings(), deferring(True):
            return jax.tree.leaves(update(*jax.tree.unflatten(tree, arguments)))

    outputs, structure = jax.tree.flatten(value)
    types = list(map(jax.typeof, inputs)), list(map(jax.typeof, outputs))
    branch = Branch(function, *types, is_cold)
    return jax.tree.unflatten(structure, deferred_p.bind(*inputs, branch=branch))


class Branch:
    def __init__(
        self, function: Callable[..., Any], inputs: list[Any], outputs: list[Any], is_cold: bool
    ) -> None:
        self._function, self._inputs, self.outputs = function, inputs, outputs
        self.is_cold, self.was_taken = is_cold, False

    @functools.cached_property
    def closed(self) -> Any:
        with uncollected():
            closed = jax.make_jaxpr(self._function)(*self._inputs)
        types = lambda avals: [(aval.shape, aval.dtype) for aval in avals]
        assert types(closed.out_avals) == types(self.outputs)
        return closed

    def __call__(self, *inputs: Any) -> list[Any]:
        return jex.jaxpr_as_fun(self.closed)(*inputs)


def _batched(inputs: Any, axes: Any, branch: Branch) -> tuple[list[Any], list[int]]:
    return jax.vmap(branch, tuple(axes))(*inputs), [0] * len(branch.outputs)


deferred_p = jex.Primitive("nlpkit_deferred")
deferred_p.multiple_results = True
deferred_p.def_abstract_eval(lambda *_, branch: branch.outputs)
mlir.register_lowering(deferred_p, mlir.lower_fun(lambda *inputs, branch: branch(*inputs)))
batching.primitive_batchers[deferred_p] = _batched
