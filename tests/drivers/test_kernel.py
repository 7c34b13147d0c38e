"""The kernel's matrix products, and programs that XLA has been seen to abort on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

import nlpkit as nk
from nlpkit._drivers.kernel import compile_kernel
from nlpkit._drivers.kernel.products import with_fast_products

pytestmark = pytest.mark.usefixtures("quick_compilation")


def products_in(jaxpr):
    for eqn in jaxpr.eqns:
        if eqn.primitive is jax.lax.dot_general_p:
            yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from products_in(inner)


@settings(max_examples=12)
@given(
    st.sampled_from(["ik,kj->ij", "ki,jk->ij", "ik,jk->ji", "bki,jbk->bij", "iab,bja->ij"]),
    st.lists(st.sampled_from([1, 2, 33, 130]), min_size=3, max_size=3),
)
def test_a_rewritten_product_agrees_with_numpy(formula, sizes):
    rng, size = np.random.default_rng(0), dict(zip("ijkab", [*sizes, 3, 2], strict=True))
    a, b = (rng.normal(size=[size[c] for c in part]) for part in formula.split("->")[0].split(","))
    closed = with_fast_products(jax.make_jaxpr(lambda a, b: jnp.einsum(formula, a, b))(a, b))
    (found,) = jax.jit(jaxpr_as_fun(closed))(a, b)
    np.testing.assert_allclose(found, np.einsum(formula, a, b), atol=1e-11)


def test_products_inside_loops_and_branches_come_out_small_and_untransposed():
    def gram(a):
        step = lambda _, c: jax.lax.cond(c[0, 0] < 0, lambda: c, lambda: c + a.T @ a)
        return jax.lax.fori_loop(0, 2, step, jnp.zeros((50, 50)))

    a = np.random.default_rng(0).normal(size=(200, 50))
    products = list(products_in(with_fast_products(jax.make_jaxpr(gram)(a)).jaxpr))
    assert {eqn.params["dimension_numbers"] for eqn in products} == {(((1,), (0,)), ((), ()))}
    assert {eqn.invars[0].aval.shape for eqn in products} == {
        (32, 128),
        (32, 72),
        (18, 128),
        (18, 72),
    }
    np.testing.assert_allclose(compile_kernel(gram, (a,), {})(a), 2 * a.T @ a, atol=1e-11)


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
