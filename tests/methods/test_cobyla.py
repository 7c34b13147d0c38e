"""Most cases share one program, since compiling costs far more than solving."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlpkit as nk

INF, ROOT = np.inf, 0.5**0.5
Status = nk.Status
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


class Case(NamedTuple):
    """Minimise the first value, with the second == 0 and the other two >= 0."""

    values: object
    start: list
    expected: object  # the minimiser, or a status
    lower: object = -INF
    upper: object = INF


def near(x, *point):
    return sum((x[i] - p) ** 2 for i, p in enumerate(point))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def far_apart(x):
    return (x[0] * 1e5 - 2) ** 2 + (x[1] / 1e5 - 3) ** 2 + (x[2] - 1) ** 2


SOLVABLE = {
    "ellipsoid": Case(
        lambda x: (x.prod(), 0, 1 - x[0] ** 2 - 2 * x[1] ** 2 - 3 * x[2] ** 2, 1),
        [1, 1, -1],
        [3**-0.5, 6**-0.5, -1 / 3],
        [0, 0, -INF],
    ),
    "disc and parabola": Case(
        lambda x: (-x[0] - x[1], x[2], x[1] - x[0] ** 2, 1 - x[0] ** 2 - x[1] ** 2),
        [1, 1, 1],
        [ROOT, ROOT, 0],
    ),
    "minimax": Case(
        lambda x: (x[2], 0, 5 * x[0] - x[1] + x[2], x[2] - x[0] ** 2 - x[1] ** 2 - 4 * x[1]),
        [1, 1, 1],
        [0, -3, -3],
        upper=[0, INF, INF],
    ),
    "quadratic": Case(
        lambda x: (10 * (x[0] + 1) ** 2 + x[1] ** 2, x[2], 1, 1), [1] * 3, [-1, 0, 0]
    ),
    "valley": Case(lambda x: (rosenbrock(x), x[2], 1, 1), [-1.2, 1, 0], [1, 1, 0]),
    "sphere from its centre": Case(
        lambda x: (x[0] + 2 * x[1] - 2 * x[2], x @ x - 1, 1, 1), [0] * 3, [-1 / 3, -2 / 3, 2 / 3]
    ),
    "start at a saddle": Case(
        lambda x: (x[0] * x[1], x[2], 8 - x[0] ** 2 - 4 * x[1] ** 2, 1), [0] * 3, -2.0
    ),
    "sizes": Case(
        lambda x: (4e6 * x[0] + 1e-6 * x[1] + x[2], 0, x.prod() - 2, 1),
        [3e-6, 5e6, 1],
        [5e-7, 2e6, 2],
        [1e-8, 1e4, 1e-2],
    ),
    "sizes from zero": Case(lambda x: (far_apart(x), 0, 1, 1), [0] * 3, [2e-5, 3e5, 1]),
    "rounded zero": Case(lambda x: (near(x, 1, 2, 3), 0, 1, 1), [1e-9, 1, 1], [1, 2, 3]),
    "tiny units": Case(
        lambda x: (1e-9 * near(x, 3, 4, 0), 0, 1e-9 * (4 - x @ x), 1), [3, 3, 3], [1.2, 1.6, 0]
    ),
    "repeated row": Case(
        lambda x: (x @ x, x.sum() - 3, x.sum() - 3, 6 - 2 * x.sum()), [5, -2, 7], [1, 1, 1]
    ),
    "no objective": Case(lambda x: (7, x @ x - 3, x[0] - 1, 1), [4, 4, 4], 7.0),
    "nan beside": Case(
        lambda x: (-jnp.log(x).sum() - jnp.log(1 - x.sum()), 0, 1, 1), [0.6, 0.3, 0.05], [0.25] * 3
    ),
    "nan start": Case(lambda x: (jnp.sum(x - 2 * jnp.log(x)), 0, 1, 1), [0] * 3, [2] * 3, 0),
    "nan row": Case(
        lambda x: (near(x, -1, 1, 1), 0, jnp.sqrt(x[0]) - 0.1, 1), [3, 3, 3], [0.01, 1, 1]
    ),
    "fixed variable": Case(
        lambda x: (x @ x, x.sum() - 3, 1, 1), [0] * 3, [0.5, 2, 0.5], [-9, 2, -9], [9, 2, 9]
    ),
    "all fixed": Case(lambda x: (x @ x, x.sum() - 3, 1, 1), [0] * 3, [1] * 3, 1, 1),
}
FAILING = {
    "disc and half-plane": Case(
        lambda x: (near(x, 1, -1, 0), 0, 1 - x @ x, x[0] + 2 * x[1] - 3),
        [0.5, 0, 0],
        Status.INFEASIBLE,
    ),
    "no real root": Case(lambda x: (x.sum(), x @ x + 1, 1, 1), [1, 2, 3], Status.INFEASIBLE),
    "narrow miss": Case(lambda x: (x @ x, 0, x[0] - 1, 0.9999 - x[0]), [3] * 3, Status.INFEASIBLE),
    "bounds forbid": Case(lambda x: (x @ x, x.sum() - 4, 1, 1), [0] * 3, Status.INFEASIBLE, 0, 1),
    "ray": Case(
        lambda x: (x[0] - x[1] / 2, x[2], x[1] - x[0] ** 2, 1), [1, 2, 0], Status.UNBOUNDED
    ),
    "cliff": Case(lambda x: (-jnp.exp(x[0]), x[1], x[2], 1), [1] * 3, Status.UNBOUNDED),
    "all nan": Case(lambda x: (x @ x, 0, jnp.log(-1 - x @ x), 1), [1] * 3, Status.NOT_FINITE),
}
# The method may or may not reach these minima, and must not say so if it has not.
TRAPS = {
    "ridge": Case(
        lambda x: (100 * abs(x[1] - x[0] ** 2) + abs(1 - x[0]), x[2], 1, 1), [-1.2, 1, 0], 0.0
    ),
    "wall of nan": Case(
        lambda x: (jnp.where(x.sum() < 1, near(x, 1, 1, 1), jnp.nan), 0, 1, 1), [-3, 0, 1], 4 / 3
    ),
}
CASES = SOLVABLE | FAILING | TRAPS


def evaluate(x, k):
    branches = [lambda x, c=c: jnp.array(c.values(x), x.dtype) for c in CASES.values()]
    return jax.lax.switch(k, branches, x)


@quick_jit
def solve_shared(k, start, lower, upper):
    problem = nk.Problem(
        minimize=lambda x: evaluate(x, k)[0],
        nlc=lambda x: evaluate(x, k)[1:],
        nec=1,
        lower=lower,
        upper=upper,
    )
    return nk.solve(problem, start, method=nk.COBYLA())


def solve_case(name):
    case = CASES[name]
    vectors = (np.zeros(3) + v for v in (case.start, case.lower, case.upper))
    return solve_shared(list(CASES).index(name), *vectors)


@pytest.mark.parametrize("name", SOLVABLE)
def test_solves(name):
    result, expected = solve_case(name), SOLVABLE[name].expected
    assert result.status == Status.OPTIMAL and result.violation <= 1e-6
    assert result.evaluations < 600
    if isinstance(expected, float):
        assert result.objective == pytest.approx(expected, abs=1e-8)
    else:
        scale = np.where(np.equal(expected, 0), 1, expected)
        np.testing.assert_allclose((result.x - np.array(expected)) / scale, 0, atol=1e-4)


@pytest.mark.parametrize("name", FAILING)
def test_names_its_failures(name):
    assert Status(int(solve_case(name).status)) == FAILING[name].expected


@pytest.mark.parametrize("name", TRAPS)
def test_claims_no_false_success(name):
    result = solve_case(name)
    case = TRAPS[name]
    first = case.values(jnp.array(case.start, float))[0]
    assert result.objective - case.expected < (first - case.expected) / 5
    has_arrived = result.objective < case.expected + 1e-4
    failures = (Status.STALLED, Status.ITERATION_LIMIT)
    assert result.status in ([Status.OPTIMAL] if has_arrived else failures)


def planted(seed):
    """A convex problem in 5 variables, built around a chosen solution and its multipliers."""
    rng = np.random.default_rng(seed)
    x, root, a = rng.normal(size=5), rng.normal(size=(5, 5)), rng.normal(size=5)
    offsets = rng.normal(size=(2, 5))
    y, z = np.array([rng.normal(), rng.uniform(0.5, 2), 0]), np.r_[rng.uniform(0.5, 2), [0] * 4]
    params = {
        "x": x,
        "hessian": root @ root.T + np.eye(5),
        "gradient": y[0] * a + 2 * y[1] * offsets[0] + z,
        "centres": x + offsets,
        "radii": (offsets**2).sum(axis=1) + np.array([0, 1]),
        "blc": np.array(
            [[*(x - [0, 1, 2, INF, INF]), np.nan, np.nan], [np.nan] * 7, [*a, 0, a @ x]]
        ),
    }
    return params, x + 3 * rng.normal(size=5), y, z


def solve_planted(p, start):
    problem = nk.Problem(
        minimize=lambda x: (x - p["x"]) @ (p["gradient"] + p["hessian"] @ (x - p["x"]) / 2),
        nlc=lambda x: p["radii"] - ((x - p["centres"]) ** 2).sum(axis=1),
        blc=p["blc"],
    )
    return nk.solve(problem, start, method=nk.COBYLA())


solve_planted_compiled = quick_jit(solve_planted)


@settings(max_examples=50)
@given(st.integers(0, 2**31))
def test_recovers_a_planted_solution_and_its_multipliers(seed):
    params, start, y, z = planted(seed)
    result = solve_planted_compiled(params, start)
    assert result.success and result.violation < 1e-8
    np.testing.assert_allclose(result.x, params["x"], atol=1e-4)
    found = [result.multipliers[name] for name in ("blc", "nlc", "lower")]
    np.testing.assert_allclose(np.concatenate(found), np.r_[y, z], atol=1e-2)


def test_two_balls_that_do_not_meet_are_never_a_success_and_mostly_named():
    statuses = []
    for seed in range(100):
        params, start, _, _ = planted(seed)
        gap = np.linalg.norm(params["centres"][0] - params["centres"][1])
        result = solve_planted_compiled(params | {"radii": np.full(2, (0.4 * gap) ** 2)}, start)
        statuses.append(Status(int(result.status)))
    assert Status.OPTIMAL not in statuses and statuses.count(Status.INFEASIBLE) >= 85


@pytest.mark.slow
def test_float32_under_vmap():
    problems = [planted(seed)[:2] for seed in range(40)]
    params, starts = jax.tree.map(lambda *a: np.array(a, np.float32), *problems)
    with jax.enable_x64(False):
        result = quick_jit(jax.vmap(solve_planted))(params, starts)
        assert result.x.dtype == jnp.float32 and result.success.mean() >= 0.95
        assert np.abs(result.objective).max() < 1e-3 and result.violation.max() < 2e-4


def test_one_variable_and_no_constraints():
    problem = nk.Problem(maximize=lambda x: jnp.sin(x))
    result = nk.solve(problem, 0.3, method=nk.COBYLA())
    assert result.success and result.x == pytest.approx(np.pi / 2, abs=1e-5)


def test_a_black_box_stays_in_bounds_and_its_best_point_is_kept():
    calls, method = [], nk.COBYLA(initial_step=0.25, max_evaluations=100)

    def objective(x, steepness):
        x = np.array(x)
        calls.append((x, float(steepness * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2)))
        return calls[-1][1]

    room = lambda x, _=None: 4 - float(np.sum(np.array(x) ** 2))
    problem = nk.Problem(minimize=objective, nlc=room, lower=[-1.5, 0], upper=[1, 3])
    nk.solve(problem, [-1.2, 1], 1.0, method=method)  # this also calls it to learn its shape
    for steepness, status in [(1.0, Status.OPTIMAL), (1e4, Status.ITERATION_LIMIT)]:
        calls.clear()
        result = nk.solve(problem, [-1.2, 1], steepness, method=method)
        points = np.array([x for x, _ in calls])
        assert result.status == status and result.evaluations == len(calls) <= 100
        assert (points >= [-1.5, 0]).all() and (points <= [1, 3]).all()
        np.testing.assert_allclose(points[1:3] - points[0], 0.25 * np.eye(2))
        assert result.objective <= min(f for x, f in calls if room(x) >= 0)
