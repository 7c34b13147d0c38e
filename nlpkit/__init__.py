"""Constrained nonlinear optimisation for JAX: compiled, batched and differentiable."""

from nlpkit._drivers.solve import solve
from nlpkit._methods.interface import Status
from nlpkit._methods.sqp import SQP
from nlpkit._model.problem import Problem
from nlpkit._output.result import Result

__all__ = [
    "SQP",
    "Problem",
    "Result",
    "Status",
    "solve",
]
