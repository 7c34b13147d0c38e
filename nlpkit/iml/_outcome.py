"""How a run ended, as SAS's return code and in words."""

from typing import NamedTuple

import numpy as np

from nlpkit._foreign.task import Task
from nlpkit._methods.interface import Status
from nlpkit._output.message import unresolved
from nlpkit._output.result import Result
from nlpkit.iml._stopping import CODES, Rules


class Outcome(NamedTuple):
    rc: int
    x: np.ndarray
    message: str


def judge_start(task: Task) -> Outcome | None:
    """The end of a run whose functions cannot be computed at the start."""
    for role, function in task.functions.items():
        if not np.isfinite(function.first).all():
            name, entry = function.name, int(np.argmin(np.isfinite(function.first)))
            is_one = task.is_fit and role == "objective" and np.isfinite(function.first).any()
            name += f", in residual {entry + 1}," * bool(is_one)
            return Outcome(
                -1 if role in ("objective", "nlc") else -2,
                function.start,
                f"{name} is missing or infinite at the start. Check that it returns its "
                "value, and start where it is defined. Give a variable that is divided by, or "
                f"whose log is taken, a bound such as 1e-6 and not 0.{_lacks_blc(task)}",
            )
    return None


def judge(task: Task, result: Result, rules: Rules, test: str, uses_derivatives: bool) -> Outcome:
    """`test` is SAS's name for the method's own test of convergence."""
    x, status = np.array(result.x), Status(int(result.status))
    if status == Status.OPTIMAL:
        return Outcome(CODES[test], x, f"The point is feasible and passes the {test} test.")
    if status == Status.STOPPED and rules.reason != "MAXFU":
        assert rules.last is not None
        if rules.reason == "ptit":
            return Outcome(-5, rules.last.x, "ptit stopped the run before it had converged.")
        message = f"The point is feasible and passes the {rules.reason} test."
        return Outcome(CODES[str(rules.reason)], rules.last.x, message)
    if status in (Status.STOPPED, Status.ITERATION_LIMIT):
        return Outcome(-8, x, _which_limit(result, rules))
    if status == Status.INFEASIBLE:
        message = (
            f"No feasible point was found: the violation is still {result.violation:.3g}. Check "
            "that nlc returns its equalities first and then values that must be >= 0, or try "
            "another start."
        )
        return Outcome(-10, x, message)
    if status == Status.NOT_FINITE:
        at_start = np.array_equal(x, task.functions["objective"].start)
        rc = -3 if not uses_derivatives else -2 if at_start else -4
        what = "The derivatives" if uses_derivatives else "The functions"
        message = f"{what} cannot be computed near the point. Keep x in their domain with bounds."
        return Outcome(rc, x, message + _lacks_blc(task))
    if status == Status.UNBOUNDED:
        sense = "maximises, as opt[1] asks" if task.maximize else "minimises; opt[1] = 1 maximises"
        message = f"fun runs off to {result.objective:.3g}. The run {sense}: check the sign of fun."
        return Outcome(-5, x, message + _lacks_blc(task))
    if cause := unresolved(result):
        return Outcome(-5, x, f"The point does not pass the convergence test. {cause}")
    if task.is_fit:
        suspects = "a wrong jac, or a start at which fun does not change with some variable"
    else:
        own = "grd or hes" if "hessian" in task.functions else "grd or jacnlc"
        suspects = f"a wrong {own}, or the wrong sense in opt[1]"
    message = (
        "No step makes progress, and the point does not pass the convergence test. Look for a "
        f"jump or noise in the functions, {suspects}."
    )
    return Outcome(-5, x, message + _lacks_blc(task))


def _which_limit(result: Result, rules: Rules) -> str:
    iterations, calls = int(result.iterations), int(result.evaluations)
    spent = f"after {iterations} iteration(s) and {calls} call(s)"
    if rules.max_iterations is not None and iterations >= rules.max_iterations:
        return f"MAXIT was reached, {spent}. Raise tc[1], the limit on iterations."
    if rules.max_calls is not None:
        return f"MAXFU was reached, {spent}. Raise tc[2], the limit on function calls."
    return f"A default limit was reached, {spent}. Set tc[1] (MAXIT) and tc[2] (MAXFU) higher."


def _lacks_blc(task: Task) -> str:
    return " No blc was passed." if np.isnan(task.blc).all() else ""
