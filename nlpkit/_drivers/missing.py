"""Finding the residual, and the datum, that a fit which is not finite is to be blamed on."""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.interface import Solution, Status
from nlpkit._model.entries import coded
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import cold_branch, first, where


def with_blame(form: StandardForm, solution: Solution) -> Solution:
    if form.fit is None:
        return solution
    is_to_blame = (solution.status == Status.NOT_FINITE) & (solution.culprit <= 0)
    blame = cold_branch(is_to_blame, _blame, (solution.culprit, solution.suspect), form, solution.x)
    return solution._replace(culprit=blame[0], suspect=blame[1])


def _blame(blame: tuple[Array, Array], form: StandardForm, x: Array) -> tuple[Array, Array]:
    is_bad, datum = ~jnp.isfinite(form.fit.values(x)[0]), form.fit.missing()
    return (
        where(is_bad.any(), coded(first(is_bad)), blame[0]),
        where(datum >= 0, coded(datum), blame[1]),
    )
