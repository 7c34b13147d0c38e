"""A problem in a form that any solver can take, and a judge that trusts no solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

import nlpkit as nk

FEASIBLE = 1e-6  # the largest violation of a bound or constraint
STATIONARY = 1e-5  # the largest KKT residual, relative to max(1, |gradient|)


@dataclass(frozen=True)
class Case:
    """Minimise `objective` with `eq == 0` and `ineq >= 0`. A right value is `f`, to `f_tol`."""

    name: str
    objective: Callable
    x0: Any
    lower: Any = None
    upper: Any = None
    eq: Callable | None = None
    ineq: Callable | None = None
    expect: str = "optimal"
    f: float | None = None
    f_tol: float = 1e-5

    def problem(self):
        subject_to = {}
        if self.eq:
            subject_to["eq"] = lambda x: self.eq(x) == 0
        if self.ineq:
            subject_to["ineq"] = lambda x: self.ineq(x) >= 0
        return nk.Problem(
            minimize=self.objective, subject_to=subject_to, lower=self.lower, upper=self.upper
        )

    def bounds(self):
        return [
            np.broadcast_to(np.asarray(absent if b is None else b, float), np.shape(self.x0))
            for b, absent in ((self.lower, -np.inf), (self.upper, np.inf))
        ]

    def rows(self, x):
        """(equalities, inequalities), either of which may be empty."""
        return [jnp.atleast_1d(c(x)) if c else jnp.zeros(0) for c in (self.eq, self.ineq)]

    def measure(self, x):
        """(objective, violation, KKT residual) at x."""

        def everything(x):
            pairs = zip(self.rows(x), jax.jacfwd(self.rows)(x), strict=True)
            return jax.value_and_grad(self.objective)(x), *pairs

        x = np.asarray(x, float)
        with jax.enable_x64():
            (f, gradient), eq, ineq = jax.tree.map(np.asarray, jax.jit(everything)(x))
        return float(f), *residuals(x, *self.bounds(), gradient, eq, ineq)


def residuals(x, lower, upper, gradient, eq, ineq):
    """(violation, KKT residual). `eq` and `ineq` are pairs of values and Jacobian."""
    (e, je), (c, jc) = eq, ineq
    slack = np.concatenate([c, x - lower, upper - x])
    violation = float(np.max(np.concatenate([np.abs(e), -slack, [0.0]])))
    if not violation <= FEASIBLE:
        return violation, np.inf

    # The multipliers that best meet stationarity and complementarity together.
    normals = np.vstack([jc, np.eye(x.size), -np.eye(x.size)])
    near = slack <= 0.1 * np.maximum(1, np.abs(normals).max(axis=1))
    gaps = np.diag(np.concatenate([np.zeros(2 * e.size), np.maximum(slack[near], 0)]))
    system = np.vstack([np.vstack([je, -je, normals[near]]).T, gaps])
    target = np.concatenate([gradient, np.zeros(len(gaps))])
    if not (np.isfinite(system).all() and np.isfinite(target).all()):
        return violation, np.inf
    y = nnls(system, target, maxiter=50 * sum(system.shape))[0] if system.size else np.zeros(0)
    return violation, float(np.abs(system @ y - target).max() / max(1, np.abs(gradient).max()))
