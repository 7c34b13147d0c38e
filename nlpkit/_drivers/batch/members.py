"""The inputs of a batch, sorted by whether the members share them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from nlpkit._drivers.setup import Guess
from nlpkit._drivers.stages import resumed
from nlpkit._methods.interface import Solution
from nlpkit._model.model import Data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Members:
    """The arrays of `(data, guess)`: those with a leading batch axis, and the rest."""

    own: list[Any]
    shared: list[Any]
    is_own: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    tree: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, inputs: tuple[Data, Guess], is_own: Any) -> "Members":
        """`is_own` is shaped like `inputs`, with a bool for each array."""
        arrays, tree = jax.tree.flatten(inputs)
        flags = tuple(jax.tree.leaves(is_own))
        own = [array for array, flag in zip(arrays, flags, strict=True) if flag]
        shared = [array for array, flag in zip(arrays, flags, strict=True) if not flag]
        return cls(own, shared, flags, tree)

    def __len__(self) -> int:
        return self.own[0].shape[0]

    def map(self, function: Callable[[Any], Any]) -> "Members":
        return dataclasses.replace(self, own=[function(array) for array in self.own])

    def inputs(self, own: list[Any]) -> tuple[Data, Guess]:
        """Of the member whose own arrays these are."""
        rows, shared = iter(own), iter(self.shared)
        return jax.tree.unflatten(self.tree, [next(rows if b else shared) for b in self.is_own])

    def resumed(self, which: Any, before: Solution) -> "Members":
        """Those that `which` lists, each with its solution to go on from."""
        data, guess = self.inputs([array[which] for array in self.own])
        own_data, own_guess = self.tree.unflatten(self.is_own)
        is_own = resumed(own_data, jax.tree.map(lambda _: True, before)), own_guess
        return Members.of((resumed(data, before), guess), is_own)

    def each(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function(data, guess, *more)` side by side. All of `more` has the batch axis."""
        return jax.vmap(lambda own, *more: function(*self.inputs(own), *more))(self.own, *more)
