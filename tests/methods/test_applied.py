"""Models in raw units, and degenerate ones: the right answer, or honestly none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpkit as nk
from tests.problems.applied import DEGENERATE, UNITS, valley

pytestmark = pytest.mark.usefixtures("quick_compilation")

MODELS = UNITS | DEGENERATE


@pytest.mark.parametrize(
    "name", [*UNITS, *(pytest.param(name, marks=pytest.mark.slow) for name in DEGENERATE)]
)
def test_the_answer_is_found(name):
    model = MODELS[name]
    with jax.enable_x64(False):
        result = nk.solve(model.problem, model.x0)
    assert result.success and model.is_right(result)
    assert result.optimality <= 1e-6


@pytest.mark.parametrize("method", [nk.COBYLA(), nk.NelderMead(), nk.AugmentedLagrangian()])
def test_an_offset_is_resolved(method):
    problem = nk.Problem(minimize=lambda x, offset: valley(x - offset))
    result = nk.solve(problem, [1e6 - 1.2, 1e6 + 1], 1e6, method=method)
    assert result.success and result.objective < 1e-4


@pytest.mark.parametrize("method", [nk.COBYLA(), nk.NelderMead()])
def test_a_tiny_start_without_derivatives(method):
    with jax.enable_x64(False):
        problem = nk.Problem(minimize=lambda x: ((x / 1e-7 - np.array([3, 5])) ** 2).sum())
        for x0 in ([1e-7, 1e-7], [0, 0]):
            result = nk.solve(problem, x0, method=method)
            assert result.success
            np.testing.assert_allclose(result.x, [3e-7, 5e-7], rtol=1e-2)


def test_differences_that_cannot_see_the_objective_say_so():
    problem = nk.Problem(minimize=lambda x, constant: constant + valley(x))
    method = nk.SQP(derivatives="forward")
    np.testing.assert_allclose(nk.solve(problem, [-1.2, 1], 1.0, method=method).x, 1, atol=1e-4)
    result = nk.solve(problem, [-1.2, 1], 1e9, method=method)
    assert result.status == nk.Status.STALLED and "large constant" in result.message


@pytest.mark.parametrize(
    "method", [nk.SQP(), nk.AugmentedLagrangian(), nk.COBYLA(), nk.NelderMead()]
)
def test_a_box_is_never_unbounded(method):
    problem = nk.Problem(minimize=lambda x: -x[0] * x[1], lower=1, upper=[1e30, 2])
    result = nk.solve(problem, [1e25, 1], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [1e30, 2])


def test_an_infinite_derivative_is_named_unless_it_is_on_a_bound():
    functions = {
        "minimize": lambda p: (p["a"] - 1) ** 2,
        "subject_to": lambda p: {"root": jnp.sqrt(p["b"] - p["c"]) + p["a"] <= 3},
    }
    fixed = {"a": None, "b": 2, "c": 2}
    result = nk.solve(nk.Problem(**functions, lower=fixed, upper=fixed), dict.fromkeys("abc", 2.0))
    assert result.success and result.x["a"] == pytest.approx(1)
    steep = lambda p: {"root": jnp.sqrt(p["b"] - jax.lax.stop_gradient(p["b"])) + p["a"] <= 3}
    result = nk.solve(nk.Problem(**functions | {"subject_to": steep}), dict.fromkeys("abc", 2.0))
    assert result.status == nk.Status.NOT_FINITE and result.iterations < 10
    assert "constraint 'root' with respect to b" in result.message


def test_an_answer_at_infinity_is_told_from_a_distant_one():
    hyperbola = lambda x, p: [x[0] * x[1] >= 1, x[1] <= p["cap"]]
    problem = nk.Problem(
        minimize=lambda x, p: x[0] + p["cost"] * x[1], subject_to=hyperbola, lower=0
    )
    for cost, cap, least in [(0, np.inf, 0), (1e-18, np.inf, 2e-9), (0, 1e10, 1e-10)]:
        result = nk.solve(problem, [1, 1], {"cost": float(cost), "cap": cap})
        assert result.success and result.objective == pytest.approx(
            least, 1e-3, 0 if least else 1e-6
        )
