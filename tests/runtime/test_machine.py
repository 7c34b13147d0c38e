"""Our own machine code gives what JAX gives, is really used, and steps aside where it must."""

import functools
import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import nlpkit as nk
from nlpkit._runtime import compiling
from nlpkit._runtime.control import chosen_products, weighted_rows
from nlpkit._runtime.machine import handler, library, pages, routine, scope
from nlpkit._runtime.machine.routine import Routine
from nlpkit._runtime.program import interpreted
from nlpkit._runtime.spelling import spelled_out
from nlpkit._runtime.store import programs
from tests import tiers
from tests.graph.operations import OPERATIONS, UNARY, assert_same, inputs
from tests.runtime import random_programs
from tests.runtime.test_kernel import BALL, START, TARGETS

pytestmark = [
    pytest.mark.skipif(not scope.is_available(), reason="needs x86-64 with AVX2, under Linux"),
    pytest.mark.usefixtures("quick_compilation"),
]

LEFT_TO_XLA = "unary", "words", "complex", "left to JAX"
FUNCTIONS = {name: f for name, f in OPERATIONS.items() if name not in LEFT_TO_XLA}
FUNCTIONS["unary"] = lambda a, b: [f(a) for f in UNARY if f is not jax.scipy.special.erfinv]
FUNCTIONS["rounding"] = lambda a, b: (jnp.round(a), lax.round(jnp.round(2 * a) / 2), a // b)
FUNCTIONS["tables"] = lambda a, b: jnp.interp(
    a, np.arange(-2.0, 3), jnp.nan_to_num(b[0], 0, 0, 0, 0)
)
PRECISIONS = [(True, "f8"), (True, "f4"), (False, "f4")]  # whether there is x64, and the type


def by_us(function, *arguments):
    """For arguments like these."""
    closed = jax.make_jaxpr(function)(*arguments)
    code = Routine(closed, [True] * len(arguments))

    def call(*arguments):
        outputs = [np.empty((1, *aval.shape), aval.dtype) for aval in closed.out_avals]
        code.filler([np.asarray(a)[None] for a in arguments], outputs)(0, 1)
        return [rows[0] for rows in outputs]

    return call


@functools.cache
def both(name, x64, dtype):
    function = lambda a, b: FUNCTIONS[name](a, b)  # or JAX would use a trace for other settings
    return by_us(function, *inputs(0, dtype)), jax.jit(function)


@pytest.mark.parametrize(("x64", "dtype"), PRECISIONS)
@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_each_operation_does_what_jax_does(name, x64, dtype, seed):
    with jax.enable_x64(x64):
        ours, theirs = both(name, x64, dtype)
        assert_same(ours(*inputs(seed, dtype)), theirs(*inputs(seed, dtype)))


@pytest.mark.parametrize("x64", [True, False])
def test_numbers_at_the_ends_of_their_types(x64):
    wholes = ["i4", "u4", "i8"] if x64 else ["i4", "u4"]
    reals = ["f4", "f8"] if x64 else ["f4"]

    def ends(dtype):
        if dtype in reals:
            sizes = [0, 0.9, 1.5, 2.0**31, 2.0**32, 2.0**53 + 2, 2.0**63, 1e30, np.inf, np.nan]
            return np.array([*sizes, *np.negative(sizes)], dtype)
        limits = np.iinfo(dtype)
        return np.array([0, 1, -1, 7, -7, 31, 40, limits.min, limits.max, limits.max // 3]).astype(
            dtype
        )

    def everything(*arrays):
        found = []
        for a in arrays:
            targets = [*wholes, *reals, "?"] if x64 or a.dtype.kind != "f" else ["i4", "?"]
            found += [a.astype(dtype) for dtype in targets]
            a, b = jnp.meshgrid(a, a)
            found += [a < b, a >= b, a != b, lax.max(a, b), lax.min(a, b)]
            if a.dtype.kind != "f":
                found += [a + b, a - b, a * b, -a, lax.shift_left(a, b)]
                found += [lax.shift_right_logical(a, b), lax.shift_right_arithmetic(a, b)]
                found += [lax.div(a, b), lax.rem(a, b), jnp.abs(a), lax.sign(a)]
        return found

    with jax.enable_x64(x64):
        arrays = list(map(ends, wholes + reals))
        pairs = zip(by_us(everything, *arrays)(*arrays), jax.jit(everything)(*arrays), strict=True)
        for ours, theirs in pairs:
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_c_library_without_vector_functions_will_do(monkeypatch):
    scalar = lambda file, name: None if "mvec" in str(file) else pages.address_of(file, name)
    monkeypatch.setattr(library, "address_of", scalar)
    arrays = inputs(1, "f8")
    for name in ("unary", "binary"):
        assert_same(by_us(FUNCTIONS[name], *arrays)(*arrays), both(name, True, "f8")[1](*arrays))


def holds_for_a_random_program(x64, seed):
    types = ["f8", "f8", "i4", "i8", "f4", "?"] if x64 else ["f4", "f4", "i4", "?"]
    function, arguments = random_programs.program(seed, types)
    is_own, members = [True, seed % 2 == 1, False], list(map(arguments, range(3)))
    given = [
        np.stack(rows) if own else rows[0] for own, *rows in zip(is_own, *members, strict=True)
    ]
    with jax.enable_x64(x64):
        closed = jax.make_jaxpr(function)(*members[0])
        outputs = [np.empty((3, *aval.shape), aval.dtype) for aval in closed.out_avals]
        Routine(closed, is_own).filler(given, outputs)(0, 3)
        by_numpy = interpreted(closed)
        for k in range(3):
            expected = by_numpy(*(a[k] if own else a for a, own in zip(given, is_own, strict=True)))
            for rows, row in zip(outputs, expected, strict=True):
                np.testing.assert_array_equal(rows[k], row)


@settings(max_examples=30)
@given(x64=st.booleans(), seed=st.integers(0, 10**6))
def test_random_programs_do_what_numpy_does(x64, seed):
    holds_for_a_random_program(x64, seed)


@pytest.mark.slow
@settings(max_examples=200)
@given(x64=st.booleans(), seed=st.integers(10**6, 10**7))
def test_many_random_programs_do(x64, seed):
    holds_for_a_random_program(x64, seed)


@pytest.mark.parametrize(
    ("x64", "n"), [(True, 13), (True, 64), (True, 135), (False, 25), (False, 97)]
)
def test_rows_that_do_not_matter_are_not_read(x64, n):
    def products(chosen, vector, matrix):
        along = chosen_products(chosen, matrix, vector)
        return along, weighted_rows(along, matrix), weighted_rows(chosen * vector, matrix)

    rng = np.random.default_rng(0)
    vector, matrix = (
        rng.integers(-3, 4, shape).astype("f8" if x64 else "f4") for shape in (n, (n, n))
    )
    with jax.enable_x64(x64):
        ours = by_us(products, vector > 0, vector, matrix)
    for share in (0, 0.05, 0.5, 1):
        chosen = rng.random(n) < share
        along, found = (
            chosen * (matrix @ vector),
            ours(chosen, vector, np.where(chosen[:, None], matrix, np.nan)),
        )
        np.testing.assert_array_equal(found, [along, along @ matrix, chosen * vector @ matrix])


def test_what_is_spelled_out_for_xla_is_taken_whole_and_no_other_choice_of_platform_is():
    def both(a):
        users = lax.platform_dependent(a, cpu=jnp.negative, default=jnp.abs)
        return spelled_out(jnp.abs, jnp.negative, a), users

    np.testing.assert_array_equal(by_us(both, np.ones(1))(np.ones(1)), [[1], [-1]])
    np.testing.assert_array_equal(jax.jit(both)(np.ones(1)), [[-1], [-1]])


def test_arrays_may_be_laid_out_in_any_way_and_only_the_rows_asked_for_are_written():
    a, b = np.arange(60.0).reshape(4, 3, 5), np.arange(5.0)
    code = Routine(jax.make_jaxpr(lambda a, b: (a @ b, a > 20))(a[0], b), [True, True])
    for rows in (a[::-1], np.asfortranarray(a), a[:, ::-1], np.broadcast_to(a[1], a.shape)):
        products, flags = np.full((4, 3), -1.0), np.ones((4, 3, 5), bool)
        code.filler([rows, np.broadcast_to(b, (4, 5))], [products, flags])(1, 3)
        np.testing.assert_array_equal(products[1:3], rows[1:3] @ b)
        np.testing.assert_array_equal(flags[1:3], rows[1:3] > 20)
        assert (products[::3] == -1).all() and flags[::3].all()


def test_the_callers_subnormal_numbers_survive():
    tiny = np.float64(1e-310)
    assert by_us(lambda a: 2 * a, tiny)(tiny)[0] == 0 == jax.jit(lambda a: 2 * a)(tiny)
    assert (2 * tiny).view(np.int64) == 2 * tiny.view(np.int64)


@pytest.mark.parametrize(
    "method", [nk.SQP(), nk.InteriorPoint(), nk.AugmentedLagrangian()], ids=str
)
def test_a_solve_and_a_batch_from_python_use_it(method, compilations):
    with tiers.only("compiled"):
        np.testing.assert_allclose(nk.solve(BALL, START, 2.0, method=method).x, 1, atol=1e-6)
        batch = nk.solve_batch(BALL, START, TARGETS, in_axes=(None, 0), method=method)
    np.testing.assert_allclose(np.asarray(batch.x)[:, 0], [0.5, 1, -1], atol=1e-6)
    assert set(compilations) == {"ours"}


def inside_jit(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    assert "custom_call @nlpkit_" in lowered.as_text()
    return lowered.compile()(*arguments)


def test_a_mapped_solve_and_its_gradient_inside_jit_use_it_on_several_threads(monkeypatch):
    monkeypatch.setattr(handler, "cores", lambda: 3)
    targets = np.linspace(-3, 3, 500)
    total = lambda targets: jax.vmap(lambda p: nk.solve(BALL, START, p).objective)(targets).sum()
    value, slopes = inside_jit(jax.value_and_grad(total), targets)
    beyond = targets - targets.clip(-1, 1)
    assert value == pytest.approx(9 * beyond @ beyond)
    np.testing.assert_allclose(slopes, 18 * beyond, atol=1e-6)


@pytest.mark.parametrize(("length", "on_stack"), [(10, True), (5000, False)])
def test_threads_have_their_own_scratch_memory_wherever_it_is(length, on_stack, monkeypatch):
    monkeypatch.setattr(handler, "cores", lambda: 3)
    monkeypatch.setattr(handler, "_CODE_PER_THREAD", 1)
    rows = np.random.default_rng(0).normal(size=(2_000_000 // length, length))
    closed = jax.make_jaxpr(lambda row: jnp.cumsum(row)[::-1] * row)(rows[0])
    call = handler.Handler(Routine(closed, [True]), [rows]).for_ever()
    compiled = jax.jit(call).lower(np.int32(len(rows)), rows).compile()
    assert ("u8[" not in compiled.as_text()) == on_stack
    (found,) = compiled(np.int32(len(rows)), rows)
    np.testing.assert_allclose(found, rows.cumsum(axis=1)[:, ::-1] * rows, atol=1e-9)


def test_so_does_the_factoring_that_the_gradient_of_a_solution_needs():
    targets = np.linspace(-3, 3, 12).reshape(3, 4)
    slopes = jax.vmap(jax.vmap(jax.grad(lambda p: nk.solve(BALL, START, p).x[0])))
    lowered = jax.jit(slopes).lower(targets)
    assert lowered.as_text().count("custom_call @nlpkit_") == 2
    assert "lapack" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(targets), abs(targets) < 1, atol=1e-6)


def test_the_gradient_for_a_rows_limit_leaves_xla_no_scratch_memory_and_no_curvature():
    problem = nk.Problem(
        minimize=lambda x, p: -jnp.sin(x).sum(), subject_to=lambda x, p: x.sum() <= p, lower=0
    )
    slope = jax.jit(jax.grad(lambda p: nk.solve(problem, np.zeros(2), p).x[0])).lower(1.0).compile()
    assert slope(1.0) == pytest.approx(0.5)
    assert "u8[" not in slope.as_text()
    assert "sine(" not in slope.as_text()


def test_so_does_a_warm_start_in_a_scan_and_what_is_exported_does_not():
    def step(last, target):
        result = nk.solve(BALL, last, target)
        return result, result.x[0]

    first = nk.solve(BALL, START, 0.0)
    path = jax.jit(lambda targets: lax.scan(step, first, targets)[1])
    np.testing.assert_allclose(inside_jit(path, TARGETS), [0.5, 1, -1])
    assert "custom_call @nlpkit_" not in jax.export.export(path)(TARGETS).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize(
    "failing", [(routine, "lowered"), (handler, "_is_accepted")], ids=lambda f: f[1]
)
def test_whatever_goes_wrong_with_it_xla_answers(failing, monkeypatch):
    monkeypatch.setattr(*failing, lambda *_: None)
    problem = nk.Problem(minimize=lambda x, p: (x - p) ** 2)
    solve = lambda p: nk.solve(problem, 0.0, p, method=nk.NelderMead()).x
    with tiers.only("compiled"):
        np.testing.assert_allclose([solve(2.0), jax.jit(solve)(3.0)], [2, 3], atol=1e-4)


def test_programs_that_differ_only_in_the_function_that_they_call_are_kept_apart():
    compile = lambda f: compiling.compiled(jax.make_jaxpr(f)(1.0), compiling.Optimization.PLAIN)
    names = "sin", "cos", "exp", "sinh"
    functions = [compile(getattr(jnp, name)) for name in names]
    for name, function in zip(names, functions, strict=True):
        assert function(np.float64(1))[0] == pytest.approx(getattr(np, name)(1))


def test_zeros_keep_their_order_and_equal_products_cancel():
    def function(a, b):
        pairs = (a, b), (b, a), (a, 0.0), (-0.0, a)
        extremes = [f(*pair) for f in (lax.max, lax.min) for pair in pairs]
        return jnp.stack([*extremes, jnp.full(4, a.max()), jnp.full(4, a.min())])

    a, b = np.array([0.0, -0.0, 0.0, -0.0]), np.array([0.0, 0.0, -0.0, -0.0])
    p, q, every, none = np.signbit(a), np.signbit(b), [True] * 4, [False] * 4
    expected = [p & q, p & q, none, p, p | q, p | q, p, every, none, every]
    np.testing.assert_array_equal(np.signbit(by_us(function, a, b)(a, b)[0]), expected)
    a, b = inputs(0, "f8")
    assert not by_us(lambda a, b: a * b - b * a, a, b)(a, b)[0].any()


def test_threads_can_share_one_routine():
    closed = jax.make_jaxpr(lambda a: lax.fori_loop(0, 2000, lambda _, b: b + a, a))(np.ones(50))
    function, found = compiling.compiled(closed, compiling.Optimization.PLAIN), {}

    def work(k):
        found[k] = {float(a) for _ in range(50) for a in np.asarray(function(np.full(50, k))[0])}

    threads = [threading.Thread(target=work, args=(k,)) for k in (1.0, 2.0, 3.0)]
    for act in ("start", "join"):
        for thread in threads:
            getattr(thread, act)()
    assert found == {k: {2001 * k} for k in (1, 2, 3)}


def test_code_is_freed_with_its_program_and_can_be_made_again():
    problem = nk.Problem(minimize=lambda x: jnp.cosh(x - 1) + jnp.sinh(x - 1) ** 6)
    for _ in range(2):
        with tiers.only("compiled"):
            before = set(handler._loaded)
            assert nk.solve(problem, 0.0, method=nk.NelderMead()).x == pytest.approx(1, abs=1e-4)
            (digest,) = set(handler._loaded) - before
            alive = weakref.ref(handler._loaded[digest])
            programs.clear()
        gc.collect()
        assert alive() is None
