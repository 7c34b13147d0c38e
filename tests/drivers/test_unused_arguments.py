"""Programs that XLA has been seen to abort on, because something in them is unused or empty."""

import jax
import jax.numpy as jnp
import numpy as np

import nlpkit as nk
from nlpkit._drivers.kernel import compile_kernel


def test_a_kernel_may_have_an_argument_that_the_compiler_finds_unused():
    def doubled(x, unused, key):
        x = jax.lax.while_loop(lambda x: x.sum() < 100, lambda x: 2 * x, x)
        return x + jnp.where(False, unused, 1.0)

    args = np.ones(2), np.float64(7), jax.random.key(0)
    assert compile_kernel(doubled, args, {})(*args).tolist() == [65, 65]


def test_a_problem_without_constraint_rows_can_be_mapped():
    problem = nk.Problem(minimize=lambda x: (x - 1) @ (x - 1))
    results = jax.vmap(lambda x0: nk.solve(problem, x0, method=nk.NelderMead()))(np.eye(2))
    np.testing.assert_allclose(results.x, 1, atol=1e-4)


def test_cobyla_calls_a_black_box_that_has_no_constraint_rows():
    problem = nk.Problem(minimize=lambda x: float((x - 1) @ (x - 1)))
    result = nk.solve(problem, [0, 3], method=nk.COBYLA())
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
