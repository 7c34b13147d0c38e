"""The Nelder-Mead simplex search, with bounds and restarts."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.control import argmax, choose, largest, put, take
from nlpkit._methods.interface import RUNNING, Progress, Solution, Start, Status, find_culprit
from nlpkit._methods.derivative_free import (
    ROUNDING,
    DerivativeFree,
    Limits,
    Probes,
    evaluate,
    is_huge,
    probe,
    resolution,
    scattered,
)
from nlpkit._model.form import StandardForm

# What the next evaluation is for. `_FILL` is for the vertices that a shrink or a restart moved.
_REFLECT, _EXPAND, _CONTRACT, _FILL = range(4)

_BEND = 0.05  # the share of a variable's size over which the fold bends at a bound
_RESTART = 1e3  # the size of a fresh simplex, in units of the final one


@dataclass(frozen=True, kw_only=True)
class NelderMead(DerivativeFree):
    """The Nelder-Mead simplex search, for problems with bounds only.

    It only ever compares values of the objective, so it copes with kinks and jumps. The objective
    may be a black box, and is never evaluated outside the bounds. A success means that the
    simplex shrank to `tol`, and that a fresh simplex about that point found nothing better. It
    suits up to about ten variables; on smooth functions `nk.COBYLA` needs fewer evaluations.

    Args:
        tol: The final size of the simplex, relative to each variable's size. By default 1e-6,
            or 3e-4 in float32.
        initial_step: The first change in every variable, in its own units. By default each
            variable moves by half of its starting value, or by 0.5 from zero.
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

    def _init(self, form: StandardForm, start: Start) -> "_State":
        return _init(form, probe(form, start.x, self.initial_step, self._budget(form.n)))

    def _step(self, form: StandardForm, state: "_State") -> "_State":
        return _step(form, state, self._limits(form))

    def _progress(self, form: StandardForm, state: "_State") -> Progress:
        zero = jnp.zeros_like(state.f)
        return Progress(state.iterations, state.x, state.f, zero, state.extent, state.evaluations)

    def _finish(self, form: StandardForm, state: "_State") -> Solution:
        empty = jnp.zeros_like(form.lo)
        return Solution(
            x=state.x,
            f=state.f,
            r=empty,
            y=empty,
            z=state.z,
            optimality=state.extent,
            status=state.status,
            iterations=state.iterations,
            evaluations=state.evaluations,
            culprit=find_culprit(state.f, empty),
        )


class _Fold(NamedTuple):
    """A smooth map of all space onto the box, so that the simplex never meets a bound.

    Clipping vertices would flatten the simplex against a bound for good. The fold is the
    identity inside the box, turns on a parabola at each bound, and mirrors what lies beyond.
    """

    lower: Array
    upper: Array
    bend: Array

    def __call__(self, u: Array) -> Array:
        lower, upper, bend = self
        low, high = lower - bend, upper + bend
        period = 2 * (high - low)
        u = jnp.where(jnp.abs(u - (low + high) / 2) > period / 2, low + (u - low) % period, u)
        u = jnp.where(u < low, 2 * low - u, jnp.where(u > high, 2 * high - u, u))
        x = jnp.where(u < lower + bend, lower + (u - low) ** 2 / (4 * bend), u)
        x = jnp.where(u > upper - bend, upper - (high - u) ** 2 / (4 * bend), x)
        return jnp.clip(x, lower, upper)

    def inverse(self, x: Array) -> Array:
        lower, upper, bend = self
        u = jnp.where(x < lower + bend, lower - bend + 2 * jnp.sqrt(bend * (x - lower)), x)
        return jnp.where(x > upper - bend, upper + bend - 2 * jnp.sqrt(bend * (upper - x)), u)


class _State(NamedTuple):
    points: Array  # (n + 1, n) before folding; vertex 1 + j of a fixed variable j is unused
    heights: Array  # (n + 1,) the objective there, and infinity in place of NaN
    unknown: Array  # (n + 1,) vertices that are still to be evaluated
    phase: Array
    reflected: Array  # the height of this iteration's reflection
    origin: Array
    floor: Array  # the size of each variable while it is near `origin`
    claim: Array  # the height at which the previous simplex converged
    x: Array  # the best point seen
    f: Array
    z: Array
    extent: Array
    status: Array
    iterations: Array
    evaluations: Array


def _fold(form: StandardForm, floor: Array) -> _Fold:
    return _Fold(form.lower, form.upper, _BEND * floor)


def _in_use(form: StandardForm) -> Array:
    return jnp.append(True, form.upper > form.lower)


def _height(f: Array) -> Array:
    return jnp.where(jnp.isfinite(f), f, jnp.inf)


def _init(form: StandardForm, probes: Probes) -> _State:
    f, x = probes.values[0], probes.x
    points = jnp.vstack([x, probes.points])
    heights = _height(jnp.append(f, probes.table[:, 0]))
    best, inf = argmax(-heights), jnp.full_like(f, jnp.inf)
    return _State(
        points=_fold(form, probes.sizes).inverse(points),
        heights=heights,
        unknown=jnp.zeros(form.n + 1, bool),
        phase=jnp.int32(_REFLECT),
        reflected=inf,
        origin=x,
        floor=probes.sizes,
        claim=inf,
        x=take(points, best),
        f=jnp.where(jnp.isfinite(f), heights.min(), f),
        z=jnp.zeros_like(x),
        extent=inf,
        status=jnp.where(jnp.isfinite(f), RUNNING, Status.NOT_FINITE).astype(jnp.int32),
        iterations=jnp.int32(0),
        evaluations=probes.evaluations,
    )


def _step(form: StandardForm, state: _State, limits: Limits) -> _State:
    """Test the simplex, then evaluate until it is ready for its next reflection."""
    state = _test(form, state, limits)

    def goes_on(carry: tuple[_State, Array]) -> Array:
        state, first = carry
        unfinished = first | (state.phase != _REFLECT)
        return (state.status == RUNNING) & unfinished & (state.evaluations < limits.evaluations)

    advance = lambda carry: (_advance(form, carry[0]), jnp.bool(False))
    state = lax.while_loop(goes_on, advance, (state, jnp.bool(True)))[0]
    return state._replace(iterations=state.iterations + (state.status == RUNNING))


def _test(form: StandardForm, state: _State, limits: Limits) -> _State:
    """End the run, or restart a simplex that has converged.

    A simplex can flatten and then shrink onto a point that is no minimum (McKinnon, SIAM J.
    Optim. 9, 1998). So convergence is only a claim, until a fresh simplex fails to beat it.
    """
    used, best = _in_use(form), argmax(-state.heights)
    centre = take(state.points, best)
    sizes = jnp.maximum(state.floor, jnp.abs(centre - state.origin))
    fine = resolution(centre, sizes, limits.tol)
    extent = largest(jnp.where(used[:, None], state.points - centre, 0) / fine)
    converged = (extent <= 1) & (state.phase == _REFLECT)

    spread = largest(jnp.where(jnp.isfinite(state.heights), state.heights - state.f, 0))
    confirmed = state.claim - state.f <= spread + ROUNDING * form.eps * jnp.abs(state.f)
    used_up = (state.iterations >= limits.iterations) | (state.evaluations >= limits.evaluations)
    status = jnp.where(used_up, Status.ITERATION_LIMIT, RUNNING)
    status = jnp.where(converged & confirmed, Status.OPTIMAL, status)
    status = jnp.where(is_huge(state.x), Status.UNBOUNDED, status)
    state = state._replace(status=status.astype(jnp.int32), extent=extent * limits.tol)

    # Each restart is turned another way, since a kink can block every axis.
    mirror = jnp.where(used[1:], scattered(state.iterations, centre), 0)
    turn = jnp.eye(form.n, dtype=centre.dtype) - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror + form.eps)
    edges = turn * jnp.minimum(_RESTART * fine, jnp.maximum(0.1 * sizes, 4 * fine))
    others = jnp.arange(form.n + 1) > 0
    restarted = state._replace(
        points=centre + jnp.vstack([jnp.zeros_like(centre), edges]),
        heights=jnp.where(others, jnp.inf, state.f),
        unknown=used & others,
        phase=jnp.where((used & others).any(), _FILL, _REFLECT).astype(jnp.int32),
        claim=state.f,
    )
    return choose(converged & (status == RUNNING), restarted, state)


def _advance(form: StandardForm, state: _State) -> _State:
    """One evaluation, and the move that it decides (Lagarias et al., SIAM J. Optim. 9, 1998)."""
    used, phase, index = _in_use(form), state.phase, jnp.arange(form.n + 1, dtype=jnp.int32)
    best = argmax(-state.heights)
    worst = argmax(jnp.where(used & (index != best), state.heights, -jnp.inf))
    rest = used & (index != worst)
    lowest, highest = take(state.heights, best), take(state.heights, worst)
    next_highest = jnp.where(rest, state.heights, -jnp.inf).max()

    # Gao & Han's coefficients (Comput. Optim. Appl. 51, 2012), which keep a simplex in many
    # variables from flattening. In two they are the classic 2, 1/2 and 1/2.
    count = rest.sum().astype(lowest.dtype)
    n = jnp.maximum(count, 2)
    expansion, contraction, shrinkage = 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n

    # Summing offsets keeps the centroid exact in a variable that does not vary.
    anchor = take(state.points, best)
    offsets = jnp.where(rest[:, None], state.points - anchor, 0)
    centroid = anchor + offsets.sum(axis=0) / jnp.maximum(count, 1)
    away = centroid - take(state.points, worst)
    outside = state.reflected < highest
    reach = jnp.where(phase == _EXPAND, expansion, jnp.where(outside, contraction, -contraction))
    slot = jnp.where(phase == _FILL, argmax(state.unknown), worst)
    u = centroid + jnp.where(phase == _REFLECT, 1, reach) * away
    u = jnp.where(phase == _FILL, take(state.points, slot), u)
    x = _fold(form, state.floor)(u)
    f = _height(evaluate(form, x)[0])

    expand = (phase == _REFLECT) & (f < lowest)
    contract = (phase == _REFLECT) & (f >= next_highest)
    shrink = (phase == _CONTRACT) & ~jnp.where(outside, f <= state.reflected, f < highest)
    overshot = (phase == _EXPAND) & (f >= state.reflected)
    accept = ~(expand | contract | shrink)

    u, height = choose(overshot, (centroid + away, state.reflected), (u, f))
    here = accept & (index == slot)
    points = jnp.where(shrink, anchor + shrinkage * (state.points - anchor), state.points)
    unknown = jnp.where(shrink, used & (index != best), put(state.unknown, slot, False))
    phase = jnp.where(unknown.any(), _FILL, _REFLECT)
    return state._replace(
        points=jnp.where(here[:, None], u, points),
        heights=jnp.where(here, height, state.heights),
        unknown=unknown,
        phase=jnp.where(expand, _EXPAND, jnp.where(contract, _CONTRACT, phase)).astype(jnp.int32),
        reflected=f,
        x=jnp.where(f < state.f, x, state.x),
        f=jnp.minimum(f, state.f),
        evaluations=state.evaluations + 1,
    )
