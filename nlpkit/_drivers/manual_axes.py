"""Solving inside the user's own `jax.shard_map`.

There, JAX types each value by whether it varies between devices, and a loop's carry may not
start the same on all of them and then come to differ, as every method's state does. A solve
never communicates, so it is sealed as an exported function, and its results declared to vary.
"""

from collections.abc import Callable
from typing import Any

import jax


def call_traced(program: Callable[..., Any], *args: Any) -> Any:
    """`program(*args)` for a jitted program."""
    varying = {axis for leaf in jax.tree.leaves(args) for axis in _varying_axes(leaf)}
    if not varying:
        return program(*args)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
    results = jax.export.export(program)(*shapes).call(*args)  # type: ignore[arg-type]
    return jax.lax.pcast(results, tuple(varying), to="varying")


def _varying_axes(leaf: Any) -> frozenset[str]:
    is_traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if is_traced else frozenset()
