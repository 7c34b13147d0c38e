"""`minimize`: a call in SciPy's terms, solved by `nk.solve`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nlpkit._foreign.function import Function
from nlpkit._foreign.slopes import derivative
from nlpkit._foreign.task import Task
from nlpkit._methods.interface import Status
from nlpkit._methods.nelder_mead import NelderMead
from nlpkit._methods.sqp import SQP
from nlpkit._model.arrays import float_array, is_traced
from nlpkit._output.message import unresolved
from nlpkit._output.result import Result
from nlpkit._scipy.classes import warn
from nlpkit._scipy.constraints import Bounds, Constraints, read_bounds
from nlpkit._scipy.curvature import inverse_hessian
from nlpkit._scipy.labels import check_labels
from nlpkit._scipy.observer import Observer
from nlpkit._scipy.options import Options
from nlpkit._scipy.result import MESSAGES, optimize_result, status_code

_DIFFERENCES = {"2-point": "forward", "3-point": "central"}
_SHARE_OF_CATOL = 0.999  # the rest is for the method's own tolerance


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> Any:
    """Minimise a function, with the arguments and the result of `scipy.optimize.minimize`.

    Functions may be written with NumPy, SciPy, `jax.numpy` or plain Python. The work is done in
    float64, whatever JAX is set to. Whatever cannot be honoured gets a warning.

    Args:
        fun: The objective, called as `fun(x, *args)` with a 1-D array.
        x0: The start. It is moved inside the bounds.
        args: More arguments for `fun` and `jac`.
        method: "SLSQP" (the default) runs `nk.SQP`, "COBYLA" `nk.COBYLA` and "Nelder-Mead"
            `nk.NelderMead`. SciPy's other methods are replaced by the nearest of these, or
            by `nk.AugmentedLagrangian` past the SQP's size. A method object is used as it is.
        jac: The gradient, True if `fun` returns it after the value, or "2-point" or "3-point"
            for differences. By default it is exact if JAX can trace `fun`, and "3-point" if not.
        hess: Not used.
        hessp: Not used.
        bounds: A `Bounds`, or a `(min, max)` pair for each variable with None for no bound.
        constraints: One or several of `LinearConstraint`, `NonlinearConstraint` and dicts with
            "type" ("eq", or "ineq" for `fun(x) >= 0`), "fun" and optionally "jac" and "args".
        tol: The method's `tol`.
        callback: Called after each iteration as `callback(xk)`, or with `x` and `fun` in one
            object if its argument is named `intermediate_result`. It may raise `StopIteration`.
            With "trust-constr" it may also be `callback(xk, state)`, and return True to stop.
        options: `maxiter` and `disp`; for SLSQP `ftol` and `iprint`; for COBYLA `tol`, `rhobeg`,
            `catol` and `f_target`; for Nelder-Mead `xatol` and `maxfev`.

    Returns:
        SciPy's `OptimizeResult`: `x`, `fun`, `success`, `status` (0, or SciPy's code for the
        failure), `message`, `nit`, `nfev` and `maxcv`. Methods with derivatives add `jac`, `njev`
        and `multipliers`, and `hess_inv` where SciPy would run BFGS or L-BFGS-B.

    Example:
        ```python
        disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
        result = nk.minimize(lambda x: x[0] * x[1], [1, 1], constraints=disc)
        assert result.success and abs(result.fun + 0.5) < 1e-6
        ```
    """
    settings = Options(method, tol, options)
    uses_jac = settings.method._traits.derivatives is not None
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            warn(f"{name} is ignored: nlpkit derives or estimates second derivatives itself.")
    observer = Observer(callback, settings)
    start, args = _read_start(x0), args if isinstance(args, tuple) else (args,)
    check_labels(x0, bounds, constraints, (fun, jac), args)
    box = read_bounds(bounds, start.size)
    start = np.clip(start, *box)

    with jax.enable_x64(True):
        own = Function("fun", fun, start, args)
        functions = _objective(own, jac, args, uses_jac)
        rows = Constraints(constraints, start, box, uses_jac)
        if isinstance(settings.method, NelderMead) and (rows.functions or len(rows.blc) > 2):
            raise ValueError('Nelder-Mead takes bounds only. For constraints, use method="COBYLA".')
        settings.suit(start.size, rows.count)
        task = _task(functions | rows.functions, rows, box, jac, settings.method)
        answer, result = _solve(task, rows, settings, observer)
        if uses_jac:
            gradient, objective = functions.get("gradient"), functions["objective"]
            _drop_rounding(answer, objective, rows, box)
            slope = gradient(answer.x) if gradient else derivative(objective, answer.x, box)[0]
            answer.jac, answer.njev = np.array(slope, float), answer.nit + 1
            answer.multipliers = rows.multipliers(result.multipliers)
        is_default = settings.name is None and not rows.count
        if is_default or settings.name in ("bfgs", "l-bfgs-b"):
            as_operator = bounds is not None if is_default else settings.name == "l-bfgs-b"
            answer.hess_inv = inverse_hessian(functions, answer.x, box, as_operator)
        if not functions["objective"].traced:
            answer.nfev = own.calls
    if settings.summary:
        print(answer)
    return answer


def _read_start(x0: Any) -> np.ndarray:
    if is_traced(x0):
        raise TypeError("nk.minimize cannot run under jit, vmap or grad. Use nk.solve, which can.")
    try:
        start = np.atleast_1d(float_array(x0, np.nan))
    except (TypeError, ValueError):
        raise TypeError(f"x0 must be a vector of real numbers, not {x0!r:.80}.") from None
    if start.ndim > 1 or start.size == 0:
        raise ValueError(
            f"x0 must be a vector with at least one number, but it has shape {start.shape}. "
            "Flatten it with .ravel(), and reshape x inside fun."
        )
    for j in np.flatnonzero(~np.isfinite(start)):
        raise ValueError(f"x0[{j}] is {start[j]}. Start every variable at a finite number.")
    return start


def _objective(own: Function, jac: Any, args: tuple, uses_jac: bool) -> dict[str, Function]:
    """The roles "objective" and, if there is one to use, "gradient"."""
    start, n = own.start, own.start.size
    is_pair = not (callable(jac) or isinstance(jac, str)) and bool(jac)
    if isinstance(jac, str) and jac not in (*_DIFFERENCES, "cs"):
        raise ValueError(f'jac must be a function, True, "2-point" or "3-point", not {jac!r}.')
    if (callable(jac) or jac) and not uses_jac:
        warn("jac is ignored: this method takes no derivatives.")
    elif isinstance(jac, str) and jac == "cs":
        warn('jac="cs" is ignored: derivatives are exact if JAX can trace fun, or differenced.')

    if is_pair:
        if own.first.size != 1 + n:
            raise ValueError(
                f"With jac=True, fun must return its value and {n} derivative(s), as (f, g), but "
                f"it returned {own.first.size} number(s) in all."
            )
        functions = {"objective": Function("fun", lambda x: own(x)[0], start)}
        if uses_jac:
            functions["gradient"] = Function("fun", lambda x: own(x)[1:], start)
        return functions
    own.check_shape(1, 1, "a scalar (or, with jac=True, the value and the gradient)")
    if not (callable(jac) and uses_jac):
        return {"objective": own}
    gradient = Function("jac", jac, start, args)
    gradient.check_shape(1, n, f"{n} derivative(s), one per variable")
    return {"objective": own, "gradient": gradient}


def _task(
    functions: dict[str, Function], rows: Constraints, box: Bounds, jac: Any, method: Any
) -> Task:
    scheme = _DIFFERENCES.get(jac) if isinstance(jac, str) else None
    if method._traits.derivatives in _DIFFERENCES.values():
        scheme = method._traits.derivatives
    task = Task(functions, rows.blc, rows.nec, differences=scheme)
    if method._traits.derivatives and not isinstance(method, SQP):  # which alone takes differences
        for role in task.derived:
            if not (function := functions[role]).traced:
                slopes = functools.partial(derivative, function, bounds=box)
                name = "gradient" if role == "objective" else "jacnlc"
                functions[name] = Function(name, slopes, function.start)
    return task


def _solve(
    task: Task, rows: Constraints, settings: Options, observer: Observer
) -> tuple[Any, Result]:
    method, callback = settings.method, observer if observer.is_needed else None
    result = task.solve(method, callback, settings.log)
    if result.success and result.violation > settings.catol:
        # Our COBYLA has one tolerance, for its radius and its constraints alike.
        tighter = dataclasses.replace(method, tol=max(settings.catol, np.finfo(float).eps))
        result = task.resume(result, tighter, callback, settings.log)
    elif result.status == Status.INFEASIBLE and settings.slack:
        # Constraints that conflict may yet all hold within catol.
        nlc = rows.loosened(_SHARE_OF_CATOL * settings.slack)
        bounds = task.blc[:2, : result.x.size]
        loose = Task({"objective": task.functions["objective"], "nlc": nlc}, bounds)
        if (found := loose.resume(result, method, callback, settings.log)).success:
            result = dataclasses.replace(found, violation=np.asarray(rows.violation(found.x)))  # type: ignore[arg-type]
    return _answer(result, settings, observer), result


def _drop_rounding(answer: Any, objective: Function, rows: Constraints, box: Bounds) -> None:
    """What rounding has left of a variable's way down to zero becomes 0, if that is no worse."""
    is_dust = abs(answer.x) < np.finfo(float).eps * abs(objective.start)
    x = np.clip(np.where(is_dust, 0.0, answer.x), *box)
    if answer.success and (x != answer.x).any():
        with contextlib.suppress(ArithmeticError, ValueError):  # 0 is outside the domain
            if (fun := float(objective(x)[0])) <= answer.fun and rows.violation(x) <= answer.maxcv:
                answer.x, answer.fun = x, fun


def _answer(result: Result, settings: Options, observer: Observer) -> Any:
    status, point = Status(int(result.status)), observer.on_target or result
    message, code = MESSAGES[status], status_code(settings.method, status)
    success = status == Status.OPTIMAL
    if observer.on_target:
        success, message, code = True, "A feasible point has reached f_target.", 1
    elif success and result.violation > settings.catol:
        success, message = False, "The constraints are violated by more than catol."
        code = status_code(settings.method, Status.STALLED)
    elif status == Status.STALLED:
        message = unresolved(result) or message
    elif status == Status.ITERATION_LIMIT and isinstance(settings.method, NelderMead):
        code = 2 if result.iterations == settings.method.max_iterations else 1
    return optimize_result(
        message=message,
        success=success,
        status=code,
        fun=float(point.objective),
        x=np.array(point.x),
        nit=int(result.iterations),
        nfev=int(result.evaluations),
        maxcv=float(point.violation),
    )
