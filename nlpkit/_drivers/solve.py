"""`solve`: one problem from one start."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from nlpkit._drivers import loop
from nlpkit._drivers.batch.dispatch import batched_by_vmap
from nlpkit._drivers.kernel import compiled
from nlpkit._drivers.manual_axes import call_traced
from nlpkit._drivers.monitor import Listener, check_options
from nlpkit._drivers.sensitivity import differentiable, with_derivatives
from nlpkit._drivers.setup import (
    DEFAULT_METHOD,
    Guess,
    as_single_guess,
    check_guess,
    check_method,
    flat_start,
)
from nlpkit._methods.interface import Method
from nlpkit._model.arrays import is_traced, without_derivatives
from nlpkit._model.model import Data, Model
from nlpkit._model.parameters import as_params
from nlpkit._model.prepare import check_start, prepare
from nlpkit._model.problem import Problem
from nlpkit._output.result import Iterate, Result, package


def solve(
    problem: Problem,
    x0: Any,
    params: Any = None,
    *,
    method: Method = DEFAULT_METHOD,
    history: bool = False,
    log: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
) -> Result:
    """Find a local optimum. Works under `jit`, `vmap`, `scan` and JAX's derivatives.

    A wrong model raises `ValueError` or `TypeError` before any solving. A failed solve is a
    `status`, never an exception. The first call compiles; later calls with a new start, new
    `params` or new bound values reuse the program.

    Args:
        problem: What to solve.
        x0: The start: an array, a list, or any pytree of them. It is moved inside the bounds.
            An earlier `Result` is a warm start, multipliers included.
        params: Any pytree, passed to every function as its second argument.
        method: `nk.SQP()`, `nk.COBYLA()`, `nk.NelderMead()` or `nk.AugmentedLagrangian()`.
        history: Keep every iterate in `result.history`. Works under `jit` and `vmap` too.
        log: Print a line for each iteration as it happens.
        callback: Called in Python at the start and after each iteration, with an object that has
            `iteration`, `x` (in NumPy), `objective`, `violation`, `optimality` and
            `evaluations`. If it returns true, a solve that has not just ended by itself ends as
            `Status.STOPPED`. Its exceptions reach you unchanged, except inside your own `jit`,
            where JAX wraps them.

    Example:
        ```python
        problem = nk.Problem(minimize=lambda x: x[0] * x[1], subject_to=lambda x: x @ x <= 1)
        result = nk.solve(problem, [1, 1])
        assert result.success and abs(result.objective + 0.5) < 1e-4
        ```
    """
    check_options(history, log, callback)
    guess = as_single_guess(x0)
    check_start(guess[0])
    model, data = prepare(problem, guess[0], as_params(params))
    check_method(model, method)
    check_guess(model, guess)

    run = functools.partial(_run, model, method, history)
    if log or callback is not None:
        return Listener(model, log, callback).attend(functools.partial(run, data, guess))
    if history or not is_traced((data, guess)):
        return run(data, guess)
    # The solve itself is never differentiated, so it is free to run as a kernel or as a batch.
    fixed = without_derivatives((data, guess))
    result = (batched_by_vmap(model, method, run) if is_traced(fixed) else run)(*fixed)
    return call_traced(model.jitted(differentiable, method), data, result)


def _run(
    model: Model,
    method: Method,
    history: bool,
    data: Data,
    guess: Guess,
    ticket: Array | None = None,
) -> Result:
    if is_traced((data, guess)):
        return call_traced(model.jitted(_solve, method, history), data, guess, ticket)
    key = ("solve", method, history, guess[1] is None, ticket is None)
    if key not in model.programs:
        function = functools.partial(_solve, model, method, history)
        model.programs[key] = compiled(function, model, once=True)
    if not model.host.in_use:
        return model.programs[key](data, guess, ticket)
    with model.host.reraising():
        return jax.block_until_ready(model.programs[key](data, guess, ticket))


def _solve(
    model: Model, method: Method, history: bool, data: Data, guess: Guess, ticket: Array | None
) -> Result:
    fixed, start = jax.lax.stop_gradient((data, flat_start(model, guess)))
    solution, iterates = loop.run(model, method, fixed, start, history, ticket)
    return package(model, data, with_derivatives(model, method, data, solution), iterates)
