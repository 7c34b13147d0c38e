"""The fields of a result. The views read these, and `Result` adds the views."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from nlpkit._model.layout import Layout


class History(NamedTuple):
    """The iterates of a solve. Row k is iteration k, and rows past the last iteration are NaN.

    Attributes:
        x: The iterates, shaped like `x0` with one more axis for the iteration.
        objective: The objective, in the user's sense.
        violation: The largest constraint violation.
        optimality: The method's measure of optimality.
        step: The largest change in a variable since the previous iteration.
    """

    x: Any
    objective: Array
    violation: Array
    optimality: Array
    step: Array


class Detail(NamedTuple):
    """The answer in the standard form, for reports and warm starts."""

    r: Array
    lo: Array
    hi: Array
    y: Array
    lower: Array
    upper: Array
    culprit: Array
    # A result that was stored by an earlier release lacks these.
    method: Any = None  # its position in `METHODS`
    suspect: Any = None
    size: Any = None
    kinks: Any = None
    lifted: Any = None  # the lifted problem's solution, until the result reaches the user
    remainder: Any = None  # what rounding to float32 took off the flat x; infinite on overflow


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """`Result` describes the fields."""

    x: Any
    objective: Array
    status: Array
    violation: Array
    optimality: Array
    multipliers: dict[str, Any]
    iterations: Array
    evaluations: Array
    history: History | None
    _detail: Detail
    _layout: Layout
