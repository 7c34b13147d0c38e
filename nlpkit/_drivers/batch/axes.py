"""Reading `in_axes`: which inputs differ from member to member, and how many members there are."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from nlpkit._drivers.setup import Guess, as_guess
from nlpkit._model.arrays import is_traced
from nlpkit._model.parameters import as_params, is_array
from nlpkit._output.result import Result


class Inputs(NamedTuple):
    """Each field is shaped like `(guess, params)`."""

    whole: tuple[Guess, Any]  # with every batch axis in front
    first: tuple[Guess, Any]  # like one member's
    is_own: tuple[Guess, Any]  # whether a leaf has a batch axis


def read_axes(x0: Any, params: Any, in_axes: Any) -> Inputs:
    guess, params = as_guess(x0), as_params(params)
    if isinstance(in_axes, list | tuple) and len(in_axes) == 2:
        x_axes, params_axes = in_axes
    elif _is_axis(in_axes):
        x_axes = params_axes = in_axes
    else:
        raise ValueError(
            f"in_axes must be an axis or a pair for (x0, params), such as (None, 0): {in_axes!r}."
        )
    if isinstance(x0, Result) and x_axes not in (0, None):
        raise ValueError("The in_axes of a Result is 0 for a batch, or None for a single solve.")
    if isinstance(x0, Result) and (np.ndim(x0.status) == 0) != (x_axes is None):
        given, axis = ("a batch", 0) if x_axes is None else ("a single solve", None)
        raise ValueError(f"x0 is the result of {given}, so its entry in in_axes must be {axis}.")
    entries = [
        *_entries("x0", guess[0], x_axes),
        *_entries("x0.multipliers", guess[1], x_axes if isinstance(x0, Result) else None),
        *_entries("params", params, params_axes),
    ]
    entries = [(name, a if k is None else _to_front(name, a, k), k) for name, a, k in entries]
    _check_sizes([(name, a) for name, a, axis in entries if axis is not None])
    leaves = [(a, a, False) if k is None else (a, _first(a), True) for _, a, k in entries]
    tree = jax.tree.structure((guess, params))
    return Inputs(*(jax.tree.unflatten(tree, kind) for kind in zip(*leaves, strict=True)))


def _is_axis(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Integral) and not isinstance(value, bool))


def _entries(name: str, tree: Any, axes: Any) -> list[tuple[str, Any, int | None]]:
    """(name, leaf, axis) for each leaf. A leaf that is no array, such as a string, is shared."""
    try:
        spread = jax.tree.map(
            lambda axis, part: [axis] * len(jax.tree.leaves(part)), axes, tree, is_leaf=_is_axis
        )
        flat = jax.tree.leaves(spread, is_leaf=_is_axis)
    except ValueError:
        flat = [...]
    if not all(map(_is_axis, flat)):
        raise ValueError(
            f"in_axes has {axes!r} for {name}, which is structured as {jax.tree.structure(tree)}. "
            "Give an axis or None for all of it, or one for each of its entries."
        )
    return [
        (name + jax.tree_util.keystr(path), leaf, axis if is_array(leaf) else None)
        for (path, leaf), axis in zip(jax.tree.leaves_with_path(tree), flat, strict=True)
    ]


def _to_front(name: str, array: Any, axis: int) -> Any:
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(
            f"{name} has shape {array.shape}, so it has no axis {axis} to batch over. If all the "
            "members share it, give it None in in_axes."
        )
    xp = jax.numpy if isinstance(array, jax.Array) else np
    return array if axis == 0 else xp.moveaxis(array, axis, 0)


def _check_sizes(batched: list[tuple[str, Any]]) -> None:
    if not batched:
        raise ValueError("in_axes batches nothing. Give x0 or params an axis, or use nk.solve.")
    (first, reference), *rest = batched
    for name, array in rest:
        if len(array) != len(reference):
            raise ValueError(
                f"The batch axes differ: {first} has {len(reference)} members and {name} has "
                f"{len(array)}. Give whatever all members share None in in_axes: (None, 0) shares "
                "one start, and (0, None) one set of params."
            )


def _first(array: Any) -> Any:
    """The first member's value if it is to be had, for trying a black box on."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.numpy.zeros(array.shape[1:], array.dtype)
    if is_traced(array) or len(array) == 0 or not getattr(array, "is_fully_addressable", True):
        return np.ones(array.shape[1:], array.dtype)
    return np.asarray(np.asarray(array)[0])
