"""Which elements of its operand a gather reads or a scatter writes, in NumPy or jax.numpy."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

# JAX cuts the indices of a gather that fills down to 32 bits before it checks them. From 0.12.1
# on it spares the unsigned ones.
_CUT_KINDS = "iu" if jax.__version_info__ < (0, 12, 1) else "i"


class Windows(NamedTuple):
    """Blocks of one shape in an operand, each at a start that is read from an array of indices."""

    operand: tuple[int, ...]
    sizes: tuple[int, ...]  # of a block, along each axis of the operand
    indexed: Sequence[int]  # the operand's axes along which the starts are given
    paired: Sequence[
        tuple[int, int]
    ]  # axes of the operand and the indices that are walked together
    shown: Sequence[int]  # the operand's axes that the gathered array or the updates keep
    shown_at: Sequence[int]  # and where it keeps them
    clips: bool  # whether a block that reaches outside is moved in, and not filled or dropped
    cut_kinds: str = ""  # the kinds of index of which only the low 32 bits count

    @classmethod
    def of_gather(cls, operand: tuple[int, ...], params: dict[str, Any]) -> "Windows":
        numbers = params["dimension_numbers"]
        hidden = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
        paired = zip(
            numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
        )
        shown = [axis for axis in range(len(operand)) if axis not in hidden]
        sizes, indexed = params["slice_sizes"], numbers.start_index_map
        fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        cut = _CUT_KINDS if fills else ""
        return cls(
            operand, sizes, indexed, list(paired), shown, numbers.offset_dims, not fills, cut
        )

    @classmethod
    def of_scatter(
        cls, operand: tuple[int, ...], updates: tuple[int, ...], params: dict[str, Any]
    ) -> "Windows":
        numbers = params["dimension_numbers"]
        hidden = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
        own, theirs = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
        shown = [axis for axis in range(len(operand)) if axis not in hidden]
        kept = dict(zip(shown, (updates[a] for a in numbers.update_window_dims), strict=True))
        sizes = tuple(kept.get(axis, 1) for axis in range(len(operand)))
        indexed, paired = numbers.scatter_dims_to_operand_dims, list(zip(own, theirs, strict=True))
        clips = params["mode"] == lax.GatherScatterMode.CLIP
        return cls(operand, sizes, indexed, paired, shown, numbers.update_window_dims, clips)

    def positions(self, indices: Any, xp: Any = np) -> tuple[Any, Any]:
        """Flat positions in the operand, shaped like the gathered array or the updates.

        A block that reaches outside is moved in. The second array says which were inside, and
        can be broadcast against the first.
        """
        batch, whole = indices.shape[:-1], np.int64 if xp is np else np.int32
        stride = lambda axis: math.prod(self.operand[axis + 1 :])
        starts, inside = xp.zeros(batch, whole), xp.ones(batch, bool)
        indices = indices.astype(np.int32) if indices.dtype.kind in self.cut_kinds else indices
        most = np.iinfo(indices.dtype).max
        for k, axis in enumerate(self.indexed):
            # An index is compared in its own type, since a conversion could wrap it into range.
            start, last = indices[..., k], int(self.operand[axis] - self.sizes[axis])
            moved = xp.minimum(xp.maximum(start, 0), min(last, most))
            starts, inside = starts + stride(axis) * moved.astype(whole), inside & (moved == start)
        for axis, theirs in self.paired:
            starts = starts + stride(axis) * _along(xp, batch[theirs], theirs, len(batch), whole)

        rank = len(batch) + len(self.shown)
        rest = iter(batch)
        shape = [1 if axis in self.shown_at else next(rest) for axis in range(rank)]
        starts = starts.reshape(shape)
        for axis, at in zip(self.shown, self.shown_at, strict=True):
            starts = starts + stride(axis) * _along(xp, self.sizes[axis], at, rank, whole)
        return starts, inside.reshape(shape)


def _along(xp: Any, length: int, axis: int, rank: int, dtype: Any) -> Any:
    return xp.arange(length, dtype=dtype).reshape([length if a == axis else 1 for a in range(rank)])
