"""A method's later stages run for just the members that want them, however the solve is called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpkit as nk

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

TARGET = np.array([3.0, -4.0])
SHRINK = nk.Problem(minimize=lambda x, p: ((x - TARGET) ** 2).sum() / 2 + p * jnp.linalg.norm(x))
WEIGHTS, SHRUNK = np.array([1.0, 6.0, 2.5]), np.outer([0.8, 0, 0.5], TARGET)


def test_a_mapped_solve_has_the_history_and_the_calls_of_each_solve_alone():
    heard = []
    solve = lambda p: nk.solve(SHRINK, np.ones(2), p, history=True, callback=heard.append)
    results = jax.jit(jax.vmap(solve))(WEIGHTS)
    assert results.success.all()
    np.testing.assert_allclose(results.x, SHRUNK, atol=1e-7)
    kept = (~np.isnan(results.history.objective)).sum(axis=1)
    assert kept.tolist() == (results.iterations + 1).tolist() and len(heard) == kept.sum()
    assert ["on a kink" in results[k].message for k in range(3)] == [False, True, False]


def test_a_fit_with_rows_and_a_kink_has_three_stages():
    """The members end in the fit itself, on the kink, and in the general SQP."""
    problem = nk.Problem(
        least_squares=lambda x, p: jnp.append(x - TARGET, 1 + p[0] * jnp.linalg.norm(x)),
        subject_to=lambda x, p: {"disc": x @ x <= 36, "line": x[0] >= p[1]},
    )
    params = np.array([[0, -1], [6, -1], [0, 7.0]])
    batch = lambda params: nk.solve_batch(problem, np.ones(2), params, in_axes=(None, 0))
    for results in (batch(params), jax.jit(batch)(params)):
        assert results.status.tolist() == [nk.Status.OPTIMAL] * 2 + [nk.Status.INFEASIBLE]
        np.testing.assert_allclose(results.x[:2], [TARGET, [0, 0]], atol=1e-7)
