"""The SQP against published answers, in every mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlpkit as nk
from tests.problems.workloads import unicycle

GIBBS = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
MODES = ["exact", "forward", "central"]


def rosen_suzuki(x):
    return x**2 @ np.array([1, 1, 2, 1]) + x @ np.array([-5, -5, -21, 7])


def rosen_suzuki_nlc(x):
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    slopes = np.array([[-1, 1, -1, 1], [1, 0, 0, 1], [-2, 1, 0, 1]])
    return np.array([8, 10, 5]) - squares @ x**2 + slopes @ x


def hs71(x, p):
    return p["f"] * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])


HS71 = nk.Problem(
    minimize=hs71,
    subject_to=lambda x, p: {
        "sphere": p["c"][0] * (x @ x - 40) == 0,
        "product": p["c"][1] * (jnp.prod(x) - 25) >= 0,
    },
    lower=1,
    upper=5,
)
HS71_X = [1, 4.74299963, 3.82114998, 1.37940829]
UNSCALED = {"f": 1.0, "c": np.ones(2)}


@pytest.mark.parametrize("derivatives", MODES)
def test_betts(derivatives):
    problem = nk.Problem(
        minimize=lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100,
        blc="2 -50 . ., 50 50 . ., 10 -1 1 10",
    )
    result = nk.solve(problem, [-1, -1], method=nk.SQP(derivatives=derivatives))
    assert result.success and result.objective == pytest.approx(-99.96, abs=1e-8)
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-4)
    np.testing.assert_allclose(result.multipliers["lower"], [0.04, 0], atol=1e-5)


@pytest.mark.parametrize("derivatives", MODES)
def test_rosen_suzuki(derivatives):
    problem = nk.Problem(minimize=rosen_suzuki, nlc=rosen_suzuki_nlc)
    result = nk.solve(problem, [1, 1, 1, 1], method=nk.SQP(derivatives=derivatives))
    assert result.success and result.objective == pytest.approx(-44, abs=1e-6)
    np.testing.assert_allclose(result.x, [0, 1, 2, -1], atol=1e-5)
    np.testing.assert_allclose(result.multipliers["nlc"], [1, 0, 2], atol=1e-5)


@pytest.mark.parametrize("derivatives", MODES)
def test_chemical_equilibrium(derivatives):
    xp = jnp if derivatives == "exact" else np  # a black box wherever one is allowed
    problem = nk.Problem(
        minimize=lambda x: x @ (GIBBS + xp.log(x / x.sum())),
        blc="""[10] 1e-6 . ., [12] .,
               1 2 2 . . 1 . . . 1 0 2, . . . 1 2 1 1 . . . 0 1, . . 1 . . . 1 1 2 1 0 1""",
    )
    result = nk.solve(problem, [0.1] * 10, method=nk.SQP(derivatives=derivatives))
    assert result.success and result.objective == pytest.approx(-47.76109086, abs=1e-7)
    expected = [40668, 147730, 783153, 1414, 485247, 693, 27399, 17947, 37314, 96871]
    np.testing.assert_allclose(result.x, 1e-6 * np.array(expected), atol=2e-5)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_the_saddle_in_the_disc_is_left(hessian):
    problem = nk.Problem(minimize=lambda x: x[0] * x[1], subject_to=lambda x: x @ x <= 1)
    for x0 in ([1, 1], [0, 0], [-3, -3]):
        result = nk.solve(problem, x0, method=nk.SQP(hessian=hessian))
        assert result.success and result.objective == pytest.approx(-0.5, abs=1e-7)


def test_blc_example():
    blc = "2 . . 0 . ., 100 40 . . . ., 4 3 -1 . -1 30, . 1 . 6 1 17, 1 -1 . . 0 8"
    result = nk.solve(nk.Problem(minimize=lambda x: x @ x, blc=blc), [0, 0, 0, 0])
    np.testing.assert_allclose(result.x, [4.287671, -3.712329, 0, 3.452055], atol=1e-6)
    # 2 x = sum(multiplier * row), read off the first and last variables.
    np.testing.assert_allclose(result.multipliers["blc"], [0, result.x[3] / 3, 2 * result.x[0]])


@settings(max_examples=40)
@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3))
def test_units_do_not_change_the_answer(exponents):
    f, *c = 10.0 ** np.array(exponents)
    result = nk.solve(HS71, [1, 5, 5, 1], {"f": f, "c": np.array(c)})
    assert result.success and result.iterations < 20
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-6)
    assert result.multipliers["product"] * c[1] / f == pytest.approx(0.55229366, rel=1e-5)


def test_the_iteration_limit_returns_the_best_point_seen():
    result = nk.solve(HS71, [4, 4, 2, 2], UNSCALED, method=nk.SQP(max_iterations=2))
    assert result.status == nk.Status.ITERATION_LIMIT and result.iterations == 2
    assert result.x.tolist() == [4, 4, 2, 2]  # the only feasible point so far


def test_a_given_tolerance_is_met():
    result = nk.solve(HS71, [2, 4, 4, 2], UNSCALED, method=nk.SQP(tol=1e-13))
    assert result.success and max(result.optimality, result.violation) <= 1e-13


def test_float32():
    with jax.enable_x64(False):
        result = nk.solve(HS71, [1, 5, 5, 1], UNSCALED)
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-17, 1e-15, 1e9])
def test_float32_keeps_the_curvature_of_a_quotient_in_any_unit(unit):
    """Each stage of the quickest chain of buffers is larger than the last by the same factor."""

    def delay(farads):
        chain = jnp.concatenate([jnp.array([unit]), farads, jnp.array([4096 * unit])])
        return 5e-12 * (chain[1:] / chain[:-1]).sum()

    with jax.enable_x64(False):
        result = nk.solve(nk.Problem(minimize=delay, lower=unit / 10), np.full(5, 10 * unit))
    assert result.success and result.iterations < 40
    np.testing.assert_allclose(np.asarray(result.x) / unit, [4, 16, 64, 256, 1024], rtol=2e-3)


@pytest.mark.usefixtures("quick_compilation")
def test_float32_recovers_from_qps_that_overflow():
    w = unicycle()
    with jax.enable_x64(False):
        results = nk.solve_batch(w.problem(), w.x0, w.params)
    assert np.all(results.success) and np.max(results.iterations) < 50


def test_the_maratos_effect_does_not_slow_the_last_steps():
    # Powell's example (Nocedal & Wright, Example 15.4), where every full step raises both the
    # objective and the violation.
    problem = nk.Problem(minimize=lambda x: 2 * (x @ x - 1) - x[0], subject_to=lambda x: x @ x == 1)
    for angle in (0.01, 0.1, 0.5):
        result = nk.solve(problem, [np.cos(angle), np.sin(angle)])
        assert result.success and result.iterations <= 5
        np.testing.assert_allclose(result.x, [1, 0], atol=1e-7)


@pytest.mark.parametrize("derivatives", MODES)
def test_no_function_is_evaluated_outside_the_bounds(derivatives):
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x[0] ** 1.5 + x[0] + (1 - x[1]) ** 1.5 - 3 * x[1] + (x[2] - 2) ** 2

    lower, upper = [0, 0, -1], [1, 1, 9]
    problem = nk.Problem(minimize=objective, nlc=lambda x: 2.5 - x.sum(), lower=lower, upper=upper)
    result = nk.solve(problem, [7, -2, -5], method=nk.SQP(derivatives=derivatives))
    jax.effects_barrier()
    assert result.success and result.objective == pytest.approx(-2.75)
    assert len(seen) > 3 and np.all((np.array(seen) >= lower) & (np.array(seen) <= upper))


def test_an_infeasible_problem_ends_at_its_least_violation():
    problem = nk.Problem(
        minimize=lambda x: x @ x,
        subject_to=lambda x: {"high": 3 * x[0] >= 6, "low": x[0] <= 1, "easy": x[1] <= 5},
    )
    result = nk.solve(problem, [0, 0])
    assert result.status == nk.Status.INFEASIBLE
    assert result.x[0] == pytest.approx(1.9)  # the minimum of (6 - 3 x)**2 + (x - 1)**2
    assert {name for name in ("high", "low", "easy") if result.multipliers[name]} == {"high", "low"}


def test_an_undefined_start_is_named_and_a_pole_is_no_minimum():
    problem = nk.Problem(minimize=lambda x: jnp.log(x[0] - 1), lower=0)
    result = nk.solve(problem, [0.5])
    assert result.status == nk.Status.NOT_FINITE and result.x.tolist() == [0.5]
    assert not nk.solve(problem, [2.0]).success


def test_a_problem_of_hundreds_of_variables():
    # The projection on to unit discs, pair by pair.
    target = np.random.default_rng(0).normal(size=(100, 2))
    problem = nk.Problem(
        minimize=lambda x: jnp.sum((x - target) ** 2), subject_to=lambda x: (x**2).sum(axis=1) <= 1
    )
    result = nk.solve(problem, np.zeros((100, 2)))
    lengths = np.linalg.norm(target, axis=1)
    assert result.success
    np.testing.assert_allclose(result.x, target / np.maximum(lengths, 1)[:, None], atol=1e-7)
    np.testing.assert_allclose(
        result.multipliers["subject_to"], np.maximum(lengths - 1, 0), atol=1e-6
    )
