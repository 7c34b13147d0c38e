"""The user's `params`: arrays that may change between solves, and the structure that may not."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nlpkit._model.arrays import is_nested_numbers, namespace


def as_params(params: Any) -> Any:
    """`params` with every number, list of numbers and array-like as an array."""

    if params is None:
        return None

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        if not (isinstance(leaf, list | numbers.Number) or hasattr(leaf, "__array__")):
            return leaf
        try:
            array = namespace(leaf).asarray(leaf)
        except ValueError:  # a ragged list
            return [as_params(item) for item in leaf]
        if not _is_numeric(array.dtype):
            return leaf
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    return jax.tree.map(convert, params, is_leaf=lambda node: is_nested_numbers(node, (list,)))


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and _is_numeric(leaf.dtype))


def _is_numeric(dtype: np.dtype) -> bool:
    """NumPy files JAX's own types, such as bfloat16, under "V" with its records."""
    return dtype.kind in "biufc" or (dtype.kind == "V" and jax.dtypes.issubdtype(dtype, np.number))


@dataclass(frozen=True)
class Parameters:
    """The structure of `params`. Leaves that are no arrays, such as strings, are part of it."""

    tree: Any
    leaves: tuple[Any, ...]  # a ShapeDtypeStruct in the place of each array

    @classmethod
    def split(cls, params: Any) -> tuple["Parameters", list[Any]]:
        leaves, tree = jax.tree.flatten(params)
        fixed = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) if is_array(a) else a for a in leaves)
        try:
            hash(fixed)
        except TypeError as error:
            raise TypeError(
                f"params must be a pytree of arrays and hashable constants ({error}). Put the "
                "values in a dict, or register their class with jax.tree_util."
            ) from None
        return cls(tree, fixed), list(filter(is_array, leaves))

    @property
    def given(self) -> bool:
        return self.tree != jax.tree.structure(None)

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def arguments(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        """What follows x in a call of the user's functions."""
        rest = iter(arrays)
        leaves = [next(rest) if isinstance(a, jax.ShapeDtypeStruct) else a for a in self.leaves]
        return (jax.tree.unflatten(self.tree, leaves),) if self.given else ()
