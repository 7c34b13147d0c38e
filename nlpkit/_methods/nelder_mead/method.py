"""`NelderMead`: the settings, and the method's face to the drivers."""

from dataclasses import dataclass

import jax.numpy as jnp

from nlpkit._methods.derivative_free import DerivativeFree, probe
from nlpkit._methods.interface import Progress, Solution, Start, find_culprit
from nlpkit._methods.nelder_mead.iteration import State, init, step
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose
from nlpkit._verdict.status import NO_CULPRIT


@dataclass(frozen=True, kw_only=True)
class NelderMead(DerivativeFree):
    """The Nelder-Mead simplex search, for problems with bounds only.

    It only ever compares values of the objective, so it copes with kinks and jumps. The objective
    may be a black box, and is never evaluated outside the bounds. It suits up to about ten
    variables; on smooth functions `nk.COBYLA` needs fewer evaluations.

    Args:
        tol: The final size of the simplex, relative to each variable's size. By default 1e-6.
        initial_step: The first change in every variable, in its own units. By default each
            variable moves by half of its starting value, or by a step that is found by trial.
        max_iterations: When to give up. By default only `max_evaluations` applies.
        max_evaluations: The most evaluations, never exceeded. By default 1000 (n + 1).

    Example:
        ```python
        problem = nk.Problem(minimize=lambda x: abs(x[0] - 1) + abs(x[1] + 2), lower=0.0)
        result = nk.solve(problem, [3, 3], method=nk.NelderMead())
        assert result.success and abs(result.objective - 2) < 1e-3
        ```

    References:
        J. A. Nelder and R. Mead, "A simplex method for function minimization", 1965.
    """

    def _check(self, n: int, m: int) -> None:
        if m:
            raise ValueError(
                f"nk.NelderMead takes bounds only, and this problem has {m} other constraint "
                "row(s). Use method=nk.COBYLA(), which needs no derivatives either. A limit on "
                "a single variable can go in lower= or upper=."
            )
        super()._check(n, m)

    def _init(self, form: StandardForm, start: Start) -> State:
        limits = self._limits(form)
        return init(form, probe(form, start.x), limits)

    def _step(self, form: StandardForm, state: State) -> State:
        return step(form, state, self._limits(form))

    def _progress(self, form: StandardForm, state: State) -> Progress:
        start = state.scales.origin, state.scales.f
        x, f = choose(state.iterations == 0, start, (state.x, state.f))
        return Progress(state.iterations, x, f, jnp.zeros_like(f), state.extent, state.evaluations)

    def _finish(self, form: StandardForm, state: State) -> Solution:
        empty = jnp.zeros_like(form.lo)
        return Solution(
            x=state.x,
            f=state.f,
            r=empty,
            y=empty,
            z=jnp.zeros_like(state.x),
            optimality=state.extent,
            status=state.status,
            iterations=state.iterations,
            evaluations=state.evaluations,
            culprit=find_culprit(state.f, empty),
            suspect=jnp.int32(NO_CULPRIT),
            size=jnp.append(state.scales.sizes(form, state.x), state.scales.level(state.f)),
        )
