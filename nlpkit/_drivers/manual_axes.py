"""Solving inside the user's own `jax.shard_map`.

There, JAX types each value by whether it varies between devices, and a loop's carry may not
start the same on all of them and then come to differ, as every method's state does. A solve
never communicates, so its inputs are typed as if they did not vary, and its results as varying.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType

Axes = frozenset[str]


def call_traced(program: Callable[..., Any], *args: Any) -> Any:
    """`program(*args)` for a jitted program."""
    axes = frozenset(axis for leaf in jax.tree.leaves(args) for axis in _varying_axes(leaf))
    if not axes:
        return program(*args)

    def enter(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        # The gradient of an input that the devices share is summed over them by this cast.
        leaf = jax.lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")
        return _retype.bind(leaf, old=axes, new=frozenset())

    def retyped(*args: Any) -> Any:
        results = program(*jax.tree.map(enter, args))
        return jax.tree.map(lambda a: _retype.bind(a, old=frozenset(), new=axes), results)

    return jax.jit(retyped)(*args)


def _varying_axes(leaf: Any) -> Axes:
    is_traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if is_traced else frozenset()


def _retyped(aval: Any, old: Axes, new: Axes) -> Any:
    return aval.update(manual_axis_type=ManualAxisType(varying=new))


# The identity, from varying over `old` to varying over `new`. JAX's own cast goes only one way,
# and its transpose adds up the devices' values.
_retype = jex.Primitive("nlpkit_retype")
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, value, old, new: [value])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda cotangent, _, old, new: [_retype.bind(cotangent, old=new, new=old)])
