"""Comparisons mean what they say. These read the residual, so nothing is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlpkit as nk

INF = np.inf
X = np.array([1.0, 2.0, 3.0])


def nothing(*_):
    return 0.0


def residual(subject_to, x=X, params=None):
    return nk.residual(nk.Problem(minimize=nothing, subject_to=subject_to), x, params)


def rows(subject_to):
    r = residual(subject_to)
    return list(zip(r.lo.tolist(), r(X).tolist(), r.hi.tolist(), strict=True))


@pytest.mark.parametrize(
    ("subject_to", "expected"),
    [
        (lambda x: x @ x <= 1, [(-INF, 14, 1)]),
        (lambda x: x @ x < 1, [(-INF, 14, 1)]),
        (lambda x: jnp.less_equal(1, x @ x), [(1, 14, INF)]),
        (lambda x: x[0] > x[2], [(0, -2, INF)]),
        (lambda x: x.sum() == 5, [(5, 6, 5)]),
        (lambda x: x[:2] <= np.array([4, INF]), [(-INF, 1, 4), (-INF, 2, INF)]),
        (lambda x: (x[1] >= 0) & (x[1] <= 1), [(0, 2, INF), (-INF, 2, 1)]),
        (lambda x: jnp.all(x[:2] >= 7), [(7, 1, INF), (7, 2, INF)]),
        (lambda x: ~(x[0] < 4), [(4, 1, INF)]),
        (lambda x: jax.vmap(lambda a: a**2 <= 5)(x[1:]), [(-INF, 4, 5), (-INF, 9, 5)]),
        (jax.jit(lambda x: jax.jit(lambda a: a >= 1)(x[2])), [(1, 3, INF)]),
        (lambda x: jnp.stack([x[0] <= 4, x[1] == 5]), [(-INF, 1, 4), (5, 2, 5)]),
        (lambda x: jnp.array([x[0] <= 4, x[1] == 5]), [(-INF, 1, 4), (5, 2, 5)]),
        (lambda x: jnp.concatenate([x[:1] <= 4, x[2:] >= 5]), [(-INF, 1, 4), (5, 3, INF)]),
        (lambda x: (x <= 4)[np.array([0, 2])], [(-INF, 1, 4), (-INF, 3, 4)]),
        (lambda x: jnp.where(X == 2, x <= 4, True), [(-INF, 2, 4)]),
        (lambda x: jnp.where(x[0] > 0, x[1], x[2]) <= 4, [(-INF, 2, 4)]),
        (lambda x: x[:0] <= 4, []),
    ],
)
def test_rows_and_limits(subject_to, expected):
    assert rows(subject_to) == expected


def tangled(x):
    grid = jnp.outer(x, x[:2]) <= 2
    return {
        "a": (grid.T.reshape(-1)[::2] & (x >= -1)).all(),
        "b": jnp.all(jnp.stack([grid[0], jnp.flip(x[1:] > x[0] - 3)]), axis=0) & (x.sum() < 4),
    }


@given(st.lists(st.integers(-30, 30), min_size=3, max_size=3))
def test_the_rows_hold_exactly_when_the_booleans_do(tenths):
    x = np.array(tenths) / 10 + [0.013, 0.0017, 0.00019]
    r = residual(tangled)
    assert np.all((r.lo <= r(x)) & (r(x) <= r.hi)) == all(map(np.all, tangled(x).values()))


@pytest.mark.parametrize(
    ("subject_to", "names"),
    [
        (lambda x: x[0] <= 1, ["subject_to"]),
        (lambda x: [x[0] <= 1, x[1] <= 1], ["subject_to[0]", "subject_to[1]"]),
        (lambda x: {"z": x[0] <= 1, "a": x[1:] <= 1}, ["z", "a[0]", "a[1]"]),
        ({"cap": lambda x: {"north": x[0] <= 1}}, ["cap.north"]),
        ([lambda x: {"a": x[0] <= 1}, lambda x: x[0] >= 0], ["a", "subject_to[1]"]),
        (lambda x: {"g": (x[0] >= 0) & (x[0] <= 1)}, ["g (1 of 2)", "g (2 of 2)"]),
    ],
)
def test_names(subject_to, names):
    assert residual(subject_to).names == names


def test_a_limit_can_come_from_params():
    assert residual(lambda x, p: x.sum() <= 2 * p["cap"], params={"cap": 4}).hi.tolist() == [8]


@pytest.mark.parametrize(
    ("constraint", "advice"),
    [
        (lambda x: (x[0] <= 0) | (x[0] >= 1), r"uses `\|`.*jnp.maximum"),
        (lambda x: x[0] != 1, "uses `!=`"),
        (lambda x: jnp.any(x <= 1), "uses jnp.any"),
        (lambda x: jnp.isclose(x[0], 1), "a == b"),
        (lambda x: 0 <= x[0] <= 1, r"chained.*\(0 <= g\) & \(g <= 1\)"),
        (lambda x: x[0] <= 1 and x[1] <= 1, "`and`"),
        (lambda x: True, "plain bool"),
        (lambda x: len(x) == 3, "plain bool"),
        (lambda x: x @ x - 1, "number with no comparison"),
        (lambda x: None, "returned None"),
        (lambda x: ~(x[0] == 1), "negates"),
        (lambda x: (x > 0).sum() <= 2, "no gradient"),
        (lambda x: jnp.where(x[0] > 0, x[1] <= 1, x[2] <= 1), "Choose between the quantities"),
        (lambda x: jax.lax.map(lambda a: a <= 1, x), "compare it afterwards"),
        (lambda x: np.linalg.norm(x) <= 1, "cannot trace.*nlc="),
    ],
)
def test_what_is_no_constraint_is_refused_by_name(constraint, advice):
    with pytest.raises(TypeError, match=f"'budget'.*{advice}|{advice}.*'budget'|trace.*'budget'"):
        residual({"budget": constraint})


def test_a_chained_comparison_among_several_is_quoted():
    def subject_to(x):
        fine = x[0] <= 1
        chained = 0 <= x[1] <= 1
        return {"fine": fine, "chained": chained}

    with pytest.raises(TypeError, match=r"chained = 0 <= x\[1\] <= 1"):
        residual(subject_to)


@pytest.mark.parametrize(
    "subject_to", [{"lower": lambda x: x >= 0}, [lambda x: {"a": x >= 0}, lambda x: {"a": x <= 1}]]
)
def test_a_name_cannot_be_used_twice(subject_to):
    with pytest.raises(ValueError, match="is taken"):
        residual(subject_to)
