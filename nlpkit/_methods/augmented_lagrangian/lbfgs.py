"""The default inner loop: limited-memory BFGS with two-metric projection (Bertsekas, 1982).

Variables that press against a bound take a gradient step, and the others a quasi-Newton step in
their own subspace. The step is projected, so any number of bounds can change in one iteration.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.augmented_lagrangian.line_search import search
from nlpkit._methods.augmented_lagrangian.subproblem import (
    MOST_STEPS,
    Outcome,
    Record,
    Subproblem,
    Trial,
)
from nlpkit._methods.control import largest, take
from nlpkit._model.form import StandardForm

_PAIRS = 10
_PATIENCE = 50  # steps without progress, after which only rounding is left
_NEAR_BOUND = 1e-3  # of a variable's size


class Memory(NamedTuple):
    """Pair k is in row k % _PAIRS."""

    steps: Array
    changes: Array  # in the gradient
    stored: Array
    diagonal: Array  # the inverse Hessian that the pairs correct


class _State(NamedTuple):
    at: Trial
    memory: Memory
    record: Record
    solved: Array
    stuck: Array
    steps: Array
    evaluations: Array


class ProjectedLBFGS:
    def init(self, x: Array) -> Memory:
        pairs = jnp.zeros((_PAIRS, x.size), x.dtype)
        return Memory(pairs, pairs, jnp.int32(0), jnp.ones_like(x))

    def minimize(
        self, form: StandardForm, problem: Subproblem, x: Array, memory: Memory, changed: Array
    ) -> Outcome:
        def goes_on(state: _State) -> Array:
            return ~state.solved & ~state.stuck & (state.steps < MOST_STEPS)

        def step(state: _State) -> _State:
            at, memory = state.at, state.memory
            direction, free, memory = _direction(problem, at, memory)
            new, moved, evaluations = search(form, problem, at, direction)
            error = problem.error(new)
            record = state.record.after(new.value, error, problem.noise)
            stuck = (~moved & (memory.stored == 0)) | (record.age >= _PATIENCE)
            memory = _remember(memory, new.x - at.x, new.gradient - at.gradient, free)
            memory = memory._replace(stored=jnp.where(moved, memory.stored, 0))
            evaluations += state.evaluations
            return _State(new, memory, record, error <= 1, stuck, state.steps + 1, evaluations)

        at, zero = problem.evaluate(form, x), jnp.int32(0)
        memory = memory._replace(stored=jnp.where(changed, 0, memory.stored))
        record = Record(at.value, problem.error(at), zero)
        state = _State(at, memory, record, record.error == 0, jnp.isinf(at.value), zero, zero + 1)
        state = lax.while_loop(goes_on, step, state)
        out_of_steps = ~state.solved & ~state.stuck
        return Outcome(state.at.x, state.memory, state.solved, out_of_steps, state.evaluations)


def _direction(problem: Subproblem, at: Trial, memory: Memory) -> tuple[Array, Array, Memory]:
    """Also which variables are free, and the memory with a first diagonal if it had none."""
    gradient = problem.projected_gradient(at)
    cautious = 0.1 / largest(gradient / problem.size)
    diagonal = jnp.where(memory.stored == 0, cautious, memory.diagonal)
    gap = jnp.where(at.gradient > 0, at.x - problem.lower, problem.upper - at.x)
    free = gap > jnp.minimum(_NEAR_BOUND * problem.size, diagonal * jnp.abs(at.gradient))
    memory = memory._replace(diagonal=diagonal)
    return -jnp.where(free, _two_loop(memory, free, gradient), diagonal * gradient), free, memory


def _two_loop(memory: Memory, free: Array, gradient: Array) -> Array:
    """Nocedal & Wright, algorithm 7.4, on the free variables. A pair that does not curve
    upwards among them is left out."""
    kept = jnp.minimum(memory.stored, _PAIRS)

    def pair(age: Array) -> tuple[Array, Array]:
        row = (memory.stored - 1 - age) % _PAIRS
        return take(memory.steps, row), take(memory.changes, row)

    def backwards(age: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (q, alphas, weights), (s, y) = carry, pair(age)
        y = jnp.where(free, y, 0)
        curvature = s @ y
        weight = jnp.where(curvature > jnp.finfo(q.dtype).tiny, 1 / curvature, 0)
        alpha = weight * (s @ q)
        return q - alpha * y, alphas.at[age].set(alpha), weights.at[age].set(weight)

    def forwards(k: Array, q: Array) -> Array:
        age = kept - 1 - k
        s, y = pair(age)
        return jnp.where(free, q + (alphas[age] - weights[age] * (y @ q)) * s, 0)

    zeros = jnp.zeros(_PAIRS, gradient.dtype)
    start = jnp.where(free, gradient, 0), zeros, zeros
    q, alphas, weights = lax.fori_loop(0, kept, backwards, start)
    return lax.fori_loop(0, kept, forwards, memory.diagonal * q)


def _remember(memory: Memory, s: Array, y: Array, free: Array) -> Memory:
    row = memory.stored % _PAIRS
    steps = lax.dynamic_update_index_in_dim(memory.steps, s, row, 0)
    changes = lax.dynamic_update_index_in_dim(memory.changes, y, row, 0)

    # The diagonal of the BFGS update of a diagonal Hessian, scaled to fit the pair first. It
    # learns the variables' units (Gilbert & Lemaréchal, 1989).
    s, y = jnp.where(free, s, 0), jnp.where(free, y, 0)
    curvature = s @ y
    fitted = memory.diagonal * (curvature / (y @ (memory.diagonal * y)))
    share = s * (s / fitted)
    diagonal = fitted / (1 - share / share.sum() + fitted * y * (y / curvature))
    usable = (curvature > 0) & (diagonal > 0) & jnp.isfinite(diagonal)
    return Memory(steps, changes, memory.stored + 1, jnp.where(usable, diagonal, memory.diagonal))
