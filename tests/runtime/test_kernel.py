"""That XLA really builds a kernel, from Python and inside `jax.jit`, and never fails a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nlpkit as nk
from nlpkit._runtime import compiling
from nlpkit._runtime.kernel import request
from nlpkit._runtime.kernel.embedded import as_kernel
from nlpkit._runtime.store import programs
from tests import tiers
from tests.graph.operations import OPERATIONS, assert_same, inputs

pytestmark = pytest.mark.usefixtures("quick_compilation")

# With a matrix product, and an index whose derivative is a scatter.
MIXING, PICKS = np.random.default_rng(0).normal(size=(9, 9)) + 9 * np.eye(9), np.arange(9)[::-1]
BALL = nk.Problem(
    minimize=lambda x, p: ((x[PICKS] - p) ** 2).sum() + ((MIXING @ (x - x[0])) ** 2).sum(),
    subject_to=lambda x, p: x @ x <= 9,
)
START, TARGETS = np.zeros(9), np.array([0.5, 2.0, -3.0])


@pytest.fixture(autouse=True)
def _by_xla():
    with tiers.without_machine_code():
        programs.clear()
        yield
    programs.clear()


def is_kernel(executable):
    """XLA's runtime is left with no loop to run, since they are all inside the native function."""
    entry = executable.as_text().split("ENTRY")[1]
    return request.is_kernel(executable) and " while(" not in entry


def by_kernel(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    executable = lowered.compile()
    assert "small_call" in lowered.as_text() and request.is_kernel(executable)
    return executable(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("tier", ["compiled"], indirect=True)
def test_a_solve_and_a_batch_from_python_are_kernels(tier, monkeypatch):
    built, original = [], compiling.Kernel
    monkeypatch.setattr(compiling, "Kernel", lambda k: built.append(k) or original(k))
    np.testing.assert_allclose(nk.solve(BALL, START, 2.0).x, 1)
    batch = nk.solve_batch(BALL, START, TARGETS, in_axes=(None, 0))
    np.testing.assert_allclose(batch.x[:, 0], [0.5, 1, -1])
    assert list(map(is_kernel, built)) == [True, True]


def test_a_mapped_solve_and_its_gradient_inside_jit_are_a_kernel():
    total = lambda targets: jax.vmap(lambda p: nk.solve(BALL, START, p).objective)(targets).sum()
    value, slopes = by_kernel(jax.value_and_grad(total), TARGETS)
    assert value == pytest.approx(9 * (1 + 4))
    np.testing.assert_allclose(slopes, [0, 18, -36], atol=1e-6)


@pytest.mark.slow
def test_a_warm_start_in_a_scan_is_a_kernel():
    def step(last, target):
        result = nk.solve(BALL, last, target)
        return result, result.x[0]

    path = by_kernel(lambda first: lax.scan(step, first, TARGETS)[1], nk.solve(BALL, START, 0.0))
    np.testing.assert_allclose(path, [0.5, 1, -1])


@pytest.mark.parametrize("name", OPERATIONS)
def test_whatever_is_asked_for_inside_jit_is_built_and_right(name):
    arrays = inputs(1, np.float64)
    kernel, is_asked = as_kernel(OPERATIONS[name], *arrays)
    assert is_asked == (name not in ("sorting", "running", "left to JAX"))
    found = by_kernel(kernel, *arrays) if is_asked else jax.jit(kernel)(*arrays)
    assert_same(found, jax.jit(OPERATIONS[name])(*arrays))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32, np.uint8, bool])
def test_long_reductions_inside_jit_are_right_and_not_cut_into_windows(dtype):
    def reductions(a):
        bits = [] if a.dtype.kind == "f" else [lax.reduce_and(a, (1,)), lax.reduce_or(a, (1,))]
        products = a[0] @ a[1], a[:4] @ a[:4].T, a[:4].T @ a[:4]
        return a.sum(1), a.max(1), a.min(1), a.max(), (a > 0).all(1), *products, *bits

    a = np.random.default_rng(0).integers(0, 6, (6, 50)).astype(float)
    a[2], a[3] = 7, 0
    if np.dtype(dtype).kind in "fi":
        a[4] = -1 - a[4]
    if np.dtype(dtype).kind == "f":
        a[5, 40] = np.nan
    a = a.astype(dtype)
    executable = jax.jit(as_kernel(reductions, a)[0]).lower(a).compile()
    assert is_kernel(executable) and "reduce-window" not in executable.as_text()
    assert_same(executable(a), jax.jit(reductions)(a))


def test_arguments_may_be_unused_repeated_constant_or_passed_straight_through():
    def doubled(x, same, unused):
        grown = lax.while_loop(lambda x: x.sum() < 100, lambda x: 2 * x, x)
        return grown + same + jnp.where(False, unused, 0.0), x, grown, grown

    def outer(x):
        kernel, _ = as_kernel(doubled, x, x, 7.0)
        total, same, _, again = kernel(x, x, 7.0)
        return total + same + again + kernel(np.ones(2), np.ones(2), x[0])[0]

    assert by_kernel(outer, np.ones(2)).tolist() == [195, 195]


def test_a_constant_argument_may_also_begin_a_loop_outside():
    grow = lambda x, p: lax.while_loop(lambda x: x.sum() < 100, lambda x: p * x, x)

    def outer(p):
        start = jnp.asarray(np.array([1.0, 2.0]))
        return grow(start, p + 1), as_kernel(grow, start, p)[0](start, p), start

    outside, inside, _ = by_kernel(outer, 2.0)
    assert (outside.tolist(), inside.tolist()) == ([81, 162], [64, 128])


@pytest.mark.slow
def test_a_jax_that_refuses_the_request_gets_the_plain_program(monkeypatch):
    monkeypatch.setattr(request, "_is_honoured", lambda: False)
    problem = nk.Problem(minimize=lambda x, p: (x - p) ** 4 + (x - p) ** 2)
    batch = lambda p: nk.solve_batch(problem, 0.0, p, in_axes=(None, 0)).x
    lowered = jax.jit(batch).lower(TARGETS)
    assert "small_call" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(TARGETS), TARGETS, atol=1e-7)


@pytest.mark.slow
def test_a_model_that_calls_lapack_solves_inside_jit():
    distance = lambda x, p: ((jnp.linalg.solve(MIXING, x) - p) ** 2).sum()
    x = jax.jit(lambda p: nk.solve(nk.Problem(minimize=distance), START, p).x)(2.0)
    np.testing.assert_allclose(x, 2 * MIXING.sum(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("tier", ["compiled"], indirect=True)
def test_problems_without_constraint_rows_on_which_xla_has_aborted(tier):
    problem = nk.Problem(minimize=lambda x: (x - 1) @ (x - 1))
    results = jax.vmap(lambda x0: nk.solve(problem, x0, method=nk.NelderMead()))(np.eye(2))
    np.testing.assert_allclose(results.x, 1, atol=1e-4)
    black_box = nk.Problem(minimize=lambda x: float((x - 1) @ (x - 1)))
    result = nk.solve(black_box, [0, 3], method=nk.COBYLA())
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_a_kernel_with_large_constants_is_compiled_with_rolled_loops():
    inner = jax.jit(lambda x: x @ (4 * np.eye(40)))

    def doubled(x, empty, count):
        return lax.fori_loop(0, count, lambda _, x: inner(x) @ (np.eye(40) / 2) + empty.sum(), x)

    arguments = np.ones(40), np.zeros(0), np.int32(3)
    jax.config.update("jax_disable_most_optimizations", False)  # the fixture puts it back
    closed = jax.make_jaxpr(doubled)(*arguments)
    kernel = compiling.compiled(closed, compiling.Optimization.KERNEL)
    assert isinstance(kernel.executable, compiling.Rolled) and is_kernel(kernel.executable)
    np.testing.assert_array_equal(kernel(*arguments)[0], 8)
