"""Finding a step that does what the model says, by shrinking the radius until one does.

With rows, a step is judged by the objective plus a multiple of the scaled distance to them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.least_squares import crash
from nlpkit._methods.least_squares.model import Here, norm
from nlpkit._methods.least_squares.subproblem import Proposal, propose
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, dot, only_if, where

_ENOUGH, _POOR, _GOOD = 1e-4, 0.25, 0.75  # shares of the predicted gain
_STRAIGHT = 1e-4  # the linearisation's error beside the change, below which the radius may leap
_LEAP = 10.0  # where doubling would take three steps for each decade
_LONGEST_CORRECTION = 0.5  # of the step
_MOST_TRIALS = 40  # after which the radius is far below the rounding of any variable


class Trial(NamedTuple):
    """Everything but x is in the model's units."""

    x: Array
    gain: Array
    rounding: Array  # in the gain
    error: Array  # the norm of the residuals' and the held rows' departure from their tangents
    second: Array  # the loss that Newton's model foresees and Gauss-Newton's does not
    higher: Array  # and the loss that neither does


class Step(NamedTuple):
    proposal: Proposal
    trial: Trial
    predicted: Array
    radius: Array
    is_taken: Array
    is_visible: Array  # whether its gain shows above rounding
    rejections: Array
    evaluations: Array


_Carry = tuple[Proposal, Array, Step, Array]


def search(
    form: StandardForm,
    here: Here,
    radius: Array,
    damping: Array,
    sides: Array,
    test: Callable[[Proposal], Array],
    may_move: Array,
) -> tuple[Proposal, Array, Step]:
    """The first proposal, whether by that the point passes the `test`, and else the last trial."""
    model, towards = here.model, jnp.zeros_like(here.x)
    if form.m:
        is_infeasible = (model.violations(jnp.zeros_like(sides)) > 0).any()
        towards = only_if(is_infeasible, crash.to_the_rows, towards, model)

    def attempt(carry: _Carry) -> _Carry:
        first, _, last, _ = carry
        proposal = propose(model, towards, last.radius, last.proposal.damping, last.proposal.sides)
        is_first = last.rejections == 0
        passes = is_first & test(proposal)
        stops = passes | ~may_move
        step = only_if(~stops, lambda s: _tried(form, here, s), last._replace(proposal=proposal))
        ends = stops | step.is_taken | ~step.is_visible | (step.rejections >= _MOST_TRIALS)
        return choose(is_first, proposal, first), passes, step, ends

    zero, no, count = jnp.zeros_like(radius), jnp.bool(False), jnp.int32(0)
    blank = Proposal.blank(model, damping, sides)
    none = Step(blank, Trial(here.x, *[zero] * 5), zero, radius, no, no, count, count)
    return lax.while_loop(lambda carry: ~carry[3], attempt, (blank, no, none, ~here.is_finite))[:3]


def _tried(form: StandardForm, here: Here, step: Step) -> Step:
    proposal, model, length = step.proposal, here.model, norm(step.proposal.step)
    x = _placed(form, here, proposal, proposal.step)
    rounded = (x - here.x) * (here.frame.scale / here.frame.unit)
    predicted, penalty = model.gain(rounded), jnp.zeros_like(length)
    if form.m:
        nearer = _distance(form, here, here.at.r) - _distance(form, here, here.tangent(x)[1])
        forces = 2 * norm(proposal.multipliers[: form.m]) + 0.1 * norm(model.slope(0 * x))
        penalty = jnp.maximum(forces + 0.1 * nearer, where(nearer > 0, -2 * predicted / nearer, 0))
        predicted += penalty * nearer

    trial, departures = _evaluate(form, here, proposal, x, penalty)
    # Along a curved valley or row, a second step back to it rescues the first.
    corrects = (trial.gain < _GOOD * predicted) & (predicted > trial.rounding)
    kept = trial, step.evaluations + 1
    trial, evaluations = only_if(
        corrects, _corrected, kept, form, here, proposal, penalty, departures
    )

    ratio, is_visible = trial.gain / predicted, ~(jnp.abs(predicted) <= trial.rounding)
    is_taken = where(is_visible, (ratio > _ENOUGH) & (predicted > 0), trial.gain >= -trial.rounding)
    is_taken &= (x != here.x).any()

    growth = where(trial.error <= _STRAIGHT * proposal.change, _LEAP, 2)
    shrinkage = where(step.rejections > 2, 0.1, 0.25)
    radius = where(
        is_taken & (ratio > _POOR), step.radius, shrinkage * jnp.fmin(step.radius, length)
    )
    radius = where(is_taken & (ratio > _GOOD), jnp.maximum(radius, growth * length), radius)
    radius = where(is_visible, radius, jnp.maximum(step.radius, 10 * length))
    rejections = step.rejections + (is_visible & ~is_taken)
    return Step(proposal, trial, predicted, radius, is_taken, is_visible, rejections, evaluations)


def _placed(form: StandardForm, here: Here, proposal: Proposal, step: Array) -> Array:
    """The point, exactly on the bounds that hold."""
    sides = proposal.sides[form.m :]
    x = form.clip(here.x + step * (here.frame.unit / here.frame.scale))
    return where(sides > 0, form.lower, where(sides < 0, form.upper, x))


def _distance(form: StandardForm, here: Here, r: Array) -> Array:
    return norm(form.violations(r) / here.frame.weights)


def _evaluate(
    form: StandardForm, here: Here, proposal: Proposal, x: Array, penalty: Array
) -> tuple[Trial, tuple[Array, Array]]:
    """And how far the residuals and the rows have left their tangents."""
    (residuals, r), (change, tangent), frame = form.fit.values(x), here.tangent(x), here.frame
    before, after, change = (a * (1 / frame.unit) for a in (here.at.residuals, residuals, change))
    error, excess = after - before - change, r
    # A difference of squares keeps what the residuals that do not move would drown.
    gain = dot(before - after, before + after) / 2
    is_moved = (after != before) | (change != 0)
    rounding = 2 * form.eps * dot(where(is_moved, jnp.abs(before), 0), frame.terms) / frame.unit
    squares, second = dot(error, error), dot(before, error)
    higher = dot(change, error) + squares / 2
    if form.m:
        is_held = proposal.sides[: form.m] != 0
        excess = where(is_held, (r - tangent) / frame.weights, 0)
        gain += penalty * (_distance(form, here, here.at.r) - _distance(form, here, r))
        rounding += 4 * penalty * norm(where(is_held, here.model.rounding[: form.m], 0))
        squares += dot(excess, excess)
        second -= dot(proposal.multipliers[: form.m], excess)
    return Trial(x, gain, rounding, jnp.sqrt(squares), second, higher), (error, excess)


def _corrected(
    kept: tuple[Trial, Array],
    form: StandardForm,
    here: Here,
    proposal: Proposal,
    penalty: Array,
    departures: tuple[Array, Array],
) -> tuple[Trial, Array]:
    """With the same factors, undo the departures as far as the working set allows."""
    (error, excess), model = departures, here.model
    slope, back = dot(here.at.columns, error) / here.frame.scale, jnp.zeros_like(here.x)
    if form.m:
        back = proposal.split.across(jnp.concatenate([-excess, back]))
        slope += dot(model.columns, dot(back, model.columns))
    back -= dot(dot(proposal.basis, slope), proposal.basis)

    def retry(kept: tuple[Trial, Array]) -> tuple[Trial, Array]:
        x = _placed(form, here, proposal, proposal.step + back)
        new = _evaluate(form, here, proposal, x, penalty)[0]
        better = kept[0]._replace(x=x, gain=new.gain)
        return choose(new.gain > kept[0].gain, better, kept[0]), kept[1] + 1

    return only_if(norm(back) < _LONGEST_CORRECTION * norm(proposal.step), retry, kept)
