"""Which method runs: the user's, or one that suits the problem's size and structure.

The sparse analysis is imported only when it is needed, so that a small problem never waits for it.
"""

from typing import Any

from nlpkit._drivers.warn import warn
from nlpkit._methods.augmented_lagrangian import AugmentedLagrangian
from nlpkit._methods.interface import Method
from nlpkit._methods.interior.method import Fitted, InteriorPoint
from nlpkit._methods.sqp import SQP
from nlpkit._methods.sqp.method import can_hold
from nlpkit._model.derivatives import check_differentiable
from nlpkit._model.model import Data, Model

_SMALL = 150  # variables; up to here the SQP is done before the interior point has compiled
_LARGE = 1000  # from here on, a dense problem is slow enough to be worth a warning
_DENSE = 0.1  # the share of a derivative's entries past which sparsity gains little
_FEW_EQUALITIES = 0.1  # for each variable. More are mostly a chain, which defeats a penalty.

_SQP, _INTERIOR_POINT, _MATRIX_FREE = SQP(), InteriorPoint(), AugmentedLagrangian()


def choose(model: Model, data: Data) -> tuple[Method, Any]:
    """The method, and the structure if one was found for it."""
    n, m = model.layout.variables.n, model.layout.m
    fits = can_hold(n, m)
    if fits and (n <= _SMALL or model.boxes):
        return _SQP, None
    check_differentiable(model, "exact")
    from nlpkit._model import structure

    try:
        limit = int(_DENSE * n * (n + m)) if fits else structure.MOST_ENTRIES
        found = structure.find(model, data, min(limit, structure.MOST_ENTRIES))
        is_quicker = found.tables.kkt.multiplications <= n**3
        return (_INTERIOR_POINT, found) if is_quicker or not fits else (_SQP, None)
    except structure.UNSUITED as error:
        if not fits and model.equalities().sum() > _FEW_EQUALITIES * n:
            raise ValueError(
                f"{n:,} variables and {m:,} constraints are too many for nk.SQP, and "
                f"nk.InteriorPoint cannot take this problem. {error} Or try "
                "method=nk.AugmentedLagrangian(), which forms no matrix, but may be slow with so "
                "many equalities."
            ) from None
        method = _SQP if fits else _MATRIX_FREE
        if n >= _LARGE and not model.boxes:
            name = f"nk.{type(method).__name__}"
            warn(f"{error} Meanwhile {name} runs; pass method={name}() to silence this.")
        return method, None


def for_residuals(model: Model, method: Any) -> Method:
    """The SQP takes Gauss-Newton steps on a fit, unless it is told which Hessian to use."""
    has_only_a_gradient = "gradient" in model.functions and "jacobian" not in model.functions
    is_free = type(method) is SQP and method.hessian == "auto"
    if model.fit is None or has_only_a_gradient or not is_free:
        return method
    from nlpkit._methods.least_squares import LevenbergMarquardt

    return LevenbergMarquardt.of(method, model)


def fitted(model: Model, data: Data, found: Any) -> tuple[Method, Data]:
    """The interior-point method as it runs on this model, and the data with its tables."""
    from nlpkit._methods.least_squares.sparse import Finishing
    from nlpkit._model import structure

    if found is None:
        found, n = structure.find(model, data), model.layout.variables.n
        for matrix, pattern in (("Jacobian", found.jacobian), ("Hessian", found.hessian)):
            if n >= _LARGE and pattern.entries.nnz > _DENSE * n * (n + model.layout.m):
                warn(str(structure.TooDense(matrix, pattern.entries.nnz - 1, pattern.culprit)))
    plan = found.tables.kkt
    numbers = 2 * len(plan.column) * plan.width**2 + 50 * len(plan.place)
    kind = Finishing if model.fit else Fitted
    return kind(shapes=found.shapes, numbers=numbers), data._replace(tables=found.tables)
