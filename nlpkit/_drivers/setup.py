"""What every driver does before it runs: check the method, and read the start."""

import functools
from typing import Any

import numpy as np

from nlpkit._drivers.choice import choose, fitted, for_residuals
from nlpkit._methods.interface import Method, Start, method_code
from nlpkit._methods.interior import InteriorPoint
from nlpkit._model.arrays import namespace, working_dtype
from nlpkit._model.derivatives import check_differentiable
from nlpkit._model.form import Settings
from nlpkit._model.model import Data, Model
from nlpkit._model.variables import as_start
from nlpkit._output.result import Result

# The start's pytree, then the multipliers of the rows and of the lower and upper bounds.
Guess = tuple[Any, tuple[Any, Any, Any] | None]


def settle(model: Model, data: Data, method: Method | None) -> tuple[Method, Data]:
    """The method that is to run, and the data with its settings."""
    check_method(method)
    return settled(model, data, *(choose(model, data) if method is None else (method, None)))


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "method must be None, nk.SQP(), nk.InteriorPoint(), nk.COBYLA(), nk.NelderMead() or "
            f"nk.AugmentedLagrangian(), with the brackets, not {method!r}."
        )


def settled(model: Model, data: Data, method: Method, structure: Any) -> tuple[Method, Data]:
    """The same for a method that has been chosen, and the structure if one was found for it."""
    method._check(model.layout.variables.n, model.layout.m)
    check_differentiable(model, method._traits.derivatives)
    method = for_residuals(model, method)
    plain, settings = _split(method, model.layout.variables.n, working_dtype())
    if isinstance(method, InteriorPoint):
        plain, data = fitted(model, data, structure)
    return plain, data._replace(settings=settings)


@functools.lru_cache(maxsize=64)
def _split(method: Method, n: int, dtype: np.dtype) -> tuple[Method, Settings]:
    plain, settings = method._split(n, dtype)
    return plain, settings.of_method(method_code(method))


def as_guess(x0: Any) -> Guess:
    if not isinstance(x0, Result):
        return as_start(x0), None
    multipliers = (x0._detail.y, x0.multipliers["lower"], x0.multipliers["upper"])
    return as_start(x0.x), as_start(multipliers)


def as_single_guess(x0: Any) -> Guess:
    if isinstance(x0, Result) and np.ndim(x0.status):
        raise ValueError(
            f"x0 is the result of a batch of {len(x0.status)}, and one start is needed. Pick a "
            "member, such as results[0], or start from them all with nk.solve_batch."
        )
    return as_guess(x0)


def check_guess(model: Model, guess: Guess) -> None:
    if guess[1] is not None and (rows := np.shape(guess[1][0])[-1]) != model.layout.m:
        raise ValueError(
            f"x0 is the result of a problem with {rows} constraint row(s), and this one has "
            f"{model.layout.m}. Start from result.x, without the multipliers."
        )


def flat_start(model: Model, guess: Guess) -> Start:
    """In NumPy, if the guess is known."""
    flatten, xp = model.layout.variables.flatten, namespace(guess)
    x = flatten(guess[0])
    if lifted := model.layout.variables.n - len(x):
        x = xp.concatenate([x, np.zeros(lifted, x.dtype)])
    if guess[1] is None:
        return Start(x, xp.zeros(model.layout.m, x.dtype), xp.zeros_like(x))
    y, lower, upper = guess[1]
    multipliers = (xp.asarray(y), flatten(lower) - flatten(upper))
    return Start(x, *(xp.where(xp.isfinite(a), a, 0) for a in multipliers))
