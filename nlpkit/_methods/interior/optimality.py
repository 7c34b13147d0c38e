"""What the method tells the judge, what it aims for itself, and the multipliers that it reports.

A success must pass the judge's looser test. The aim is the paper's: every product of a multiplier
and its gap is slight beside the objective. The judge's strict test asks that of each variable
beside its own forces, which on a fine mesh would take the barrier down by several more decades.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._linalg.ldl import multiply, multiply_each
from nlpkit._methods.interior.barrier import Box
from nlpkit._methods.interior.state import State
from nlpkit._methods.judge import divergence, kkt, poles
from nlpkit._methods.judge.best import Point
from nlpkit._methods.judge.tolerances import Tolerances
from nlpkit._model.form import Expansion, Linearization, StandardForm
from nlpkit._runtime.control import largest, rarely, where

_FLAT = 1e-6  # of the objective's size
_OUTGROWN = 1e5  # times a variable's size; for the objective's, its square
_TRACE = 1e-3  # of mu
_MOST_COST = 1e-4  # of the objective's size
_LAG = 3.0  # times mu, for the mean product of a multiplier and its gap
_AMPLE = 10.0
_CANCELS = 100.0  # times the objective's steepest slope
_DEEPER = 1e-3  # mu falls by this factor more, while the aim is met and yet the solve goes on


class Assessment(NamedTuple):
    point: Point  # not yet marked as optimal
    error: Array
    converged: Array
    acceptable: Array  # if the error has stopped falling
    feasible: Array
    has_run_off: Array
    is_flat: Array  # the objective has next to no slope or curvature left
    is_outgrown: Array  # the scales are those of a place far away
    least_mu: Array
    margin: Array  # a difference in the objective that means nothing
    unreal: Array  # one that is only rounding
    blur: Array  # the rounding in the Lagrangian's slope along each entry of v
    rounding: Array  # and in each row


def assess(form: StandardForm, box: Box, state: State, at: Expansion) -> Assessment:
    n, tolerances, evidence = form.n, Tolerances.of(form), _evidence(form, box, state, at)
    errors, x, size = kkt.measure(form, evidence, tolerances), evidence.x, evidence.size
    feasible = errors.infeasibility <= tolerances.violation
    optimality = jnp.minimum(errors.loosely, 1)  # a multiplier of the wrong sign makes it infinite
    has_grown = (tolerances.optimality * abs(x) > state.first).any() & (form.m > 0)
    sunk = rarely(has_grown, lambda _: _has_sunk(form, state, at, tolerances), jnp.bool(False))

    # The bounds and the rows alike: a pull is either slight, or held by a limit that is near.
    changes = size * (abs(evidence.gradient) + evidence.bends.curvature)
    scale = where(errors.scale > 0, errors.scale, box.unit)
    total = jnp.maximum(jnp.minimum(changes.sum(), box.unit), largest(size * evidence.gradient))
    total = where(total > 0, total, box.unit)
    # Multipliers so large that their rounding hides the tolerance prove nothing.
    is_sharp = form.eps * largest(size * evidence.pull) <= tolerances.optimality * total
    # Over sizes that are too large, the objective changes by far more than its value.
    total = jnp.clip(_AMPLE * jnp.fmax(abs(at.f), state.height), total / _AMPLE**3, total)
    level, pull = jnp.concatenate([x, at.r]), jnp.concatenate([evidence.residual, evidence.y])
    spans = jnp.concatenate([size, jnp.where(evidence.rows > 0, evidence.rows, box.sizes[n:])])
    rounding = jnp.concatenate([form.rounding * abs(x), errors.rounding])
    slack = jnp.maximum(
        abs(level - jnp.where(pull > 0, box.limits[0], box.limits[1])) - rounding, 0
    )
    force = jnp.where(box.is_fixed, 0, abs(pull) * spans / scale)
    gap = largest(force * jnp.minimum(1, slack / spans * scale / total))
    violation = largest(
        jnp.maximum(errors.violations - errors.rounding, 0) / jnp.minimum(box.sizes[n:], 1)
    )
    # Thousands of slight products add up, to what the barrier costs the objective.
    cost = (state.point.z * state.point.gaps).sum() / total
    aim = jnp.maximum(jnp.maximum(gap, violation), cost * tolerances.target / _MOST_COST)
    on_target = aim <= tolerances.target
    # So do slight residuals. Until both have followed mu down, it is too soon to settle.
    left = jnp.maximum(abs(evidence.residual) - evidence.blur(form), 0) * jnp.minimum(
        slack[:n], size
    )
    limits = box.is_limit.sum(dtype=total.dtype)
    allowed = jnp.maximum(_MOST_COST, _LAG * limits * state.mu * box.unit / total)
    has_followed = jnp.maximum(cost, left.sum() / total) <= allowed
    is_stationary = is_sharp & has_followed & (errors.loosely <= tolerances.optimality)
    # At an answer, the barrier leaves every variable next to a bound pressed against it.
    is_stationary &= ~poles.suspects(form, evidence, tolerances).any()
    acceptable = feasible & (sunk | is_stationary)

    # A limit that does not hold gets no multiplier. One more step makes room for that if need be.
    holds = box.is_fixed | (force > slack / spans)
    is_kept = holds | (force > tolerances.optimality)
    is_clean = (is_kept == holds)[n:].all() if form.m else jnp.bool(True)
    is_final = is_clean | (state.mu < tolerances.target * _DEEPER)
    # A heavy barrier has curvature of its own, in which the last matrix may have hidden a saddle.
    is_final &= (state.mu <= tolerances.target**0.5) | ~box.is_limit.any()
    y, z = jnp.where(is_kept, pull, 0)[n:], jnp.where(holds[:n] & (pull[:n] != 0), at.slope, 0)
    z = jnp.where(box.is_fixed[:n], at.slope, z)

    infeasibility = where(feasible, 0, jnp.sqrt(errors.violations @ errors.violations))
    each = jnp.minimum(tolerances.target, _MOST_COST / limits)
    least_mu = each / 10 * jnp.minimum(total / box.unit, 1)
    steepness = largest(size * evidence.gradient) / box.unit
    return Assessment(
        Point(
            x,
            at.f,
            at.r,
            y,
            z,
            jnp.append(spans, total),
            optimality,
            infeasibility,
            jnp.bool(False),
        ),
        error=jnp.maximum(aim, optimality * tolerances.target / tolerances.optimality),
        converged=acceptable & ((on_target & is_final) | (sunk & (violation <= tolerances.target))),
        acceptable=acceptable,
        feasible=feasible,
        has_run_off=divergence.has_run_off(form, state.horizon, x, at.f),
        is_flat=(largest(changes) < _FLAT * box.unit) | (steepness == 0),
        is_outgrown=(largest(size / box.sizes[:n]) > _OUTGROWN) | (steepness > _OUTGROWN**2),
        least_mu=where(on_target, jnp.maximum(_DEEPER * state.mu, form.eps * least_mu), least_mu),
        margin=tolerances.optimality * total + errors.unreal,
        unreal=errors.unreal,
        blur=jnp.concatenate([evidence.blur(form), form.rounding * abs(evidence.y)]),
        rounding=errors.rounding,
    )


class _Jacobian(NamedTuple):
    form: StandardForm
    at: Expansion

    def __matmul__(self, x: Array) -> Array:
        entries = jnp.concatenate([jnp.zeros_like(self.at.hessian), self.at.jacobian])
        vector = jnp.pad(x, (0, self.form.m))
        return multiply(self.form.sparse.plan, entries, 0 * vector, vector)[self.form.n :]


def _has_sunk(form: StandardForm, state: State, at: Expansion, tolerances: Tolerances) -> Array:
    x, exact = state.point.v[: form.n], jnp.zeros_like(at.gradient)
    jacobian: Any = _Jacobian(form, at)
    linear = Linearization(at.f, at.gradient, at.r, jacobian, exact, exact)
    return divergence.has_sunk(form, state.first, x, linear, tolerances)


def _evidence(form: StandardForm, box: Box, state: State, at: Expansion) -> kkt.Evidence:
    n, x = form.n, state.point.v[: form.n]
    free = lambda a: jnp.where(box.is_fixed[:n], 0, a)
    size, gradient = state.size_at(x), free(at.gradient)
    # Where the objective is level, the multipliers are only the barrier's, and zero will do.
    is_level = largest(gradient) == 0
    y, residual = jnp.where(is_level, 0, state.point.y), jnp.where(is_level, 0, free(at.slope))
    # Far from a lone limit, the barrier's damping leaves a trace of the wrong sign.
    is_trace = abs(y) * box.sizes[n:] <= _TRACE * state.mu * box.unit
    y = jnp.where(is_trace & jnp.isinf(jnp.where(y > 0, form.lo, form.hi)), 0, y)

    # Two products: the first with the whole matrix, and the second without H.
    entries = jnp.concatenate([at.hessian, at.jacobian])
    entries = jnp.where(jnp.isfinite(entries), abs(entries), 0)
    of_rows = jnp.where(form.sparse.plan.rows >= n, entries, 0)
    vectors = [jnp.pad(free(size), (0, form.m)), abs(jnp.concatenate([x, y]))]
    zeros = [jnp.zeros_like(vector) for vector in vectors]
    changes, terms = multiply_each(form.sparse.plan, [entries, of_rows], zeros, vectors)
    # Huge multipliers that cancel bring a curvature that says nothing of the objective.
    cancelled = terms[:n] * size / (_CANCELS * largest(gradient * size))
    curvature = free(changes[:n]) / jnp.where(is_level, 1, jnp.maximum(cancelled, 1))
    stiffness = curvature / size  # at most
    return kkt.Evidence(
        x=x,
        size=size,
        f=at.f,
        r=at.r,
        y=y,
        gradient=gradient,
        residual=residual,
        pull=terms[:n],
        rows=changes[n:],
        spans=terms[n:],
        units=changes[n:],
        bends=kkt.Bends(curvature, stiffness * jnp.maximum(size, abs(x)), stiffness),
        hidden=jnp.zeros(1 + form.m, x.dtype),
    )
