"""The QP solver on its own, judged by its KKT conditions."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from nlpkit._linalg.qp import QP, solve_qp

N, M = 14, 17  # the solver pads 14 variables to 16
solve = jax.jit(lambda qp, guess: solve_qp(qp, guess, 1e-12))
seeds = st.integers(0, 2**32 - 1)


def random_qp(rng, degenerate=False, consistent=True, cap=1e8):
    root, rows, inside = rng.normal(size=(N, N)), rng.normal(size=(M, N)), rng.normal(size=N)
    room = rng.uniform(0, 1, (2, M + N))
    if degenerate:  # repeated, dependent and empty rows, nearly all through one vertex
        rows = np.round(rows)
        rows[1], rows[2], rows[3], rows[4] = rows[0], rows[0] - rows[5], 0, np.eye(N)[0]
        room *= rng.random((2, M + N)) < 0.4
    room[rng.random((2, M + N)) < 0.3] = np.inf
    room[:, rng.random(M + N) < 0.15] = 0
    value = np.r_[rows @ inside + (0 if consistent else 3 * rng.normal(size=M)), inside]
    return QP(
        hessian=root @ root.T / N + 0.01 * np.eye(N),
        gradient=3 * rng.normal(size=N),
        rows=rows,
        lo=value - room[0],
        hi=value + room[1],
        cap=np.r_[np.full(M, cap), np.full(N, np.inf)],
        tolerance=np.full(M + N, 1e-11),
        radius=np.float64(1e8),
    )


def assert_kkt(qp, answer, tol=1e-8):
    d, y = np.asarray(answer.d), np.asarray(answer.y)
    normals = np.vstack([qp.rows, np.eye(N)])
    value = normals @ d
    assert np.abs(qp.gradient + qp.hessian @ d - y @ normals).max() < tol * (1 + np.abs(y).max())
    assert (np.abs(y) <= qp.cap + tol).all()
    assert (value >= qp.lo - tol)[y < qp.cap].all() and (value <= qp.hi + tol)[y > -qp.cap].all()
    assert (value <= qp.lo + tol)[y > tol].all() and (value >= qp.hi - tol)[y < -tol].all()


@pytest.mark.parametrize("degenerate", [False, True])
@given(seed=seeds)
def test_any_guess_leads_to_the_one_solution(degenerate, seed):
    rng = np.random.default_rng(seed)
    qp = random_qp(rng, degenerate)
    cold = solve(qp, np.zeros(M + N))
    for guess in (np.zeros(M + N), cold.y, rng.integers(-1, 2, M + N).astype(float)):
        answer = solve(qp, guess)
        assert answer.consistent and answer.convex
        assert_kkt(qp, answer)
        np.testing.assert_allclose(answer.d, cold.d, atol=1e-7)


@pytest.mark.parametrize("degenerate", [False, True])
@given(seed=seeds)
def test_inconsistent_rows_give_the_minimum_of_the_l1_penalty(degenerate, seed):
    rng = np.random.default_rng(seed)
    qp = random_qp(rng, degenerate, consistent=False, cap=5.0)
    assert_kkt(qp, solve(qp, rng.integers(-1, 2, M + N).astype(float)))


@given(seeds)
def test_a_linear_programme_agrees_with_scipy(seed):
    qp = random_qp(np.random.default_rng(seed), degenerate=True)
    lo, hi = np.maximum(qp.lo, -50), np.minimum(qp.hi, 50)
    qp = qp._replace(hessian=np.zeros((N, N)), lo=lo, hi=hi, radius=np.float64(1e5))
    rows, limits = np.vstack([qp.rows, -qp.rows]), np.r_[hi[:M], -lo[:M]]
    expected = linprog(qp.gradient, rows, limits, bounds=np.c_[lo[M:], hi[M:]])
    answer = solve(qp._replace(tolerance=np.full(M + N, 1e-8)), np.zeros(M + N))
    assert qp.gradient @ answer.d == pytest.approx(expected.fun, rel=1e-2, abs=1e-2)


@given(seeds)
def test_negative_curvature_across_the_working_set_leaves_the_step_alone(seed):
    qp = random_qp(np.random.default_rng(seed))
    answer = solve(qp, np.zeros(M + N))
    active = np.vstack([qp.rows, np.eye(N)])[np.asarray(answer.y) != 0]
    bend = -10 * active.T @ active
    bent = qp._replace(hessian=qp.hessian + bend, gradient=qp.gradient - bend @ answer.d)
    again = solve(bent, answer.y)
    assert again.convex
    np.testing.assert_allclose(again.d, answer.d, atol=1e-7)


@given(seeds)
def test_an_indefinite_hessian_still_gives_a_feasible_step(seed):
    rng = np.random.default_rng(seed)
    qp = random_qp(rng)
    qp = qp._replace(hessian=qp.hessian - 2 * np.eye(N), radius=np.float64(10))
    d = solve(qp, rng.integers(-1, 2, M + N).astype(float)).d
    value = np.r_[qp.rows @ d, d]
    assert ((qp.lo - 1e-8 <= value) & (value <= qp.hi + 1e-8)).all()
