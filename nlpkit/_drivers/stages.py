"""Running a method's later stages, each a program of its own, for the solutions that want them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.interface import Ending, Method, Solution, later_stages
from nlpkit._model.arrays import namespace
from nlpkit._model.model import Data
from nlpkit._output.result import History, Result, unpackage
from nlpkit._runtime.control import rarely
from nlpkit._runtime.relay import NO_TICKET

Run = tuple[Solution, History | None]


def in_stages(method: Method, data: Data, solve: Callable[[Any, Data], Result]) -> Result:
    """`solve(method, data)`, whose result is known. A stage that is not wanted is never traced."""
    result = solve(method, data)
    for stage in later_stages(method):
        if wants(result, stage):
            before = jax.device_get(result)
            result = solve(stage, resumed(data, unpackage(before)))
            if result.history is not None:
                with jax.core.eval_context():
                    history = _spliced(before.history, jax.device_get(result.history))
                    result = dataclasses.replace(result, history=jax.device_put(history))
    return result


def in_traced_stages(method: Method, data: Data, run: Callable[[Any, Data], Run]) -> Run:
    """The same where the program must hold them all."""
    done = run(method, data)
    for stage in later_stages(method):
        is_wanted = stage._is_wanted(Ending.of(done[0]))

        def go_on(before: Run, stage: Any = stage, is_wanted: Array = is_wanted) -> Run:
            solution, history = run(stage, _idle_unless(is_wanted, resumed(data, before[0])))
            return solution, _spliced(before[1], history)

        done = rarely(is_wanted, go_on, done)
    return done


def wants(result: Result, stage: Any) -> Any:
    """For each member, if it is a batch's."""
    fields = result.status, result.objective, result._detail.culprit, result._detail.kinks
    return stage._is_wanted(Ending(*map(np.asarray, fields)))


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
