"""Operations that only move entries, and where windows fall, in NumPy and for any dtype."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlpkit._graph.sparsity.sets import Shape
from nlpkit._graph.windows import Windows


def _broadcast(a: np.ndarray, *, shape: Shape, broadcast_dimensions: Shape, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    ordered = a.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(ordered.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _reshape(a: np.ndarray, *, new_sizes: Shape, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def _slice(a: np.ndarray, *, start_indices: Shape, limit_indices: Shape, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def pad(a: np.ndarray, filler: Any, *, padding_config: Sequence[Shape]) -> np.ndarray:
    for axis, (low, high, gap) in enumerate(padding_config):
        if low or high or gap:
            count = a.shape[axis]
            size, place = (
                low + high + count + max(count - 1, 0) * gap,
                low + np.arange(count) * (gap + 1),
            )
            inside, before = (place >= 0) & (place < size), (slice(None),) * axis
            padded = np.full((*a.shape[:axis], size, *a.shape[axis + 1 :]), filler, a.dtype)
            padded[(*before, place[inside])] = a[(*before, inside)]
            a = padded
    return a


def _same(a: np.ndarray, **_: Any) -> np.ndarray:
    return a


def _all_same(*arrays: np.ndarray, **_: Any) -> list[np.ndarray]:
    return list(arrays)


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": pad,
    "reshape": _reshape,
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
    **dict.fromkeys(("copy", "name", "reshard", "sharding_constraint", "stop_gradient"), _same),
    **dict.fromkeys(("device_put", "optimization_barrier"), _all_same),
}


def positions(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def reached(blocks: Windows, indices: np.ndarray) -> np.ndarray:
    """The flat position that each entry of a gather or a scatter has, or -1 if it has none."""
    found, is_inside = blocks.positions(indices)
    return np.where(is_inside | blocks.clips, found, -1)


def windows(
    shape: Shape, window: Shape, strides: Shape, padding: Any, spread: Shape, dilation: Shape
) -> np.ndarray:
    """Flat positions with shape (*result, *window), and -1 in the padding."""
    config = [(low, high, step - 1) for (low, high), step in zip(padding, spread, strict=True)]
    extent = [(size - 1) * step + 1 for size, step in zip(window, dilation, strict=True)]
    view = np.lib.stride_tricks.sliding_window_view(
        pad(positions(shape), -1, padding_config=config), extent
    )
    return view[tuple(slice(None, None, step) for step in (*strides, *dilation))]
