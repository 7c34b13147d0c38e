"""Every way of running takes subnormal numbers for zero, and the user's own Python keeps them."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpkit as nk
from nlpkit._graph import subnormals
from nlpkit._graph.sparsity import jacobian_pattern
from nlpkit._runtime.program import interpreted
from tests import tiers

pytestmark = pytest.mark.usefixtures("quick_compilation")

TINY, SHARES = np.float64(1e-310), np.array([0, 0.5, 0.5])


def are_kept():
    return bool((TINY * 2).view(np.int64))


def entropy(shares):
    return shares @ jnp.log(shares + TINY)


@pytest.mark.parametrize("is_constant", [False, True])
def test_a_floor_that_jax_flushes_is_no_floor_in_any_way_of_running(tier, is_constant):
    assert np.isnan(jax.jit(entropy)(SHARES))
    cost = lambda x, shares: (x[0] - 1) ** 2 + x[0] * entropy(SHARES if is_constant else shares)
    assert not nk.solve(nk.Problem(minimize=cost), [0.0], SHARES).success
    assert are_kept()


def test_a_pattern_follows_the_choice_that_jax_makes():
    function = lambda x: (x[0], jnp.where(jnp.greater(TINY, 0), x, x[::-1]))
    pattern = jacobian_pattern(function, np.ones(2)).entries.toarray()
    np.testing.assert_array_equal(pattern, jax.jacfwd(function)(np.ones(2))[1] != 0)


@pytest.mark.parametrize("tier", ["interpreted", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_black_box_and_a_callback_keep_them(tier):
    seen = {"box": set(), "callback": set()}

    def cost(x):
        value = float(np.sum((np.asarray(x) - 1) ** 2))
        seen["box"].add(are_kept())
        return value

    with tiers.only(tier):
        callback = lambda _: seen["callback"].add(are_kept())
        problem, method = nk.Problem(minimize=cost), nk.NelderMead()
        assert nk.solve(problem, [0.0], method=method, callback=callback).success
    assert seen == {"box": {True}, "callback": {True}}


def test_a_callback_of_jax_keeps_them_and_so_do_the_threads_that_it_starts():
    def report(_):
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return np.array([are_kept(), pool.submit(are_kept).result()])

    def function(a):
        before = a * 2 == 0
        kept = jax.pure_callback(report, jax.ShapeDtypeStruct((2,), bool), before)
        return before, kept, jnp.where(kept.all(), a, 1) * 2 == 0

    outputs = interpreted(jax.make_jaxpr(function)(TINY))(TINY)
    assert all(output.all() for output in outputs)


def test_the_mode_is_put_back_after_an_exception_and_other_threads_never_have_it():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(are_kept).result()
        with pytest.raises(KeyError), subnormals.flushed(), subnormals.flushed():
            assert not are_kept() and pool.submit(are_kept).result()
            with subnormals.as_found():
                assert are_kept()
            assert not are_kept()
            raise KeyError
    assert are_kept() and not subnormals.is_flushed()
