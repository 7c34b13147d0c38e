"""nk.AugmentedLagrangian, against closed forms and published optima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import nlpkit as nk
from tests.benchmarks import large

METHOD = nk.AugmentedLagrangian()
# These programs run for moments, so compiling is the whole cost.
QUICKLY = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICKLY["xla_cpu_use_fusion_emitters"] = False
jit = functools.partial(jax.jit, compiler_options=QUICKLY)


def solver(problem, method=METHOD):
    return jit(lambda x0, params=None: nk.solve(problem, x0, params, method=method))


# Hock & Schittkowski's problem 71, with the objective and the rows in any units.
HS71 = nk.Problem(
    minimize=lambda x, units: units[0] * (x[0] * x[3] * x[:3].sum() + x[2]),
    subject_to=lambda x, units: {
        "product": units[1] * x.prod() >= units[1] * 25,
        "sphere": units[2] * (x @ x) == units[2] * 40,
    },
    lower=1,
    upper=5,
)
START, ANSWER = np.array([1.0, 5, 5, 1]), [1, 4.7429996, 3.8211500, 1.3794083]
solve_hs71 = solver(HS71)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1, 1), (1e6, 1, 1), (1, 1e-8, 1e5)])
def test_units_do_not_matter(units):
    result = solve_hs71(START, np.array(units, float))
    assert result.success
    assert_allclose(result.x, ANSWER, atol=1e-6)
    found = [result.multipliers["product"], result.multipliers["sphere"]]
    assert_allclose(np.multiply(found, units[1:]) / units[0], [0.5522937, -0.1614686], rtol=1e-5)
    assert_allclose(result.multipliers["lower"] / units[0], [1.0878712, 0, 0, 0], rtol=1e-5)


def test_a_warm_start_uses_its_multipliers():
    first = solve_hs71(START, np.ones(3))
    again = solve_hs71(first, np.ones(3))
    assert again.success and again.iterations == 0 < solve_hs71(first.x, np.ones(3)).iterations
    moved = solve_hs71(first, np.array([2.0, 1, 1]))
    assert moved.success
    assert_allclose(moved.multipliers["product"], 2 * 0.5522937, rtol=1e-5)


@pytest.mark.slow
def test_float32_under_vmap():
    with jax.enable_x64(False):
        units = np.array([[1, 1, 1], [1e-3, 1e-2, 1], [np.nan, 1, 1]], np.float32)
        results = jit(jax.vmap(lambda u: nk.solve(HS71, START, u, method=METHOD)))(units)
    assert results.x.dtype == np.float32
    assert results.status.tolist() == [nk.Status.OPTIMAL] * 2 + [nk.Status.NOT_FINITE]
    assert_allclose(results.x[:2], [ANSWER] * 2, atol=1e-3)


def test_the_iteration_limit_is_no_success():
    result = solver(HS71, nk.AugmentedLagrangian(max_iterations=1))(START, np.ones(3))
    assert result.status == nk.Status.ITERATION_LIMIT and result.iterations == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.sgd(1.0, momentum=0.9)], ids=["lbfgs", "too fast sgd"]
)
def test_optax_optimisers_converge_and_stay_inside_the_bounds(optimizer):
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return 10 * ((x - np.array([-1, 2, 3])) ** 2).sum()

    problem = nk.Problem(minimize=objective, subject_to=lambda x: x.sum() <= 2, lower=0, upper=2)
    result = solver(problem, nk.AugmentedLagrangian(optimizer=optimizer, tol=1e-5))(np.ones(3))
    assert result.success
    assert_allclose(result.x, [0, 0.5, 1.5], atol=1e-4)
    assert_allclose(result.multipliers["subject_to"], 30, rtol=1e-4)
    assert np.min(seen) == 0 and np.max(seen) <= 2


def test_adam_trains_a_network_under_a_constraint():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 32)[:, None]
    weights = {
        "hidden": {"w": rng.normal(size=(1, 8)), "b": rng.normal(size=8)},
        "output": 0.1 * rng.normal(size=8),
    }

    def network(weights):
        return jnp.tanh(t @ weights["hidden"]["w"] + weights["hidden"]["b"]) @ weights["output"]

    problem = nk.Problem(
        minimize=lambda weights: ((network(weights) - t[:, 0] ** 2) ** 2).mean(),
        subject_to={"mean": lambda weights: network(weights).mean() <= 0.1},
    )
    # A rate for each layer works only if the optimiser sees the pytree.
    rates = {"hidden": optax.adam(2e-2), "output": optax.adam(1e-2)}
    optimizer = optax.partition(rates, {name: name for name in rates})
    result = solver(problem, nk.AugmentedLagrangian(optimizer=optimizer, tol=1e-3))(weights)

    # The best function of all is the target, moved down until its mean is 0.1.
    shift = (t**2).mean() - 0.1
    assert result.success and result.violation <= 1e-3
    assert_allclose(result.objective, shift**2, atol=2e-3)
    assert_allclose(result.multipliers["mean"], 2 * shift, rtol=0.02)


N = 211
CHAIN = nk.Problem(
    minimize=lambda x, p: (p["weight"] * (x - p["target"]) ** 2).mean(),
    subject_to=lambda x, p: x**2 + jnp.roll(x, 1) ** 2 <= p["cap"],
    lower=0,
)
solve_chain = solver(CHAIN)


def chain(seed):
    """Parameters that make a chosen x and y optimal, with many rows and bounds active."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.5, 2, N) * (rng.random(N) < 0.6)
    y = rng.uniform(0.5, 2, N) * (rng.random(N) < 0.5) * (x * np.roll(x, 1) > 0)
    weight = rng.uniform(1, 10, N)
    target = x + x * (y + np.roll(y, -1)) / weight - (x == 0)
    return {"weight": weight, "target": target, "cap": x**2 + np.roll(x, 1) ** 2 + (y == 0)}, x, y


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_as_many_constraints_as_variables(seed):
    params, x, y = chain(seed)
    result = solve_chain(np.ones(N), params)
    assert result.success and (np.asarray(result.x)[x == 0] == 0).all()
    assert_allclose(result.x, x, atol=1e-5)
    assert_allclose(N * result.multipliers["subject_to"], y, atol=1e-4)


@pytest.mark.slow
def test_thirty_times_the_rows_take_under_three_times_the_evaluations():
    """Among so many, a row's norm that is estimated from too few probes is somewhere far off."""
    counts = []
    for n in (1000, 30_000):
        problem, params, x = large.chain(n, np.random.default_rng(0))
        result = solver(problem)(np.full(n, 0.5), params)
        assert result.success
        assert_allclose(result.x, x, atol=1e-6)
        counts.append(int(result.evaluations))
    assert counts[1] < min(3 * counts[0], 1000)


def test_neither_the_solve_nor_its_derivative_forms_a_matrix():
    def sizes(jaxpr):
        for eqn in jaxpr.eqns:
            yield from (getattr(var.aval, "size", 0) for var in eqn.outvars)
            for inner in jaxprs_in_params(eqn.params):
                yield from sizes(inner)

    loss = lambda p: nk.solve(CHAIN, np.ones(N), p, method=METHOD).x.sum()
    assert N <= max(sizes(jax.make_jaxpr(jax.grad(loss))(chain(0)[0]).jaxpr)) <= 10 * N


def test_entropy_which_is_undefined_on_its_bounds():
    t = np.linspace(0, 1, 200)
    gibbs = np.exp(-5 * t) / np.exp(-5 * t).sum()
    problem = nk.Problem(
        maximize=lambda x: -x @ jnp.log(x),
        subject_to=lambda x: [x.sum() == 1, t @ x == t @ gibbs],
        lower=0,
    )
    result = solver(problem)(np.zeros(200))
    assert result.success
    assert_allclose(result.x, gibbs, rtol=1e-5)


solve_quadratic = solver(
    nk.Problem(
        minimize=lambda x, p: p["c"] @ x + p["product"] * x[0] * x[1],
        subject_to=lambda x, p: p["A"] @ x + p["square"] @ x**2 <= p["b"],
    )
)
BLANK = {"c": np.zeros(2), "product": 0, "b": np.ones(2)}
BLANK |= {"A": np.zeros((2, 2)), "square": np.zeros((2, 2))}
DISC = [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    ("changes", "status", "objective"),
    [
        ({"product": 1, "square": DISC}, "OPTIMAL", -0.5),  # past a saddle at the origin
        ({"square": DISC}, "OPTIMAL", 0),
        ({"c": [1, 0], "A": [[-1, 0], [0, 0]], "b": [-1e6, 1]}, "OPTIMAL", 1e6),
        ({"c": [1, 1], "square": DISC, "A": [[0, 0], [-1, 0]], "b": [1, -2]}, "INFEASIBLE", None),
        ({"c": [1, 0], "square": DISC, "b": [-1, 1]}, "INFEASIBLE", None),
        ({"c": [1, 1], "A": [[1, 0], [-1, 0]], "b": [0, -1]}, "INFEASIBLE", None),
        ({"c": [0, -1], "square": [[1, 0], [0, 0]], "A": [[0, -1], [0, 0]]}, "UNBOUNDED", None),
        ({"c": [-1, -2], "A": [[1, -1], [-1, 1]], "b": [1, -1]}, "UNBOUNDED", None),
        ({"c": [-1e-12, 0]}, "UNBOUNDED", None),
        ({"c": [np.nan, 0]}, "NOT_FINITE", None),
    ],
)
def test_statuses(changes, status, objective):
    params = {key: np.array(value, float) for key, value in (BLANK | changes).items()}
    result = solve_quadratic(np.ones(2), params)
    assert nk.Status(int(result.status)).name == status
    if objective is not None:
        assert_allclose(result.objective, objective, rtol=1e-7)


def test_a_start_on_a_saddle_is_left_even_if_the_first_penalty_is_too_weak():
    problem = nk.Problem(maximize=jnp.prod, subject_to=lambda x: x.sum() <= 3, lower=0)
    result = solver(problem)(np.zeros(3))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    "setting",
    [{"optimizer": optax.adam}, {"optimizer": "adam"}, {"tol": 0}, {"max_iterations": -1}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        nk.AugmentedLagrangian(**setting)
