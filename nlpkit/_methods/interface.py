"""What every method offers to the drivers."""

import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._model.derivatives import standard_form
from nlpkit._model.form import Settings, StandardForm
from nlpkit._model.model import Data, Model
from nlpkit._model.traits import Declared
from nlpkit._runtime.control import first, where

# A stored `Status` is looked for in this module.
from nlpkit._verdict.status import NO_CULPRIT, RUNNING, Status

# A stored result holds a position in this, so it may only grow at the end.
METHODS = (
    *("", "SQP", "InteriorPoint", "AugmentedLagrangian", "COBYLA", "NelderMead"),
    "SQP (Levenberg-Marquardt)",
)


class Start(NamedTuple):
    """A point inside the bounds, and multipliers that are zero unless the start is warm."""

    x: Array
    y: Array
    z: Array


class Progress(NamedTuple):
    """Where a running method stands. `iteration` is 0 at the start."""

    iteration: Array
    x: Array
    f: Array
    violation: Array
    optimality: Array
    evaluations: Array


class Solution(NamedTuple):
    """A method's answer, in the standard form's units and signs. The integers are int32."""

    x: Array
    f: Array
    r: Array
    y: Array
    z: Array
    optimality: Array
    status: Array
    iterations: Array
    evaluations: Array
    # What was not finite or could not be resolved, if anything. The function is 0 for f and 1 + i
    # for row i.
    culprit: Array
    suspect: Any = None  # a variable
    size: Any = None  # of each variable, of each row, and of the objective
    kinks: Any = None  # those that x lies on, as bits, if the model has any

    @classmethod
    def blank(cls, x: Array, y: Array) -> "Solution":
        """At a start that has not been evaluated."""
        nan, size = jnp.full((), jnp.nan, x.dtype), jnp.ones(x.size + y.size + 1, x.dtype)
        counts = map(jnp.int32, (RUNNING, 0, 0, NO_CULPRIT, NO_CULPRIT))
        reals = x, nan, y + nan, y, jnp.zeros_like(x), jnp.full_like(nan, jnp.inf)
        return cls._make((*reals, *counts, size, None))


class Ending(NamedTuple):
    """What decides whether a solution, or each of a batch, wants a later stage."""

    status: Any
    f: Any
    culprit: Any
    kinks: Any

    @classmethod
    def of(cls, solution: Solution) -> "Ending":
        return cls(*(getattr(solution, name) for name in cls._fields))


class Method(Declared):
    """A hashable bundle of settings, with pure functions over a pytree state.

    The state has an int32 field `status`, which is `RUNNING` until the method ends with a `Claim`
    or a failure. `restarts.Judged` turns the claim into a verdict. The drivers call `_step` until
    then, and may set `status` to `STOPPED` themselves.
    """

    def _split(self, n: int, dtype: np.dtype) -> tuple["Method", Settings]:
        """The method with its numbers at their defaults, and the numbers for n variables.

        The first is what runs, and it finds the second in `form.settings`.
        """
        raise NotImplementedError

    def _check(self, n: int, m: int) -> None:
        """Refuse a problem that the method cannot take, before anything is allocated."""

    def _form(self, model: Model, data: Data) -> Any:
        """What the method works on."""
        return standard_form(model, data, self._traits.derivatives)

    def _init(self, form: Any, start: Start) -> Any:
        raise NotImplementedError

    def _step(self, form: Any, state: Any) -> Any:
        raise NotImplementedError

    def _progress(self, form: Any, state: Any) -> Progress:
        return state.latest

    def _finish(self, form: Any, state: Any) -> Solution:
        """The best point so far. It may be asked for at any time."""
        raise NotImplementedError

    def _proposal(self, form: StandardForm, state: Any) -> Solution:
        """The same once the method has ended."""
        return self._finish(form, state)

    @property
    def _later(self) -> tuple["Method", ...]:
        """Its later stages. In turn, each that is wanted goes on from `form.before`."""
        return ()

    def _is_wanted(self, ending: Ending) -> Any:
        """As a later stage."""
        raise NotImplementedError

    def _at_answer(self, model: Model, data: Data, solution: Solution) -> tuple[Data, Array]:
        """The data by which to differentiate the solution, and whether that can be done."""
        return data, solution.status == Status.OPTIMAL


def method_code(method: Method) -> int:
    names = [vars(cls).get("_name", cls.__name__) for cls in type(method).__mro__]
    return next((METHODS.index(name) for name in names if name in METHODS), 0)


def find_culprit(f: Array, r: Array) -> Array:
    """The `Solution.culprit` for these values."""
    bad = ~jnp.isfinite(jnp.append(f, r))
    return jnp.where(bad.any(), jnp.argmax(bad), NO_CULPRIT).astype(jnp.int32)


def blame(f: Array, r: Array, slopes: Array) -> tuple[Array, Array]:
    """The culprit, and the suspect if it is a derivative that is not finite.

    `slopes` is the objective's gradient and then the Jacobian.
    """
    culprit, is_bad = find_culprit(f, r), ~jnp.isfinite(slopes)
    function, is_defined = first(is_bad.any(axis=1)), culprit == NO_CULPRIT
    suspect = where(is_defined, first(is_bad[function]), NO_CULPRIT)
    return where(is_defined, function, culprit), suspect


def check_positive(name: str, value: Any) -> None:
    """Refuse a setting that is neither None nor a positive number."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, or None for the default: {value!r}.")


def check_count(name: str, value: Any) -> None:
    """Refuse a setting that is not a whole number from 0 up."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and 0 <= int(value) < 2**31):
        raise ValueError(f"{name} must be a whole number from 0 to 2**31 - 1, not {value!r}.")
