"""`InteriorPoint`: the settings, and the method's face to the drivers."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlpkit._methods.interface import Method, Solution, Start, check_count, check_positive
from nlpkit._model.form import Settings, StandardForm
from nlpkit._model.traits import Algebra, Traits

_ON_KINKS = 1e-4  # the share of the usual final barrier that is aimed for


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Method):
    """Sparse Newton steps inside the bounds, for problems with hundreds of variables or more.

    It reads off the model which derivatives are zero, so there is nothing to declare. It needs
    functions that JAX can differentiate twice, and in which each variable meets only a few others.

    Args:
        tol: The largest relative KKT residual and violation of a success, as in `SQP`.
        max_iterations: When to give up.
    """

    tol: float | None = None
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        check_positive("tol", self.tol)
        check_count("max_iterations", self.max_iterations)

    @property
    def _traits(self) -> Traits:
        return Traits("exact", Algebra.SPARSE)

    def _split(self, n: int, dtype: np.dtype) -> tuple["InteriorPoint", Settings]:
        return InteriorPoint(), Settings.of(dtype, self.tol, self.max_iterations)


@dataclass(frozen=True, kw_only=True)
class Fitted(InteriorPoint):
    """The method as it runs on one model. The shapes of its tables are part of a program's key."""

    shapes: Hashable
    numbers: int  # about how many one solve holds
    # An interior point stays off a lifted kink by its error over that kink's multiplier.
    has_kinks: bool = False

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(numbers=self.numbers)

    def _init(self, form: StandardForm, start: Start) -> Any:
        from nlpkit._methods.interior.state import first_state

        return first_state(form, start, _ON_KINKS if self.has_kinks else 1.0)

    def _step(self, form: StandardForm, state: Any) -> Any:
        from nlpkit._methods.interior.iteration import step

        return step(form, state)

    def _finish(self, form: StandardForm, state: Any) -> Solution:
        return state.best.solution(state.status, state.iterations, state.evaluations, state.culprit)
