"""The one loop that runs every method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.interface import RUNNING, Method, Solution, Start, Status
from nlpkit._model.derivatives import standard_form
from nlpkit._model.form import StandardForm
from nlpkit._model.model import Data, Model
from nlpkit._output.result import History


def full_precision() -> Any:
    """A GPU multiplies float32 matrices in TF32 unless asked otherwise."""
    return jax.default_matmul_precision("highest")


def begin(method: Method, form: StandardForm, start: Start) -> Any:
    return method._init(form, start._replace(x=form.clip(start.x)))


def is_running(state: Any) -> Array:
    return state.status == RUNNING


def end(method: Method, form: StandardForm, state: Any) -> Solution:
    solution = method._finish(form, state)
    # Traced bounds and limits could not be checked before the solve.
    crossed = (form.lower > form.upper).any()
    undefined = jnp.isnan(jnp.concatenate([form.lower, form.upper, form.lo, form.hi])).any()
    status = jnp.where(crossed, Status.INFEASIBLE, solution.status)
    status = jnp.where(undefined, Status.NOT_FINITE, status)
    return solution._replace(status=status.astype(jnp.int32))


def run(model: Model, method: Method, data: Data, start: Start) -> tuple[Solution, History | None]:
    with full_precision():
        form = standard_form(model, data, method._derivatives)
        state = begin(method, form, start)
        state = lax.while_loop(is_running, lambda state: method._step(form, state), state)
        return end(method, form, state), None
