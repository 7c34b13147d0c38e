"""`COBYLA`: the settings, and the method's face to the drivers."""

from dataclasses import dataclass, replace

import jax.numpy as jnp

from nlpkit._methods.cobyla import iteration
from nlpkit._methods.derivative_free import DerivativeFree, probe
from nlpkit._methods.interface import Progress, Solution, Start
from nlpkit._model.form import StandardForm


@dataclass(frozen=True, kw_only=True)
class COBYLA(DerivativeFree):
    """Powell's method for constrained problems without derivatives.

    It interpolates the objective and the constraints linearly on a simplex, and steps within a
    trust region whose radius shrinks to `tol`. The functions may be black boxes, and are never
    evaluated outside the bounds. It suits problems with up to a few dozen variables. On a kink,
    a second stage goes on from its answer and tests the point.

    Args:
        tol: The final radius, relative to each variable's size, and the largest violation of a
            success. By default 1e-6. Raise it for noisy functions.
        initial_step: The first change in every variable, in its own units. By default each
            variable moves by half of its starting value, or by a step that is found by trial.
        max_iterations: When to give up. After the first simplex, each iteration is one
            evaluation. By default only `max_evaluations` applies.
        max_evaluations: The most evaluations, never exceeded. By default 1000 (n + 1).

    Example:
        ```python
        problem = nk.Problem(minimize=lambda x: x[0] * x[1], nlc=lambda x: 1 - x @ x)
        result = nk.solve(problem, [1, 1], method=nk.COBYLA())
        assert result.success and abs(result.objective + 0.5) < 1e-4
        ```

    References:
        M. J. D. Powell, "A direct search optimization method that models the objective and
        constraint functions by linear interpolation", 1994.
    """

    def _init(self, form: StandardForm, start: Start) -> iteration.State:
        form, limits = _with_a_row(form), self._limits(form)
        probes = probe(form, start.x)
        return iteration.init(form, probes, limits)

    def _step(self, form: StandardForm, state: iteration.State) -> iteration.State:
        return iteration.step(_with_a_row(form), state, self._limits(form))

    def _progress(self, form: StandardForm, state: iteration.State) -> Progress:
        return iteration.progress(_with_a_row(form), state)

    def _finish(self, form: StandardForm, state: iteration.State) -> Solution:
        solution = iteration.finish(_with_a_row(form), state)
        return (
            solution
            if form.m
            else solution._replace(r=form.lo, y=form.lo, size=jnp.delete(solution.size, form.n))
        )


def _with_a_row(form: StandardForm) -> StandardForm:
    """A row without limits, if there is none: beside empty slices XLA cannot call a black box."""
    if form.m:
        return form
    inf = jnp.full(1, jnp.inf, form.lower.dtype)
    values = lambda x: (form.values(x)[0], jnp.zeros_like(inf))
    return replace(form, lo=-inf, hi=inf, values=values)
