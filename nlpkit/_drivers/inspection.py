"""Looking at a model without solving it: its residual, and the user's own derivatives."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._drivers.loop import full_precision
from nlpkit._model import differences
from nlpkit._model.derivatives import check_differentiable, check_scheme, standard_form
from nlpkit._model.model import Data, Model
from nlpkit._model.parameters import as_params
from nlpkit._model.prepare import check_start, prepare
from nlpkit._model.problem import Problem
from nlpkit._model.variables import Variables, as_start


class Residual:
    """All of a problem's constraints as one jitted function, with `lo <= residual(x) <= hi`.

    The rows are the linear rows of `blc`, the entries of `nlc`, and then the comparisons. A side
    of a comparison that does not depend on `x` is its limit; if both do, the row is left minus
    right. `nk.residual` makes one.

    Attributes:
        lo: The lower limit of each row, `-inf` where there is none.
        hi: The upper limits.
    """

    def __init__(self, model: Model, data: Data, scheme: str) -> None:
        self._model, self._data, self._scheme = model, data, scheme
        self.lo, self.hi = _program(model, "limits", scheme)(data, data.linear.lower)

    @property
    def names(self) -> list[str]:
        """The name of each row, such as "blc[0]" or "risk"."""
        return [self._model.layout.row_name(row) for row in range(self._model.layout.m)]

    def __call__(self, x: Any) -> Array:
        """The rows at `x`, which is shaped like `x0`."""
        return self._run("values", x)

    def jacobian(self, x: Any) -> Array:
        """A row per constraint, and a column per element of the flattened `x`."""
        check_differentiable(self._model, self._scheme)
        return self._run("jacobian", x)

    def _run(self, what: str, x: Any) -> Array:
        x, variables = as_start(x), self._model.layout.variables
        if Variables.of(x) != variables:
            raise ValueError(f"x must be shaped like x0, whose shapes are {variables.shapes}.")
        with self._model.host.reraising():
            program = _program(self._model, what, self._scheme)
            return jax.block_until_ready(program(self._data, variables.flatten(x)))


def residual(
    problem: Problem, x0: Any, params: Any = None, *, derivatives: str = "exact"
) -> Residual:
    """The one function into which `blc`, `nlc` and `subject_to` are compiled.

    Args:
        problem: The problem.
        x0: Gives the shape of `x`.
        params: As in `solve`.
        derivatives: How `jacobian` is found, as in `nk.SQP`.

    Example:
        ```python
        problem = nk.Problem(minimize=jnp.sum, subject_to=lambda x: {"disc": x @ x <= 1})
        r = nk.residual(problem, [0, 0])
        assert r.names == ["disc"] and r([3, 4]) == 25 and r.hi == 1
        assert r.jacobian([3, 4]).tolist() == [[6, 8]]
        ```
    """
    check_scheme(derivatives)
    return Residual(*prepare(problem, as_start(x0), as_params(params)), derivatives)


def _program(model: Model, what: str, scheme: str) -> Any:
    def run(data: Data, x: Array) -> Any:
        with full_precision():
            form = standard_form(model, data, scheme)
            if what == "limits":
                return form.lo, form.hi
            if what == "values":
                return form.values(x)[1]
            return form.linearize(x, _sizes(x, data)).jacobian

    return model.programs.setdefault((what, scheme), jax.jit(run))


def _sizes(x: Array, data: Data) -> Array:
    return differences.first_guess_at_sizes(x, data.linear.lower, data.linear.upper)


@dataclass(frozen=True)
class DerivativeCheck:
    """How the user's derivatives compare with ours. True if they agree.

    Attributes:
        ok: Whether every entry agrees, within the accuracy of the reference.
        worst: The entry that agrees least, such as "jacnlc[1, 0]".
        given: Its value from the user's function.
        expected: Its exact value, or a central difference if JAX cannot trace the function.
        error: Their difference, relative to the larger of the two.
    """

    ok: bool
    worst: str
    given: float
    expected: float
    error: float

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        verdict = "The derivatives agree. The worst entry" if self.ok else "Wrong derivative:"
        return (
            f"{verdict} {self.worst} is {self.given:.8g} and should be {self.expected:.8g} "
            f"(relative error {self.error:.1e})."
        )


def check_derivatives(problem: Problem, x: Any, params: Any = None) -> DerivativeCheck:
    """Compare the problem's `gradient` and `jacnlc` with exact or differenced derivatives.

    Args:
        problem: A problem with a `gradient`, a `jacnlc` or both.
        x: Where to compare; it is moved inside the bounds. Zeros and ones can hide a mistake.
        params: As in `solve`.

    Example:
        ```python
        problem = nk.Problem(minimize=lambda x: x @ x, gradient=lambda x: jnp.array([2, 1]) * x)
        check = nk.check_derivatives(problem, [0.3, 0.7])
        assert not check.ok and check.worst == "gradient[1]"
        ```
    """
    x = as_start(x)
    check_start(x)
    model, data = prepare(problem, x, as_params(params))
    flat = np.clip(model.layout.variables.flatten(x), data.linear.lower, data.linear.upper)
    checks = []
    for part, own in (("objective", "gradient"), ("nlc", "jacnlc")):
        if own in model.functions:
            with model.host.reraising():
                compare = jax.jit(functools.partial(_compare, model, part, own))
                given, expected, allowed = map(np.asarray, compare(data, flat))
            sign = model.sign if part == "objective" else 1
            for (i, j), excess in _worst(given, expected, allowed):
                a, b = sign * float(given[i, j]), sign * float(expected[i, j])
                name = f"gradient[{j}]" if part == "objective" else f"jacnlc[{i}, {j}]"
                error = abs(a - b) / (max(abs(a), abs(b)) or 1)
                checks.append((excess, DerivativeCheck(excess <= 1, name, a, b, error)))
    if not checks:
        raise ValueError("There is nothing to check: the problem has no gradient= or jacnlc=.")
    return max(checks, key=lambda check: check[0])[1]


def _compare(model: Model, part: str, own: str, data: Data, x: Array) -> tuple[Array, ...]:
    """The user's Jacobian, the reference, and how far apart they may be."""
    function = lambda x: model.evaluate([part], x, data)[part]
    size, value, eps = _sizes(x, data), function(x), model.eps
    bounds = data.linear.lower, data.linear.upper
    if model.functions[part].failure:
        expected, amplification, _ = differences.difference(
            function, x, value, size, bounds, "central", eps
        )
        noise = 100 * eps * jnp.outer(abs(value), amplification)
        noise = jnp.where(amplification == 0, jnp.inf, noise)  # a fixed variable has no difference
    else:
        reverse = "while" not in model.graph.primitives(model.nodes([part]))
        with full_precision():
            expected = (jax.jacrev if reverse else jax.jacfwd)(function)(x)
        noise = jnp.zeros_like(expected)
    # An entry near zero is judged beside the others in its row.
    row = (abs(expected) * size).max(axis=1, keepdims=True) / size
    allowed = eps ** (1 / 3) * abs(expected) + eps ** (1 / 2) * row + noise
    return model.evaluate([own], x, data)[own], expected, allowed


def _worst(given: np.ndarray, expected: np.ndarray, allowed: np.ndarray) -> list[Any]:
    """The entry that exceeds its allowance most, if there is any entry."""
    with np.errstate(all="ignore"):
        excess = np.where(given == expected, 0, abs(given - expected) / allowed)
    excess = np.nan_to_num(excess, nan=np.inf)
    if not excess.size:
        return []
    return [(np.unravel_index(excess.argmax(), excess.shape), float(excess.max()))]
