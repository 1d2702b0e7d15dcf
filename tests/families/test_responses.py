"""Which responses and arguments each family takes, and what it says of the others."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import crossmix as cm
from tests.families.independent import FORMULA, usual_data, usual_fit

WORDS = ["poor", "fair", "good", "excellent"]


def with_words(frame):
    return frame.assign(y=np.array(WORDS)[frame.y - 1])


def ordered(frame, categories=WORDS):
    return frame.assign(y=pd.Categorical(frame.y, categories, ordered=True))


def in_parquet(frame, folder):
    frame.to_parquet(folder / "rows.parquet")
    return folder / "rows.parquet"


@pytest.mark.parametrize(
    "store",
    [
        lambda frame, _: ordered(with_words(frame)),
        lambda frame, folder: in_parquet(ordered(with_words(frame)), folder),
        lambda frame, _: pl.from_pandas(with_words(frame)).cast({"y": pl.Enum(WORDS)}),
        lambda frame, _: frame.astype({"y": float}),
        lambda frame, _: frame.assign(y=(10 * frame.y - 30).astype("Int8")),
        lambda frame, _: frame.assign(y=pd.Categorical(frame.y, [3, 1, 4, 2])),
        lambda frame, _: ordered(frame.assign(y=5 - frame.y), [4, 3, 2, 1]),
        lambda frame, _: ordered(frame.assign(y=frame.y / 2), [0.5, 1, 1.5, 2]),
    ],
)
def test_any_ordered_response_gives_the_same_fit(store, tmp_path):
    fit = cm.ordinal(FORMULA, store(usual_data("logit"), tmp_path)).fit()
    assert_allclose(fit.tidy().estimate, usual_fit("logit").tidy().estimate, atol=1e-8)


def test_labels_name_the_thresholds_the_chances_and_the_draws(tmp_path):
    frame = with_words(usual_data("logit"))
    cm.ordinal(FORMULA.replace("y", "C(y, levels=WORDS)"), frame).fit().save(tmp_path / "fit")
    fit = cm.load(tmp_path / "fit")
    assert list(fit.thresholds.index) == ["poor|fair", "fair|good", "good|excellent"]
    assert list(fit.predict(frame, which="prob")) == WORDS
    assert_allclose(fit.predict(frame), usual_fit("logit").fittedvalues)
    draws, numbers = (each.simulate(2, data=frame, seed=0)[1] for each in (fit, usual_fit("logit")))
    assert draws.dtype == pd.CategoricalDtype(WORDS, ordered=True)
    assert list(draws.cat.codes + 1) == list(numbers)


@pytest.mark.parametrize("kind", [str, "category"])
def test_unordered_text_is_refused_with_the_way_to_order_it(kind):
    with pytest.raises(cm.DataError, match=r"no order \('excellent'.*ordered=True"):
        cm.ordinal(FORMULA, with_words(usual_data("logit")).astype({"y": kind}))


def test_files_that_order_the_labels_differently_are_refused(tmp_path):
    frame = with_words(usual_data("logit"))
    ordered(frame[:200]).to_parquet(tmp_path / "0.parquet")
    ordered(frame[200:], WORDS[::-1]).to_parquet(tmp_path / "1.parquet", row_group_size=50)
    with pytest.raises(cm.DataError, match="no order"):
        cm.ordinal(FORMULA, tmp_path)


def test_an_unused_category_is_dropped_with_a_warning():
    frame = usual_data("logit")
    with pytest.warns(cm.DataWarning, match="categories 'awful', 'so-so'"):
        words = cm.ordinal(
            FORMULA, ordered(with_words(frame), ["awful", "poor", "so-so", *WORDS[1:]])
        )
    with pytest.warns(cm.DataWarning, match="category 3"):
        numbers = cm.ordinal(FORMULA, frame.assign(y=frame.y + (frame.y > 2)))
    for model in words, numbers:
        assert_allclose(model.fit().thresholds, usual_fit("logit").thresholds, atol=1e-8)
    assert list(numbers.fit().thresholds.index) == ["1|2", "2|4", "4|5"]


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("gamma", [1.5, 0.0], r"holds 0\.0.*family='tweedie'"),
        ("gamma", [3, 0], r"holds 0\..*'negative_binomial'"),
        ("gamma", [1.5, -2.0], r"holds -2\.0.*crossmix\.gls"),
        ("tweedie", [0.0, -0.25], r"holds -0\.25.*crossmix\.gls"),
        ("negative_binomial", [1.0, 2.5], r"holds 2\.5.*family='gamma'"),
        ("poisson", [0.0, 2.5], r"holds 2\.5.*family='tweedie'"),
        ("binomial", [1, 4], r"holds 4.*crossmix\.ordinal"),
        ("ordinal", [1.0, 2.5], r"holds 2\.5.*I\(2 \* y\).*crossmix\.gls"),
        ("ordinal", range(400), "limit is 101.*negative_binomial"),
        ("ordinal", [2, 2], "constant"),
        ("gamma", ["a", "b"], "not numeric"),
    ],
)
def test_a_response_out_of_range_is_shown_with_a_family_that_takes_it(family, values, message):
    frame = usual_data("gamma").assign(y=np.resize(values, 400))
    with pytest.raises(cm.DataError, match=message):
        cm.glm(FORMULA, frame, family=family, var_power=1.5 if family == "tweedie" else None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "tweedie"}, "needs a var_power"),
        ({"family": sm.families.Tweedie(var_power=2)}, "not 2.*family='gamma'"),
        ({"family": sm.families.Tweedie(var_power=1.5, eql=True)}, "eql=True"),
        ({"family": sm.families.Tweedie(var_power=1.5), "var_power": 1.2}, "Give one"),
        ({"family": "gamma", "var_power": 1.5}, "var_power is for family='tweedie'"),
        ({"family": sm.families.Gamma()}, r"'InversePower' is not supported.*\['log'\]"),
        ({"family": sm.families.InverseGaussian()}, "'InverseGaussian' is not supported"),
        ({"family": "ordinal", "link": "cauchit"}, "'cauchit' is not supported"),
        ({"family": "gamma", "inflation": "1"}, "inflation= is for"),
        ({"family": "poisson", "inflation": "x + (1|a)"}, "fixed terms only"),
        ({"family": "poisson", "inflation": "offset(x)"}, "fixed terms only"),
        ({"family": "poisson", "inflation": "0"}, "has no term"),
        ({"family": "poisson", "inflation": "xx"}, "xx"),
    ],
)
def test_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        cm.glm(FORMULA, usual_data("negative_binomial"), **options)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gamma", {"method": "schall"}, "Schall's method"),
        ("negative_binomial", {"scale": 2}, "Schall's method"),
        ("gamma", {"alpha": 1}, "no alpha to hold"),
        ("gamma", {"scale": 0}, "scale must be a positive"),
        ("negative_binomial", {"alpha": -1}, "alpha must be zero"),
        ("logit", {"thresholds": [0, 1]}, r"one finite number for each of \['1\|2'"),
        ("logit", {"thresholds": [0, 2, 1]}, "must increase"),
        ("inflated_poisson", {"inflation_params": {"u": 1}}, r"each of \['Intercept', 'u'\]"),
    ],
)
def test_what_cannot_be_held_is_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        usual_fit(name).model.fit(**options)


def test_what_a_family_lacks_is_named():
    assert not hasattr(usual_fit("gamma"), "alpha")
    with pytest.raises(cm.NotAvailableError, match="gamma fit has no thresholds"):
        usual_fit("gamma").thresholds  # noqa: B018
    with pytest.raises(ValueError, match="'prob' is for ordinal"):
        usual_fit("gamma").predict(which="prob")
    with pytest.raises(cm.DataError, match=r"In the inflation, 'I\(2 \* u\)'"):
        cm.poisson(FORMULA, usual_data("inflated_poisson"), inflation="u + I(2 * u)").fit()


def test_the_inflation_has_its_own_columns_and_gaps():
    frame = usual_data("inflated_poisson")
    moved = frame.assign(u=(frame.u * 1e3 + 1e9).mask(frame.index == 0))
    fit, expected = (
        cm.poisson(FORMULA, each, inflation="~ u").fit() for each in (moved, frame[1:])
    )
    assert fit.nobs == 399
    assert fit.inflation_params["u"] * 1e3 == pytest.approx(
        expected.inflation_params["u"], rel=1e-4
    )
    assert_allclose(fit.predict(moved)[1:], expected.fittedvalues, rtol=1e-4)
    assert np.isnan(fit.predict(moved)[0])


def test_models_from_arrays():
    frame = usual_data("logit")
    fit = cm.CrossedGLM(frame.y, frame[["x"]], frame[["a", "b"]], family="ordinal").fit()
    assert_allclose(fit.thresholds, usual_fit("logit").thresholds, atol=1e-8)
    assert_allclose(
        fit.predict(frame[["x"]], groups=frame[["a", "b"]]), usual_fit("logit").fittedvalues
    )
    frame = usual_data("inflated_poisson").assign(const=1.0)
    arrays = frame.y, frame[["const", "u"]], frame[["a"]]
    fit = cm.CrossedGLM(*arrays, family="poisson", inflation="u").fit()
    expected = cm.poisson("y ~ u + (1|a)", frame, inflation="u").fit()
    pd.testing.assert_series_equal(fit.inflation_params, expected.inflation_params, atol=1e-5)
    assert_allclose(fit.predict(arrays[1], groups=arrays[2]), expected.fittedvalues, rtol=1e-5)


def test_the_shorthands():
    frame = usual_data("negative_binomial")
    assert (
        cm.poisson(FORMULA, frame).fit().llf == cm.glm(FORMULA, frame, family="poisson").fit().llf
    )
    cut = 1  # The formula finds the caller's names.
    fit = cm.probit("I(y > cut) ~ x + (1|a)", frame).fit()
    assert (
        fit.llf
        == cm.glm(f"I(y > {cut}) ~ x + (1|a)", frame, family="binomial", link="probit").fit().llf
    )
