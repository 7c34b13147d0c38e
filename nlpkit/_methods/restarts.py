"""A method under the verdict: it proposes, and is sent on if the verdict is not satisfied.

This is the one way to recover from a dead end. Whatever a method has learnt may be what led it
there, so it always starts afresh:

1. From the better point, if the verdict has refuted the proposal, or else from the proposal itself.
   That goes on for as long as each attempt improves on the last.
2. From a perturbation of the best point.
3. From a perturbation of the start.

A minimum that second derivatives do not prove may be a saddle of a higher order, or lie in a curved
valley, where the verdict's straight rays see no way down. So it is final only once an attempt from
a perturbation of it has ended no lower.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._graph.rounding import pattern
from nlpkit._methods.interface import Ending, Method, Progress, Solution, Start
from nlpkit._model.differences import first_guess_at_sizes
from nlpkit._model.entries import PLATEAU
from nlpkit._model.form import StandardForm
from nlpkit._model.traits import Algebra, Traits
from nlpkit._runtime.control import choose, cold_branch, largest, only_if, where
from nlpkit._verdict.evidence import derivatives, differences, matrix_free
from nlpkit._verdict.feasibility import nearer_limit, tolerated
from nlpkit._verdict.judge import Proposal, Source, Verdict, judge
from nlpkit._verdict.status import NO_CULPRIT, RUNNING, Claim, Status
from nlpkit._verdict.tolerances import Tolerances

_MOST_RESTARTS = 12  # which bounds the cost of a solve that keeps gaining a little
_NEARBY, _ELSEWHERE = 0.02, 0.5  # perturbations of the best point and of the start, in sizes
_NEWTON_STEPS = 2  # that may finish a proposal which has just missed
_PROVEN = 0.1  # a violation that is shown to be a least one outranks any but one this much smaller


class State(NamedTuple):
    inner: Any
    origin: Array
    witness: Array  # the iterate that met the rows best, for a claim of divergence
    doubt: Array  # its violation and its rounding
    best: Solution  # of the attempts that have ended, with their total counts
    rank: Array  # its violation, or zero if it is feasible, and its objective
    gap: Array  # by which it must be beaten, if it is a minimum that awaits a second attempt
    latest: Progress
    restarts: Array
    perturbations: Array
    status: Array


class _Outcome(NamedTuple):
    solution: Solution
    is_feasible: Array
    better: Array  # the point from which to go on
    is_proven: Array
    gap: Array


@dataclass(frozen=True)
class Judged(Method):
    inner: Method

    @property
    def _traits(self) -> Traits:
        return self.inner._traits

    @property
    def _later(self) -> tuple[Method, ...]:
        return tuple(map(Judged, self.inner._later))

    def _is_wanted(self, ending: Ending) -> Any:
        return self.inner._is_wanted(ending)

    def _init(self, form: StandardForm, start: Start) -> State:
        origin, best = start.x, Solution.blank(start.x, start.y)
        if (before := form.before) is not None:  # the hand-over counts as an iteration
            start = Start(before.x, jnp.zeros_like(before.y), jnp.zeros_like(before.z))
            iterations = jnp.minimum(before.iterations + 1, form.settings.iterations)
            best = best._replace(iterations=iterations, evaluations=before.evaluations)
        inf, none = jnp.full((), jnp.inf, origin.dtype), jnp.int32(0)
        inner = self.inner._init(_after(form, best), start)
        rank = jnp.stack([inf, inf])
        latest = self._latest(form, inner, best)
        counts = none, none, jnp.int32(RUNNING)
        return State(inner, origin, origin, inf, best, rank, inf, latest, *counts)

    def _step(self, form: StandardForm, state: State) -> State:
        left, inner = _after(form, state.best), state.inner
        if self._traits.derivatives is None:  # its first simplex may have ended it already
            inner = only_if(inner.status == RUNNING, lambda s: self.inner._step(left, s), inner)
        else:
            inner = self.inner._step(left, inner)
        now = self._latest(form, inner, state.best)
        state = state._replace(inner=inner, latest=now)
        if form.m:
            doubt = now.violation + form.eps * largest(now.x)
            witness, doubt = choose(
                doubt < state.doubt, (now.x, doubt), (state.witness, state.doubt)
            )
            state = state._replace(witness=witness, doubt=doubt)
        return only_if(inner.status != RUNNING, _conclude, state, form, self.inner)

    def _latest(self, form: StandardForm, inner: Any, spent: Solution) -> Progress:
        now = self.inner._progress(form, inner)
        iteration, evaluations = (
            now.iteration + spent.iterations,
            now.evaluations + spent.evaluations,
        )
        return now._replace(iteration=iteration, evaluations=evaluations)

    def _finish(self, form: StandardForm, state: State) -> Solution:
        best = state.best._replace(status=state.status)
        return cold_branch(
            state.inner.status == RUNNING, _interrupted, best, form, self.inner, state
        )


def _interrupted(best: Solution, form: StandardForm, method: Method, state: State) -> Solution:
    """An attempt that is still running, as when the user stops it, has had no verdict."""
    now = _plus(method._finish(form, state.inner), best)
    is_worse = _outranks(state.rank, _rank(form, now, _seems_feasible(form, now)), 0.0)
    return _with_counts(choose(is_worse, best, now), now)._replace(status=best.status)


def _plus(found: Solution, spent: Solution) -> Solution:
    iterations = found.iterations + spent.iterations
    return found._replace(iterations=iterations, evaluations=found.evaluations + spent.evaluations)


def _after(form: StandardForm, spent: Solution) -> StandardForm:
    return replace(form, settings=form.settings.less(spent.iterations, spent.evaluations))


def _conclude(state: State, form: StandardForm, method: Method) -> State:
    """Judge the attempt that has just ended, keep it if it is the best, and end or start again."""
    found = method._proposal(_after(form, state.best), state.inner)
    claim, found = found.status, _plus(found, state.best)
    outcome = _judged(form, method, state, found)
    found, best = outcome.solution, state.best
    is_lower = outcome.is_feasible & (found.f < best.f - 2 * state.gap)
    is_unbounded = found.status == Status.UNBOUNDED
    confirms = (best.status == Status.OPTIMAL) & ~is_lower & ~is_unbounded
    found = choose(confirms, _with_counts(best, found), found)
    is_final = confirms | is_unbounded | ((found.status == Status.OPTIMAL) & outcome.is_proven)
    state = state._replace(status=found.status, best=choose(is_final, found, best))
    return cold_branch(~is_final, _recover, state, form, method, outcome, claim)


def _with_counts(best: Solution, last: Solution) -> Solution:
    return best._replace(iterations=last.iterations, evaluations=last.evaluations)


def _judged(form: StandardForm, method: Method, state: State, found: Solution) -> _Outcome:
    """A proposal that fails may only lack the last digits, or exact zeros. So the point of the
    verdict's own Newton step is tried too, and the one after it without its negligible variables.
    The same steps give a trace amount its digits.
    """
    source, tolerances = evidence_for(form, method._traits)

    def attempt(carry: tuple[_Outcome, Proposal, Array, Array, Array]) -> Any:
        outcome, proposal, origin, lowest, count = carry
        verdict = judge(_after(form, outcome.solution), source, tolerances, origin, proposal)
        evaluations = outcome.solution.evaluations + verdict.evaluations
        judged = with_verdict(found, proposal.x, verdict)
        new = _Outcome(
            judged, verdict.is_feasible, verdict.better.x, verdict.is_proven, verdict.gap
        )
        # Exact zeros may land on a corner that is worse than a feasible point already seen.
        is_worse = (verdict.f > lowest + 2 * verdict.gap) & ~verdict.is_proven
        stands = (verdict.status == Status.OPTIMAL) & ~is_worse
        outcome = choose(((count == 0) & ~is_spent) | stands, new, outcome)
        lowest = where(verdict.is_feasible, jnp.fmin(lowest, verdict.better.f), lowest)
        # A wild Newton step may be refuted by a point that is still worse than the proposal.
        is_better = ~outcome.is_feasible | (verdict.better.f < outcome.solution.f)
        outcome = outcome._replace(
            solution=outcome.solution._replace(evaluations=evaluations),
            better=where(verdict.is_refuted & is_better, verdict.better.x, outcome.better),
        )

        is_coarse = (verdict.status == Status.OPTIMAL) & verdict.is_coarse
        newton, y, is_promising, zeroed = verdict.onward
        x = where(((count == 0) & is_promising) | is_coarse, newton, zeroed)
        goes_on = ((verdict.status == Status.STALLED) | is_coarse) & jnp.isfinite(largest(x))
        goes_on &= (found.status == Claim.MINIMUM) | (found.status == Status.STALLED)
        goes_on &= (count < _NEWTON_STEPS) & (is_promising | (x != proposal.x).any())
        # For the scale of the problem, the point before is as good a start as the first.
        origin = where(jnp.abs(proposal.x - x) > jnp.abs(origin - x), proposal.x, origin)
        proposal = proposal._replace(x=x, y=y)
        return outcome, proposal, origin, lowest, where(goes_on, count + 1, -1)

    # A method may run out of iterations at an answer. A simplex has no evaluations left then.
    is_spent = found.status == Status.ITERATION_LIMIT
    is_claim = (found.status != Status.NOT_FINITE) & ~(
        is_spent & (method._traits.derivatives is None)
    )
    proposal = Proposal(found.x, found.y, found.status, state.witness)
    unjudged = _Outcome(found, _seems_feasible(form, found), found.x, jnp.bool(False), state.gap)
    inf = jnp.full_like(found.f, jnp.inf)
    first = unjudged, proposal, state.origin, inf, where(is_claim, 0, jnp.int32(-1))
    return lax.while_loop(lambda carry: carry[-1] >= 0, attempt, first)[0]


def evidence_for(form: StandardForm, traits: Traits) -> tuple[Source, Tolerances]:
    if traits.derivatives is None:
        return differences.gather, Tolerances.of_simplex(form)
    if traits.algebra is Algebra.SPARSE:
        from nlpkit._verdict.evidence import sparse  # which small problems need not wait for

        return sparse.gather, Tolerances.of(form)
    is_dense = traits.algebra is Algebra.DENSE
    return derivatives.gather if is_dense else matrix_free.gather, Tolerances.of(form)


def with_verdict(found: Solution, x: Array, verdict: Verdict) -> Solution:
    """A verdict that ran out of evaluations has nothing to add but that."""
    is_blamed = verdict.status == Status.STALLED
    judged = found._replace(
        x=x,
        f=verdict.f,
        r=verdict.r,
        y=verdict.y,
        z=verdict.z,
        optimality=verdict.optimality,
        culprit=where(is_blamed, verdict.culprit, NO_CULPRIT),
        suspect=where(is_blamed, verdict.suspect, NO_CULPRIT),
    )
    return choose(verdict.status == Status.ITERATION_LIMIT, found, judged)._replace(
        status=verdict.status
    )


def _recover(
    state: State, form: StandardForm, method: Method, outcome: _Outcome, claim: Array
) -> State:
    """Keep the best of the attempts, and choose where the next one begins, if there is one."""
    found, rank = outcome.solution, _rank(form, outcome.solution, outcome.is_feasible)
    is_minimum, had_minimum = found.status == Status.OPTIMAL, state.best.status == Status.OPTIMAL
    improves = had_minimum | _outranks(rank, state.rank, Tolerances.of(form).optimality)
    is_best = is_minimum | (state.restarts == 0) | ~_outranks(state.rank, rank, 0.0)
    best, rank = choose(is_best, (found, rank), (state.best, state.rank))
    state = state._replace(best=_with_counts(best, found), rank=rank, gap=outcome.gap)

    # Towards the apex of a cone the violation falls for ever, and never becomes negligible.
    goes_on = improves & (found.status == Status.STALLED)
    goes_on &= outcome.is_feasible | (state.restarts < _MOST_RESTARTS // 4)
    perturbations = state.perturbations + (~goes_on & ~is_minimum)
    is_infeasible = (best.status == Status.INFEASIBLE) & ~goes_on
    perturbations = where(is_infeasible, jnp.maximum(perturbations, 2), perturbations)
    state = state._replace(perturbations=perturbations)
    # A minimum is not believed without its second attempt if the descent was still under way.
    is_unsettled = is_minimum & (had_minimum | (claim == Status.ITERATION_LIMIT))
    status = _next_status(form, state, claim, found.status, is_unsettled)

    size = where(jnp.isfinite(best.size) & (best.size > 0), best.size, 1)[: form.n]
    # The variables that would leave a line of symmetry are rounded zeros with sizes to match.
    guess = first_guess_at_sizes(best.x, form.lower, form.upper)
    size = where(guess > jnp.abs(best.x), jnp.maximum(size, guess), size)
    wide = first_guess_at_sizes(state.origin, form.lower, form.upper)
    is_nearby = is_minimum | (perturbations == 1)
    x, distance = choose(is_nearby, (best.x, _NEARBY * size), (state.origin, _ELSEWHERE * wide))
    x = where(goes_on, outcome.better, perturbed(form, x, distance, state.restarts))
    is_warm = goes_on & outcome.is_feasible & jnp.isfinite(largest(found.y) + largest(found.z))
    start = Start(x, where(is_warm, found.y, 0), where(is_warm, found.z, 0))
    state = state._replace(status=status)
    return only_if(status == RUNNING, lambda state: _restart(state, form, method, start), state)


def _next_status(
    form: StandardForm, state: State, claim: Array, last: Array, is_unsettled: Array
) -> Array:
    """`RUNNING` if another attempt is worth making, and else how the solve ends."""
    best = state.best
    # x * log(x) is defined a little way off its bound. Any other undefined start is the user's.
    is_curable = jnp.isfinite(best.f + largest(best.r))
    is_curable |= ((best.x == form.lower) | (best.x == form.upper)).any()
    has_hope = (state.perturbations <= 2) | (best.status == Status.OPTIMAL)
    has_hope = where(best.status == Status.NOT_FINITE, is_curable & (state.restarts == 0), has_hope)
    has_hope &= (state.restarts < _MOST_RESTARTS) & (claim != Claim.DIVERGENCE)
    if form.fit is not None:  # a peak that is moved into the data would settle on any feature there
        has_hope &= best.culprit != PLATEAU
    is_spent = (last == Status.ITERATION_LIMIT) | (best.iterations >= form.settings.iterations)
    is_spent |= best.evaluations >= form.settings.evaluations
    status = where(is_unsettled, Status.STALLED, best.status)
    status = where(is_spent & has_hope & (status == Status.STALLED), Status.ITERATION_LIMIT, status)
    return where(has_hope & ~is_spent, RUNNING, status)


def _restart(state: State, form: StandardForm, method: Method, start: Start) -> State:
    # The move counts as an iteration, except for a method whose start is a whole simplex.
    moves = int(method._traits.derivatives is not None)
    best = state.best._replace(iterations=state.best.iterations + moves)
    inner = method._init(_after(form, best), start)
    return state._replace(inner=inner, best=best, restarts=state.restarts + 1)


def perturbed(form: StandardForm, x: Array, distance: Array, seed: Array | int) -> Array:
    """A point about `distance` away in every variable, in a direction that no problem favours."""
    offset = distance * pattern(x, seed)
    return form.clip(where(form.clip(x + offset) == x + offset, x + offset, x - offset))


def _seems_feasible(form: StandardForm, found: Solution) -> Array:
    tolerances, terms = Tolerances.of(form), found.size[form.n : -1] if form.m else found.r
    limit = nearer_limit(found.r, form.lo, form.hi)
    allowed = tolerated(limit, terms, tolerances.violation, tolerances.resolution)
    return (form.violations(found.r) <= allowed).all()


def _rank(form: StandardForm, found: Solution, is_feasible: Array) -> Array:
    violation = where(is_feasible, 0, largest(form.violations(found.r)))
    violation *= where(found.status == Status.INFEASIBLE, _PROVEN, jnp.ones_like(violation))
    rank = jnp.stack([violation, found.f])
    return where(jnp.isfinite(rank).all(), rank, jnp.inf)


def _outranks(new: Array, old: Array, share: Array | float) -> Array:
    """Less infeasible, or else lower, by this share."""
    is_less = new + share * jnp.abs(new) < old
    return where((new[0] == 0) & (old[0] == 0), is_less[1], is_less[0])
