"""Handing `Function`s to `nk.solve`, in such a way that a later call need not compile.

`nk.solve` keeps a program for as long as it is given the same functions. So it is given
stand-ins, which depend only on a function's formula, or on the size of a black box. What differs
between calls travels in `params`: a formula's numbers, and a ticket that leads to the black box.
"""

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nlpkit._drivers.solve import solve
from nlpkit._foreign.formula import Formula
from nlpkit._foreign.function import Function
from nlpkit._methods.interface import Method, Status
from nlpkit._methods.sqp import SQP
from nlpkit._model.problem import Problem
from nlpkit._output.result import Iterate, Result

_DERIVATIVE = {"objective": "gradient", "nlc": "jacnlc"}
_ORDINARY_TOL = 1e-6  # the SQP's default settles for this


@dataclasses.dataclass(eq=False)
class Task:
    """One call's problem.

    Attributes:
        functions: By role: "objective", and any of "gradient", "nlc" and "jacnlc".
        differences: "forward" or "central", or None for exact derivatives wherever possible.
    """

    functions: dict[str, Function]
    blc: np.ndarray
    nec: int = 0
    maximize: bool = False
    differences: str | None = None
    _error: BaseException | None = None

    @property
    def derived(self) -> list[str]:
        """The roles whose derivatives the user has not given."""
        given = self.functions
        return [role for role, own in _DERIVATIVE.items() if role in given and own not in given]

    @property
    def scheme(self) -> Any:
        """The SQP's `derivatives`."""
        if self.derived and self.differences:
            return self.differences
        return "exact" if all(self.functions[role].traced for role in self.derived) else "central"

    def solve(
        self, method: Method, callback: Callable[[Iterate], Any] | None = None, log: bool = False
    ) -> Result:
        """A result in NumPy arrays."""
        start = self.functions["objective"].start
        result = self._attempt(method, start, callback, log)
        if result.status == Status.STOPPED:
            return result
        if not all(function.confirm_trace(result.x) for function in self.functions.values()):
            return self.solve(method, callback, log)
        if not isinstance(method, SQP):
            return result

        # SAS and SciPy take differences, which are finite at the tip of a norm and beside the
        # undefined branch of a `where`.
        is_exact = any(self.functions[role].traced for role in self.derived)
        if result.status == Status.NOT_FINITE and is_exact and not self.differences:
            self.differences = "central"
            return self.solve(method, callback, log)

        # In both, a tolerance that rounding puts out of reach leaves other tests to end the run.
        if result.status == Status.STALLED and method.tol and method.tol < _ORDINARY_TOL:
            return self.resume(result, dataclasses.replace(method, tol=None), callback, log)
        return result

    def resume(
        self, result: Result, method: Method, callback: Callable | None, log: bool
    ) -> Result:
        """Go on from `result`, and count both solves."""
        rest = self._attempt(method, result.x, callback, log)
        return dataclasses.replace(
            rest,
            iterations=result.iterations + rest.iterations,
            evaluations=result.evaluations + rest.evaluations,
        )

    def _attempt(
        self, method: Method, start: np.ndarray, callback: Callable | None, log: bool
    ) -> Result:
        ticket = next(_tickets) % 2**31
        _tasks[ticket] = self
        params: dict[str, Any] = {"ticket": np.int32(ticket)}
        stand_ins: dict[str, Any] = {}
        for role, function in self.functions.items():
            size = function.first.size
            shape = (size // start.size, start.size) if role == "jacnlc" else (size,)
            if function.traced:
                formula, params[role] = function.traced
                stand_ins[role] = _replay(role, formula, shape)
            else:
                stand_ins[role] = _black_box(role, function.first.dtype, shape)

        if isinstance(method, SQP):
            method = dataclasses.replace(method, derivatives=self.scheme)
            for role in self.derived:
                # One black box is no reason to difference the other function.
                traced = self.functions[role].traced
                if traced and self.scheme != "exact" and not self.differences:
                    stand_ins[_DERIVATIVE[role]] = _differentiate(role, traced[0])

        stand_ins["maximize" if self.maximize else "minimize"] = stand_ins.pop("objective")
        problem = Problem(**stand_ins, blc=self.blc, nec=self.nec)

        def hear(iterate: Iterate) -> bool:
            return self._error is not None or (callback is not None and callback(iterate))

        # Listening to every black box ends a solve at its first exception, and means that one
        # program serves with a callback and without.
        is_traced = all(function.traced for function in self.functions.values())
        heard = None if is_traced and callback is None else hear
        result = jax.device_get(
            solve(problem, start, params, method=method, callback=heard, log=log)
        )
        if self._error is not None:
            raise self._error
        return result

    def evaluate(self, role: str, x: np.ndarray) -> np.ndarray:
        """Exceptions are kept here, since other threads may be running the same program."""
        function = self.functions[role]
        if self._error is None:
            try:
                return function(x)
            except BaseException as error:
                self._error = error
        return np.full_like(function.first, np.nan)  # which winds the solve down


_tickets = itertools.count()
_tasks: weakref.WeakValueDictionary[int, Task] = weakref.WeakValueDictionary()


def _evaluate(role: str, x: Any, params: dict[str, Any]) -> np.ndarray:
    # A traced ticket is no `int`, which is how `nk.solve` learns that this is a black box.
    return _tasks[int(params["ticket"])].evaluate(role, x)


class _StandIn:
    """A function that `nk.solve` knows by identity alone, without searching it for changes."""

    def __init__(self, function: Callable[[Any, dict[str, Any]], Any]) -> None:
        self._function = function

    def __call__(self, x: Any, params: dict[str, Any]) -> Any:
        return self._function(x, params)


@functools.lru_cache(maxsize=256)
def _black_box(role: str, dtype: np.dtype, shape: tuple[int, ...]) -> _StandIn:
    return _StandIn(lambda x, params: _evaluate(role, x, params).astype(dtype).reshape(shape))


@functools.lru_cache(maxsize=256)
def _replay(role: str, formula: Formula, shape: tuple[int, ...]) -> _StandIn:
    return _StandIn(lambda x, params: formula.value(x, params[role]).reshape(shape))


@functools.lru_cache(maxsize=256)
def _differentiate(role: str, formula: Formula) -> _StandIn:
    return _StandIn(lambda x, params: formula.jacobian(x, params[role]))
