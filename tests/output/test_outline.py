"""The view of a `Problem`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import nlpkit as nk
from tests.output.reading import Page, text_rows


def written(problem):
    return {part: row["as written"] for part, row in Page(problem).table("part").items()}


def test_lambdas_are_shown_as_written_even_when_they_share_a_line():
    problem = nk.Problem(maximize=lambda x: x[0], subject_to=[lambda x: x >= 1, lambda x: x <= 2])
    assert written(problem) == {
        "maximize": "x[0]",
        "subject_to[0]": "x >= 1",
        "subject_to[1]": "x <= 2",
    }
    assert text_rows(problem)["maximize"] == ["x[0]"]


def test_a_lambda_made_by_a_lambda_is_told_from_its_maker():
    make = lambda c: lambda x: x @ x + c
    assert written(nk.Problem(minimize=make(1)))["minimize"] == "x @ x + c"


def test_named_constraints_are_read_from_the_function_that_returns_them():
    def cost(w, p):
        gap = w - p
        return gap @ gap

    def rules(w, p):
        total = w.sum()
        return {"budget": total == 1, "floor": w >= p}

    assert written(nk.Problem(minimize=cost, subject_to={"fund": rules})) == {
        "minimize": "cost(w, p)",
        "fund.budget": "total == 1",
        "fund.floor": "w >= p",
    }


def test_a_function_without_source_is_shown_by_name():
    problem = nk.Problem(
        minimize=eval("lambda x: x"),
        gradient=functools.partial(jnp.multiply, 2),
        nlc=jnp.sin,
        nec=1,
    )
    rows = written(problem)
    assert [rows["minimize"], rows["gradient"]] == ["<lambda>(...)", "multiply(...)"]
    assert rows["nlc"] == "sin(...)" and rows[""].startswith("the first 1 == 0")


def test_blc_is_spelt_out():
    blc = "{2 . . 0 . ., 100 40 . . . ., 4 3 -1 . -1 30, . 1 . 6 1 17, -1 1 . . 0 8}"
    assert list(written(nk.Problem(minimize=jnp.sum, blc=blc)).items())[1:] == [
        ("blc lower", "[2, -inf, -inf, 0]"),
        ("blc upper", "[100, 40, inf, inf]"),
        ("blc[0]", "4 x[0] + 3 x[1] - x[2] <= 30"),
        ("blc[1]", "x[1] + 6 x[3] >= 17"),
        ("blc[2]", "-x[0] + x[1] == 8"),
    ]


def test_bounds_are_shown_by_name():
    rows = written(nk.Problem(minimize=jnp.sum, lower={"a": [0, None], "b": 1}, upper=2))
    assert [rows["lower['a']"], rows["lower['b']"], rows["upper"]] == ["[0, -inf]", "1", "2"]


def test_a_large_problem_is_abridged():
    problem = nk.Problem(
        minimize=jnp.sum,
        subject_to=[lambda x: x >= 0] * 1000,
        lower=np.zeros(10**6),
        blc=np.ones((500, 500)),
    )
    assert len(repr(problem)) < 3000 and "shape (1000000,)" in repr(problem)


def test_a_traced_or_mapped_problem_prints():
    problem, shown = nk.Problem(minimize=jnp.sum, lower=0.0, blc=[[0, 0], [1, 1]]), []
    jax.eval_shape(lambda traced: shown.append(written(traced)), problem)
    assert shown[0]["lower"] == shown[0]["blc"] == "traced"
    assert written(jax.tree.map(lambda _: "anything", problem))["blc"] == "'anything'"
