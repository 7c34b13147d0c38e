"""The routines for a smooth objective under linear constraints. All are fronts on `nk.SQP`."""

from typing import Any

import numpy as np

from nlpkit._model.labels import check_vectors
from nlpkit.iml._inputs import read_quadratic, read_start
from nlpkit.iml._run import Run


def nlpnra(
    fun: Any,
    x0: Any,
    opt: Any = None,
    blc: Any = None,
    tc: Any = None,
    par: Any = None,
    ptit: Any = None,
    grd: Any = None,
    hes: Any = None,
) -> tuple[int, np.ndarray]:
    """Optimise by Newton steps, with the arguments of SAS's NLPNRA.

    Positions below are SAS's, from 1. An entry that has no meaning here gets a warning.

    Args:
        fun: The objective, a function of a 1-D array. It may return NaN or None where it is
            undefined.
        x0: The start: a number, a row or a column. It is repaired if it violates `blc`.
        opt: 1 maximises if not 0; 2 prints; 8 asks for forward (0) or central (1) differences.
        blc: The matrix of bounds and linear rows, or the text of its literal.
        tc: As in `nlpqn`.
        par: No entry has a meaning for this method.
        ptit: Called as `ptit(x, f)` after each iteration, in place of `tc`. Not 0 stops the run.
        grd: The gradient of `fun`.
        hes: Its whole n by n Hessian. Without it, that is exact if JAX can trace `fun`, and
            estimated from the gradients otherwise.

    Returns:
        SAS's return code, which is positive for a success, and the point as a 1-D array.

    Example:
        ```python
        loglik = lambda p: 30 * np.log(p[0]) + 70 * np.log(1 - p[0])
        rc, xr = nk.iml.nlpnra(loglik, 0.5, [1, 0], [[0], [1]])
        assert rc > 0 and abs(xr[0] - 0.3) < 1e-7
        ```
    """
    run = Run("nlpnra", x0, opt, blc, tc, par, ptit, fun=fun, grd=grd, hes=hes)
    _refuse_sparse(run)
    return run.by_derivatives()


def nlpnrr(
    fun: Any,
    x0: Any,
    opt: Any = None,
    blc: Any = None,
    tc: Any = None,
    par: Any = None,
    ptit: Any = None,
    grd: Any = None,
    hes: Any = None,
) -> tuple[int, np.ndarray]:
    """The same as `nlpnra`, with the arguments of SAS's NLPNRR."""
    return Run("nlpnrr", x0, opt, blc, tc, par, ptit, fun=fun, grd=grd, hes=hes).by_derivatives()


def nlptr(
    fun: Any,
    x0: Any,
    opt: Any = None,
    blc: Any = None,
    tc: Any = None,
    par: Any = None,
    ptit: Any = None,
    grd: Any = None,
    hes: Any = None,
) -> tuple[int, np.ndarray]:
    """The same as `nlpnra`, with the arguments of SAS's NLPTR."""
    return Run("nlptr", x0, opt, blc, tc, par, ptit, fun=fun, grd=grd, hes=hes).by_derivatives()


def nlpdd(
    fun: Any,
    x0: Any,
    opt: Any = None,
    blc: Any = None,
    tc: Any = None,
    par: Any = None,
    ptit: Any = None,
    grd: Any = None,
) -> tuple[int, np.ndarray]:
    """The same as `nlpnra` without `hes`, with the arguments of SAS's NLPDD."""
    return Run("nlpdd", x0, opt, blc, tc, par, ptit, fun=fun, grd=grd).by_derivatives()


def nlpcg(
    fun: Any,
    x0: Any,
    opt: Any = None,
    blc: Any = None,
    tc: Any = None,
    par: Any = None,
    ptit: Any = None,
    grd: Any = None,
) -> tuple[int, np.ndarray]:
    """The same as `nlpnra` without `hes`, with the arguments of SAS's NLPCG.

    With over 1,000 variables and no need for differences, it runs `nk.AugmentedLagrangian`, which
    forms no matrix.
    """
    return Run("nlpcg", x0, opt, blc, tc, par, ptit, fun=fun, grd=grd).by_derivatives()


def nlpqua(
    quad: Any,
    x0: Any,
    opt: Any = None,
    blc: Any = None,
    tc: Any = None,
    par: Any = None,
    ptit: Any = None,
    lin: Any = None,
) -> tuple[int, np.ndarray]:
    """Optimise `x @ quad @ x / 2 + lin @ x`, with the arguments of SAS's NLPQUA.

    Args:
        quad: The whole symmetric n by n matrix, or the text of its literal. If it is indefinite,
            the answer is a local one.
        x0: The start: a number, a row or a column. It is repaired if it violates `blc`.
        opt: In SAS's positions: 1 maximises if not 0, and 2 prints.
        blc: The matrix of bounds and linear rows, or the text of its literal.
        tc: As in `nlpqn`.
        par: No entry has a meaning for this method.
        ptit: Called as `ptit(x, f)` after each iteration, in place of `tc`. Not 0 stops the run.
        lin: The linear term, which may end in a constant as entry n + 1.

    Returns:
        SAS's return code, which is positive for a success, and the point as a 1-D array.

    Example:
        ```python
        rc, xr = nk.iml.nlpqua([[18, 1], [1, 8]], [1, 1], lin=[-12, -4, 6])
        assert rc > 0 and np.allclose(xr, [92 / 143, 60 / 143])
        ```
    """
    matrix, linear, constant = read_quadratic(quad, lin, read_start(x0).size)
    check_vectors({"x0": x0, "quad": quad, "lin": lin}, blc)
    fun = lambda x: x @ (x @ matrix / 2 + linear) + constant
    return Run("nlpqua", x0, opt, blc, tc, par, ptit, fun=fun).by_derivatives()


def _refuse_sparse(run: Run) -> None:
    if run.opt.count(9):
        raise ValueError(
            f"{run.opt.label(9)} asks for SAS's sparse form of hes, which is not read. Leave it "
            "missing, and return the whole n by n Hessian or leave hes out. For a large sparse "
            "problem, use nk.solve."
        )
