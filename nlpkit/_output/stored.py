"""Pickles that keep their digits, though JAX rounds its own arrays to 32 bits as it loads them."""

import warnings
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from nlpkit._output.standing import is_known


class Stored:
    """A base for what users pickle. Where JAX is not set to hold its numbers, it loads in NumPy.

    Versions up to 0.2.0 stored JAX's arrays as they are. Pickle makes an empty instance, then loads
    the arrays, and then calls `__setstate__`. So for those files, 64 bits are turned on in this
    thread between the first step and the last.
    """

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        self = object.__new__(cls)
        if not (fields or named):
            next(vars(self).setdefault("_loading", _in_64_bits()))
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        if loading := vars(self).pop("_loading", None):
            loading.close()
        leaves = [leaf for leaf in jax.tree.leaves(state) if isinstance(leaf, jax.Array)]
        if any(map(_would_be_rounded, leaves)):
            state = jax.tree.map(lambda a: np.asarray(a) if is_known(a) else a, state)
            if any(leaf.dtype == np.float32 for leaf in leaves):
                warnings.warn(
                    "This pickle was written by nlpkit 0.2.0 or before, and JAX has rounded to "
                    "float32 the arrays that it holds outside a result too, such as the x of a "
                    "Minimum. Load it inside `with jax.enable_x64(True):`, and store it again.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        vars(self).update(state)

    def __reduce__(self) -> tuple[Any, ...]:
        hold = lambda a: _Held(np.asarray(a)) if isinstance(a, jax.Array) and is_known(a) else a
        return _restored, (type(self), jax.tree.map(hold, vars(self)))

    def __copy__(self) -> Self:
        vars(same := object.__new__(type(self))).update(vars(self))
        return same


class _Held:
    """One of JAX's arrays, in NumPy. Stored pickles name this class and `_restored`."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array


def _restored(cls: type, state: dict[str, Any]) -> Any:
    is_held = lambda leaf: isinstance(leaf, _Held)
    held = [leaf.array for leaf in jax.tree.leaves(state) if is_held(leaf)]
    place = np.asarray if any(map(_would_be_rounded, held)) else jax.device_put
    restored: Any = object.__new__(cls)
    with jax.core.eval_context():
        vars(restored).update(jax.tree.map(lambda a: place(a.array) if is_held(a) else a, state))
    return restored


def _in_64_bits() -> Iterator[None]:
    """If the loading fails, Python closes this as it discards the empty instance."""
    with jax.enable_x64(True):
        yield


def _would_be_rounded(array: Any) -> bool:
    return array.dtype != jax.dtypes.canonicalize_dtype(array.dtype)
