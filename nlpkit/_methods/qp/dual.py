"""A dense, warm-started, elastic QP solver.

    minimise  gradient @ d + d @ hessian @ d / 2 + sum(cap * violation)
    where     lo <= (rows @ d, d) <= hi

It is the dual active-set method of Goldfarb & Idnani (Math. Programming 27, 1983): stay optimal
for a working set, and bring in violated constraints one at a time. The dual objective only
rises, so degenerate vertices cannot make it cycle. Two things are added:

- A multiplier stops at its `cap` and leaves its constraint violated. That is the l1 penalty, so
  inconsistent constraints still have an answer.
- The Hessian may be indefinite. It is shifted if it curves the wrong way along the first working
  set, and stiffened across a constraint that leaves the set, so a Newton step with the right
  working set is never altered.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._methods.control import largest, put, rarely, take, where, where_largest
from nlpkit._methods.qp import basis as bases
from nlpkit._runtime.interpreter import separable

_FREE = -1
_LARGEST_CONSTANT = 128  # a small identity is copied faster than it is computed
_LARGE = 100  # variables; the QP is then most of a solve, and may be compiled alone
_VECTOR = 8  # numbers
_MOST_PADDING = 0.2  # of the variables; more costs what it saves
_PUSH = 0.4  # radii


class QP(NamedTuple):
    """The data should be of unit size. Vectors of length m + n list the rows, then the bounds."""

    hessian: Array
    gradient: Array
    rows: Array
    lo: Array
    hi: Array
    cap: Array  # infinite for a hard constraint
    tolerance: Array  # a violation that is ignored if the working set already decides the row
    radius: Array  # the length of step past which curvature counts as too low


class Answer(NamedTuple):
    d: Array
    y: Array  # (m + n,), positive on a lower limit and negative on an upper one
    consistent: Array  # whether no multiplier reached its cap
    balance: Array  # y without the pull between the inconsistent rows and the rest
    convex: Array  # whether the Hessian was used as it is
    held: Array  # the final working set
    basis: Array
    owner: Array


class _State(NamedTuple):
    gradient: Array
    hessian: bases.Hessian
    noise: Array  # in the curvature along each variable
    basis: Array
    convex: Array
    d: Array
    # For each row of the basis: its constraint, that one's multiplier, and the limit it is on
    # (1 for lo, -1 for hi, 0 for an equality).
    owner: Array
    y: Array
    side: Array
    # For each constraint: its row of the basis if it is held, its multiplier while it is not, and
    # a violation that has been found to be rounding.
    slot: Array
    force: Array
    tolerance: Array


def solve_qp(qp: QP, guess: Array, accuracy: float | Array) -> Answer:
    """`guess` is positive where lo seems active and negative where hi does.

    `accuracy` is the relative error in `qp.rows`, below which rows count as dependent.
    """
    solve = functools.partial(_solve, accuracy=accuracy)
    return (separable(solve) if len(qp.gradient) >= _LARGE else solve)(qp, guess)


def _solve(qp: QP, guess: Array, accuracy: float | Array) -> Answer:
    n, size = len(qp.gradient), len(qp.lo)
    qp, guess = _padded(qp, guess)
    state = _factorize(qp, guess, accuracy)
    state = _release_wrong_guesses(qp, state)
    state = _add_violated(qp, state, accuracy)
    held = state.slot != _FREE
    y = where(held, _pick(state.y, state.slot), state.force)
    consistent = largest(state.force) == 0

    balance = rarely(~consistent, _unforced, y, qp, state)
    y, balance, held = y[:size], balance[:size], held[:size]
    return Answer(state.d[:n], y, consistent, balance, state.convex, held, state.basis, state.owner)


def _unforced(y: Array, qp: QP, state: _State) -> Array:
    slopes = jnp.clip(_slopes(state, state.d), *_range(qp, state))
    return where(state.slot != _FREE, _pick(slopes, state.slot), 0)


def correction(answer: Answer, excess: Array) -> Array:
    """The step that lowers each row in the working set by its `excess`, and keeps the bounds."""
    is_row = (answer.owner != _FREE) & (answer.owner < len(excess))
    return (-where(is_row, _pick(excess, answer.owner), 0) @ answer.basis)[: len(answer.d)]


def response(answer: Answer, gradient: Array) -> Array:
    """The change in the step when this is added to the gradient, on the same working set."""
    slopes = answer.basis @ jnp.pad(gradient, (0, len(answer.basis) - len(gradient)))
    return (-where(answer.owner == _FREE, slopes, 0) @ answer.basis)[: len(answer.d)]


def _padded(qp: QP, guess: Array) -> tuple[QP, Array]:
    """With more variables, fixed at zero, up to a whole number of the CPU's vectors.

    XLA multiplies by a matrix of 32 columns two or three times faster than by one of 30.
    """
    n = len(qp.gradient)
    extra = -n % _VECTOR
    if not 0 < extra <= _MOST_PADDING * n:
        return qp, guess
    longer = lambda vector, fill=0: jnp.pad(vector, (0, extra), constant_values=fill)
    padded = qp._replace(
        hessian=longer(qp.hessian),
        gradient=longer(qp.gradient),
        rows=jnp.pad(qp.rows, ((0, 0), (0, extra))),
        lo=longer(qp.lo),
        hi=longer(qp.hi),
        cap=longer(qp.cap, jnp.inf),
        tolerance=longer(qp.tolerance),
    )
    return padded, longer(guess)


def _factorize(qp: QP, guess: Array, accuracy: float | Array) -> _State:
    """Hold the equalities and the guessed constraints, skipping any that are dependent."""
    m, n = qp.rows.shape
    is_equality = qp.lo == qp.hi
    sides = where(is_equality, 0, jnp.sign(guess))
    wanted = is_equality | ((sides > 0) & (qp.lo > -jnp.inf)) | ((sides < 0) & (qp.hi < jnp.inf))

    # The identity already has a row for every bound.
    basis = (np if n <= _LARGEST_CONSTANT else jnp).eye(n, dtype=qp.gradient.dtype)
    owner = where(wanted[m:], m + jnp.arange(n, dtype=jnp.int32), _FREE)

    def hold_next(carry: Any) -> Any:
        basis, owner, slots, waiting = carry
        row, free = where_largest(waiting), owner == _FREE
        reach = bases.reach(basis, free, take(qp.rows, row), accuracy)

        def hold(held: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            basis, owner, slots = held
            basis = bases.hold(basis, free, reach)
            return basis, put(owner, reach.slot, row), put(slots, row, reach.slot)

        changed = rarely(reach.independent, hold, (basis, owner, slots))
        return *changed, put(waiting, row, 0)

    index = np.arange(-m, n, dtype=np.int32)
    slots = where(wanted & (index >= 0), index, _FREE)
    if m:
        priority = wanted[:m].astype(basis.dtype) + is_equality[:m]
        basis, owner, slots, _ = lax.while_loop(
            lambda carry: (carry[3] > 0).any(), hold_next, (basis, owner, slots, priority)
        )
    side = _pick(sides, owner)
    slope = qp.gradient + qp.hessian @ _onto_limits(qp, basis, owner, side)
    free, noise = owner == _FREE, bases.curvature_noise(qp.hessian, slope)
    basis, shift, downward = bases.make_conjugate(basis, free, qp.hessian, slope, qp.radius, noise)
    # On the ridge that leads to a saddle there is no slope towards either side, so lend it one:
    # enough for a step of the order of the radius, as a trust region would take, and towards the
    # side that has more room.
    across, push = downward @ slope, _PUSH * shift * jnp.minimum(qp.radius, 1)
    is_level = jnp.abs(across) < accuracy**0.5 * push
    lean = rarely(
        is_level, lambda _: _obstruction(qp, downward) - _obstruction(qp, -downward), across
    )
    push = where(lean < 0, -1, 1) * jnp.maximum(push - jnp.abs(across), 0)
    gradient = qp.gradient + push * downward
    hessian = bases.Hessian(qp.hessian, shift)
    zero = jnp.zeros_like(qp.gradient)
    none = jnp.zeros_like(qp.lo)
    return _State(
        gradient, hessian, noise, basis, shift == 0, zero, owner, zero, side, slots, none, none
    )


def _obstruction(qp: QP, d: Array) -> Array:
    """How far a step would cross limits, beyond those that are crossed already."""
    change = jnp.concatenate([qp.rows @ d, d])
    return jnp.abs(change - jnp.clip(change, jnp.minimum(qp.lo, 0), jnp.maximum(qp.hi, 0))).sum()


def _release_wrong_guesses(qp: QP, state: _State) -> _State:
    """Minimise on the working set, and shrink it until every multiplier is within its range."""

    def settle(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, _ = carry
        free = state.owner == _FREE
        d = _onto_limits(qp, state.basis, state.owner, state.side)
        d -= where(free, _slopes(state, d), 0) @ state.basis
        y = where(free, 0, _slopes(state, d))
        low, high = _range(qp, state)
        excess = where(y < low, low - y, where(y > high, y - high, 0))
        state, wrong = state._replace(d=d, y=y), (excess > 0).any()
        return rarely(wrong, _release, state, qp, where_largest(excess)), wrong

    return lax.while_loop(lambda carry: carry[1], settle, (state, jnp.bool(True)))[0]


def _add_violated(qp: QP, state: _State, accuracy: float | Array) -> _State:
    """The dual method proper. Each pass moves the multiplier of one violated constraint."""

    def need(state: _State) -> tuple[Array, Array]:
        """The constraint that is furthest from where its multiplier says, and by how much."""
        value = jnp.concatenate([qp.rows @ state.d, state.d])
        short = where(state.force < 0, qp.hi, qp.lo) - value
        over = value - where(state.force > 0, qp.lo, qp.hi)
        gap = where((short > 0) & (state.force < qp.cap), short, 0)
        gap = where((over > 0) & (state.force > -qp.cap), -over, gap)
        gap = where((state.slot != _FREE) | (jnp.abs(gap) <= state.tolerance), 0, gap)
        worst = where_largest(gap)
        gap = take(gap, worst)
        return where(jnp.abs(gap) > accuracy * largest(state.d), worst, _FREE), gap

    def pivot(carry: tuple[_State, Array, Array, Array]) -> tuple[_State, Array, Array, Array]:
        state, entering, gap, passes = carry
        state, remaining = _move_multiplier(qp, state, entering, gap, accuracy)
        entering, gap = lax.cond(remaining != 0, lambda: (entering, remaining), lambda: need(state))
        return state, entering, gap, passes + 1

    most = 5 * len(qp.lo) + 20  # only rounding can take this long
    return lax.while_loop(
        lambda carry: (carry[1] != _FREE) & (carry[3] < most),
        pivot,
        (state, *need(state), jnp.int32(0)),
    )[0]


def _move_multiplier(
    qp: QP, state: _State, entering: Array, gap: Array, accuracy: float | Array
) -> tuple[_State, Array]:
    """Push on a constraint that must change by `gap`. Returns the gap that is left to close.

    The push ends when the gap closes, and the constraint is held; or when a held constraint's
    multiplier reaches the end of its range, and that one is released; or when the entering
    multiplier reaches the end of its own.
    """
    free, sign = state.owner == _FREE, jnp.sign(gap)
    reach = bases.reach(state.basis, free, _normal(qp, entering), accuracy)
    direction = where(reach.independent, sign * reach.direction, 0)
    dy = where(free, 0, state.basis @ (state.hessian @ direction) - sign * reach.products)

    force, cap = take(state.force, entering), take(qp.cap, entering)
    is_equality = take(qp.lo, entering) == take(qp.hi, entering)
    returning = (force * sign < 0) & ~is_equality
    end = where(returning, 0, sign * cap)
    low, high = _range(qp, state)
    limit = where(dy > 0, high, low)
    room = where(jnp.abs(dy) > accuracy, jnp.maximum((limit - state.y) / dy, 0), jnp.inf)
    blocking = where_largest(1 / room)
    to_close = where(reach.independent, jnp.abs(gap) / reach.rate, jnp.inf)
    to_block, to_end = take(room, blocking), jnp.abs(end - force)

    t = jnp.minimum(jnp.minimum(to_close, to_block), to_end)
    # A redundant row that is off by rounding must not drive the multipliers to their caps.
    tolerance = take(qp.tolerance, entering)
    redundant = ~reach.independent & (jnp.abs(gap) <= tolerance) & (force == 0)
    possible = jnp.isfinite(t) & ~redundant  # t is infinite only if hard constraints conflict
    t = where(possible, t, 0)
    closes = possible & (t == to_close)
    blocked = possible & ~closes & (t < to_end)
    force = where(possible & (t == to_end), end, force + sign * t)
    state = state._replace(
        d=state.d + t * direction,
        y=state.y + t * dy,
        force=put(state.force, entering, where(closes, 0, force)),
        tolerance=put(state.tolerance, entering, where(possible, 0, 2 * jnp.abs(gap))),
    )

    def hold(state: _State) -> _State:
        basis, slot = bases.hold(state.basis, free, reach), reach.slot
        side = where(is_equality, 0, where(returning, -sign, sign))
        return state._replace(
            basis=basis,
            owner=put(state.owner, slot, entering),
            slot=put(state.slot, entering, slot),
            y=put(state.y, slot, force),
            side=put(state.side, slot, side),
        )

    # A `lax.switch` would copy the matrices at every pass.
    state = rarely(blocked, _release_at, rarely(closes, hold, state), qp, blocking, limit)
    return state, where(blocked, gap * (1 - t / to_close), 0)


def _release_at(state: _State, qp: QP, slot: Array, limits: Array) -> _State:
    """Release a constraint whose multiplier stays at the end of its range."""
    forces = put(state.force, take(state.owner, slot), take(limits, slot))
    return _release(state._replace(force=forces), qp, slot)


def _release(state: _State, qp: QP, slot: Array) -> _State:
    """Take a constraint out of the working set, adding curvature across it if there is none."""
    leaving = take(state.owner, slot)
    # A held row can lie almost within the span of the free ones. One pass of Gram-Schmidt would
    # then magnify their rounding errors at every release; twice is enough.
    direction, bent = lax.fori_loop(
        0,
        2,
        lambda _, last: bases.conjugate(state.basis, state.owner == _FREE, last[0], state.hessian),
        (take(state.basis, slot), jnp.zeros_like(qp.gradient)),
    )
    along = bases.profile(direction, bent, qp.gradient, state.noise, qp.radius)
    convex, curvature = along.curvature > along.flat, along.curvature
    wanted = where(convex, curvature, jnp.maximum(-curvature, along.least))

    def stiffen(matrix: Array) -> Array:
        normal = _normal(qp, leaving)
        return matrix + jnp.outer((wanted - curvature) * normal, normal)

    return state._replace(
        hessian=state.hessian._replace(matrix=rarely(~convex, stiffen, state.hessian.matrix)),
        basis=bases.set_row(state.basis, slot, direction * lax.rsqrt(wanted)),
        convex=state.convex & convex,
        owner=put(state.owner, slot, _FREE),
        y=put(state.y, slot, 0),
        slot=put(state.slot, leaving, _FREE),
    )


def _onto_limits(qp: QP, basis: Array, owner: Array, side: Array) -> Array:
    """A step that puts every held constraint on its limit."""
    limit = where(side < 0, _pick(qp.hi, owner), _pick(qp.lo, owner))
    return where(owner == _FREE, 0, limit) @ basis


def _slopes(state: _State, d: Array) -> Array:
    """Of the quadratic at d, along each row of the basis."""
    return state.basis @ (state.gradient + state.hessian @ d)


def _range(qp: QP, state: _State) -> tuple[Array, Array]:
    """The interval in which each held constraint's multiplier must stay."""
    cap = _pick(qp.cap, state.owner)
    return where(state.side > 0, 0, -cap), where(state.side < 0, 0, cap)


def _normal(qp: QP, index: Array) -> Array:
    m, n = qp.rows.shape
    unit = (lax.iota(jnp.int32, n) == index - m).astype(qp.rows.dtype)
    return where(index < m, take(qp.rows, index), unit) if m else unit


def _pick(values: Array, indices: Array) -> Array:
    """`values[indices]`, and arbitrary where an index is `_FREE`."""
    return values.at[indices].get(mode="clip", wrap_negative_indices=False)
