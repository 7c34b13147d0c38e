"""The method's face to the drivers, and its hand-over to the general SQP.

Steps that use the residuals' structure do nothing about rows that are degenerate or cannot be met.
Where they fail on a problem with rows, the general SQP goes on, and its verdict stands.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.interface import Ending, Progress, Solution, Start, Status
from nlpkit._methods.least_squares import iteration
from nlpkit._methods.least_squares.state import first_state
from nlpkit._methods.sqp import SQP
from nlpkit._model.derivatives import standard_form
from nlpkit._model.entries import PLATEAU
from nlpkit._model.form import StandardForm
from nlpkit._model.model import Data, Model
from nlpkit._runtime.control import where


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(SQP):
    """`SQP` as it runs on a problem of least squares."""

    _name: ClassVar[str] = "SQP (Levenberg-Marquardt)"

    _has_kinks: bool = False
    _has_rows: bool = False

    @staticmethod
    def of(method: SQP, model: Model) -> "LevenbergMarquardt":
        kinks, rows = bool(model.layout.kinks), bool(model.layout.m)
        return LevenbergMarquardt(**vars(method), _has_kinks=kinks, _has_rows=rows)

    @property
    def _later(self) -> tuple["General", ...]:
        return (General(derivatives=self.derivatives),) if self._has_rows else ()

    def _init(self, form: StandardForm, start: Start) -> Any:
        return first_state(form, start)

    def _step(self, form: StandardForm, state: Any) -> Any:
        return iteration.step(form, state, self._has_kinks)

    def _progress(self, form: StandardForm, state: Any) -> Progress:
        return state.latest

    def _finish(self, form: StandardForm, state: Any) -> Solution:
        best = state.best._replace(f=state.best.f**2 / 2)
        counts = state.iterations, state.evaluations
        found = best.solution(state.status, *counts, state.culprit, state.suspect)
        overflows = (found.status == Status.OPTIMAL) & jnp.isinf(found.f)
        return found._replace(status=where(overflows, Status.NOT_FINITE, found.status))


@dataclass(frozen=True, kw_only=True)
class General(SQP):
    """Goes on from the solution `form.before`. The hand-over counts as an iteration."""

    def _form(self, model: Model, data: Data) -> StandardForm:
        return replace(standard_form(model, data, self.derivatives), before=data.before)

    @staticmethod
    def _is_wanted(ending: Ending) -> Any:
        has_failed = (ending.status == Status.STALLED) | (ending.status == Status.NOT_FINITE)
        return has_failed & (ending.culprit != PLATEAU) & (ending.f < jnp.inf)

    def _init(self, form: StandardForm, start: Start) -> Any:
        before = form.before
        return super()._init(form, Start(before.x, *map(jnp.zeros_like, (before.y, before.z))))

    def _step(self, form: StandardForm, state: Any) -> Any:
        settings = form.settings.with_iterations(form.settings.iterations - self._spent(form))
        return super()._step(replace(form, settings=settings), state)

    def _progress(self, form: StandardForm, state: Any) -> Progress:
        now = super()._progress(form, state)
        evaluations = now.evaluations + form.before.evaluations
        return now._replace(iteration=now.iteration + self._spent(form), evaluations=evaluations)

    def _finish(self, form: StandardForm, state: Any) -> Solution:
        found = super()._finish(form, state)
        iterations = found.iterations + self._spent(form)
        evaluations = found.evaluations + form.before.evaluations
        return found._replace(iterations=iterations, evaluations=evaluations)

    def _spent(self, form: StandardForm) -> Array:
        return jnp.minimum(form.before.iterations + 1, form.settings.iterations)
