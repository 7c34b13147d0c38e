import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from nlpkit.iml import nlpfdd

pytestmark = pytest.mark.usefixtures("quick_compilation")

START = [-1.2, 1]


def residuals(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def rosenbrock(x):
    return sum(r**2 for r in residuals(x)) / 2


@pytest.mark.parametrize(
    ("fun", "par", "grd", "rtol"),
    [
        (rosenbrock, None, None, 1e-14),
        (rosenbrock, [None, 0], None, 1e-4),
        (rosenbrock, [1, 2], None, 1e-7),  # an opt vector, reused
        (lambda x: optimize.rosen(np.array(x)) / 2, 0, None, 1e-7),
        (rosenbrock, None, lambda x: optimize.rosen_der(np.array(x)) / 2, 1e-9),
        (lambda x: float(rosenbrock(x)), None, jax.grad(rosenbrock), 1e-14),
        (lambda x: round(rosenbrock(x), 7), {3: 8}, None, 1e-3),
    ],
)
def test_rosenbrock(fun, par, grd, rtol):
    f, g, h = nlpfdd(fun, START, par, grd)
    assert type(f) is float and f == pytest.approx(12.1)
    assert_allclose(g, [-107.8, -44], rtol, strict=True)
    assert_allclose(h, [[665.0, 240], [240, 100]], rtol, strict=True)


@pytest.mark.parametrize("par", [None, 2, [2, 1]])
@pytest.mark.parametrize("grd", [None, lambda x: [[-20 * x[0], 10], [-1, 0]]])
def test_a_vector_gives_the_jacobian_and_its_cross_product(par, grd):
    f, j, h = nlpfdd(residuals, START, par, grd)
    assert_allclose(f, [-4.4, 2.2])
    assert_allclose(j, [[24, 10], [-1, 0]])
    assert_allclose(h, [[577, 240], [240, 100]])


@pytest.mark.parametrize("side", [-1, 1])
def test_the_cubic_has_a_maximum_and_a_saddle(side):
    _, g, h = nlpfdd(lambda x: x[0] ** 3 - x[1] ** 2 - x[0] + 0.5, [side / 3**0.5, 0])
    assert_allclose(g, 0, atol=1e-15)
    assert_allclose(h, np.diag([side * 12**0.5, -2]))


def test_forward_differences_are_what_was_asked_for():
    assert nlpfdd(lambda x: x[0] ** 2, 0, [1, 0])[1] == pytest.approx(2**-26)


@given(st.floats(-5, 6), st.floats(-5, 6))
def test_differences_suit_variables_of_any_size(p, q):
    a, b = 10**p, 10**q
    fun = lambda x: math.log(x[0] / a) * x[1] / b + math.exp(x[1] / b)
    _, g, h = nlpfdd(fun, [a, b])
    assert_allclose(g * [a, b], [1, math.e], rtol=1e-7)
    assert_allclose(h * np.outer([a, b], [a, b]), [[-1, 1], [1, math.e]], rtol=1e-5)


def test_what_cannot_be_computed_is_missing():
    for fun in (lambda x: jnp.log(x[0]), lambda x: None):
        assert all(np.isnan(part).all() for part in nlpfdd(fun, [-1, 1]))
    f, g, h = nlpfdd(lambda x: None if x[0] > 1 else x @ x, [1, 2])
    assert f == 5
    assert_allclose(g, [2, 4], rtol=1e-4)
    assert_array_equal(np.isnan(h), [[True, True], [True, False]])


def test_mistakes():
    with pytest.raises(ValueError, match=r"par\[1\].* is 3, but fun returns 2"):
        nlpfdd(residuals, START, 3)
    with pytest.raises(ValueError, match=r"grd returned shape \(3,\)"):
        nlpfdd(rosenbrock, START, grd=lambda x: np.ones(3))
    with pytest.warns(UserWarning, match=r"par\[4\]"):
        nlpfdd(rosenbrock, START, {4: 1})
