"""Derivatives of a solution."""

from nlpkit._methods.interface import Method, Solution
from nlpkit._model.model import Data, Model


def with_derivatives(model: Model, method: Method, data: Data, solution: Solution) -> Solution:
    """`solution`, which was found from `stop_gradient(data)`, as a function of `data`."""
    return solution
