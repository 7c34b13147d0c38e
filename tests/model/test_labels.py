"""pandas inputs are paired by position, so labels that disagree are refused."""

import functools
import pickle
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import nlpkit as nk

CAPS = pd.Series({"a": 0.1, "b": 0.9, "c": 0.5})
START, TURNED = 0 * CAPS, CAPS[["b", "c", "a"]]
TABLE = pd.DataFrame([START, START + 0.01], index=["north", "south"])
ORDER, OTHER = "same labels in different orders", "their labels differ"


def total(w, *_):
    return sum(jnp.sum(part) for part in (w.values() if isinstance(w, dict) else [w]))


def most(**arrays):
    return nk.Problem(maximize=total, **arrays)


def relabelled(series, labels):
    return series.set_axis(labels)


PAIRS = pd.MultiIndex.from_tuples([("u", "x"), ("u", "y"), ("v", "x")])


@pytest.mark.parametrize(
    ("upper", "start", "message"),
    [
        (TURNED, START, "x0 and upper have the " + ORDER),
        ({"w": TURNED}, {"w": START}, r"x0\['w'\] and upper\['w'\]"),
        (None, {"long": START, "short": TURNED}, ORDER),
        (CAPS.rename({"c": "d"}), START, "Only upper has 'd'"),
        (CAPS[["b"]], START, "Only x0 has 'a'"),
        (relabelled(CAPS, [2, 0, 1]), pd.Series([0.0] * 3), ORDER),
        (relabelled(CAPS, [2, 0, 1]), START, OTHER),
        (relabelled(CAPS, list("aba")), relabelled(START, list("aab")), "sort_index"),
        (relabelled(CAPS, PAIRS[::-1]), relabelled(START, PAIRS), ORDER),
        (relabelled(CAPS, PAIRS.swaplevel()), relabelled(START, PAIRS), ORDER),
        (relabelled(CAPS, PAIRS), START, OTHER),
        (relabelled(CAPS, [np.nan, 1, 2]), relabelled(START, [1, 2, np.nan]), ORDER),
        (TURNED, TABLE, "the columns of x0"),
        (TABLE[::-1] + 1, TABLE, "the rows of x0"),
        (CAPS, pd.DataFrame(np.zeros((3, 3)), CAPS.index), "paired with the columns"),
        (relabelled(CAPS, list("aab")), {"a": 0.0, "b": 0.0}, "'a' twice"),
    ],
)
def test_a_bound_that_disagrees_with_the_start(upper, start, message):
    with pytest.raises(ValueError, match=message):
        nk.solve(most(upper=upper), start)


@pytest.mark.parametrize(
    ("upper", "start"),
    [
        (CAPS, START),
        (CAPS, np.zeros(3)),
        (CAPS, pd.Series([0.0] * 3)),
        (CAPS.reset_index(drop=True), START),
        (CAPS.set_axis(pd.CategoricalIndex(CAPS.index)), START),
        (TURNED.to_numpy()[[2, 0, 1]], START),
        (relabelled(CAPS, list("aab")), relabelled(START, list("aab"))),
        (relabelled(CAPS, PAIRS), relabelled(START, PAIRS)),
        (CAPS, TABLE),
        (CAPS.to_frame("cap"), TABLE.T),
        (TURNED, dict(START)),
    ],
)
def test_labels_that_agree_or_are_absent(upper, start):
    x = nk.solve(most(upper=upper), start).x
    x = np.array([x[key] for key in "abc"] if isinstance(x, dict) else x)
    x = x.T if x.shape == (3, 2) else x
    assert_allclose(x, np.broadcast_to([0.1, 0.9, 0.5], x.shape))


def blc(columns):
    rows = [[0, 0, 0, None, None], [1, 1, 1, None, None], [1, 2, 3, -1, 1]]
    return pd.DataFrame(rows, columns=[*columns, "kind", "right"])


CAPPED, AXES = most(upper=CAPS), (0, None)
CALLS = {
    "lower and upper": lambda s: nk.solve(most(lower=-s, upper=CAPS), np.zeros(3)),
    "start and params": lambda s: nk.solve(most(upper=1), START, {"mu": s}),
    "bound and params": lambda s: nk.solve(CAPPED, np.zeros(3), params=s),
    "columns in params": lambda s: nk.solve(most(upper=1), START, TABLE[s.index]),
    "rows in params": lambda s: nk.solve(most(upper=1), 0.0, (TABLE.T, s.to_frame())),
    "blc": lambda s: nk.solve(pickle.loads(pickle.dumps(most(blc=blc(s.index)))), START),
    "blc and dict": lambda s: nk.solve(most(blc=blc(s.index)), dict(TURNED)),
    "blc of Series": lambda s: nk.solve(most(blc=[START, s]), np.zeros(3)),
    "warm start": lambda s: nk.solve(most(upper=s), nk.solve(CAPPED, np.zeros(3))),
    "unsolved": lambda s: nk.Result.unsolved(CAPPED, s),
    "starts": lambda s: nk.multistart(most(upper=1), START, starts=TABLE[s.index]),
    "multistart": lambda s: nk.multistart(CAPPED, s, starts=2),
    "batch columns": lambda s: nk.solve_batch(CAPPED, TABLE[s.index], in_axes=AXES),
    "batch by columns": lambda s: nk.solve_batch(CAPPED, TABLE[s.index].T, in_axes=1),
    "batch rows": lambda s: nk.solve_batch(most(upper=1), TABLE.T, s.to_frame()),
    "residual": lambda s: nk.residual(CAPPED, s),
    "residual's point": lambda s: nk.residual(most(subject_to=lambda w: w <= 1), START)(s),
    "check": lambda s: nk.check_derivatives(most(upper=CAPS, gradient=jnp.ones_like), s),
    "covariance": lambda s: nk.covariance(most(upper=1), nk.solve(most(upper=1), START, CAPS), s),
    "scipy's bounds": lambda s: nk.minimize(total, START, bounds=s.map(lambda cap: (0, cap))),
    "scipy's args": lambda s: nk.minimize(lambda w, mu: w @ w - w @ mu, START, args=(s,)),
    "scipy's limits": lambda s: nk.minimize(
        total, np.zeros(3), constraints=NonlinearConstraint(lambda w: w, START, s)
    ),
    "scipy's matrix": lambda s: nk.minimize(
        lambda w: w @ w, START, constraints=SimpleNamespace(A=TABLE[s.index], lb=0, ub=1)
    ),
    "nlpqn": lambda s: nk.iml.nlpqn(total, START, blc=blc(s.index)),
    "nlpfea": lambda s: nk.iml.nlpfea(START, blc(s.index)),
    "nlpqua": lambda s: nk.iml.nlpqua(pd.DataFrame(np.eye(3), *[CAPS.index] * 2), [0] * 3, lin=s),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_pair_of_inputs_in_another_order(name):
    with pytest.raises(ValueError, match=ORDER):
        CALLS[name](TURNED)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_every_pair_of_inputs_in_the_same_order(name):
    assert CALLS[name](CAPS) is not None


def test_a_name_in_another_place_is_refused_and_a_shift_in_time_is_not():
    with pytest.raises(ValueError, match="Only params has 'd'"):
        nk.solve(most(upper=1), START, relabelled(CAPS, list("bcd")))
    days = pd.date_range("2030-01-01", periods=4)
    today = nk.solve(
        most(upper=relabelled(CAPS, days[:3])), np.zeros(3), relabelled(CAPS, days[1:])
    )
    assert_allclose(nk.solve(most(upper=relabelled(TURNED, days[1:])), today).x, TURNED)


def test_columns_of_blc_may_have_other_names():
    assert_allclose(nk.solve(most(blc=blc(["c1", "c2", "c3"])), START).x, [1, 0, 0], atol=1e-8)


FRAME, SETTINGS = TURNED.to_frame("mu"), SimpleNamespace(data={"mu": TURNED})


def gain(w):
    return w @ TURNED.to_numpy()


@pytest.mark.parametrize(
    "objective",
    [
        lambda w: w @ TURNED.values,
        lambda w: w @ jnp.asarray(TURNED),
        lambda w: TURNED @ w,
        lambda w: w @ FRAME["mu"].values,
        lambda w: w @ SETTINGS.data["mu"].values,
        lambda w: 2 * gain(w),
        lambda w, mu=TURNED: w @ mu.values,
        functools.partial(lambda mu, w: w @ mu.values, TURNED),
        (lambda mu: lambda w: w @ mu.values)(TURNED),
    ],
)
def test_a_series_that_a_function_uses_by_position(objective):
    with pytest.raises(ValueError, match="` in a function have the " + ORDER):
        nk.solve(nk.Problem(maximize=objective, upper=1), START)


@pytest.mark.parametrize(
    "objective",
    [
        lambda w: w @ TURNED.reindex(START.index).values,
        lambda w: w @ FRAME.loc[list("abc"), "mu"].to_numpy(),
        lambda w: sum(w[k] * TURNED[name] for k, name in enumerate("abc")),
        lambda w: (TURNED * pd.Series(np.asarray(w), START.index)).sum(),
    ],
)
def test_a_series_that_a_function_uses_by_label(objective):
    problem = nk.Problem(maximize=objective, lower=0, upper=CAPS)
    result = nk.solve(problem, START, method=nk.SQP(derivatives="central"))
    assert result.objective == pytest.approx(CAPS @ CAPS)
