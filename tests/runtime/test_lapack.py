"""No routine of LAPACK's is handed a batch, since two of those at once can hang the process."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpkit as nk
from nlpkit._runtime import lapack
from tests import tiers

pytestmark = pytest.mark.usefixtures("quick_compilation")


def batch_axes(function, *arguments):
    """How many there are, in any of the calls."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    return set(map(int, re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', text)))


def test_a_solve_has_numpys_values_and_jaxs_derivatives_under_any_vmap():
    rng = np.random.default_rng(0)
    matrices, sides = rng.normal(size=(2, 3, 3)), rng.normal(size=(4, 3, 2))
    every_pair = lambda solve: jax.vmap(jax.vmap(solve, (None, 0)), (0, None))
    slopes = lambda solve: jax.grad(lambda *a: jnp.sin(every_pair(solve)(*a)).sum(), (0, 1))
    expected = np.linalg.solve(matrices[:, None], sides)
    np.testing.assert_allclose(every_pair(lapack.solve)(matrices, sides), expected)
    ours, theirs = (slopes(solve)(matrices, sides) for solve in (lapack.solve, jnp.linalg.solve))
    jax.tree.map(np.testing.assert_allclose, ours, theirs)
    assert batch_axes(slopes(lapack.solve), matrices, sides) == {0}
    assert batch_axes(slopes(jnp.linalg.solve), matrices, sides) - {0}


@pytest.mark.parametrize("n", [3, 130])
def test_the_gradient_of_a_batch_factors_one_matrix_at_a_time(n):
    problem = nk.Problem(minimize=lambda x, p: p @ x, subject_to=lambda x, p: x @ x <= 1)
    total = lambda p: nk.solve_batch(problem, np.zeros(n), p, in_axes=(None, 0)).x.sum()
    with tiers.without_machine_code():
        assert batch_axes(jax.grad(total), np.ones((5, n))) == {0}


@pytest.mark.parametrize("kind", ["least_squares", "minimize"])
def test_so_does_a_covariance_and_its_gradient(kind):
    t = np.linspace(0, 1, 6)
    misfit = lambda x, y: x[0] * jnp.exp(x[1] * t) - y
    squares = lambda x, y: (misfit(x, y) ** 2).sum()
    problem = nk.Problem(**{kind: misfit if kind == "least_squares" else squares})
    data = 1 + np.random.default_rng(0).random((5, 6))
    results = nk.solve_batch(problem, [1.0, 0.0], data, in_axes=(None, 0))
    total = lambda y: nk.covariance(problem, results, y).standard_errors.sum()
    assert batch_axes(jax.grad(total), data) == {0}
