"""Generalized models of the seeded search for trouble, against numerical integrals."""

import pytest

from benchmarks.stress import search, verdict

GENERALIZED = [2, 7, 12, 19, 33, 40, 41, 52, 54, 55]
GENERALIZED_WITH_TWO_MAXIMA = [634]
FURTHER_FAMILIES = [100002, 100006, 100012, 100014]


@pytest.mark.parametrize("number", GENERALIZED + GENERALIZED_WITH_TWO_MAXIMA + FURTHER_FAMILIES)
def test_generalized_fits_agree_with_a_numerical_integral(number):
    outcome = search.try_model(number)
    assert outcome.converged and outcome.verdict == verdict.AGREES, str(outcome)
