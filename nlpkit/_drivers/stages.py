"""Running a method's later stages, each a program of its own, for the solutions that want them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.interface import Ending, Method, Solution
from nlpkit._model.arrays import is_traced, namespace
from nlpkit._model.model import Data
from nlpkit._output.result import History, Result, unpackage
from nlpkit._runtime.control import only_if
from nlpkit._runtime.relay import NO_TICKET

Run = tuple[Solution, History | None]


T = TypeVar("T")


def through_stages(
    method: Method, done: T, ending: Callable[[T], Ending], go_on: Callable[[Method, Any, T], T]
) -> T:
    """Run `go_on(stage, is_wanted, done)` for each later stage that any member of `done` wants.

    Where that is known, a stage that nobody wants is never traced.
    """
    for stage in method._later:
        is_wanted = stage._is_wanted(ending(done))
        if is_traced(is_wanted):
            done = only_if(is_wanted.any(), functools.partial(go_on, stage, is_wanted), done)
        elif is_wanted.any():
            done = go_on(stage, is_wanted, done)
    return done


def in_stages(method: Method, data: Data, solve: Callable[[Any, Data], Result]) -> Result:
    """`solve(method, data)`, whose result is known, and then its stages."""

    def go_on(stage: Method, _: Any, result: Result) -> Result:
        before = jax.device_get(result)
        result = solve(stage, resumed(data, unpackage(before)))
        if result.history is None:
            return result
        with jax.core.eval_context():
            history = _spliced(before.history, jax.device_get(result.history))
            return dataclasses.replace(result, history=jax.device_put(history))

    return through_stages(method, solve(method, data), ending_of, go_on)


def in_traced_stages(method: Method, data: Data, run: Callable[[Any, Data], Run]) -> Run:
    """The same where the program must hold them all."""

    def go_on(stage: Method, is_wanted: Array, before: Run) -> Run:
        solution, history = run(stage, _idle_unless(is_wanted, resumed(data, before[0])))
        return solution, _spliced(before[1], history)

    return through_stages(method, run(method, data), lambda done: Ending.of(done[0]), go_on)


def ending_of(result: Result) -> Ending:
    fields = result.status, result.objective, result._detail.culprit, result._detail.kinks
    return Ending(*map(np.asarray, fields))


def resumed(data: Data, before: Solution) -> Data:
    return data._replace(before=before, tables=None)


def _idle_unless(is_wanted: Array, data: Any) -> Data:
    """Under `vmap`, a stage that one member wants is run for all. The rest take no step of it."""
    settings = data.settings.with_iterations(jnp.where(is_wanted, data.settings.iterations, 0))
    ticket = None if data.ticket is None else jnp.where(is_wanted, data.ticket, NO_TICKET)
    return data._replace(settings=settings, ticket=ticket)


def _spliced(before: History | None, later: History | None) -> History | None:
    xp = namespace(before, later)
    return jax.tree.map(lambda old, new: xp.where(xp.isnan(new), old, new), before, later)
