"""Differences in place of the derivatives that JAX gives as NaN where a function is smooth.

The chain rule makes 0 * inf of (dose / scale) ** power at a dose of zero, and inf / inf of a
logistic curve that has overflowed, though both are simply constant there.
"""

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.sqp.state import State
from nlpkit._model.differences import Differences, difference
from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import first, largest, on_mishap, put, where
from nlpkit._runtime.indexed import take


def linearize(form: StandardForm, state: State) -> tuple[State, Linearization, Array]:
    """At `state.x`, and whether everything there is finite.

    A first NaN may mark a true kink or pole, which is better stepped back from.
    """
    x, evaluations = state.x, state.evaluations + form.linearize_cost
    size = state.sizes.at(x)
    if form.linearize_cost:
        # No exact curvature caps a floor here, and too long a difference would shift the answer.
        size = jnp.minimum(size, 10 * state.sizes.own(x))
    at = form.linearize(x, size)
    finite = is_clean = _is_finite(at)
    if form.is_fragile:
        mends = ~is_clean & (state.mishaps > 0) & jnp.isfinite(at.f + largest(at.r))
        at = on_mishap(mends, _mended, at, form, x, size)
        finite, evaluations = (
            _is_finite(at),
            evaluations + where(mends, 2 * form.n, 0 * evaluations),
        )
    mishaps = where(finite, (~is_clean).astype(jnp.int32), state.mishaps + 1)
    return state._replace(mishaps=mishaps, evaluations=evaluations), at, finite


def hessian(form: StandardForm, x: Array, size: Array, w: Array, y: Array) -> Array:
    """Of w * f - y @ r. What stays undefined, as for x ** 1.5 on its bound, is taken to be zero."""
    matrix = form.hessian(x, w, y)
    if form.is_fragile:
        lacking = jnp.isnan(matrix.diagonal()) & (form.lower < x) & (x < form.upper)
        matrix = on_mishap(lacking.any(), _mended_rows, matrix, form, x, size, w, y, lacking)
    return where(jnp.isfinite(matrix), matrix, 0)


def _is_finite(at: Linearization) -> Array:
    return jnp.isfinite(at.f + largest(at.gradient) + largest(at.r) + largest(at.jacobian))


def _slopes(form: StandardForm, x: Array, size: Array) -> Differences:
    values = lambda x: jnp.append(*form.values(x))
    return difference(values, x, values(x), size, (form.lower, form.upper), "central", form.eps)


def _mended(at: Linearization, form: StandardForm, x: Array, size: Array) -> Linearization:
    exact, found = jnp.vstack([at.gradient, at.jacobian]), _slopes(form, x, size)
    matrix = where(jnp.isnan(exact), found.jacobian, exact)
    return at._replace(
        gradient=matrix[0],
        jacobian=matrix[1:] if form.m else at.jacobian,
        amplification=where(jnp.isnan(exact).any(axis=0), found.amplification, 0),
    )


def _mended_rows(
    matrix: Array, form: StandardForm, x: Array, size: Array, w: Array, y: Array, lacking: Array
) -> Array:
    step = jnp.minimum(form.eps**0.25 * size, jnp.minimum(x - form.lower, form.upper - x))
    gradient = lambda x: jnp.append(w, -y) @ _slopes(form, x, size).jacobian

    def mend(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, lacking = carry
        j = first(lacking)
        move = put(jnp.zeros_like(x), j, take(step, j))
        ahead, behind = jnp.unstack(lax.map(gradient, jnp.stack([x + move, x - move])))
        row = (ahead - behind) / (2 * take(step, j))
        return matrix.at[j].set(row).at[:, j].set(row), put(lacking, j, False)

    matrix = lax.while_loop(lambda carry: carry[1].any(), mend, (matrix, lacking))[0]
    return where(jnp.isnan(matrix), matrix.T, matrix)
