"""Following a solve as it runs: the history, the live log and the user's callback."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._methods.interface import Progress
from nlpkit._model.arrays import is_staging
from nlpkit._model.black_box import as_words, from_words
from nlpkit._model.model import Model
from nlpkit._output.log import log_lines
from nlpkit._output.result import History, Iterate, Result

MOST_HISTORY_ENTRIES = 250_000_000  # 2 GB in float64


def check_options(history: Any, log: Any, callback: Any) -> None:
    for name, value in (("history", history), ("log", log)):
        if not isinstance(value, bool | np.bool):
            raise TypeError(
                f"{name} must be True or False, not {value!r:.80}. Under jax.jit, make it a "
                "static argument."
            )
    if callback is not None and not callable(callback):
        raise TypeError(
            "callback must be a function of one argument, such as `lambda iterate: "
            f"print(iterate.x)`, not {type(callback).__name__}."
        )


def empty_history(limit: int, x: Array) -> History:
    """Room for the start and `limit` iterations."""
    if (limit + 1) * (x.size + 4) > MOST_HISTORY_ENTRIES:
        raise ValueError(
            f"history=True would keep up to {limit:,} iterations of {x.size:,} variable(s), which "
            "is too much memory. Give the method a lower limit on its iterations, or keep what "
            "you need with callback=."
        )
    column = jnp.full(limit + 1, jnp.nan, x.dtype)
    return History(jnp.full((limit + 1, x.size), jnp.nan, x.dtype), column, column, column, column)


class Record(NamedTuple):
    """What the loop carries for those who follow it."""

    iteration: Array  # the last one reported
    x: Array  # there
    history: History | None
    stop: Array  # what the callback said


def observe(record: Record, now: Progress, valid: Array, ticket: Array | None) -> Record:
    """Report `now` if it is the first sight of its iteration, since a step may not end one."""
    new = valid & (now.iteration > record.iteration)
    step = jnp.abs(now.x - record.x).max()
    row = History(now.x, *jnp.array([now.f, now.violation, now.optimality, step], now.x.dtype))

    def write(column: Array, value: Array) -> Array:
        old = lax.dynamic_index_in_dim(column, now.iteration, keepdims=False)
        return lax.dynamic_update_index_in_dim(column, jnp.where(new, value, old), now.iteration, 0)

    return Record(
        iteration=jnp.where(new, now.iteration, record.iteration).astype(jnp.int32),
        x=jnp.where(new, now.x, record.x),
        history=None if record.history is None else jax.tree.map(write, record.history, row),
        stop=record.stop if ticket is None else _tell_host(ticket, new, now, row),
    )


def _tell_host(ticket: Array, new: Array, now: Progress, row: History) -> Array:
    dtype = now.x.dtype

    def on_host(counts: Any, words: Any) -> np.ndarray:
        counts, numbers = np.asarray(counts), from_words(words, dtype)
        stop = np.zeros(counts.shape[:-1], bool)
        for member in np.ndindex(stop.shape):  # the axes that vmap has added
            number, is_new, iteration, evaluations = counts[member].tolist()
            if is_new:
                stop[member] = _listeners[number].hear(
                    member, iteration, evaluations, numbers[member]
                )
        return stop

    # io_callback is refused in a loop under vmap. A pure callback is as dependable here, because
    # the loop waits for its answer before every step.
    return jax.pure_callback(
        on_host,
        jax.ShapeDtypeStruct((), bool),
        jnp.array([ticket, new, now.iteration, now.evaluations], jnp.int32),
        as_words(jnp.concatenate([jnp.stack(row[1:]), row.x])),
        vmap_method="broadcast_all",
    )


class Listener:
    """The host's end of one call to `solve`.

    The program finds it by a ticket, which is an argument. So one program serves every callback.
    """

    def __init__(self, model: Model, log: bool, callback: Callable[[Iterate], Any] | None) -> None:
        self._variables, self._sign = model.layout.variables, model.sign
        self._log, self._callback = log, callback
        self._number = next(_numbers) % 2**31
        self._attended = False
        self._error: BaseException | None = None
        _listeners[self._number] = self

    def attend(self, solve: Callable[[Array], Result]) -> Result:
        """`solve(ticket)`, and then the callback's exception if it raised one."""
        ticket = jax.device_put(np.int32(self._number))
        if is_staging():
            # The solve is being staged into the caller's program, to run after we have returned.
            # This closure keeps the listener alive for as long as that program is.
            return solve(jax.pure_callback(lambda: np.int32(self._number), jax.typeof(ticket)))
        self._attended = True
        result = jax.block_until_ready(solve(ticket))
        jax.effects_barrier()  # under vmap or grad, the result is not an array to wait for
        if self._error is not None:
            raise self._error
        return result

    def hear(self, member: tuple, iteration: int, evaluations: int, numbers: np.ndarray) -> bool:
        """Pass on one iterate, and say whether to stop."""
        if self._error is not None:
            return True
        f, violation, optimality, step = numbers[:4].tolist()
        try:
            x = self._variables.unflatten(numbers[4:].copy())
            iterate = Iterate(iteration, x, self._sign * f, violation, optimality, evaluations)
            if self._log:
                print(log_lines(iterate, step, member), flush=True)
            with jax.enable_x64(numbers.dtype == np.float64):
                return self._callback is not None and bool(self._callback(iterate))
        except BaseException as error:
            if not self._attended:
                raise
            self._error = error
            return True


_numbers = itertools.count()
_listeners: weakref.WeakValueDictionary[int, Listener] = weakref.WeakValueDictionary()
