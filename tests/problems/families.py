"""Families of random problems whose answers are known without nlpkit, each in random units.

A family is a class with a `draw` and the functions of one member, in natural units. `disguised`
gives each variable, each row and the objective a unit, so that one program solves a whole sample.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import nlpkit as nk

FAMILIES = {}


class Family:
    """`draw` gives a member's data, with its start "x0", and its answer "x" or its value "f".

    An answer is right if each entry is `within` so much of "x" beside "scale", which is 1 unless it
    is drawn. A value is right if it is no higher than "f" by `within` squared times "scale".
    """

    lower = upper = eq = ineq = None
    within = 1e-3
    expect = nk.Status.OPTIMAL
    is_raw = False  # whether its natural units are awkward enough

    def __init_subclass__(cls):
        FAMILIES[cls.__name__] = cls()

    def error(self, x, p):
        if "x" in p:
            return np.max(np.abs(x - p["x"]) / p.get("scale", 1))
        violations = [0, *(np.abs(self.eq(x, p)) if self.eq else ())]
        violations += list(-self.ineq(x, p) if self.ineq else ())
        excess = (self.objective(x, p) - p["f"]) / p.get("scale", 1)
        return np.sqrt(np.max([excess, *violations]))


class Sample(NamedTuple):
    problem: nk.Problem
    x0: np.ndarray
    params: dict


def disguised(family, members, decades, seed=0):
    rng = np.random.default_rng(seed)
    with jax.enable_x64(), np.errstate(all="ignore"):
        draws = [family.draw(rng) for _ in range(members)]
        shapes = {"unit": np.shape(draws[0]["x0"]), "cost": ()}
        for kind in ("eq", "ineq"):
            if rows := getattr(family, kind):
                shapes[kind] = np.shape(rows(np.array(draws[0]["x0"], float), draws[0]))
    params = {key: np.array([p[key] for p in draws], float) for key in draws[0]}
    decades *= not family.is_raw
    params |= {k: 10 ** rng.uniform(-decades, decades, (members, *s)) for k, s in shapes.items()}
    subject_to = {}
    if family.eq:
        subject_to["eq"] = lambda u, p: p["eq"] * family.eq(u / p["unit"], p) == 0
    if family.ineq:
        subject_to["ineq"] = lambda u, p: p["ineq"] * family.ineq(u / p["unit"], p) >= 0
    problem = nk.Problem(
        minimize=lambda u, p: p["cost"] * family.objective(u / p["unit"], p),
        subject_to=subject_to,
        lower=family.lower,  # zero or infinite, unless the units are raw
        upper=family.upper,
    )
    return Sample(problem, params["x0"] * params["unit"], params)


def outcomes(family, sample, results):
    """For each member: "right", "false" for a success that is none, or else its status."""
    found = []
    for k, status in enumerate(np.asarray(results.status)):
        p = {key: value[k] for key, value in sample.params.items()}
        with jax.enable_x64():
            x = np.asarray(results.x)[k] / p["unit"]
            is_right = family.expect != nk.Status.OPTIMAL or family.error(x, p) <= family.within
        if status == family.expect and is_right:
            found.append("right")
        else:
            found.append("false" if status == nk.Status.OPTIMAL else nk.Status(status).name)
    return found


def _start(rng, x):
    """Near or far, or from zero."""
    return [x + rng.normal(size=x.shape), x + 10 * rng.normal(size=x.shape), 0 * x][rng.integers(3)]


# Degenerate answers.


class CrowdedVertex(Family):
    """Twelve balls touch the answer, with normals of rank three. Half carry no force."""

    def draw(self, rng):
        x, normals = rng.normal(size=6), rng.uniform(0.1, 1, (12, 3)) @ rng.normal(size=(3, 6))
        force = rng.uniform(size=12) * (rng.uniform(size=12) < 0.5)
        return {"x": x, "x0": _start(rng, x), "normals": normals, "slope": force @ normals}

    def objective(self, x, p):
        return p["slope"] @ (x - p["x"]) + ((x - p["x"]) ** 2).sum() / 2

    def ineq(self, x, p):
        d = x - p["x"]
        return p["normals"] @ d - np.linspace(0, 0.3, 12) * (d @ d)


class RepeatedEqualities(Family):
    """Two curved equalities, said again as a sum, a product, a square and an exponential."""

    def draw(self, rng):
        x = rng.normal(size=5)
        x0 = x + rng.normal(size=5)
        return {"x": x, "x0": x0, "mix": rng.normal(size=(2, 3)), "force": rng.normal(size=2) / 4}

    def rows(self, d, p):
        return d[:2] + d[:2] ** 3 / 3 + p["mix"] @ d[2:] + (d[2:] @ d[2:]) / 10

    def objective(self, x, p):
        d = x - p["x"]
        return d @ d + p["force"] @ (d[:2] + p["mix"] @ d[2:])

    def eq(self, x, p):
        a, b = self.rows(x - p["x"], p)
        return jnp.stack([a, b, a + 2 * b, a * b, b * b, jnp.arcsinh(a - b)])


class Complementarity(Family):
    """Of each pair, one is zero. Targets differ in sign, or are both negative: one minimum."""

    lower = 0

    def draw(self, rng):
        target = -rng.uniform(0.2, 2, (2, 3))
        target[rng.integers(2, size=3), np.arange(3)] *= rng.choice([-1, -1, 1, 0], 3)
        x = np.maximum(target.ravel(), 0)
        return {"x": x, "x0": rng.uniform(0, 3, 6), "target": target.ravel()}

    def objective(self, x, p):
        return ((x - p["target"]) ** 2).sum()

    def ineq(self, x, p):
        return -x[:3] * x[3:]


class OnePoint(Family):
    """A ball of radius zero, at the origin or elsewhere, in two variables of three."""

    def draw(self, rng):
        x = rng.normal(size=3) * [*2 * [rng.integers(2)], 1]
        return {"x": x, "x0": x + rng.normal(size=3), "slope": rng.normal(size=2)}

    def objective(self, x, p):
        return p["slope"] @ x[:2] + (x[2] - p["x"][2]) ** 2

    def ineq(self, x, p):
        return -((x - p["x"])[:2] ** 2).sum(keepdims=True)


class TouchingBalls(Family):
    """Only the point of contact is feasible, and it has no multipliers."""

    def draw(self, rng):
        x, axis = rng.normal(size=3), rng.normal(size=3)
        centres = x + np.outer([1, -rng.uniform(0.5, 2)], axis / np.linalg.norm(axis))
        return {"x": x, "x0": _start(rng, x), "centres": centres, "slope": rng.normal(size=3)}

    def objective(self, x, p):
        return p["slope"] @ x

    def ineq(self, x, p):
        return ((p["x"] - p["centres"]) ** 2 - (x - p["centres"]) ** 2).sum(axis=1)


class FlatMinimum(Family):
    """Fourth powers of too few combinations, on a plane."""

    def draw(self, rng):
        x = rng.normal(size=6)
        return {"f": 0, "at": x, "x0": _start(rng, x), "mix": rng.normal(size=(5, 6))}

    def objective(self, x, p):
        u = p["mix"] @ (x - p["at"])
        return u[0] ** 2 + (u[1:4] ** 4).sum()

    def eq(self, x, p):
        return p["mix"][4:] @ (x - p["at"])


class Transport(Family):
    """A linear program with a redundant row and ties everywhere."""

    lower = 0

    def draw(self, rng):
        cost, plan = (
            rng.integers(1, 4, 16),
            rng.integers(0, 3, (4, 4)) * np.eye(4)[rng.permutation(4)],
        )
        p = {"price": cost, "totals": self.margins(plan.ravel() + 1.0 * rng.integers(0, 2, 16))}
        matrix = np.stack([self.margins(column) for column in np.eye(16)], axis=1)
        f = optimize.linprog(cost, A_eq=matrix, b_eq=p["totals"]).fun
        return p | {"f": f, "scale": 10, "x0": rng.uniform(size=16) * rng.integers(2)}

    def margins(self, x):
        return jnp.concatenate([x.reshape(4, 4).sum(0), x.reshape(4, 4).sum(1)])

    def objective(self, x, p):
        return p["price"] @ x

    def eq(self, x, p):
        return self.margins(x) - p["totals"]


class Minimax(Family):
    """Thirty rows in four variables, where ten are active."""

    def draw(self, rng):
        x, slopes = rng.normal(size=4), rng.normal(size=(30, 3))
        slopes[:10] -= slopes[:10].mean(axis=0)
        gaps = np.r_[np.zeros(10), rng.uniform(0, 1, 20) ** 3]
        return {"x": x, "x0": _start(rng, x), "slopes": slopes, "gaps": gaps}

    def objective(self, x, p):
        return x[3]

    def ineq(self, x, p):
        d = x - p["x"]
        return d[3] + p["gaps"] - p["slopes"] @ d[:3] - np.linspace(0, 1, 30) * (d[:3] @ d[:3])


class Saddle(Family):
    """The nearest point of a paraboloid, from its axis."""

    def draw(self, rng):
        bend, height = np.sort(rng.uniform(0.5, 3, 3)), rng.uniform(1.1, 4)
        f = height / bend[2] - 1 / (4 * bend[2] ** 2)
        return {"f": f, "x0": [0, 0, 0, rng.normal()], "bend": bend, "height": height}

    def objective(self, x, p):
        return x[:3] @ x[:3] + (x[3] - p["height"]) ** 2

    def eq(self, x, p):
        return x[3:] - p["bend"] @ x[:3] ** 2


# Many decades.


class Geometric(Family):
    """A geometric program, started up to two decades off in every variable."""

    lower = 0

    def draw(self, rng):
        powers, rows = rng.integers(-4, 5, (7, 4)) / 2, rng.integers(-4, 5, (2, 3, 4)) / 2
        powers[:4] = np.eye(4)
        weights, shares = rng.uniform(0.2, 1, 7), rng.dirichlet(np.ones(3), 2)
        pull = rng.uniform(size=2) @ np.einsum("ij,ijk->ik", shares, rows)
        powers[6] = -(weights[:6] @ powers[:6] + pull) / weights[6]
        weights[6], powers[6] = weights[6] * 4, powers[6] / 4
        drawn = {"powers": powers, "rows": rows, "weights": weights, "shares": shares}
        return drawn | {"x": np.ones(4), "x0": 10 ** rng.uniform(-2, 2, 4)}

    def objective(self, x, p):
        return p["weights"] @ jnp.prod(x ** p["powers"], axis=-1)

    def ineq(self, x, p):
        return 1 - (p["shares"] * jnp.prod(x ** p["rows"], axis=-1)).sum(axis=1)


class DiproticAcid(Family):
    """The concentrations of H, OH, H2A, HA and A, with some sodium."""

    lower, is_raw = 0, True

    def draw(self, rng):
        k1, total = 10 ** rng.uniform(-7, -2), 10 ** rng.uniform(-4, -1)
        k2, sodium = k1 * 10 ** rng.uniform(-5, -2), total * rng.choice([0, 0.5, 1.5, 3])

        def species(log_h):
            shares = np.array([10 ** (2 * log_h), k1 * 10**log_h, k1 * k2])
            return np.r_[10**log_h, 1e-14 / 10**log_h, total * shares / shares.sum()]

        charge = lambda log_h: sodium + species(log_h) @ [1, -1, 0, -1, -2]
        x = species(optimize.brentq(charge, -15, 1, xtol=1e-14))
        x0 = [[1e-7, 1e-7, total, 0, 0], np.full(5, total), np.full(5, 1e-7)][rng.integers(3)]
        return {"x": x, "scale": x, "x0": x0, "k": [k1, k2, total, sodium]}

    def objective(self, x, p):
        return 0 * x[0]

    def eq(self, x, p):
        (h, oh, h2a, ha, a), (k1, k2, total, sodium) = x, p["k"]
        balances = h2a + ha + a - total, h + sodium - oh - ha - 2 * a
        return jnp.stack([h * oh - 1e-14, h * ha - k1 * h2a, h * a - k2 * ha, *balances])


class Caster(Family):
    """The least cost needs an infinite width, so the answer lies at infinity."""

    lower = 0

    def draw(self, rng):
        return {
            "f": 0,
            "scale": 10,
            "x0": 10 ** rng.uniform(-1, 1, 4),
            "k": 10 ** rng.uniform(-1, 2, 2),
        }

    def objective(self, x, p):
        return x[3]

    def eq(self, x, p):
        return jnp.stack([p["k"][0] / (x[0] * x[1]) - x[2], x[0] ** 2 * x[2] - x[3]])

    def ineq(self, x, p):
        return jnp.stack([x[0] - 1, x[0] * x[1] - p["k"][1]])


class _Fit:
    """Noisy data. The best fit is SciPy's, from the truth, in coordinates that suit it."""

    is_raw, noise, relative = True, 0.02, False

    def draw(self, rng):
        truth, x0, at = map(np.array, self.drawn(rng))
        clean = np.asarray(self.curve(truth, at))
        spread = np.abs(clean) if self.relative else np.full_like(clean, np.abs(clean).max())
        data = clean + self.noise * spread * rng.normal(size=len(clean))
        p = {"x0": x0, "at": at, "data": data, "weights": 1 / spread ** float(self.relative)}
        misfit = lambda u: (np.asarray(self.curve(truth * np.exp(u), at)) - data) / spread
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        jacobian = lambda u: (
            np.stack([misfit(u + 1e-30j * e).imag for e in np.eye(len(u))], 1) * 1e30
        )
        best = optimize.least_squares(misfit, 0 * truth, jacobian, method="lm", **tight).x
        f = float(self.objective(truth * np.exp(best), p))
        return p | {"f": f, "scale": f}

    def objective(self, x, p):
        return (((self.curve(x, p["at"]) - p["data"]) * p["weights"]) ** 2).sum()


def _exp(a):
    return jnp.exp(a) if isinstance(a, jax.Array) else np.exp(a)


class Diode(_Fit, Family):
    lower, relative = 0, True

    def drawn(self, rng):
        current, ideality = 10 ** rng.uniform(-15, -9), rng.uniform(1, 2)
        volts = ideality * 0.02585 * np.log(np.geomspace(1e-5, 1e-2, 12) / current)
        return [current, ideality], [10.0 ** rng.integers(-14, -9), 1.5], volts

    def curve(self, x, volts):
        return x[0] * (_exp(volts / (0.02585 * x[1])) - 1)


class CalendarGrowth(_Fit, Family):
    def drawn(self, rng):
        rate, years = rng.uniform(0.01, 0.04) * rng.choice([1, -1]), np.arange(1995, 2020.0)
        x0 = [[1, 0], [1, rate / 3], [100, rate / 10]][rng.integers(3)]
        return [10 ** rng.uniform(0, 4) * np.exp(-rate * 2000), rate], x0, years

    def curve(self, x, years):
        return x[0] * _exp(x[1] * years)


class SpectralLine(_Fit, Family):
    """A narrow peak on a baseline, at an offset of up to a hundred thousand widths."""

    def drawn(self, rng):
        height, width = 10 ** rng.uniform(-12, 6), 10 ** rng.uniform(-11, 6)
        centre = width * 10 ** rng.uniform(2, 5)
        off = rng.uniform(0.7, 1.4, 2)
        x0 = [height * off[0], centre + width * rng.uniform(-0.5, 0.5), width * off[1], 0]
        return [height, centre, width, height / 3], x0, centre + width * np.linspace(-4, 4, 30)

    def curve(self, x, at):
        return x[0] / (1 + ((at - x[1]) / x[2]) ** 2) + x[3]


class Binding(_Fit, Family):
    """A Hill curve in moles a litre, with a control dose of zero."""

    lower = 0

    def drawn(self, rng):
        half, top = 10 ** rng.uniform(-12, -5), 10 ** rng.uniform(-3, 5)
        x0 = [top * rng.uniform(0.5, 2), half * 10 ** rng.uniform(-1, 1), 1]
        return [top, half, rng.uniform(0.6, 2)], x0, np.r_[0, half * np.geomspace(0.02, 50, 11)]

    def curve(self, x, doses):
        return x[0] / (1 + (doses / x[1]) ** x[2])


class Valley(Family):
    """Rosenbrock's, at an offset and under a constant."""

    def draw(self, rng):
        x = 1 + rng.integers(2) * 10 ** rng.uniform(0, 6) * rng.normal(size=2)
        constant = rng.integers(2) * 10 ** rng.uniform(0, 8)
        return {"x": x, "x0": x + rng.uniform(-3, 1, 2), "constant": constant}

    def objective(self, x, p):
        a, b = x - p["x"] + 1
        return p["constant"] + 100 * (b - a**2) ** 2 + (1 - a) ** 2


class WeakVariable(Family):
    """One variable matters up to a billion times less than another."""

    lower = 0

    def draw(self, rng):
        x = rng.uniform(1, 3, 2)
        return {"x": x, "x0": rng.uniform(0, 6, 2), "weight": 10 ** rng.uniform(0, 9)}

    def objective(self, x, p):
        return p["weight"] * x[0] + jnp.cosh(x[1] - p["x"][1])

    def ineq(self, x, p):
        return x[:1] - p["x"][0]


# No answer.


class Disjoint(Family):
    """Two balls that miss each other by as little as a thousandth, and a plane."""

    expect = nk.Status.INFEASIBLE

    def draw(self, rng):
        x, axis = rng.normal(size=4), rng.normal(size=4)
        half = (1 + 10 ** rng.uniform(-3, 0)) * axis / np.linalg.norm(axis)
        return {
            "x0": _start(rng, x),
            "centres": [x + half, x - half],
            "mix": rng.normal(size=(2, 4)),
        }

    def objective(self, x, p):
        return p["mix"][0] @ x

    def eq(self, x, p):
        return p["mix"][1:] @ (x - p["centres"][0])

    def ineq(self, x, p):
        return 1 - ((x - p["centres"]) ** 2).sum(axis=1)
