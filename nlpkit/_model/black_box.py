"""Calling a function that JAX cannot trace from inside a compiled solve."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Host:
    """Runs a problem's black boxes, and carries their exceptions back to the caller."""

    def __init__(self) -> None:
        self.in_use = False
        self._watchers = 0
        self._error: BaseException | None = None

    def wrap(self, function: Callable[..., np.ndarray], shape: tuple[int, ...]) -> Callable:
        """`function` of NumPy (x, *params) as a JAX function, returning an array of `shape`."""
        self.in_use = True

        def call(x: Array, *params: Array) -> Array:
            dtypes = [a.dtype for a in (x, *params)]
            result = jax.eval_shape(as_words, jax.ShapeDtypeStruct(shape, x.dtype))

            def on_host(*words: Any) -> np.ndarray:
                arrays = [from_words(w, d) for w, d in zip(words, dtypes, strict=True)]
                with jax.enable_x64(dtypes[0] == np.float64):
                    values = self._each(function, arrays, shape)
                return values[..., None].view(np.uint32) if _is_wide(values.dtype) else values

            words = map(as_words, (x, *params))
            values = jax.pure_callback(on_host, result, *words, vmap_method="expand_dims")
            return lax.bitcast_convert_type(values, x.dtype)

        return call

    @contextlib.contextmanager
    def reraising(self) -> Iterator[None]:
        """Raise a black box's own exception once the enclosed, finished, computation is over."""
        self._watchers += 1
        try:
            yield
        finally:
            self._watchers -= 1
            error, self._error = self._error, None
        if error is not None:
            raise error

    def _each(self, function: Callable, arrays: list[np.ndarray], shape: tuple) -> np.ndarray:
        """Loop over the leading axes that `vmap` has added."""
        depth = arrays[0].ndim - 1
        batch = np.broadcast_shapes(*(a.shape[:depth] for a in arrays))
        arrays = [np.broadcast_to(a, batch + a.shape[depth:]) for a in arrays]
        values = np.full(batch + shape, np.nan, arrays[0].dtype)
        for index in np.ndindex(batch):
            # After an exception every value is NaN, which winds the solve down quickly.
            if self._error is not None or not np.isfinite(arrays[0][index]).all():
                continue
            try:
                with np.errstate(all="ignore"):  # NaN at a trial point is an expected event
                    values[index] = function(*(np.array(a[index]) for a in arrays))
            except BaseException as error:
                if not self._watchers:
                    raise
                self._error = error
        return values


# A callback may run on a thread where `jax.enable_x64` is not in force, and JAX would then round
# its arguments and results to 32 bits. So 64-bit values travel as pairs of 32-bit words.
def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


def as_words(array: Array) -> Array:
    return lax.bitcast_convert_type(array, jnp.uint32) if _is_wide(array.dtype) else array


def from_words(words: Any, dtype: Any) -> np.ndarray:
    array = np.array(words, order="C")
    return array.view(dtype)[..., 0] if _is_wide(dtype) else array
