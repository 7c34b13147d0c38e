"""How a solve can end, and what a method may claim before the verdict has spoken."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """How a solve ended. Only `OPTIMAL` is a success.

    Attributes:
        OPTIMAL: The point is feasible and passes the test for a local optimum.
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


class Claim(enum.IntEnum):
    """Why a method asks for a verdict. These share a state's `status` with the failures above."""

    MINIMUM = 10
    LEAST_VIOLATION = 11
    DIVERGENCE = 12


RUNNING = -1  # the status of a method that has not ended
NO_CULPRIT = -1
