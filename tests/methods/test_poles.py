"""Convex problems whose curvature has a pole just behind a limit, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import nlpkit as nk

pytestmark = pytest.mark.usefixtures("quick_compilation")

COSTS = np.random.default_rng(1).uniform(0, 8, (12, 5))
EVEN, CORNER = np.full(5, 0.2), np.eye(5)[0]


def free_energy(x, costs):
    return x @ (costs + jnp.log(x))


def entropy(tiny):
    problem = nk.Problem(minimize=free_energy, subject_to=lambda x, _: x.sum() == 1, lower=tiny)
    return problem, -logsumexp(-COSTS, axis=1)


def guarded_logarithm(tiny):
    objective = lambda x, costs: x @ (costs / 2 + jnp.log(x + tiny) - 1)
    return nk.Problem(minimize=objective, lower=0.0), -np.exp(-COSTS / 2).sum(axis=1)


def utility(tiny):
    problem = nk.Problem(
        minimize=lambda x, costs: -jnp.exp(-costs / 3) @ jnp.sqrt(x),
        subject_to=lambda x, _: x.sum() == 1,
        lower=tiny,
    )
    return problem, -np.linalg.norm(np.exp(-COSTS / 3), axis=1)


def occupancy(tiny):
    problem = nk.Problem(
        minimize=lambda x, costs: free_energy(x, 2 * costs - 8) + free_energy(1 - x, 0),
        lower=tiny,
        upper=1 - float(jnp.finfo(float).eps),
    )
    return problem, -np.log1p(np.exp(8 - 2 * COSTS)).sum(axis=1)


def behind_a_row(tiny):
    last, least = (lambda x: 1 - x[:4].sum()), 4 * float(jnp.finfo(float).eps)
    problem = nk.Problem(
        minimize=lambda x, costs: free_energy(x.at[4].set(last(x)), costs) + (x[4] - 0.5) ** 2,
        subject_to=lambda x, _: last(x) >= least,
        lower=tiny,
    )
    return problem, -logsumexp(-COSTS, axis=1)


@pytest.mark.parametrize("tiny", [1e-30, pytest.param(1e-12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", [entropy, guarded_logarithm, utility, occupancy, behind_a_row])
def test_a_step_that_lands_by_a_pole_is_no_answer(family, tiny):
    problem, least = family(tiny)
    results = nk.solve_batch(problem, EVEN, COSTS, in_axes=(None, 0))
    assert results.success.all()
    np.testing.assert_allclose(results.objective, least, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("method", [nk.SQP(), nk.InteriorPoint()], ids=["sqp", "interior"])
@pytest.mark.parametrize("family", [entropy, utility])
def test_nor_is_a_start_there(family, method):
    problem, least = family(1e-100)
    result = nk.solve(problem, CORNER, COSTS[0], method=method)
    assert result.success and result.objective == pytest.approx(least[0], abs=1e-7)


def test_a_trace_that_truly_belongs_by_the_pole_is_an_answer():
    costs = np.array([0, 1, 2, 50, 80.0])
    result = nk.solve(entropy(1e-30)[0], EVEN, costs)
    assert result.success and result.objective == pytest.approx(-logsumexp(-costs), abs=1e-9)
    assert result.iterations < 15
