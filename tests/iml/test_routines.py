"""The routines for least squares, Newton steps and quadratics, against SAS's worked examples."""

import inspect
import logging
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from nlpkit import iml
from nlpkit.iml import nlpcg, nlpdd, nlpfdd, nlphqn, nlplm, nlpnra, nlpnrr, nlpqua, nlptr

pytestmark = pytest.mark.usefixtures("quick_compilation")

START, BETTS = [-1.2, 1], "con = {2. -50. . ., 50. 50. . ., 10. -1. 1. 10.};"


def residuals(x):
    return [[10 * (x[1] - x[0] ** 2), 1 - x[0]]]


def counted(function):
    """Counting also makes it a black box."""

    def call(x):
        call.count += 1
        return function(x)

    call.count = 0
    return call


@pytest.mark.parametrize(
    ("names", "arguments"),
    [
        ("nlplm nlphqn", "fun x0 opt blc tc par ptit jac"),
        ("nlpnra nlpnrr nlptr", "fun x0 opt blc tc par ptit grd hes"),
        ("nlpcg nlpdd", "fun x0 opt blc tc par ptit grd"),
        ("nlpqua", "quad x0 opt blc tc par ptit lin"),
    ],
)
def test_arguments_are_in_the_order_of_sas(names, arguments):
    for name in names.split():
        assert list(inspect.signature(getattr(iml, name)).parameters) == arguments.split()


def test_rosenbrock_by_residuals(capsys):
    rc, xr = nlplm(residuals, START, [2, 2])
    assert rc > 0
    assert_allclose(xr, [1, 1], rtol=1e-14)
    printed = capsys.readouterr().out
    assert "Levenberg-Marquardt" in printed and "Objective               12.1\n" in printed


def test_a_jacobian_spares_the_differences():
    fun, jac = counted(residuals), counted(lambda x: [[-20 * x[0], 10], [-1, 0]])
    rc, xr = nlphqn(fun, START, 2, None, None, None, None, jac)
    nlphqn(alone := counted(residuals), START, 2)
    assert rc > 0 and fun.count + 2 * jac.count <= alone.count
    assert_allclose(xr, [1, 1], rtol=1e-14)


@pytest.mark.parametrize("routine", [nlplm, nlphqn])
def test_three_equations(routine):
    def fun(v):
        x, y, z = v
        first = math.log(x) + math.exp(-x * y) - math.exp(-2)
        return np.array([[first, math.exp(x) - math.sqrt(z) / x - math.e + 2, x + y - y * z + 5]])

    tc = [None] * 12
    tc[5] = 1e-9
    for limits in (None, tc):
        rc, xr = routine(fun, [1, 1, 1], [[3], [1]], blc="{1e-6 . 1e-6, . . .}", tc=limits)
        assert rc == 3
        assert_allclose(xr, [1, 2, 4], rtol=1e-12)


def test_estimating_equations_and_their_sandwich():
    y = np.random.default_rng(0).gamma(3, size=200)
    scores = lambda b: np.column_stack([y - b[0], (y - b[0]) ** 2 - np.exp(b[1])])
    fun = lambda b: scores(b).sum(axis=0)[:, None]
    rc, xr = nlplm(fun, [0, 0], [2, 0], tc=[50, 125])
    f, g, h = nlpfdd(fun, xr, [2, None, None])
    assert rc > 0 and abs(f).max() < 1e-11
    assert_allclose(xr, [y.mean(), np.log(y.var())])
    assert_allclose(h, g.T @ g)
    sandwich = np.linalg.solve(g, np.linalg.solve(g, scores(xr).T @ scores(xr)).T)
    assert sandwich[0, 0] == pytest.approx(y.var() / len(y))


def test_the_least_squares_form_of_nlpfdd():
    for fun in (residuals, lambda x: np.transpose(residuals(np.asarray(x)))):
        f, g, h = nlpfdd(fun, START, [2, None, None])
        assert_allclose(f, [-4.4, 2.2])
        assert_allclose(g, [[24, 10], [-1, 0]], atol=1e-8)
        assert_allclose(h, [[577, 240], [240, 100]])


@pytest.mark.parametrize(
    ("sense", "with_grd"), [(1, True), pytest.param(-1, False, marks=pytest.mark.slow)]
)
def test_half_rosenbrock_with_its_own_derivatives(sense, with_grd):
    fun = counted(lambda x: sense * np.sum(np.square(residuals(x))) / 2)
    gap = lambda x: x[1] - x[0] ** 2
    grd = counted(lambda x: sense * np.array([[-200 * x[0] * gap(x) + x[0] - 1, 100 * gap(x)]]))
    rows = lambda x: [[600 * x[0] ** 2 - 200 * x[1] + 1, -200 * x[0]], [-200 * x[0], 100]]
    hes = counted(lambda x: sense * np.array(rows(x)))
    for own in (None, hes):
        rc, xr = nlptr(fun, START, [sense < 0, 0], grd=grd if with_grd else None, hes=own)
        assert rc > 0
        assert_allclose(xr, [1, 1], atol=1e-6)
    assert hes.count > 10


@pytest.mark.parametrize("routine", [nlpcg, nlpdd, nlpnra, nlpnrr, nlptr])
def test_betts(routine):
    rc, xr = routine(lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100, [-1, -1], [0, 0], BETTS)
    assert rc > 0
    assert_allclose(xr, [2, 0], atol=1e-8)


def test_binomial_likelihood():
    counts = np.array([81714, 11306, 1618, 250, 40, 7])
    loglik = lambda q: counts @ stats.binom.logpmf(np.arange(6), 10, q[0])
    rc, xr = nlpnra(loglik, 0.5, [[1], [0]], [[0], [1]])
    assert rc > 0 and xr[0] == pytest.approx(0.01631327, abs=5e-9)


def test_quadratics(capsys):
    rc, xr = nlpqua("{18 1, 1 8}", [1, 1], [0, 1], lin="{-12 -4 6}")
    assert rc > 0 and f"{186 / 143:.10g}" in capsys.readouterr().out
    assert_allclose(xr, [92 / 143, 60 / 143])

    rc, xr = nlpqua(np.diag([0.02, 2]), [-1, -1], [0, 1], BETTS, None, None, None, [0, 0, -100])
    assert rc > 0 and "-99.96\n" in capsys.readouterr().out
    assert_allclose(xr, [2, 0], atol=1e-10)

    rc, xr = nlpqua(-np.eye(2), [0, 0], 1, tc=[100_000, 100_000], lin=[[3], [4]])
    assert rc > 0
    assert_allclose(xr, [3, 4])


def test_an_indefinite_quadratic_has_a_local_answer_or_none():
    rc, xr = nlpqua(np.diag([1, -1]), [0.5, 0], blc=[[-1, -2], [1, 2]])
    assert rc > 0
    assert_allclose(abs(xr), [0, 2], atol=1e-10)
    assert nlpqua(np.diag([1, -1]), [0.5, 1])[0] == -5


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_isotonic_regression_as_a_quadratic(seed):
    y = np.arange(8) / 4 + np.random.default_rng(seed).normal(size=8)
    rows = np.column_stack([np.diff(np.eye(8), axis=0), np.ones(7), np.zeros(7)])
    rc, xr = nlpqua(np.eye(8), y, blc=np.vstack([np.full((2, 10), np.nan), rows]), lin=-y)
    assert rc > 0
    assert_allclose(xr, optimize.isotonic_regression(y).x, atol=1e-9)


@pytest.mark.slow
def test_conjugate_gradients_take_more_variables_than_a_matrix_could():
    goal = np.linspace(-1, 1, 4000)
    fun = lambda x: ((x - goal) ** 2).sum() + ((x - goal) ** 4).sum()
    rc, xr = nlpcg(fun, np.ones(goal.size), blc=[np.zeros(goal.size), np.full(goal.size, np.nan)])
    assert rc > 0
    assert_allclose(xr, goal.clip(0), atol=1e-6)


def test_return_codes_of_a_fit(caplog):
    assert nlplm(residuals, START, 2, tc=[2])[0] == -8
    assert nlplm(residuals, START, 2, tc={3: 1.0})[0] == 1
    assert nlplm(residuals, START, 2, blc="{0 0 . ., 1 1 . ., 1 1 1 3}")[0] == -10
    seen = []
    rc, xr = nlplm(residuals, START, 2, ptit=lambda x, f: seen.append(f) or len(seen) == 3)
    assert rc == -5 and seen[-1] == pytest.approx(np.sum(np.square(residuals(xr))) / 2)
    with caplog.at_level(logging.WARNING):
        assert nlplm(lambda x: x[0] - np.array([1, np.nan, 3]), 0, 3)[0] == -1
    assert "in residual 2" in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nlplm(residuals, START, [0, 2]), r"opt\[1\].* is 0, but fun returns 2"),
        (lambda: nlplm(residuals, START, jac=lambda x: np.ones((3, 2))), "a 2 by 2 matrix"),
        (lambda: nlpnra(sum, START, {9: 3}, hes=np.diag), r"opt\[9\].*sparse form"),
        (lambda: nlpnrr(sum, START, hes=lambda x: np.ones((3, 3))), "no sparse form"),
        (lambda: nlptr(sum, START, hes=lambda x: [[1, 0], [2, 1]]), "not symmetric"),
        (lambda: nlpdd(sum, START, {10: 1}), "to nlpqn or nlpnms"),
        (lambda: nlpqua([[1, 1, 2], [2, 2, 2]], START), "sparse form"),
        (lambda: nlpqua([[1, 1, 2], [2, 2, 2], [3, 3, 2]], [0, 0, 0]), "sparse form"),
        (lambda: nlpqua(np.eye(2), START, lin=[1]), "lin has 1 entries"),
        (lambda: nlpqua("{1 ., . 1}", START), r"quad\[1, 2\] is missing"),
    ],
)
def test_a_wrong_or_unconfirmed_layout_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_choice_among_the_algorithms_of_sas_is_named_as_ignored():
    with pytest.warns(UserWarning, match=r"opt\[6\] \(the hybrid method\)"):
        assert nlphqn(residuals, START, {1: 2, 6: 3})[0] > 0
