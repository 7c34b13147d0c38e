import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import nlpkit as nk

pytestmark = pytest.mark.usefixtures("quick_compilation")

METHOD = nk.NelderMead()


def mckinnon(x):
    return jnp.where(x[0] <= 0, 360, 6) * x[0] ** 2 + x[1] + x[1] ** 2


# name: (objective, start, minimiser)
CASES = {
    "rosenbrock": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], [1, 1]),
    "mckinnon": (mckinnon, [1, 1], [0, -0.5]),
    "kinks": (lambda x: 10 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 2), [-3, -3], [1, 1]),
    "sizes": (lambda x: (x[0] * 1e6 - 2) ** 2 + (x[1] / 1e6 - 3) ** 2, [1e-6, 1e6], [2e-6, 3e6]),
    "from zero": (lambda x: (x[0] * 1e6 - 2) ** 2 + (x[1] / 1e6 - 3) ** 2, [0, 0], [2e-6, 3e6]),
    "nan beside": (
        lambda x: -jnp.log(x[0] * x[1]) - jnp.log(1 - x.sum()),
        [0.6, 0.35],
        [1 / 3] * 2,
    ),
    "nan start": (lambda x: jnp.sum(x - 2 * jnp.log(x)), [0, 0], [2, 2]),
    "unbounded": (lambda x: x[0] + x[1] ** 2, [1, 1], None),
    "all nan": (lambda x: jnp.log(-1 - x @ x), [1, 1], None),
}
CHOICE = nk.Problem(minimize=lambda x, k: jax.lax.switch(k, [c[0] for c in CASES.values()], x))


def solve_case(name):
    start = np.array(CASES[name][1], float)
    return nk.solve(CHOICE, start, jnp.int32(list(CASES).index(name)), method=METHOD)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[2]])
def test_finds_the_minimiser(name):
    result = solve_case(name)
    assert result.success
    for found, expected in zip(result.x, CASES[name][2], strict=True):
        assert found == pytest.approx(expected, rel=2e-3, abs=1e-4 * (expected == 0))


def test_names_its_failures():
    assert solve_case("unbounded").status == nk.Status.UNBOUNDED
    assert solve_case("all nan").status == nk.Status.NOT_FINITE


@jax.jit
def least_squares(a, b, lower, upper, start):
    problem = nk.Problem(minimize=lambda x: jnp.sum((a @ x - b) ** 2) / 2, lower=lower, upper=upper)
    return nk.solve(problem, start, method=METHOD)


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.booleans())
def test_bounded_least_squares_from_a_corner_matches_scipy(seed, one_sided):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(8, 4)), 3 * rng.normal(size=8)
    lower = rng.uniform(-1, 0, 4)
    upper = np.full(4, np.inf) if one_sided else lower + rng.uniform(0.1, 2, 4)
    expected = lsq_linear(a, b, (lower, upper), method="bvls", tol=1e-14)
    result = least_squares(a, b, lower, upper, lower)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)
    z = result.multipliers["lower"] - result.multipliers["upper"]
    np.testing.assert_allclose(z, a.T @ expected.fun, atol=1e-3)


@pytest.mark.parametrize("fixed", [[1], [0, 2, 3], [0, 1, 2, 3]])
def test_fixed_variables_stay_put(fixed):
    target, expected = np.arange(4.0), np.arange(4.0)
    lower, upper = np.full(4, -5.0), np.full(4, 5.0)
    lower[fixed] = upper[fixed] = expected[fixed] = 0.5
    result = least_squares(np.eye(8, 4), np.r_[target, np.zeros(4)], lower, upper, np.ones(4))
    assert result.success
    np.testing.assert_array_equal(np.asarray(result.x)[fixed], 0.5)
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def recorded(calls):
    def objective(x):
        x = np.array(x)
        calls.append((x, float(np.sum((x - [2, -1, 0.3]) ** 2))))
        return calls[-1][1]

    return nk.Problem(minimize=objective, lower=0.0, upper=1.0)


def test_a_black_box_is_only_called_inside_the_bounds():
    calls = []
    result = nk.solve(recorded(calls), [5, 0.5, 1], method=METHOD)
    points = np.array([x for x, _ in calls])
    assert result.success and points.min() >= 0 and points.max() <= 1
    assert result.x[0] == 1 and result.x[1] == 0 and result.x[2] == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize("budget", [2, 17])
def test_a_spent_budget_returns_the_best_point_seen(budget):
    calls = []
    problem, method = recorded(calls), nk.NelderMead(max_evaluations=budget)
    nk.solve(problem, [0.5] * 3, method=method)
    calls.clear()  # the first solve also calls the function to learn its shape
    result = nk.solve(problem, [0.5] * 3, method=method)
    assert result.status == nk.Status.ITERATION_LIMIT
    assert result.evaluations == len(calls) == budget
    assert result.objective == min(f for _, f in calls)


def test_one_variable_in_float32_under_vmap():
    with jax.enable_x64(False):
        problem = nk.Problem(maximize=lambda x, p: p * x - x**2 / 2, upper=2.0)
        solve = jax.vmap(lambda p: nk.solve(problem, 0.0, p, method=METHOD))
        result = solve(jnp.array([-1.0, 0.5, 3.0]))
        assert result.x.dtype == jnp.float32 and result.success.all()
        np.testing.assert_allclose(result.x, [-1, 0.5, 2], atol=2e-3)


def test_other_constraints_are_refused():
    problem = nk.Problem(minimize=lambda x: x @ x, subject_to=lambda x: x.sum() >= 1)
    with pytest.raises(ValueError, match=r"bounds only.*COBYLA"):
        nk.solve(problem, [1, 1], method=METHOD)


@pytest.mark.parametrize("method", [nk.NelderMead, nk.COBYLA])
@pytest.mark.parametrize(
    "setting",
    [{"tol": 0}, {"initial_step": -1.0}, {"max_iterations": 1.5}, {"max_evaluations": 0}],
)
def test_a_bad_setting_is_named(method, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        method(**setting)


def test_the_history_begins_at_the_start_though_the_first_simplex_has_a_better_point():
    problem = nk.Problem(minimize=lambda x: (x - 9) @ (x - 9))
    history = nk.solve(problem, [1, 2], method=METHOD, history=True).history
    assert history.x[0].tolist() == [1, 2] and history.objective[0] == 113
