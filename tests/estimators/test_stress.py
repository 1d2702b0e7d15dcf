"""A sample of the seeded search for trouble, whose judges share no code with crossmix."""

from dataclasses import replace

import pytest

from benchmarks.stress import search, verdict
from benchmarks.stress.cases import draw_case

LINEAR = [25, 29, 32, 34, 44, 53, 65]
TWO_MAXIMA = [751, 773, 1191, 1875, 2290, 2948, 5430]
CORRELATION_OF_ONE = [1772, 6494]


@pytest.mark.parametrize("number", [*LINEAR, *TWO_MAXIMA, *CORRELATION_OF_ONE])
def test_linear_fits_agree_with_a_dense_likelihood(number):
    outcome = search.try_model(number)
    assert outcome.converged and outcome.verdict == verdict.AGREES, str(outcome)


def test_a_model_with_no_answer_says_so():
    outcome = search.try_model(11)
    assert (outcome.obstacle, outcome.verdict) == ("unidentified: variances", verdict.SAID_SO)


def test_a_higher_maximum_with_the_inflations_slope_reversed_is_found():
    fit = verdict.fit_case(draw_case(100531))
    assert fit.converged and "goes to zero or one" in fit.said
    assert fit.values[1] == pytest.approx(1.35, abs=0.1)  # The judge's. The lower maximum has -0.3.


def test_laplace_recovers_from_a_trial_that_overflows():
    assert verdict.fit_case(draw_case(100470), method="laplace").converged


def test_a_wrong_fit_is_caught():
    case = draw_case(25)
    fit, answer = verdict.fit_case(case), search.judge(case)
    for wrong in (
        replace(fit, values=fit.values + fit.errors),
        replace(fit, errors=0.8 * fit.errors),
        replace(fit, relative=[3 * each + 0.1 for each in fit.relative]),
        replace(fit, converged=False),
    ):
        assert verdict.verdict(case, wrong, None, answer)[0] == verdict.WRONG


def test_a_cached_answer_is_not_computed_again(tmp_path, monkeypatch):
    first = search.try_model(25, cache=tmp_path)
    monkeypatch.delattr(search, "judge")
    again = search.try_model(25, cache=tmp_path)
    assert (again.verdict, again.reason) == (verdict.AGREES, first.reason)
