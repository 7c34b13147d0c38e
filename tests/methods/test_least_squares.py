"""`Problem(least_squares=...)`, against known answers and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import nlpkit as nk
from tests import tiers
from tests.problems.fits import DAYS, FITS, NOISE, T, peak

pytestmark = pytest.mark.usefixtures("quick_compilation")

slow = pytest.mark.slow
Y = 2 * np.exp(-T) + NOISE
DECAY = nk.Problem(least_squares=lambda x, y: x[0] * jnp.exp(-x[1] * T) - y, lower=0)
LINEAR = nk.Problem(least_squares=lambda x, p: p[0] @ x - p[1])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs"}
BEST = optimize.least_squares(lambda x: x[0] * np.exp(-x[1] * T) - Y, [2, 1], **TIGHT).x
QUICK = {"brown_dennis", "saddle_at_the_start", "one_huge_residual", "hidden_rounding", "hs65"}


@pytest.fixture(scope="module", autouse=True)
def _without_compiling(request):
    """Many problems, each solved a few times, unless the run asks for another tier."""
    tier = request.config.getoption("--tier")
    with tiers.only("interpreted" if tier == "chosen" else tier):
        yield


def check(name, result, zero, digits):
    fit = FITS[name]
    assert result.success, result.message
    assert 2 * result.objective == pytest.approx(fit.squares, rel=1e-5, abs=zero + fit.rounding)
    if fit.x is not None:
        assert_allclose(result.x, fit.x, rtol=10.0**-digits, atol=0 if np.all(fit.x) else 1e-9)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n not in QUICK)) for n in FITS])
def test_known_answers(name):
    check(name, nk.solve(FITS[name].problem(), FITS[name].x0), zero=1e-28, digits=9)


@slow
@pytest.mark.parametrize("name", ["julian_date", "jennrich_sampson", "twin_terms", "hs27"])
def test_known_answers_by_differences(name):
    method = nk.SQP(derivatives="central")
    check(name, nk.solve(FITS[name].problem(), FITS[name].x0, method=method), zero=1e-20, digits=6)


@slow
@pytest.mark.parametrize("name", ["powell_badly_scaled", "no_root", "thirty_decades", "hs65"])
def test_known_answers_in_float32(name):
    with jax.enable_x64(False):
        result = nk.solve(FITS[name].problem(), FITS[name].x0)
    assert result.x.dtype == np.float32
    check(name, result, zero=1e-12, digits=5)


def test_a_fit_agrees_with_scipy_and_names_its_method():
    result = nk.solve(DECAY, [1, 3], Y)
    assert_allclose(result.x, BEST, rtol=1e-8)
    assert result.objective == pytest.approx(((BEST[0] * np.exp(-BEST[1] * T) - Y) ** 2).sum() / 2)
    assert "Levenberg-Marquardt" in repr(pickle.loads(pickle.dumps(result)))
    assert "least_squares" in repr(DECAY)
    assert nk.solve(DECAY, result, Y).iterations == 0
    limited = nk.solve(DECAY, [1, 3], Y, method=nk.SQP(max_iterations=2))
    assert limited.status == nk.Status.ITERATION_LIMIT and limited.iterations == 2


@settings(max_examples=15)
@given(st.lists(st.floats(-25, 25), min_size=3, max_size=3))
def test_units_do_not_matter(decades):
    units = 10 ** np.array(decades)
    problem = nk.Problem(least_squares=lambda z, u: u[2] * DECAY.least_squares(z * u[:2], Y))
    plain, scaled = (nk.solve(problem, [1, 3] / u[:2], u) for u in (np.ones(3), units))
    assert scaled.success and scaled.iterations == plain.iterations
    assert_allclose(scaled.x * units[:2], BEST, rtol=1e-8)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.floats(0, 10))
def test_the_digits_that_normal_equations_would_lose_are_kept(seed, decades):
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(20, 6)), full_matrices=False)
    a, x = left * np.geomspace(1, 10**-decades, 6) @ right, rng.normal(size=6)
    result = nk.solve(LINEAR, 0 * x, (a, a @ x))
    assert result.success
    assert_allclose(result.x, x, atol=1e-13 * 10**decades)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.floats(0, 8))
def test_dependent_columns_are_not_mistaken_for_a_weak_direction(seed, decades):
    rng = np.random.default_rng(seed)
    span, b = rng.normal(size=(20, 4)) * np.geomspace(1, 10**-decades, 4), rng.normal(size=20)
    result = nk.solve(LINEAR, np.zeros(6), (span @ rng.normal(size=(4, 6)), b))
    assert result.success
    assert 2 * result.objective == pytest.approx(np.linalg.lstsq(span, b)[1][0], rel=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_linear_fits_under_linear_constraints_meet_the_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    a, b, rows = rng.normal(size=(8, 5)), 3 * rng.normal(size=8), rng.normal(size=(6, 5))
    problem = nk.Problem(
        least_squares=lambda x, p: p[0] @ x - p[1],
        subject_to=lambda x, p: {"rows": p[2] @ x <= 1, "sum": x.sum() == 0},
        lower=-0.5,
    )
    result = nk.solve(problem, 5 * rng.normal(size=5), (a, b, rows))
    x, y = np.asarray(result.x), jax.device_get(result.multipliers)
    assert result.success and result.violation < 1e-12 and min(*y["rows"], *y["lower"]) >= 0
    assert_allclose(a.T @ (a @ x - b), y["sum"] + y["lower"] - y["rows"] @ rows, atol=1e-9)
    assert abs(y["rows"] @ (rows @ x - 1)) + abs(y["lower"] @ (x + 0.5)) < 1e-9


def test_residuals_may_be_a_pytree_and_complex():
    w = np.geomspace(1, 1e5, 12)
    impedance = lambda p: p["r0"] + p["r1"] / (1 + 1j * w * p["r1"] * p["c"])
    true = {"r0": 20.0, "r1": 1e3, "c": 1e-6}
    residuals = lambda p: {"z": impedance(p) - impedance(true), "none": None, "dc": (p["r0"] - 20,)}
    start = {"r0": 1.0, "r1": 100.0, "c": 1e-5}
    result = nk.solve(nk.Problem(least_squares=residuals), start, history=True)
    assert result.x == pytest.approx(true, rel=1e-12)
    first = (abs(impedance(start) - impedance(true)) ** 2).sum() + 19**2
    assert result.history.objective[0] == pytest.approx(first / 2)


@pytest.mark.parametrize(
    "method",
    [
        nk.NelderMead(),
        pytest.param(nk.COBYLA(), marks=slow),
        pytest.param(nk.SQP(hessian="bfgs"), marks=slow),
        pytest.param(nk.InteriorPoint(), marks=slow),
        pytest.param(nk.AugmentedLagrangian(), marks=slow),
    ],
    ids=repr,
)
def test_every_method_fits_and_names_a_nan(method):
    result = nk.solve(DECAY, [1, 3], Y, method=method)
    assert result.success and "Levenberg" not in repr(result)
    assert_allclose(result.x, BEST, rtol=1e-5)
    assert (
        "params[7]"
        in nk.solve(DECAY, [1, 3], np.where(T[7] == T, np.nan, Y), method=method).message
    )


def test_nan_in_the_data_is_named_with_its_index():
    spoilt = np.where(T[7] == T, np.nan, Y)
    result = nk.solve(DECAY, [1, 3], spoilt)
    assert result.status == nk.Status.NOT_FINITE
    assert "data hold NaN" in result.message and "params[7], and residuals[7]" in result.message
    closed = nk.Problem(least_squares=lambda x: {"a": x, "b": x * T - spoilt})
    message = nk.solve(closed, 1.0).message
    assert "index [7] of an array of shape (40,)" in message and "residuals['b'][7]" in message


def test_a_black_box_by_differences_or_with_its_own_jacobian():
    residuals = lambda x: x[0] * np.exp(-x[1] * T) - Y
    jacobian = lambda x: np.exp(-x[1] * T)[:, None] * np.column_stack([1 + 0 * T, -x[0] * T])
    with pytest.raises(TypeError, match=r"cannot trace the objective \(least_squares\)"):
        nk.solve(nk.Problem(least_squares=residuals), [1, 3])
    result = nk.solve(
        nk.Problem(least_squares=residuals), [1, 3], method=nk.SQP(derivatives="forward")
    )
    assert_allclose(result.x, BEST, rtol=1e-7)
    problem = nk.Problem(least_squares=residuals, gradient=jacobian)
    assert_allclose(nk.solve(problem, [1, 3]).x, BEST, rtol=1e-8)
    wrong = nk.Problem(least_squares=residuals, gradient=lambda x: jacobian(x) * [1, -1])
    assert not nk.solve(wrong, [1, 3], method=nk.SQP(max_iterations=9)).success
    assert nk.check_derivatives(wrong, [1, 3]).worst.endswith(", 1]")


@slow
@pytest.mark.parametrize("scheme", ["forward", "central"])
def test_a_simulator_that_prints_seven_decimals(scheme):
    problem = nk.Problem(least_squares=lambda x: np.round(x[0] * np.exp(-x[1] * T), 7) - Y)
    result = nk.solve(problem, [1, 3], method=nk.SQP(derivatives=scheme))
    assert result.success
    assert_allclose(result.x, BEST, rtol=1e-4)


def test_a_peak_outside_the_data_is_no_success():
    problem = nk.Problem(least_squares=lambda x: peak(x, DAYS) + x[3] - peak([1, 1, 6], DAYS))
    result = nk.solve(problem, [2, 600, 2, 0])
    assert result.status == nk.Status.STALLED and "do not change with x[" in result.message


@slow
def test_a_date_that_float32_cannot_hold_is_fitted_all_the_same():
    data = peak([1, 1.3, 6], DAYS) + NOISE
    centred = nk.solve(nk.Problem(least_squares=lambda x: peak(x, DAYS) - data), [2, -2, 5])
    with jax.enable_x64(False):
        data, dates = np.asarray(data), DAYS + 2459050
        result = nk.solve(
            nk.Problem(least_squares=lambda x: peak(x, dates) - data), [2, 2459048, 5]
        )
    assert result.success and result.objective == pytest.approx(float(centred.objective), rel=1e-6)


@slow
def test_rows_that_cannot_be_met_are_blamed():
    problem = nk.Problem(
        least_squares=lambda x, p: x - np.array([2, 1]),
        subject_to=lambda x, p: {"disc": x @ x <= 1, "line": x.sum() >= p},
    )
    seen = []
    result = nk.solve(problem, [0, 0], 3.0, callback=lambda now: seen.append(now.iteration))
    assert result.status == nk.Status.INFEASIBLE and "'disc' and 'line'" in result.message
    assert seen == list(range(int(result.iterations) + 1))
    results = nk.solve_batch(problem, [0, 0], np.array([0.0, 3.0]), in_axes=(None, 0))
    assert results.status.tolist() == [nk.Status.OPTIMAL, nk.Status.INFEASIBLE]


@slow
def test_under_jit_vmap_and_grad():
    ys = Y + 0.1 * np.random.default_rng(0).normal(size=(3, 40))
    rate = lambda y: nk.solve(DECAY, [1, 3], y).x[1]
    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(ys)
    assert_allclose(rates, nk.solve_batch(DECAY, [1, 3], ys, in_axes=(None, 0)).x[:, 1], rtol=1e-8)
    differenced = (rate(ys[0] + 1e-3 * NOISE) - rate(ys[0] - 1e-3 * NOISE)) / 2e-3
    assert slopes[0] @ NOISE == pytest.approx(float(differenced), rel=1e-3)


@slow
def test_multistart_finds_a_frequency():
    problem = nk.Problem(least_squares=lambda x: jnp.sin(x * T) - np.sin(7 * T), lower=0, upper=20)
    assert nk.multistart(problem, 1.0, starts=16).best.x == pytest.approx(7, rel=1e-12)


@slow
def test_a_sparse_system_of_equations_is_solved_to_rounding():
    """Bratu's problem, whose solution peaks at 2 log(cosh(theta / 4))."""
    n = 499
    residuals = lambda x: jnp.diff(jnp.pad(x, 1), 2) + jnp.exp(x) / (n + 1) ** 2
    result = nk.solve(nk.Problem(least_squares=residuals), np.zeros(n))
    theta = optimize.brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), 0, 3)
    assert result.success and "InteriorPoint" in repr(result) and result.objective < 1e-29
    assert result.x.max() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-5)


@slow
def test_a_million_residuals():
    t = np.linspace(0, 3, 10**6)
    result = nk.solve(
        nk.Problem(least_squares=lambda x: x[0] * jnp.exp(-x[1] * t) - 2 / 3**t), [1, 3]
    )
    assert_allclose(result.x, [2, np.log(3)], rtol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"least_squares": lambda x: x, "minimize": sum}, "exactly one of"),
        ({"least_squares": lambda x: {}}, "no residuals"),
        ({"least_squares": lambda x: x > 0}, "returned a comparison"),
        ({"least_squares": lambda x: "x"}, "least_squares must return"),
        (
            {"least_squares": lambda x: x[0] * T, "gradient": lambda x: np.ones((2, 40))},
            "transposed",
        ),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        nk.solve(nk.Problem(**arguments), [1, 1])
