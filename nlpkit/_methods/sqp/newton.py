"""One Newton step: model, direction, line search, and what is learned from how it went."""

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._methods.kkt import Curvature
from nlpkit._methods.sqp import bfgs, logarithms, restoration, scaling, violation
from nlpkit._methods.sqp.line_search import Step, longest_step, search
from nlpkit._methods.sqp.state import Last, State
from nlpkit._methods.sqp.stopping import LOCAL, Finding
from nlpkit._methods.sqp.subproblem import Direction, Subproblem, find_direction
from nlpkit._model import repair
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import choose, largest, only_if, where
from nlpkit._verdict.tolerances import Tolerances

_GROWTH, _COLLAPSE = 4.0, 0.1  # of the radius, after a full step and after a failure
_LARGEST_RADIUS = 1e6
_UNSEEN = 100.0  # how much stiffer than along the last step the problem is believed to be
_FADING = 0.1  # the share of that belief which outlasts a step
_NEAR = 0.1  # a KKT residual that may be down to degeneracy, and a slight change in multipliers
# How far the funnel moves towards the violation, after a step that lowered that or failed to.
_NARROWING, _NARROWING_POORLY = 0.1, 0.5
_STALE = 10.0  # times a row's size; the most that it weighs while it is not met
_CURVED_REACH = 10.0  # times the objective's level; the change by curvature that ends a reach
_PATIENCE = 12  # steps that show no gain
_LAST_PLACES = 4  # of a variable; a shorter step in it gains nothing


def newton_step(
    form: StandardForm,
    state: State,
    at: Linearization,
    found: Finding,
    tolerances: Tolerances,
    may_move: Array,
    far: Array,
) -> State:
    """A point that passes the KKT test is left only for a worthwhile gain."""
    x, last, errors = state.x, state.last, found.errors
    model, estimate = _model(form, state, at, found)
    diagonal = jnp.abs(model.hessian.diagonal())
    reach, geometric = scaling.reach(form, state, at), jnp.zeros(form.n, bool)
    # An estimate is no evidence of a variable's scale.
    sizes = scaling.capped(form, state, at, errors, reach, diagonal if estimate is None else None)
    if estimate is None:
        residual = found.terms.residual
        geometric = state.trend.geometric(form, x, residual, diagonal) & ~state.restoring
        hessian_in_logs = only_if(
            geometric.any(), logarithms.hessian_in_logs, model.hessian, x, residual, geometric
        )
        model = model._replace(hessian=hessian_in_logs)

    size = sizes.at(x)
    direction = find_direction(form, x, at, model, last.guess, size, state.weights, state.radius)
    predicted = _predicted_reduction(form, state, at, found, direction)
    # Curvature may locate a variable better than the objective's value can show.
    own = state.sizes.uncapped(form).own(x)
    is_long = largest(direction.d / own) ** 2 > tolerances.target
    is_long &= direction.answer.convex & (estimate is None)
    # So a gain that the objective's rounding hides is followed too, while that leads anywhere.
    is_lost = (jnp.abs(direction.d) <= tolerances.target * jnp.minimum(own, size)).all()
    is_lost |= (last.unseen >= _PATIENCE) | (form.linearize_cost > 0)
    is_slight = predicted <= found.worthwhile + where(is_lost, errors.f_rounding, 0)
    rests = found.passes & is_slight & (is_lost | ~is_long)
    moves = may_move & ~rests
    step = search(form, state, at, found, direction, size, geometric, moves)

    # Multipliers move as far as x did, or all the way if x has nowhere left to go.
    settled = direction.length < form.eps**0.25
    share = where(step.accepted, step.alpha, settled)
    y = where(found.feasible, direction.y, direction.balance)
    keeps = state.restoring | ~jnp.isfinite(largest(y))
    y = where(keeps, state.y, state.y + share * (y - state.y))
    turns = largest((y - state.y) * direction.norms) > _NEAR * largest(y * direction.norms)

    magnitudes = jnp.abs(model.hessian)
    curvature = Curvature(magnitudes @ size, magnitudes @ jnp.abs(x), diagonal)
    if estimate is not None:
        w, v = _lagrangian(form, state, step.r, y)
        # As the variables grow, old curvature can come to drown the gradient in its rounding.
        is_lost_in_rounding = largest(at.gradient * size) < form.eps**0.75 * direction.scale
        informed = (
            estimate.informed
            & (step.accepted | ~moves)
            & (direction.answer.convex | ~is_lost_in_rounding)
        )
        estimate = estimate._replace(informed=informed, gradient=w * at.gradient - v @ at.jacobian)
        # An estimate can stay far too stiff for long, and that must not relax the KKT test.
        seen = jnp.maximum(_UNSEEN * estimate.seen, _FADING * state.curvature.over_sizes)
        believed = jnp.fmin(1, where(last.length <= LOCAL, seen, 0) / curvature.over_sizes)
        curvature = jax.tree.map(lambda a: believed * a, curvature)

    narrows = step.accepted & ~step.for_objective & ~state.restoring
    # Rows grow with the variables. In fixed units the funnel would choke a long journey.
    terms = jnp.minimum(direction.norms, found.terms.spans)
    regauges = step.accepted & ~state.is_final
    terms = where(regauges & (step.for_objective | state.restoring), terms, 0)
    # They shrink too, and the funnel would no longer see one that is far from met.
    most = _STALE * jnp.maximum(direction.norms, errors.violations)
    is_unmet = errors.violations > tolerances.violation * direction.norms + errors.rounding
    most = where(is_unmet & regauges & ~state.restoring, most, jnp.inf)
    # Only a step that the radius has shaped depends on the sizes.
    is_shaped = step.accepted & ~direction.answer.convex
    # Where the slopes vanish, as that of u in x * u does with x, only curvature limits the reach.
    h = violation.measure(form, at.r, state.weights)
    level = where(state.restoring, jnp.maximum(h * h, 1), state.course.level)
    narrowing = where(
        step.h > restoration.POOR * h, _NARROWING_POORLY, jnp.full_like(h, _NARROWING)
    )
    reach = jnp.fmin(reach, _CURVED_REACH * level / curvature.over_sizes)
    moved = state._replace(
        x=where(step.accepted, step.x, x),
        y=y,
        last=Last(
            x=x,
            error=errors.error,
            guess=where(step.accepted, jnp.concatenate([direction.y, direction.z]), 0),
            length=where(step.accepted, step.alpha * direction.length, 0),
            predicted=predicted,
            local=(direction.length <= LOCAL) & ~turns,
            rests=rests,
            slow=state.restoring & ((step.h > restoration.POOR * h) | (step.alpha < 1)),
            was_slow=found.is_slow,
            unseen=where(step.visible, 0, last.unseen + 1),
        ),
        error=jnp.fmin(state.error, errors.error),
        stalls=where(found.stopped_falling, state.stalls + 1, 0),
        curvature=choose(state.restoring, state.curvature, curvature),
        estimate=estimate,
        sizes=choose(is_shaped, sizes.raised(reach), sizes),
        heights=jnp.maximum(state.heights, terms),
        weights=jnp.clip(state.weights, terms, most),
        trend=choose(step.accepted, state.trend.after(x, step.x), state.trend),
        radius=_next_radius(state, found, direction, step, is_lost),
        funnel=state.funnel + where(narrows, narrowing * jnp.minimum(step.h - state.funnel, 0), 0),
        iterations=state.iterations + moves,
        evaluations=state.evaluations + step.trials,
    )
    return restoration.switched(form, state, moved, at, found, step, h, far) if form.m else moved


def _predicted_reduction(
    form: StandardForm, state: State, at: Linearization, found: Finding, direction: Direction
) -> Array:
    """What the objective stands to gain: the one measure of optimality that needs no sizes."""
    distance = jnp.abs(direction.d)
    is_real = distance > _LAST_PLACES * form.eps * jnp.abs(state.x)
    gain = -at.gradient @ where(is_real, direction.d, 0)
    if form.may_difference:
        gain -= jnp.minimum(found.terms.doubt, jnp.abs(found.terms.residual)) @ distance
    # Curvature that was added to the model would hide it.
    gain /= where(direction.answer.convex | (gain <= 0), 1, jnp.minimum(direction.length, 1))
    return where(state.restoring, jnp.inf, gain)


def _lagrangian(form: StandardForm, state: State, r: Array, y: Array) -> tuple[Array, Array]:
    """The (w, y) of the function w * f - y @ r whose curvature the model needs."""
    w = where(state.restoring, 0, 1).astype(y.dtype)
    return w, where(state.restoring, violation.multipliers(form, r, state.weights), y)


def _model(
    form: StandardForm, state: State, at: Linearization, found: Finding
) -> tuple[Subproblem, bfgs.Estimate | None]:
    x, size, estimate = state.x, found.terms.size, state.estimate
    w, y = _lagrangian(form, state, at.r, state.y)
    if estimate is None:
        hessian = repair.hessian(form, x, size, w, y)
    else:
        estimate = bfgs.update(estimate, x - state.last.x, w * at.gradient - y @ at.jacobian, size)
        hessian = estimate.matrix

    negligible = found.errors.rounding + form.eps**0.625 * found.errors.units
    model = Subproblem(at.gradient, hessian, form.lo, form.hi, negligible)
    if form.m:
        model = only_if(state.restoring, _of_the_violation, model, form, state, at, y)
    return model, estimate


def _of_the_violation(
    model: Subproblem, form: StandardForm, state: State, at: Linearization, y: Array
) -> Subproblem:
    # Gauss-Newton is better near a zero of the violation. Where it gains little there may be no
    # zero, and the rest of the Hessian is needed (Fletcher & Xu, IMA J. Numer. Anal. 7, 1987).
    rest = where(state.last.slow, model.hessian, 0)
    hessian = violation.gauss_newton(form, at, state.weights) + rest
    free = jnp.full_like(model.hi, jnp.inf)
    return Subproblem(-y @ at.jacobian, hessian, -free, free, model.tolerance)


def _next_radius(
    state: State, found: Finding, direction: Direction, step: Step, is_lost: Array
) -> Array:
    taken = jnp.fmin(state.radius, 2 * step.alpha * direction.length)
    full = step.alpha == longest_step(direction, state.radius)
    radius = where(full, jnp.minimum(_GROWTH * state.radius, _LARGEST_RADIUS), taken)
    # Steps that change nothing, or that trade feasibility for a negligible gain, must shrink.
    negligible = (
        step.for_objective
        & ~found.feasible
        & (-direction.slope < found.worthwhile + found.errors.f_rounding)
    )
    negligible &= found.errors.optimality < _NEAR
    gains_nothing = found.stopped_falling & ((~step.visible & is_lost) | negligible)
    radius = where(~step.accepted | gains_nothing, _COLLAPSE * taken, radius)
    # A direction that was not even tried. In restoration, the violation is at its least. Else a
    # poor working set may be to blame, and the next step starts without one.
    untried = where(
        state.restoring,
        where(direction.answer.convex, 0, radius),
        where(state.last.guess.any(), state.radius, radius),
    )
    return where(step.trials == 0, untried, radius)
