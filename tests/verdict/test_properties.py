"""The verdict alone, on random problems that are built around a known point, in random units."""

import numpy as np
import pytest

import nlpkit as nk
from tests.verdict.asking import EVIDENCE, ask

pytestmark = pytest.mark.usefixtures("quick_compilation")
each_evidence = pytest.mark.parametrize(
    "evidence",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "dense")) for name in EVIDENCE],
)
N, DRAWS = 5, 25


def _objective(u, p):
    d = u / p["unit"] - p["x"]
    return p["of_f"] * (p["constant"] + p["gradient"] @ d + d @ p["hessian"] @ d / 2)


def _rows(u, p):
    r = p["of_rows"] * (p["rows"] @ (u / p["unit"]) - p["limits"])
    return [r[0] == 0, r[1:] >= 0]


PROBLEM = nk.Problem(minimize=_objective, subject_to=_rows)


def draw(seed, softest):
    """A KKT point with an equality, an active row and an idle one, and the least reduced curvature.

    Across the rows that hold, the Hessian curves downwards, which does a minimum no harm.
    """
    rng = np.random.default_rng(seed)
    x, rows, y = 3 * rng.normal(size=N), rng.normal(size=(3, N)), rng.uniform(0.5, 2, 3) * [1, 1, 0]
    basis = np.linalg.svd(rows[:2])[2]
    curvatures = np.r_[-rng.uniform(0, 1, 2), softest, rng.uniform(0.5, 5, N - 3)]
    unit, of_rows, of_f = (10 ** rng.uniform(-6, 6, size) for size in (N, 3, ()))
    params = {
        "x": x,
        "gradient": y @ rows,
        "hessian": basis.T @ np.diag(curvatures) @ basis,
        "constant": rng.normal(),
        "rows": rows,
        "limits": rows @ x - [0, 0, 5],
        "unit": unit,
        "of_rows": of_rows,
        "of_f": of_f,
    }
    keywords = {"start": (x + rng.normal(size=N)) * unit, "params": params}
    return x * unit, y * of_f / of_rows, basis * unit, keywords


@each_evidence
def test_a_minimum_passes_and_its_neighbours_do_not(evidence):
    for seed in range(DRAWS):
        x, y, basis, keywords = draw(seed, softest=0.3)
        says = lambda x, y=y, k=keywords: ask(PROBLEM, x, y, evidence=evidence, **k).status
        assert says(x) == nk.Status.OPTIMAL, seed
        assert says(x + 0.05 * basis[2]) == nk.Status.STALLED, seed  # feasible, and higher
        assert says(x + 1e-3 * basis[0]) == nk.Status.STALLED, seed  # off the rows


@each_evidence
def test_a_saddle_is_refuted_by_a_point_that_is_truly_better(evidence):
    for seed in range(DRAWS):
        x, y, _, keywords = draw(seed, softest=-0.05)
        found, p = ask(PROBLEM, x, y, evidence=evidence, **keywords), keywords["params"]
        assert found.status == nk.Status.STALLED and found.is_refuted, seed
        better = np.asarray(found.better.x)
        r = p["rows"] @ (better / p["unit"]) - p["limits"]
        assert _objective(better, p) < _objective(x, p), seed
        assert max(abs(r[0]), *-r[1:]) < 1e-6 * abs(better / p["unit"]).max(), seed
