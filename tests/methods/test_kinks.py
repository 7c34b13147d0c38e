"""Answers on kinks, against conic solvers and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import nlpkit as nk
from tests import tiers
from tests.problems.kinked import LIFTED, OTHERS

relu, norm = jax.nn.relu, jnp.linalg.norm
QUICK = ["dead_zone", "turnover_and_leverage", "value_at_risk"]
TARGET = np.array([3.0, -0.5, -2.0])
LASSO = nk.Problem(minimize=lambda x, p: ((x - TARGET) ** 2).sum() / 2 + (p * abs(x)).sum())
SHRINK = nk.Problem(minimize=lambda x, p: ((x - TARGET) ** 2).sum() / 2 + p * norm(x))


@pytest.fixture(autouse=True)
def _uncompiled(request):
    """These problems are each solved once, so no compilation would pay."""
    chosen = request.config.getoption("--tier")
    with tiers.only("interpreted" if chosen == "chosen" else chosen):
        yield


def soft(weight):
    """The answer of LASSO, and for a negative weight the better of its minima."""
    return np.sign(TARGET) * np.maximum(np.abs(TARGET) - weight, 0)


def slow_unless(names, quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow_unless(LIFTED | OTHERS, QUICK))
def test_convex_problems_agree_with_a_conic_solver(name):
    pytest.importorskip("cvxpy")
    case = (LIFTED | OTHERS)[name](np.random.default_rng(0))
    result = nk.solve(case.problem(), case.x0, method=case.method)
    assert result.success and result.violation <= 1e-8
    assert result.objective == pytest.approx(case.least(), rel=1e-9 if name in LIFTED else 1e-6)
    assert "lies on a kink" in result.message


@pytest.mark.parametrize(
    "name", slow_unless(["lasso", "group_lasso", "tariff", "matrix_inequality"], ["group_lasso"])
)
def test_float32_has_no_false_success(name):
    pytest.importorskip("cvxpy")
    case = (LIFTED | OTHERS)[name](np.random.default_rng(1))
    with jax.enable_x64(False):
        result = nk.solve(case.problem(), case.x0)
    assert result.objective == pytest.approx(case.least(), rel=1e-4)


@pytest.mark.slow
def test_a_minimax_fit_agrees_with_a_linear_program():
    t = np.linspace(-1, 1, 300)
    a, b, one = np.vander(t, 7), np.abs(t - 0.2) ** 1.5, np.ones((300, 1))
    rows = np.block([[a, -one], [-a, -one]])
    exact = linprog(np.eye(8)[7], rows, np.r_[b, -b], bounds=(None, None))
    result = nk.solve(nk.Problem(minimize=lambda c: abs(a @ c - b).max()), np.zeros(7))
    assert result.success and abs(result.objective - exact.fun) < 1e-10
    np.testing.assert_allclose(result.x, exact.x[:7], atol=1e-7)


@settings(max_examples=25)
@given(st.lists(st.sampled_from([-1.0, 0.0, 0.2, 1.0, 2.5, 4.0]), min_size=3, max_size=3))
def test_each_weight_may_have_any_sign(weights):
    result = nk.solve(LASSO, 2 * TARGET, np.array(weights))
    assert result.success
    np.testing.assert_allclose(result.x, soft(np.array(weights)), atol=1e-9)


def test_the_members_of_a_batch_may_differ_in_sign_and_start_each_other():
    weights = np.array([-1, 0, 1, 5.0])[:, None] * np.ones(3)
    results = nk.solve_batch(LASSO, TARGET, weights, in_axes=(None, 0))
    again = nk.solve_batch(LASSO, results, weights)
    np.testing.assert_allclose(results.x, soft(weights), atol=1e-12)
    assert again.success.all() and (again.iterations <= 1).all()


def test_a_batch_goes_on_with_only_the_members_on_a_kink():
    weights = np.array([1, 5, 2, 6.0])
    results = nk.solve_batch(SHRINK, np.ones(3), weights, in_axes=(None, 0))
    share = np.maximum(1 - weights / np.linalg.norm(TARGET), 0)
    np.testing.assert_allclose(results.x, share[:, None] * TARGET, atol=1e-7)
    assert results.success.all()
    assert ["kink" in result.message for result in results] == [False, True, False, True]


def test_the_user_sees_nothing_of_what_is_lifted():
    problem = nk.Problem(
        minimize=lambda v: ((v["w"] - TARGET) ** 2).sum() / 2,
        subject_to=lambda v: {"cap": abs(v["w"]).sum() <= 3, "loose": abs(v["w"]).max() <= 9},
    )
    x0, seen = {"w": np.ones(3)}, []
    result = nk.solve(problem, x0, history=True, callback=seen.append)
    np.testing.assert_allclose(result.x["w"], [2, 0, -1], atol=1e-12)
    assert set(result.multipliers) == {"cap", "loose", "lower", "upper", "blc", "nlc"}
    assert result.multipliers["cap"] == pytest.approx(1) and result.multipliers["loose"] == 0
    assert np.asarray(result._detail.r) == pytest.approx([3, 2])
    assert nk.residual(problem, x0).names == ["cap", "loose"]
    for iterate in seen:
        w = np.asarray(result.history.x["w"][iterate.iteration])
        np.testing.assert_array_equal(w, iterate.x["w"])
        assert iterate.objective == pytest.approx(((w - TARGET) ** 2).sum() / 2)
        assert iterate.violation == pytest.approx(max(abs(w).sum() - 3, 0), abs=1e-12)
    plain, blank = nk.solve(problem, result), nk.Result.unsolved(problem, x0)
    assert plain.success and jax.tree.structure(plain) == jax.tree.structure(blank)
    assert jax.tree.map(jnp.shape, plain._detail) == jax.tree.map(jnp.shape, blank._detail)


def test_history_and_callback_run_through_both_stages():
    seen = []
    result = nk.solve(SHRINK, np.ones(3), 5.0, history=True, callback=seen.append)
    count = int(result.iterations) + 1
    assert result.success and [iterate.iteration for iterate in seen] == list(range(count))
    np.testing.assert_array_equal(result.history.objective[:count], [i.objective for i in seen])
    for last in range(count - 6, count - 1):
        stop = lambda iterate, last=last: iterate.iteration == last
        stopped = nk.solve(SHRINK, np.ones(3), 5.0, history=True, callback=stop)
        assert (stopped.status, stopped.iterations) == (nk.Status.STOPPED, last)


@pytest.mark.slow
def test_derivatives_of_a_lifted_answer():
    """With the cap slack, nothing determines the new variables."""
    problem = nk.Problem(
        minimize=lambda x, p: ((x - p[1] * TARGET) ** 2).sum() / 2 + p[2] * relu(x[0]),
        subject_to=lambda x, p: abs(x).sum() <= p[0],
    )
    answer = lambda p: jnp.append((result := nk.solve(problem, np.ones(3), p)).x, result.objective)
    for p in np.array([[3, 1, 0.2], [10, 1, 0.2], [10, 1, 4], [3, 1, -0.3]]):
        differences = [(answer(p + h) - answer(p - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(jax.jacobian(answer)(p), np.transpose(differences), atol=1e-6)


@pytest.mark.slow
def test_a_certified_kink_has_no_derivative_rather_than_a_wrong_one():
    slope = jax.grad(lambda p: nk.solve(SHRINK, np.ones(3), p).x[0])
    assert slope(1.0) == pytest.approx(-3 / np.linalg.norm(TARGET)) and np.isnan(slope(5.0))


@pytest.mark.slow
def test_both_stages_run_inside_jit_and_vmap(quick_compilation):
    problem = nk.Problem(
        minimize=lambda x, p: ((x - TARGET) ** 2).sum() / 2 + p[0] * abs(x).sum() + p[1] * norm(x)
    )
    weights = np.array([[1, 0], [-1, 0], [1, 3], [0, 5.0]])
    results = jax.jit(jax.vmap(lambda p: nk.solve(problem, TARGET, p)))(weights)
    assert results.success.all()
    np.testing.assert_allclose(results.x, [soft(1), soft(-1), [0] * 3, [0] * 3], atol=1e-7)


@pytest.mark.slow
def test_two_thousand_kinks_make_a_sparse_problem():
    data = np.random.default_rng(0).normal(size=2000)
    problem = nk.Problem(minimize=lambda x, p: ((x - data) ** 2).sum() / 2 + p * abs(x).sum())
    with tiers.only("compiled"):
        result = nk.solve(problem, np.zeros(2000), 1.0)
    assert result.success and "InteriorPoint" in str(result)
    np.testing.assert_allclose(result.x, np.sign(data) * np.maximum(abs(data) - 1, 0), atol=1e-8)


NO_MINIMA = {
    "a flat side": (lambda x: x @ x - relu(x[0]), [0.0], None, -0.25),
    "a flat side on a bound": (lambda x: x @ x - relu(x[0]), [0.0], 0.0, -0.25),
    "a slope that cancels": (lambda x: (x[0] + 0.5) ** 2 - abs(x[0]), [0.0], None, -0.75),
    "a saddle": (lambda x: abs(x[0]) - relu(x[1]) + x[1] ** 2, [1.0, 0], None, -0.25),
    "a cone upside down": (lambda x: x @ x - norm(x), [0.0, 0], None, -0.25),
    "a tilted cone": (lambda x: norm(x) + 2 * x[0] + x @ x, [0.0, 0], None, -0.25),
    # The gradients around (0, -1) average to zero, and yet it is no minimum.
    "a zigzag": (lambda x: abs(x[0] - 1) / 4 + abs(x[1] - 2 * abs(x[0]) + 1), [0.0, -1], None, 0),
}


@pytest.mark.parametrize("name", slow_unless(NO_MINIMA, list(NO_MINIMA)[1:2]))
def test_a_kink_that_is_no_minimum_is_left(name):
    objective, x0, lower, least = NO_MINIMA[name]
    result = nk.solve(nk.Problem(minimize=objective, lower=lower), x0)
    assert result.success and result.objective == pytest.approx(least, abs=1e-8)


CONE = nk.Problem(
    minimize=lambda x, p: p[2] * (norm(x / p[:2] - 1) + 0.3 * x[0] / p[0]),
    subject_to=lambda x, p: p[3] * x[1] / p[1] <= 2 * p[3],
)


@settings(max_examples=4)
@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4))
def test_units_do_not_matter(powers):
    units = 10.0 ** np.array(powers)
    result = nk.solve(CONE, [3, -1] * units[:2], units)
    assert result.success
    np.testing.assert_allclose(result.x, units[:2], rtol=1e-7)


@pytest.mark.slow
def test_the_multiplier_of_a_constraint_with_a_kink():
    """At the tip the objective is 2 * limit, so loosening gains 2."""
    tip = nk.Problem(
        minimize=lambda x: 2 * x[2] + x[0] + 1, subject_to=lambda x: {"cone": norm(x[:2]) <= x[2]}
    )
    result = nk.solve(tip, [1.0, 2.0, 0.0])
    assert result.success and result.multipliers["cone"] == pytest.approx(2, rel=1e-5)


@pytest.mark.slow
def test_failures_stay_failures():
    jump = nk.Problem(minimize=lambda x: jnp.where(x > 1, x, 5 - x))
    assert nk.solve(jump, 2.0).status == nk.Status.STALLED
    none = nk.Problem(minimize=jnp.sum, subject_to=lambda x: norm(x) <= -1)
    assert nk.solve(none, [1.0, 1.0]).status == nk.Status.INFEASIBLE


def test_the_message_names_the_operation_and_this_models_own_line():
    first = nk.Problem(minimize=lambda x: norm(x - 1) + 0.1 * x[0])
    second = nk.Problem(minimize=lambda x: norm(x - 2) + 0.2 * x[0])
    for problem, text in ((first, "norm(x - 1)"), (second, "norm(x - 2)")):
        message = nk.solve(problem, [0.0, 0.0]).message
        assert "lies on a kink of norm (test_kinks.py, line " in message and text in message


def test_a_failure_names_relu_and_norm():
    problem = nk.Problem(minimize=lambda x: jnp.sin(relu(x)).sum() + norm(x))  # <b>
    result = nk.solve(problem, [2.0, 3.0], method=nk.SQP(max_iterations=0))
    assert "The model uses relu and norm (test_kinks.py" in result.message
    assert "<b>" in result.message and "<b>" not in result._repr_html_().partition("uses")[2][:200]


def test_nlpnms_says_that_it_has_arrived():
    objective = lambda x: abs(x[0] - 1) + 2 * abs(x[1])
    code, x = nk.iml.nlpnms(objective, [0, 1], {10: 1}, nlc=lambda x: 4 - x @ x)
    assert code > 0 and np.abs(x - [1, 0]).max() < 1e-7


@pytest.mark.parametrize("budget", [30, 60, 150, 3000])
def test_a_black_box_keeps_its_bounds_and_budget(budget):
    seen = []

    def objective(x):
        seen.append(x := np.asarray(x))
        return abs(x[0] - x[1] - 1) + 0.5 * abs(x[0] + 2 * x[1]) + x[2]

    problem = nk.Problem(minimize=objective, lower=[-5, -5, 1], nlc=lambda x: 9 - x @ x)
    result = nk.solve(problem, [2, 2, 2], method=nk.COBYLA(max_evaluations=budget))
    calls = len(seen) - 1  # one call shows what it returns
    assert calls <= result.evaluations <= budget
    assert calls == result.evaluations or not result.success
    assert (np.array(seen) >= [-5, -5, 1]).all()
    assert result.success == (budget == 3000) and (
        not result.success or result.objective < 1 + 1e-6
    )


@pytest.mark.slow
def test_values_that_come_in_steps_are_no_plateau():
    rounded = nk.Problem(minimize=lambda x: np.round(10 * abs(x[0] - x[1]) + abs(float(x[0])), 7))
    result = nk.solve(rounded, [3.0, 2.0], method=nk.COBYLA())
    assert not result.success or result.objective < 1e-5
