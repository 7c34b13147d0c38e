"""`solve`: one problem from one start."""

import functools
from typing import Any

import jax

from nlpkit._drivers import loop
from nlpkit._drivers.kernel import compile_for
from nlpkit._drivers.sensitivity import with_derivatives
from nlpkit._drivers.setup import Guess, as_guess, check_guess, check_method, flat_start
from nlpkit._methods.interface import Method
from nlpkit._methods.sqp import SQP
from nlpkit._model.arrays import is_traced
from nlpkit._model.model import Data, Model
from nlpkit._model.parameters import as_params
from nlpkit._model.prepare import check_start, prepare
from nlpkit._model.problem import Problem
from nlpkit._output.result import Result, package

DEFAULT_METHOD = SQP()


def solve(
    problem: Problem, x0: Any, params: Any = None, *, method: Method = DEFAULT_METHOD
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

    Example:
        ```python
        problem = nk.Problem(minimize=lambda x: x[0] * x[1], subject_to=lambda x: x @ x <= 1)
        result = nk.solve(problem, [1, 1])
        assert result.success and abs(result.objective + 0.5) < 1e-4
        ```
    """
    guess = as_guess(x0)
    check_start(guess[0])
    model, data = prepare(problem, guess[0], as_params(params))
    check_method(model, method)
    check_guess(model, guess)

    function = functools.partial(_solve, model, method)
    traced = is_traced((data, guess))
    key = ("solve", method, guess[1] is None, traced)
    if key not in model.programs:
        as_kernel = not traced and not model.host.in_use
        model.programs[key] = compile_for(function, data, guess, as_kernel=as_kernel)
    if traced or not model.host.in_use:
        return model.programs[key](data, guess)
    with model.host.reraising():
        return jax.block_until_ready(model.programs[key](data, guess))


def _solve(model: Model, method: Method, data: Data, guess: Guess) -> Result:
    fixed, start = jax.lax.stop_gradient((data, flat_start(model, guess)))
    solution, history = loop.run(model, method, fixed, start)
    return package(model, data, with_derivatives(model, method, data, solution), history)
