"""What every method offers to the drivers."""

import enum
import math
import numbers
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._model.form import Settings, StandardForm


class Status(enum.IntEnum):
    """How a solve ended. Only `OPTIMAL` is a success.

    Attributes:
        OPTIMAL: The point is feasible and passes the method's optimality test.
        INFEASIBLE: The constraints are violated, and no nearby point violates them less.
        UNBOUNDED: The objective keeps falling as a variable runs off to infinity.
        ITERATION_LIMIT: The method used up its iterations or evaluations.
        STALLED: No step makes progress, and the point does not pass the optimality test.
        NOT_FINITE: A function or a derivative is NaN or infinite, with no way around it.
        STOPPED: The callback asked to stop.
    """

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ITERATION_LIMIT = 3
    STALLED = 4
    NOT_FINITE = 5
    STOPPED = 6

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """A result's status is an array, which some versions of Python do not look up."""
        return (
            cls(int(value)) if getattr(value, "shape", None) == () and value in list(cls) else None
        )

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        is_numeric = spec[-1:].isalpha() and spec[-1] != "s"
        return format(self.value if is_numeric else self.name, spec)


RUNNING = -1  # the status of a state that has not ended
NO_CULPRIT = -1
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


class Ending(NamedTuple):
    """What decides whether a solution, or each of a batch, wants a later stage."""

    status: Any
    f: Any
    culprit: Any
    kinks: Any

    @classmethod
    def of(cls, solution: Solution) -> "Ending":
        return cls(*(getattr(solution, name) for name in cls._fields))


@runtime_checkable
class Method(Protocol):
    """A hashable bundle of settings, with pure functions over a pytree state.

    The state has an int32 field `status`, which is `RUNNING` until the method ends. The
    drivers call `step` until then, and may set `status` to `STOPPED` themselves.

    A method that forms no matrix sets `_matrix_free = True`, and its solutions are then
    differentiated without one too. One that sets `_sparse = True` finds `form.sparse`.

    Other methods may be named in `_later`. In turn, each whose `_is_wanted(ending)` holds goes on
    from the solution so far, which it finds in `data.before`.
    """

    def __hash__(self) -> int: ...

    @property
    def _derivatives(self) -> str | None:
        """One of "exact", "forward" and "central", or None for a method that takes none."""

    def _split(self, n: int, dtype: np.dtype) -> tuple["Method", Settings]:
        """The method with its numbers at their defaults, and the numbers for n variables.

        The first is what runs, and it finds the second in `form.settings`.
        """

    def _check(self, n: int, m: int) -> None:
        """Refuse a problem that the method cannot take, before anything is allocated."""

    def _init(self, form: StandardForm, start: Start) -> Any: ...

    def _step(self, form: StandardForm, state: Any) -> Any: ...

    def _progress(self, form: StandardForm, state: Any) -> Progress: ...

    def _finish(self, form: StandardForm, state: Any) -> Solution: ...


def later_stages(method: Method) -> tuple[Any, ...]:
    return getattr(method, "_later", ())


def method_code(method: Method) -> int:
    names = [vars(cls).get("_name", cls.__name__) for cls in type(method).__mro__]
    return next((METHODS.index(name) for name in names if name in METHODS), 0)


def find_culprit(f: Array, r: Array) -> Array:
    """The `Solution.culprit` for these values."""
    bad = ~jnp.isfinite(jnp.append(f, r))
    return jnp.where(bad.any(), jnp.argmax(bad), NO_CULPRIT).astype(jnp.int32)


def check_positive(name: str, value: Any) -> None:
    """Refuse a setting that is neither None nor a positive number."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, or None for the default: {value!r}.")


def check_count(name: str, value: Any) -> None:
    """Refuse a setting that is not a whole number from 0 up."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and 0 <= int(value) < 2**31):
        raise ValueError(f"{name} must be a whole number from 0 to 2**31 - 1, not {value!r}.")
