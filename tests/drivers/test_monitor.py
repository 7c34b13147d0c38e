"""History, log and callback, mostly on a method whose iterates are known in closed form."""

import dataclasses
import gc
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlpkit as nk
from nlpkit._drivers import kinks
from nlpkit._methods.interface import NO_CULPRIT, RUNNING, Method, Progress, Solution
from nlpkit._model.form import Settings
from nlpkit._model.traits import Algebra, Traits

pytestmark = pytest.mark.usefixtures("quick_compilation")


class State(NamedTuple):
    x: jax.Array
    steps: jax.Array
    status: jax.Array


@dataclasses.dataclass(frozen=True)
class Halving(Method):
    """Halves x at every second step, until it is below 1. The steps between end no iteration."""

    limit: int = 12
    _traits = Traits(None, Algebra.SAMPLES)

    def _split(self, n, dtype):
        return self, Settings.of(dtype, None, self.limit)

    def _init(self, form, start):
        return State(start.x, jnp.int32(0), jnp.int32(RUNNING))

    def _step(self, form, state):
        steps = state.steps + 1
        x = jnp.where(steps % 2 == 0, state.x / 2, state.x)
        status = jnp.select(
            [(steps % 2 == 0) & (abs(x).max() < 1), steps // 2 >= self.limit],
            [nk.Status.OPTIMAL, nk.Status.ITERATION_LIMIT],
            RUNNING,
        )
        return State(x, steps, status.astype(jnp.int32))

    def _progress(self, form, state):
        f, r = form.values(state.x)
        violation = form.violations(r).max()
        return Progress(state.steps // 2, state.x, f, violation, abs(state.x).max(), state.steps)

    def _finish(self, form, state):
        (f, r), x = form.values(state.x), state.x
        counts = (state.status, state.steps // 2, state.steps, jnp.int32(NO_CULPRIT))
        size = jnp.ones(x.size + r.size + 1)
        return Solution(x, f, r, 0 * r, 0 * x, abs(x).max(), *counts, counts[-1], size)


@pytest.fixture(autouse=True)
def _halving_is_taken_at_its_word(monkeypatch):
    judged = kinks.Judged
    monkeypatch.setattr(kinks, "Judged", lambda m: m if isinstance(m, Halving) else judged(m))


PROBLEM = nk.Problem(maximize=lambda v: v["a"] + v["b"].sum(), subject_to=lambda v: v["a"] <= 2)
START = {"a": 8.0, "b": np.array([1 / 3, -2.0])}  # below 1 after four halvings


def solve(x0=START, **options):
    return nk.solve(PROBLEM, x0, method=Halving(), **options)


def starts(*a):
    return {"a": np.array(a), "b": np.zeros((len(a), 2))}


@settings(max_examples=25)
@given(st.floats(1, 1e5))
def test_history_is_the_iterates_in_the_users_terms(a):
    result = solve({"a": a, "b": np.array([0.5, -0.25])}, history=True)
    history, last = result.history, min(int(np.floor(np.log2(a))) + 1, 12)
    shrink = np.where(np.arange(13) <= last, 0.5 ** np.arange(13), np.nan)
    assert result.iterations == last
    np.testing.assert_array_equal(history.x["a"], a * shrink)
    np.testing.assert_array_equal(history.x["b"], np.outer(shrink, [0.5, -0.25]))
    np.testing.assert_allclose(history.objective, (a + 0.25) * shrink)
    np.testing.assert_allclose(history.violation, np.maximum(a * shrink - 2, 0))
    np.testing.assert_array_equal(history.optimality, a * shrink)
    np.testing.assert_array_equal(history.step, [0, *(a * shrink[1:])])


def test_history_under_jit_and_vmap_ends_where_each_member_does():
    results = jax.jit(jax.vmap(lambda x0: solve(x0, history=True)))(starts(1.0, 8.0))
    expected = np.full((2, 13), np.nan)
    expected[0, :2], expected[1, :5] = [1, 0.5], [8, 4, 2, 1, 0.5]
    np.testing.assert_array_equal(results.history.x["a"], expected)


def test_what_is_off_leaves_nothing_in_the_program():
    def program(**options):
        return str(jax.make_jaxpr(lambda x0: solve(x0, **options))(START))

    assert "[13" not in program() and "callback" not in program()
    assert "[13" in program(history=True) and "callback" not in program(history=True)
    assert "[13" not in program(log=True) and "callback" in program(log=True)
    assert solve().history is None


def test_a_history_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"history=True .* 2,000,000,000 iterations"):
        nk.solve(PROBLEM, START, method=Halving(2 * 10**9), history=True)


def test_callback_hears_each_iteration_once():
    seen = []
    result = solve(callback=seen.append)
    assert result.success
    assert [it.iteration for it in seen] == [0, 1, 2, 3, 4]
    assert [it.evaluations for it in seen] == [0, 2, 4, 6, 8]
    assert [it.x["a"] for it in seen] == [it.optimality for it in seen] == [8, 4, 2, 1, 0.5]
    assert [it.violation for it in seen] == [6, 2, 0, 0, 0]
    assert seen[0].objective == pytest.approx(8 + 1 / 3 - 2)
    assert type(seen[0].x["b"]) is np.ndarray


@pytest.mark.parametrize("at", [0, 2])
def test_a_true_return_stops_the_solve_there(at):
    result = solve(callback=lambda it: it.iteration == at)
    assert result.status == nk.Status.STOPPED and not result.success
    assert result.iterations == at and result.x["a"] == 8 / 2**at
    assert result.message.startswith(f"Stopped by the callback after {at} iterations")


def test_a_stop_at_the_last_iteration_leaves_the_verdict():
    assert solve(callback=lambda it: it.iteration == 4).success


def test_changing_the_iterate_does_not_change_the_solve():
    result = solve(callback=lambda it: it.x["b"].fill(99))
    np.testing.assert_array_equal(result.x["b"], START["b"] / 16)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
def test_the_callbacks_exception_is_raised_as_it_is(kind):
    error, seen = kind("mine"), []

    def callback(iterate):
        seen.append(iterate.iteration)
        if iterate.iteration == 1:
            raise error

    with pytest.raises(kind) as caught:
        solve(callback=callback)
    assert caught.value is error and seen == [0, 1]
    assert solve(callback=lambda it: None).success


def test_a_new_callback_compiles_nothing_and_is_not_kept(compilations):
    solve(callback=lambda it: None)
    compilations.clear()

    def callback(iterate):
        return iterate.iteration == 3

    assert solve(callback=callback, log=True).iterations.item() == 3
    assert not compilations
    alive = weakref.ref(callback)
    del callback
    gc.collect()
    assert alive() is None


def test_a_callback_may_solve_with_a_callback_of_its_own():
    inner = []
    solve(callback=lambda it: solve(callback=inner.append) is None)
    assert [it.iteration for it in inner] == 5 * [0, 1, 2, 3, 4]


def test_under_vmap_each_member_is_heard_and_stopped_alone():
    seen = []

    def callback(iterate):
        seen.append(float(iterate.x["a"]))
        return iterate.x["a"] == 3

    results = jax.vmap(lambda x0: solve(x0, callback=callback))(starts(1.0, 6.0, 20.0))
    assert sorted(seen) == sorted([1, 0.5, 6, 3, 20, 10, 5, 2.5, 1.25, 0.625])
    assert results.status.tolist() == [nk.Status.OPTIMAL, nk.Status.STOPPED, nk.Status.OPTIMAL]
    with pytest.raises(ZeroDivisionError):
        jax.vmap(lambda x0: solve(x0, callback=lambda it: 1 / 0))(starts(1.0, 6.0, 20.0))


def test_under_grad_each_iteration_is_still_heard_once():
    seen = []
    jax.grad(lambda a: solve(START | {"a": a}, callback=seen.append, history=True).objective)(8.0)
    assert [it.iteration for it in seen] == [0, 1, 2, 3, 4]


def test_a_jitted_solve_keeps_its_callback_for_later_calls():
    seen = []
    jitted = jax.jit(lambda: solve(callback=lambda it: seen.append(it.iteration)).objective)
    for _ in range(2):
        jitted().block_until_ready()
        gc.collect()
    assert seen == 2 * [0, 1, 2, 3, 4]


def test_float64_survives_where_it_is_on_only_locally():
    seen = []
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            solve(callback=lambda it: seen.append((it.x["b"][0], jnp.asarray(1.0).dtype)))
        solve(callback=lambda it: seen.append((it.x["b"][0], jnp.asarray(1.0).dtype)))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert (float(seen[0][0]), seen[0][1]) == (1 / 3, np.float64)
    assert seen[5][0].dtype == seen[5][1] == np.float32


def test_log_prints_each_line_as_it_happens(capsys):
    printed = []
    solve(log=True, callback=lambda it: printed.append(capsys.readouterr().out))
    header, first = printed[0].splitlines()
    assert " ".join(header.split()) == "iteration evaluations objective violation optimality step"
    assert list(map(float, first.split())) == pytest.approx([0, 0, 19 / 3, 6, 8])
    assert list(map(float, printed[2].split())) == pytest.approx([2, 4, 19 / 12, 0, 2, 2])


def test_log_names_the_member_under_vmap(capsys):
    jax.vmap(lambda x0: solve(x0, log=True))(starts(1.0, 1.5, 3.0))
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.startswith("member")
    assert " ".join("/".join(row.split()[:2]) for row in rows) == "0/0 1/0 2/0 0/1 1/1 2/1 2/2"


@pytest.mark.parametrize("option", [{"history": 5}, {"log": "yes"}, {"callback": True}])
def test_a_wrong_option_is_named(option):
    with pytest.raises(TypeError, match=f"^{next(iter(option))} must be"):
        solve(**option)


def test_sqp_is_followed_from_its_start_to_its_answer():
    problem = nk.Problem(minimize=lambda x: x[0] * x[1], subject_to=lambda x: x @ x <= 1)
    seen = []
    result = nk.solve(problem, [1, 0.5], history=True, callback=seen.append)
    path = np.asarray(result.history.x)[: int(result.iterations) + 1]
    assert result.success and [it.iteration for it in seen] == list(range(len(path)))
    np.testing.assert_array_equal([it.x for it in seen], path)
    np.testing.assert_array_equal(path[0], [1, 0.5])
    np.testing.assert_allclose(path[-1], result.x, atol=1e-6)
    np.testing.assert_allclose([it.objective for it in seen], path.prod(axis=1))

    # The origin is a saddle that passes the first-order test. Stopping there is no success.
    stopped = nk.solve(problem, [0, 0], history=True, callback=lambda it: True)
    assert stopped.status == nk.Status.STOPPED and stopped.iterations == 0
