"""The problems that solvers get wrong, with default settings."""

import pytest

import nlpkit as nk
from tests.problems.case import FEASIBLE
from tests.problems.hard import REPORTED, VARIATIONS

pytestmark = pytest.mark.usefixtures("quick_compilation")


CASES = REPORTED + [pytest.param(case, marks=pytest.mark.slow) for case in VARIATIONS]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_verdict_and_the_value(case):
    result = nk.solve(case.problem(), case.x0)
    assert nk.Status(int(result.status)).name == case.expect.upper()
    if case.f is not None:
        f, violation, _ = case.measure(result.x)
        assert violation <= FEASIBLE and f == pytest.approx(case.f, rel=0, abs=case.f_tol)
