"""Derivatives of a solution, against closed forms and differences of whole solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import nlpkit as nk
from nlpkit._drivers.sensitivity import rule

pytestmark = pytest.mark.usefixtures("quick_compilation")

# These programs run for microseconds, so compiling is the whole cost.
QUICKLY = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICKLY["xla_cpu_use_fusion_emitters"] = False
jit = functools.partial(jax.jit, compiler_options=QUICKLY)
DENSE_AND_MATRIX_FREE = [nk.SQP(), nk.AugmentedLagrangian()]


def name(method):
    return type(method).__name__


@pytest.mark.slow
def test_every_kind_of_input_in_reverse_mode():
    """Each variable is held by a different kind of input, and the last by none."""

    def solve(t, x0):
        blc = [[None] * 9, [None] * 9, [0, 0, t["coefficient"], 0, 0, 0, 0, 1, t["right"]]]
        problem = nk.Problem(
            maximize=lambda x, p: -((x[:6] ** 2).sum() + (x[p["index"]] - p["a"][0]) ** 2) / 2,
            subject_to=lambda x, p: {"cube": x[3] ** 3 >= t["closed"], "slack": x[6] <= 9},
            nlc=lambda x, p: jnp.array([x[4] - p["a"][1] - jnp.sqrt(p["zero"])]),
            nec=1,
            lower=[t["lower"], *[None] * 4, t["fixed"], -9],
            upper=[None, t["upper"], *[None] * 3, t["fixed"], None],
            blc=blc,
        )
        result = nk.solve(problem, x0, {"a": t["a"], "index": 6, "zero": 0.0})
        return result.x, result.objective, result.multipliers

    t = {"lower": 1.0, "upper": -2.0, "coefficient": 2.0, "right": 6.0, "closed": 8.0}
    t |= {"a": np.array([0.5, -1.5]), "fixed": 0.7}

    def exact(t):
        row, root = t["right"] / t["coefficient"], jnp.cbrt(t["closed"])
        x = jnp.array([t["lower"], t["upper"], row, root, t["a"][1], t["fixed"], t["a"][0]])
        multipliers = {
            "blc": jnp.array([row / t["coefficient"]]),
            "nlc": x[4:5],
            "cube": 1 / (3 * root),
            "slack": 0 * root,
            "lower": x * np.array([1, 0, 0, 0, 0, 1, 0]),
            "upper": x * np.array([0, -1, 0, 0, 0, 0, 0]),
        }
        return x, -(x[:6] ** 2).sum() / 2, multipliers

    found, wrt_start = zip(
        *jax.tree.leaves(
            jit(jax.jacrev(solve, (0, 1)))(t, np.ones(7)),
            is_leaf=lambda node: isinstance(node, tuple) and len(node) == 2,
        ),
        strict=True,
    )
    expected = jax.tree.leaves(jit(jax.jacfwd(exact))(t))
    for a, b in zip(jax.tree.leaves(found), expected, strict=True):
        assert_allclose(a, b, atol=1e-6)
    assert not any(np.any(a) for a in wrt_start)


BALL = nk.Problem(
    minimize=lambda x, p: p["c"] @ x,
    subject_to=lambda x, p: {"ball": x @ x <= p["radius"] ** 2},
    lower=np.array([-9, -9, 0]),
)
COST = np.array([3.0, 4.0, 1.0])


def on_ball(c, radius):
    return -radius * c.at[2].set(0) / jnp.linalg.norm(c[:2])


@pytest.mark.parametrize("method", DENSE_AND_MATRIX_FREE, ids=name)
@pytest.mark.slow
def test_second_derivatives(method):
    def solve(v):
        result = nk.solve(BALL, np.ones(3), {"c": v[:3], "radius": v[3]}, method=method)
        return jnp.hstack([result.x, result.objective, result.multipliers["ball"]])

    def exact(v):
        x = on_ball(v[:3], v[3])
        return jnp.hstack([x, v[:3] @ x, jnp.linalg.norm(v[:2]) / (2 * v[3])])

    hessian, v = jit(jax.hessian(solve)), np.append(COST, 2)
    assert_allclose(hessian(v), jit(jax.hessian(exact))(v), atol=1e-5)
    assert np.isnan(hessian(np.append(COST, np.nan))).all()


@pytest.mark.slow
def test_after_a_failure_even_a_multiplier_of_zero_has_a_nan_gradient():
    problem = nk.Problem(minimize=lambda x, p: x, subject_to=lambda x, p: x**2 <= p, lower=-9)
    slope = jit(jax.grad(lambda p: nk.solve(problem, 1.0, p).multipliers["lower"]))
    assert slope(4.0) == 0 and np.isnan(slope(-4.0))


def test_a_failed_member_spoils_only_what_depends_on_it():
    radii, weights = np.array([1.0, np.nan, 2.0]), np.array([1.0, 0.0, 1.0])

    def loss(c, radii, weights):
        params, axes = {"c": c, "radius": radii}, (None, {"c": None, "radius": 0})
        results = nk.solve_batch(BALL, np.ones(3), params, in_axes=axes)
        return weights @ (results.x[:, 0] + results.objective)

    def exact(c, radii):
        x = jax.vmap(on_ball, (None, 0))(c, radii)
        return (x[:, 0] + x @ c).sum()

    gradient = jit(jax.grad(loss, (0, 1)))
    shared, own = gradient(COST, radii, weights)
    expected = jit(jax.grad(exact, (0, 1)))(COST, radii[::2])
    assert_allclose(shared, expected[0], atol=1e-6)
    assert_allclose(own, np.insert(expected[1], 1, 0), atol=1e-6)

    shared, own = gradient(COST, radii, np.ones(3))
    assert np.isnan(shared).all() and np.isnan(own[1])
    assert_allclose(own[::2], expected[1], atol=1e-6)


# Small quadratic and quartic problems, all from one compiled program for each method.
def family(x, p):
    d = x - p["centre"]
    return d @ p["H"] @ d / 2 + p["c"] @ x + p["quartic"] @ x**4 + p["ring"] * (x @ x - 1) ** 2


FAMILY = nk.Problem(
    minimize=family,
    subject_to=lambda x, p: {
        "equal": p["A"] @ x + p["square"] * (x @ x) == p["b"],
        "above": p["G"] @ x >= p["h"],
    },
)
PLAIN = {"centre": np.zeros(3), "H": np.eye(3), "c": np.zeros(3), "quartic": np.zeros(3)}
PLAIN |= {"ring": 0.0, "A": np.zeros((2, 3)), "square": np.zeros(2), "b": np.zeros(2)}
PLAIN |= {"G": np.zeros((4, 3)), "h": -np.ones(4)}


@functools.cache
def program(method):
    def solve(p):
        result = nk.solve(FAMILY, np.array([0.3, 0.5, 0.7]), p, method=method)
        return (result.x, result.objective), result

    return jit(lambda p, direction: jax.jvp(solve, (p,), (direction,), has_aux=True)[1:])


def derivative(method, direction, **changes):
    """(dx, d objective, result) along `direction`, for PLAIN with some entries changed."""
    p = {key: np.array(changes.get(key, value), float) for key, value in PLAIN.items()}
    (dx, df), result = program(method)(p, {k: 0 * v + direction.get(k, 0) for k, v in p.items()})
    return dx, df, result


@pytest.mark.parametrize("method", DENSE_AND_MATRIX_FREE, ids=name)
class TestFamily:
    @settings(max_examples=25)
    @given(seed=st.integers(0, 10**6), equalities=st.integers(0, 2), active=st.integers(0, 3))
    def test_quadratic_programs(self, method, seed, equalities, active):
        rng, active = np.random.default_rng(seed), min(active, 3 - equalities)
        root, x = rng.normal(size=(3, 3)), rng.normal(size=3)
        H, G = root @ root.T + np.eye(3), rng.normal(size=(4, 3))
        A = rng.normal(size=(2, 3)) * (np.arange(2) < equalities)[:, None]
        rows = np.vstack([A[:equalities], G[:active]])
        y = rng.uniform(0.5, 2, len(rows))
        slack = np.arange(4) >= active
        move = {"c": rng.normal(size=3), "h": rng.normal(size=4), "b": A @ rng.normal(size=3)}

        dx, df, _ = derivative(
            method, move, H=H, c=y @ rows - H @ x, A=A, b=A @ x, G=G, h=G @ x - slack
        )
        right = np.concatenate([move["b"][:equalities], move["h"][:active]])
        system = np.block([[H, rows.T], [rows, np.zeros((len(rows),) * 2)]])
        expected = np.linalg.solve(system, np.concatenate([-move["c"], right]))[:3]
        assert_allclose(dx, expected, rtol=1e-5, atol=1e-5)
        assert_allclose(df, move["c"] @ x + y @ right, rtol=1e-4, atol=1e-4)

    def test_redundant_nonlinear_equalities(self, method):
        # The nearest point to (3, 4, 0) on the sphere x @ x == b, which is stated twice.
        twice = np.array([1.0, 3.0])
        dx, df, _ = derivative(method, {"b": twice}, centre=[3, 4, 0], square=twice, b=4 * twice)
        assert_allclose(dx, np.array([0.6, 0.8, 0]) / 4, atol=1e-6)
        assert_allclose(df, -3 / 4, atol=1e-6)

    def test_variables_with_very_different_curvature(self, method):
        dx, _, _ = derivative(method, {"c": 1.0}, H=np.diag([1e5, 1, 1e-5]), centre=[1, 1, 1])
        assert_allclose(dx, [-1e-5, -1, -1e5], rtol=1e-6)

    def test_a_weakly_active_row_gives_a_one_sided_derivative(self, method):
        G, h = np.eye(4, 3), [0, -1, -1, -1]
        dx, df, _ = derivative(method, {"centre": 1.0}, G=G, h=h)
        assert min(abs(dx[0]), abs(dx[0] - 1)) < 1e-6
        assert_allclose([*dx[1:], df], [1, 1, 0], atol=1e-4)

    @pytest.mark.parametrize(
        "changes",
        [
            {"H": np.diag([1, 1, 0])},
            {"H": np.ones((3, 3))},
            {"H": np.diag([1, 1, 0]), "quartic": [0, 0, 1]},
            {"H": np.zeros((3, 3)), "ring": 1},
            {"square": [1, 0], "b": [1, 0]},
            {"H": np.zeros((3, 3)), "c": [1, 1, 0], "G": np.eye(4, 3), "h": [0, 0, 0, -1]},
        ],
        ids=["unused", "valley", "quartic", "ring", "sphere", "edge"],
    )
    def test_a_singular_solution_has_only_the_objective_s_derivative(self, method, changes):
        dx, df, result = derivative(method, {"ring": 1.0}, **changes)
        assert result.success and np.isnan(dx).all()
        assert_allclose(df, (result.x @ result.x - 1) ** 2, atol=1e-12)

    def test_a_failed_solve_has_no_derivatives(self, method):
        dx, df, result = derivative(method, {"c": 1.0}, square=[1, 0], b=[-1, 0])
        assert not result.success and np.isnan(dx).all() and np.isnan(df)


def in_units(objective, rows=None, **bounds):
    """A problem whose functions see x / units, where params are (p, units)."""
    scaled = lambda function: function and (lambda x, p: function(x / p[1], p[0]))
    return nk.Problem(minimize=scaled(objective), subject_to=scaled(rows), **bounds)


def slope_in_units(problem, p, method):
    """units -> the derivative of x / units when every entry of p grows, after a success."""

    def solve(p, units):
        result = nk.solve(problem, units, (p, units), method=method)
        return result.x / units, result.success

    along = lambda p, units: jax.jvp(lambda p: solve(p, units), (p,), (0 * p + 1,), has_aux=True)
    program = jit(along)

    def slope(units):
        _, found, success = program(np.array(p, float), np.array(units, float))
        assert success
        return found

    return slope


@pytest.mark.parametrize(
    "method", [nk.SQP(), pytest.param(nk.AugmentedLagrangian(), marks=pytest.mark.slow)], ids=name
)
def test_the_units_of_the_variables_do_not_matter(method):
    """A bound holds the second, a row the third, and the last two are only in rows."""
    problem = in_units(
        lambda u, p: ((u[:3] - p) ** 2).sum(),
        lambda u, p: [u[2] >= 0, u[3] + u[0] == 2 * p[0], u[4] == 2 * u[3] - u[0]],
        lower=[None, 0, None, 0, None],
    )
    slope = slope_in_units(problem, [1, -0.05, -0.05], method)
    extreme = [[1e-15] * 5, [1e-9, 1, 1, 1, 1], [1, 1e-9, 1, 1e-9, 1e-9]]
    for units in [[1] * 5, [1e-6] * 5, *(extreme if name(method) == "SQP" else [])]:
        assert_allclose(slope(units), [1, 0, 0, 1, 1], atol=1e-6)


def bulk(x, p):
    return (x[0] - 2 * p[0]) ** 2 + (x[1] - 1) ** 2


# Two traces beside the bulk, which are only in rows. `p` is the total and the traces' size.
TRACES = {
    "chain": (
        lambda x, p: [x[2] + x[3] == 3 * p[1] * p[0], x[3] == 2 * x[2]],
        lambda x0, total: (total, 2 * total),
    ),
    "product": (
        lambda x, p: [x[2] + x[3] == 3 * p[1] * p[0], x[2] == x[0] * x[3]],
        lambda x0, total: (3 * total * x0 / (1 + x0), 3 * total / (1 + x0)),
    ),
}


@pytest.mark.parametrize(
    ("kind", "method", "mode", "decades"),
    [
        ("chain", nk.SQP(), jax.jacrev, 40),
        pytest.param("product", nk.SQP(), jax.jacfwd, 24, marks=pytest.mark.slow),
        pytest.param("product", nk.SQP(), jax.jacrev, 24, marks=pytest.mark.slow),
        pytest.param("chain", nk.InteriorPoint(), jax.jacfwd, 12, marks=pytest.mark.slow),
        pytest.param("chain", nk.AugmentedLagrangian(), jax.jacrev, 24, marks=pytest.mark.slow),
    ],
)
def test_a_trace_beside_the_bulk_keeps_its_digits(kind, method, mode, decades):
    rows, traces = TRACES[kind]
    problem = nk.Problem(
        minimize=bulk,
        subject_to=lambda x, p: [x.sum() == p[0], *rows(x, p)],
        lower=[None, None, 0, 0] if kind == "chain" else None,
    )

    def exact(total, size):
        shift = -(total + 1 + 3 * size * total) / 2
        first = 2 * total + shift
        return jnp.array([first, 1 + shift, *(size * a for a in traces(first, total))])

    solve = lambda total, size: nk.solve(problem, np.ones(4), (total, size), method=method).x
    found, expected = jit(mode(solve)), jit(jax.jacfwd(exact))
    slopes = {size: found(1.3, size) for size in 10.0 ** -np.linspace(0.5, decades, 9)}
    # Without second derivatives a solve may stall on a trace, and then has no derivative at all.
    solved = {size: slope for size, slope in slopes.items() if not np.isnan(slope).all()}
    assert len(solved) >= (7 if isinstance(method, nk.AugmentedLagrangian) else 9)
    for size, slope in solved.items():
        assert_allclose(slope, expected(1.3, size), rtol=1e-6)


def test_a_projection_onto_a_large_simplex_in_float32():
    n = 10_000
    target = np.random.default_rng(0).random(n).astype(np.float32) * 3 / n
    problem = nk.Problem(
        minimize=lambda x, p: ((x - target) ** 2).sum(),
        subject_to=lambda x, p: x.sum() == p,
        lower=0.0,
    )
    solve = lambda p: nk.solve(problem, np.ones(n) / n, p, method=nk.AugmentedLagrangian()).x
    with jax.enable_x64(False):
        dx = np.asarray(jit(jax.jacfwd(solve))(1.0))
    ranked = np.sort(target.astype(float))[::-1]
    free = target > ((np.cumsum(ranked) - 1) / np.arange(1, n + 1)).max()
    assert (abs(dx * free.sum() - free) > 1e-3).sum() <= 2  # which may be within rounding of zero


def test_an_answer_that_is_zero_up_to_rounding_is_not_taken_for_a_small_one():
    problem = in_units(lambda u, p: ((jnp.exp(u + p + 0.3) - np.exp(0.1) * np.exp(0.2)) ** 2).sum())
    slope = slope_in_units(problem, [0, 0], nk.SQP())
    assert_allclose([slope([1, 0.3]), slope([1e-7, 1e-7])], -1, atol=1e-6)


@pytest.mark.slow
def test_a_kink_has_no_derivative_in_small_units():
    problem = in_units(lambda u, p: (u**2 + 5 * abs(u - p)).sum())
    assert np.isnan(slope_in_units(problem, [0.5], nk.NelderMead())([1e-7])).all()


@pytest.mark.slow
def test_a_tiny_kink_made_with_where_does_not_pass_for_rounding():
    def objective(x, p):
        gap = x / p[1] - p[0]
        return (x / p[1]) ** 2 + 5 * jnp.where(gap > 0, gap, -gap)

    slope = jit(
        jax.grad(lambda p, size: nk.solve(nk.Problem(minimize=objective), 1.0, (p, size)).x)
    )
    assert np.isnan([slope(1.3, 10.0**-k) for k in range(0, 25, 3)]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", DENSE_AND_MATRIX_FREE, ids=name)
def test_a_fit_through_odeint(method):
    def misfit(rate, end):
        path = odeint(lambda y, t, rate: -rate * y, jnp.ones(1), jnp.array([0.0, 1.0]), rate)
        return (path[-1, 0] - end) ** 2

    problem = nk.Problem(minimize=misfit)
    fit = jit(jax.value_and_grad(lambda end: nk.solve(problem, 1.0, end, method=method).x))
    assert_allclose(fit(0.5), [np.log(2), -2], rtol=1e-5)


@pytest.mark.slow
def test_a_model_that_calls_conjugate_gradients():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])

    def objective(x, c):
        state, _ = jax.scipy.sparse.linalg.cg(lambda v: c * matrix @ v, x, tol=1e-12)
        return x @ x / 2 - state.sum()

    solve = lambda c: nk.solve(nk.Problem(minimize=objective), [1, 2], c).x
    assert_allclose(jit(jax.jacrev(solve))(2.0), -np.linalg.solve(matrix, [1, 1]) / 4, rtol=1e-6)


def hs35(x, p):
    quadratic = 2 * x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2 + 2 * x[0] * (x[1] + x[2])
    return 9 - 8 * p[0] * x[0] - 6 * x[1] - 4 * x[2] + quadratic


def hs43_rows(x, p):
    first = x @ x + x[0] - x[1] + x[2] - x[3]
    second = x @ x + x[1] ** 2 + x[3] ** 2 - x[0] - x[3]
    third = 2 * x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + 2 * x[0] - x[1] - x[3]
    return {"row": first <= 8 + p[1], "others": jnp.array([second, third]) <= np.array([10, 5])}


# p = (1, 0) gives the published problem. p[1] loosens the constraint called "row".
HOCK_SCHITTKOWSKI = {
    35: (hs35, lambda x, p: {"row": x[0] + x[1] + 2 * x[2] <= 3 + p[1]}, 0, None, [0.5] * 3, 1 / 9),
    43: (
        lambda x, p: x @ x + x[2] ** 2 - 5 * p[0] * x[0] - 5 * x[1] - 21 * x[2] + 7 * x[3],
        *(hs43_rows, None, None, [0] * 4, -44),
    ),
    71: (
        lambda x, p: x[0] * x[3] * x[:3].sum() + p[0] * x[2],
        lambda x, p: {"row": x.prod() >= 25 - p[1], "sphere": x @ x == 40},
        *(1, 5, [1, 5, 5, 1], 17.0140173),
    ),
}


@pytest.mark.parametrize(
    ("number", "method"),
    [
        (35, nk.SQP(derivatives="central")),
        (43, nk.COBYLA()),
        (71, nk.SQP()),
        (71, nk.AugmentedLagrangian()),
    ],
    ids=lambda value: value if isinstance(value, int) else name(value),
)
def test_hock_schittkowski_against_differences_of_whole_solves(number, method):
    objective, rows, lower, upper, x0, best = HOCK_SCHITTKOWSKI[number]
    problem = nk.Problem(minimize=objective, subject_to=rows, lower=lower, upper=upper)

    def solve(p):
        result = nk.solve(problem, x0, p, method=method)
        return (jnp.hstack([result.objective, result.multipliers["row"], result.x]),) * 2

    both, p, step = jit(jax.jacrev(solve, has_aux=True)), np.array([1.0, 0.0]), 1e-2
    jacobian, values = both(p)
    differences = [(both(p + d)[1] - both(p - d)[1]) / (2 * step) for d in step * np.eye(2)]
    assert_allclose(values[0], best, rtol=1e-6)
    assert_allclose(jacobian.T, differences, atol=2e-3 if name(method) == "COBYLA" else 1e-4)
    assert_allclose(jacobian[0, 1], -values[1], rtol=1e-4)


def test_nelder_mead_finds_its_active_bounds_and_gives_no_derivative_at_a_kink():
    def solve(p):
        problem = nk.Problem(
            minimize=lambda x, p: jnp.exp(x).sum() - p[0] * x.sum() + p[2] * abs(x[1] - p[0]),
            upper=[p[1], None],
        )
        result = nk.solve(problem, [0, 0], p, method=nk.NelderMead())
        return jnp.append(result.x, result.objective)

    jacobian = jit(jax.jacfwd(solve))
    expected = [[0, 1], [1 / 3, 0], [-0.5 - np.log(3), np.exp(0.5) - 3]]
    assert_allclose(jacobian(np.array([3, 0.5, 0]))[:, :2], expected, atol=1e-6)
    assert np.isnan(jacobian(np.array([3, 0.5, 50]))).all()


@pytest.mark.slow
def test_float32_with_a_reverse_only_function_under_vmap():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), x), lambda x, cotangent: (cotangent * exp(x),))
    problem = nk.Problem(
        minimize=lambda x, p: exp(x).sum() - p * x[0], subject_to=lambda x, p: x[0] == 2 * x[1]
    )
    with jax.enable_x64(False):
        first = lambda p: jax.vmap(lambda p: nk.solve(problem, [0, 0], p).x[0])(p).sum()
        found = jit(jax.grad(first))(np.array([1.5, 5], np.float32))
    # exp(x) + exp(x / 2) / 2 = p, so exp(x / 2) is 1 and 2.
    assert found.dtype == np.float32
    assert_allclose(found, [1 / 1.25, 1 / 4.5], rtol=1e-3)


def test_a_black_box_is_refused():
    problem = nk.Problem(minimize=lambda x, p: float(np.sum((np.asarray(x) - p) ** 2)))
    solve = lambda p: nk.solve(problem, [0.0], p, method=nk.NelderMead()).objective
    with pytest.raises(TypeError, match=r"objective \(minimize\) is a black box"):
        jax.eval_shape(jax.grad(solve), 1.0)


def test_a_solve_that_nobody_differentiates_traces_no_derivative(monkeypatch):
    traced, polish = [], rule.polish
    monkeypatch.setattr(rule, "polish", lambda *arguments: traced.append(1) or polish(*arguments))
    problem = nk.Problem(minimize=lambda x, p: jnp.sinh(x - p) @ (x - p))
    solve = lambda p: nk.solve(problem, [0.0], p, method=nk.NelderMead()).x[0]
    jax.eval_shape(solve, 1.0)
    assert not traced
    jax.eval_shape(jax.grad(solve), 1.0)
    assert traced
