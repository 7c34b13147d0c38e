"""A quick subset of the CUTEst sweep: problems that other solvers miss, and one of each sort."""

import pytest

import nlpkit as nk
from tests.problems import cutest

pytest.importorskip("sif2jax")


@pytest.mark.parametrize(
    "name", ["HS13", "HS55", "HS61", "HS93", "HS106", "LOOTSMA", "S316_322", "TENBARS3", "MAKELA1"]
)
def test_default_settings(name):
    case = cutest.load(name)
    result = nk.solve(case.problem(), case.x0)
    assert result.status == nk.Status[case.expect.upper()]
    assert case.expect == "unbounded" or cutest.is_solved(case, result.x)
