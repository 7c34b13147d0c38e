"""Jacobians with their tangents on the last axis, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from nlpkit._graph import columns, walk
from tests.graph.test_sparsity import EXACT, SOUND, N, shooting

pytestmark = pytest.mark.usefixtures("quick_compilation")

X = np.random.default_rng(0).uniform(0.5, 1.5, N)
# JAX cannot map a product with these sparse matrices over the tangents.
FUNCTIONS = {name: f for name, f in (EXACT | SOUND).items() if name not in ("CSR", "COO")}
FUNCTIONS["batched product"] = lambda x: jnp.einsum(
    "bik,jkb->ijb", x.reshape(2, 3, 2), jnp.sin(x.reshape(3, 2, 2))
)
QUICK = ("slices", "stack", "sum", "add at", "batched product", "nested scans", "branch", "cumsum")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FUNCTIONS],
)
def test_the_first_two_derivatives_are_those_of_jax(name):
    rows = FUNCTIONS[name]
    gradient = jax.grad(lambda x: jnp.sin(rows(x)).sum())
    both = lambda x: {"rows": rows(x), "gradient": gradient(x), "constant": jnp.ones(2)}
    found, expected = jax.jit(lambda x: (columns.jacobian(both, x), jax.jacfwd(both)(x)))(X)
    for part in expected:
        np.testing.assert_allclose(found[part], expected[part], 1e-11, 1e-12, strict=True)


@pytest.mark.parametrize("n", [1, 2, 3, 5, 9, 130])
def test_any_number_of_variables(n):
    x = np.linspace(1, 2, n, dtype=np.float32)
    found = jax.jit(lambda x: columns.jacobian(lambda x: jnp.cumsum(x**2), x))(x)
    np.testing.assert_allclose(found, np.tril(np.tile(2 * x, (n, 1))), 1e-6, strict=True)


def test_the_tangents_stay_last_inside_a_scan():
    closed = jax.make_jaxpr(lambda x: columns.jacobian(shooting, x))(X)
    shapes = {var.aval.shape for eqn in walk.operations(closed.eqns) for var in eqn.outvars}
    assert (2, 16) in shapes
    assert not [shape for shape in shapes if 16 in shape[:-1]]


def test_a_value_that_leaves_a_loop_is_not_computed_for_each_tangent():
    def rows(x):
        return jnp.exp(lax.while_loop(lambda a: a[0] < 3, lambda a: a * x[:2] + 1, x[:2]))

    closed = jax.make_jaxpr(lambda x: columns.jacobian(rows, x))(X)
    found = [eqn for eqn in walk.operations(closed.eqns) if eqn.primitive is lax.exp_p]
    assert [eqn.outvars[0].aval.shape for eqn in found] == [(2,)]
