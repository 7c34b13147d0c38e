"""Models in the units that their users have, with answers from closed forms or from the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nlpkit as nk


class Model(NamedTuple):
    """Each entry of `x` that is not NaN must be found to within `within`, or 1% if that is None."""

    problem: nk.Problem
    x0: Any
    x: Any
    within: Any = None

    def is_right(self, result):
        within = 0.01 * np.abs(self.x) if self.within is None else self.within
        return not (np.abs(np.asarray(result.x, float) - self.x) > within).any()


def fit(curve, truth, x0, weighted=False, within=None, **bounds):
    with jax.enable_x64(), np.errstate(all="ignore"):
        data = np.asarray(curve(np.array(truth, float)))
    weights = 1 / data if weighted else np.ones_like(data)
    problem = nk.Problem(minimize=lambda p: jnp.sum(((curve(p) - data) * weights) ** 2), **bounds)
    return Model(problem, x0, truth, within)


def model(minimize, x0, x, subject_to=None, within=None, **bounds):
    return Model(nk.Problem(minimize=minimize, subject_to=subject_to, **bounds), x0, x, within)


def valley(u):
    return 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2


HERTZ, NANOS, YEARS = np.logspace(3, 7, 20), np.linspace(0, 2e-8, 30), np.arange(1980, 2020.0)
DOSES, HOURS = np.array([0, 1e-9, 1e-8, 3e-8, 1e-7, 1e-6, 1e-5]), np.linspace(0, 9, 10)
KELVIN, DAYS = np.linspace(280, 340, 9), 2460000 + np.arange(0, 200, 4.0)
MASSES = np.array([1e24, 6e24, 2e25, 9e25])
ANY = np.nan

UNITS = {
    # A variable smaller than epsilon.
    "low-pass filter": fit(
        lambda p: p[0] / jnp.sqrt(1 + (2 * np.pi * HERTZ * 1e4 * p[1]) ** 2), [2, 47e-12], [1, 1e-9]
    ),
    "lifetime": fit(
        lambda p: p[0] * jnp.exp(-NANOS / p[1]) + p[2], [900, 4e-9, 20], [500, 1e-8, 0]
    ),
    "charge from zero": fit(lambda p: p[0] * 1e18 * HOURS + p[1], [1.6e-19, 0.3], [0, 0]),
    "tiny root from one": model(lambda x: (x[0] ** 2 / 1e-16 - 1) ** 2, [1.0], [1e-8]),
    "huge slope from one": model(lambda x: (x[0] * 1e15 - 1) ** 2, [1.0], [1e-15]),
    "tuned circuit": model(
        lambda p: p[0] / 1e-6 + p[1] / 1e-12,
        [1e-4, 1e-9],
        [5e-6, 5e-12],
        lambda p: p[0] * p[1] >= 25e-18,
        lower=0,
    ),
    "start that is far too small": model(
        lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2, [1e-12, 2e-12], [2, 2], lambda x: x[0] <= x[1]
    ),
    # A coefficient with decades to go.
    "decline in calendar years": fit(
        lambda p: p[0] * jnp.exp(-p[1] * YEARS), [1e28, 0.03], [1e10, 0.01]
    ),
    "decline from one": fit(lambda p: p[0] * jnp.exp(-p[1] * YEARS), [1e28, 0.03], [1, 0]),
    "power law": fit(lambda p: p[0] * MASSES ** p[1], [3e-14, 0.8], [1e-5, 0.45], True),
    "rate constant": fit(
        lambda p: p[0] * jnp.exp(-p[1] / KELVIN), [1e11, 9000], [1e6, 5500], True, lower=0
    ),
    # Rows whose terms are all tiny.
    "weak acid": model(
        lambda c: 0.0,
        [0.1, 0.1, 0.1, 0.1],
        [7.87e-6, ANY, 7.87e-6, 1.27e-9],
        lambda c: [
            c[0] + c[1] == 0.1,
            c[2] == c[0] + c[3],
            c[2] * c[3] - 1e-14 == 0,
            c[2] * c[0] == 6.2e-10 * c[1],
        ],
        lower=0,
    ),
    "solubility": model(
        lambda c: -c[0],
        [1.0, 1.0],
        [1.28e-17 ** (1 / 3) / 2 ** (2 / 3), ANY],
        lambda c: [1.28e-17 - c[0] * c[1] ** 2 >= 0, c[1] == 2 * c[0]],
        lower=0,
    ),
    "risk written as a margin": model(
        lambda x: x[0], [0.0], [6.3613], lambda x: 1e-10 - jax.scipy.stats.norm.cdf(-x[0]) >= 0
    ),
    # Offsets.
    "transit in Julian days": fit(
        lambda p: p[0] - p[1] * jnp.exp(-(((DAYS - p[2]) / p[3]) ** 2)),
        [10, 2, 2460090, 20],
        [9.5, 1.5, 2460095, 22],
        within=[0.01, 0.01, 0.3, 0.1],
    ),
    "valley at 20,000": model(
        lambda x: valley(x - 2e4), [19998.8, 20001], [20001, 20001], within=0.03
    ),
    "valley at 50 from zero": model(lambda x: valley(x - 50), [0, 0], [51, 51], within=0.03),
    "valley under a constant": model(lambda x: 1e9 + valley(x), [-1.2, 1], [1, 1], within=0.01),
    "weak variable beside a strong one": model(
        lambda x: 1e9 * x[0] + jnp.cosh(x[1] - 2), [5.0, 0], [1, 2], lower=[1, -9]
    ),
    # Huge values.
    "carriers per cubic metre": model(
        lambda x: x[0] / 1e25 + 4e25 / x[0], [1e24], [2e25], lower=1e20, upper=1e28
    ),
    "budget as a row": model(lambda x: -x[0], [1.0], [5e14], lambda x: x[0] <= 5e14),
    "steep but bounded": model(lambda x: -jnp.exp(x[0]), [0.0], [60], lambda x: x[0] <= 60),
    # NaN derivatives where the function is smooth.
    "dose of zero": fit(
        lambda p: p[0] / (1 + (DOSES / p[1]) ** p[2]), [90, 5e-8, 0.7], [100, 1e-7, 1], lower=1e-12
    ),
    "dose of zero below the line": fit(
        lambda p: p[0] / (1 + jnp.divide(p[1], DOSES) ** p[2]),
        [90, 5e-8, 1.3],
        [100, 1e-7, 1],
        lower=1e-12,
    ),
    "diffusion from time zero": fit(
        lambda p: p[1] + jnp.sqrt(p[0] * HOURS), [2, 1], [1, 0], lower=[1e-3, -9]
    ),
    "logistic that overflows": fit(
        lambda p: p[0] / (1 + jnp.exp(-p[1] * (np.r_[-900, HOURS] - p[2]))), [5, 1.5, 4], [4, 1, 3]
    ),
    # Saddles that a step lands on.
    "saddle after one step": model(
        lambda x: (x[1] - 1) ** 2 + (1 - 2 * x[1]) * x[0] ** 2 + 2 * x[0] ** 4,
        [0, 0],
        [ANY, 1.5],
    ),
    "saddle on a parabola": model(
        lambda x: x[0] ** 2 + (x[1] - 2) ** 2,
        [0, -3],
        [ANY, 1.75],
        lambda x: x[1] == 2 * x[0] ** 2,
    ),
}

ANGLES = np.linspace(0, np.pi, 9)
TABLE = np.arange(12.0).reshape(3, 4) + 1


def _margins(x):
    cells = x.reshape(3, 4)
    return [cells.sum(0) == TABLE.sum(0), cells.sum(1) == TABLE.sum(1), x.sum() == TABLE.sum()]


def _rotation(x):
    r = x.reshape(3, 3)
    return [r.T @ r == np.eye(3), r @ r.T == np.eye(3)]


DEGENERATE = {
    "orthogonality said twice": model(
        lambda x: ((x - 2 * np.eye(3).ravel()) ** 2).sum(),
        np.eye(3).ravel() + np.sin(np.arange(9)) / 3,
        np.eye(3).ravel(),
        _rotation,
        1e-3,
    ),
    "margins and their total": model(
        lambda x: x @ jnp.log(x),
        np.ones(12),
        np.outer(TABLE.sum(1), TABLE.sum(0)).ravel() / TABLE.sum(),
        _margins,
        lower=1e-9,
    ),
    "nine discs through one point": model(
        lambda x: -x[1],
        [0.3, -2],
        [0, 0],
        lambda x: (
            (x[0] - np.cos(ANGLES / 2 + 0.8)) ** 2 + (x[1] + np.sin(ANGLES / 2 + 0.8)) ** 2 <= 1
        ),
        1e-3,
    ),
    "ball of radius zero": model(
        lambda x: x[0] + 2 * x[1], [1, -2], [0, 0], lambda x: x @ x <= 0, 1e-6
    ),
    "cusp": model(
        lambda x: -x[0], [0, 0.5], [1, 0], lambda x: x[1] <= (1 - x[0]) ** 3, 0.03, lower=0
    ),
    "row that repeats a bound": model(
        lambda x: ((x + 1) ** 2).sum(),
        [3, 2],
        [0, 0],
        lambda x: [x >= 0, x.sum() >= 0, x[0] * x[1] >= 0],
        1e-3,
        lower=0,
    ),
    "row and its square": model(
        lambda x: x @ x, [3, 1], [1, 1], lambda x: [x.sum() == 2, (x.sum() - 2) ** 2 <= 0]
    ),
    "both of a pair at zero": model(
        lambda x: ((x + np.array([0, 1])) ** 2).sum(),
        [1, 2],
        [0, 0],
        lambda x: x[0] * x[1] == 0,
        1e-3,
        lower=0,
    ),
    "singular Hessian on a plane": model(
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        [4, -1, 2],
        [1, 1, 1],
        lambda x: x.sum() == 3,
    ),
    "more rows than variables, typed to nine digits": model(
        lambda x: x @ x,
        [0, 0],
        [1 / 3, 2 / 3],
        lambda x: [x[0] == 0.333333333, x[1] == 0.666666666, x.sum() == 1],
    ),
    "vanishing gradient in a product": model(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + x[2] ** 2,
        [2, 1, 1],
        [1, 2, 0],
        lambda x: [x[2] * x[0] == 0, x[2] * x[1] == 0, x[2] ** 2 == 0],
        1e-2,
    ),
    "steady state with a conserved total": model(
        lambda x: 0.0,
        [1, 0, 0],
        np.array([6, 3, 2]) / 11,
        lambda x: [np.array([[-1, 0, 3], [1, -2, 0], [0, 2, -3]]) @ x == 0, x.sum() == 1],
        lower=0,
    ),
}
