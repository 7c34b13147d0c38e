"""The measure of infeasibility, h: the Euclidean norm of the weighted violations.

Its square is smooth, so restoration can minimise it by Newton's method like any objective.
"""

import jax.numpy as jnp
from jax import Array

from nlpkit._model.form import Linearization, StandardForm
from nlpkit._runtime.control import where


def measure(form: StandardForm, r: Array, weights: Array) -> Array:
    violations = form.violations(r) / weights
    return jnp.sqrt(violations @ violations)


def multipliers(form: StandardForm, r: Array, weights: Array) -> Array:
    """The y for which -y @ r has the same gradient as h**2 / 2."""
    return (jnp.minimum(jnp.maximum(r, form.lo), form.hi) - r) / weights / weights


def gauss_newton(form: StandardForm, at: Linearization, weights: Array) -> Array:
    """The Hessian of h**2 / 2, less that of -y @ r."""
    counts = (at.r <= form.lo) | (at.r >= form.hi)
    rows = where(counts[:, None], at.jacobian / weights[:, None], 0)
    return rows.T @ rows
