"""Missing values, dtypes, labels and responses, as people really have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from tests.data import CROSSED, assert_same_fit, crossed, model

RESPONSES = {"gaussian": "y", "binomial": "z", "poisson": "k"}
each_family = pytest.mark.parametrize("family", RESPONSES)


@each_family
@pytest.mark.parametrize(
    ("gap", "dtype"),
    [(np.nan, float), (None, object), (pd.NA, "Float64"), (pd.NA, "double[pyarrow]")],
)
def test_a_missing_value_drops_just_its_row(family, gap, dtype):
    response = RESPONSES[family]
    frame = crossed().assign(day=lambda d: pd.to_datetime(d.b, unit="D"), unused=np.nan)
    formula = f"{response} ~ center(x) + f + offset(u / 9) + (1|a) + (1|day)"
    holed = frame.astype(dict.fromkeys([response, "x", "u", "w", "a"], dtype))
    for row, column in enumerate([response, "x", "u", "w", "a"]):
        holed.loc[row, column] = gap
    holed.loc[5, "f"], holed.loc[6, "day"] = None, pd.NaT
    before = holed.copy()
    fit = model(formula, holed, family, weights="w").fit()
    assert_same_fit(fit, model(formula, frame[7:], family, weights="w").fit())
    assert fit.resid.index.equals(frame.index[7:])
    assert "7 rows with a missing value" in str(fit.summary())
    pd.testing.assert_frame_equal(holed, before)
    with pytest.raises(cm.DataError, match="missing values in"):
        model(formula, holed, family, missing="raise")


@pytest.mark.parametrize("column", ["y", "x", "u", "w", "a"])
def test_infinity_is_an_error(column):
    frame = crossed().astype({column: float})
    frame.loc[3, column] = -np.inf
    with pytest.raises(cm.DataError, match=f"'{column}' is infinite"):
        cm.gls("y ~ x + offset(u) + (1|a)", frame, weights="w")


@pytest.mark.parametrize(
    "index",
    [[0] * 300, range(300, 0, -1), pd.MultiIndex.from_product([range(100), list("xyz")])],
    ids=["repeated", "unsorted", "multi"],
)
def test_the_index_changes_nothing(index):
    frame = crossed()
    frame.loc[4, "x"] = np.nan
    expected, indexed = cm.gls(CROSSED, frame, weights="w").fit(), frame.set_axis(index)
    fit = cm.gls(CROSSED, indexed, weights=indexed.w).fit()
    assert_same_fit(fit, expected)
    assert fit.fittedvalues.index.equals(indexed.index.delete(4))
    assert_allclose(fit.fittedvalues, expected.fittedvalues)


def test_editing_the_frame_afterwards_changes_no_fit():
    frame = crossed()
    expected, made = cm.gls(CROSSED, frame).fit().resid, cm.gls(CROSSED, frame)
    frame.loc[:, "x"] = 0.0
    assert_allclose(made.fit().resid, expected)


CONVERSIONS = {
    "object": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "text": lambda d: d.astype({"a": str, "b": "string", "f": "string[pyarrow]"}),
    "categorical": lambda d: d.astype(
        {
            "a": pd.CategoricalDtype(range(50, -1, -1)),
            "b": "category",
            "f": pd.CategoricalDtype(list("opqrs")),
        }
    ),
    "narrow": lambda d: d.astype(
        {"x": "float32", "y": "float32", "a": "uint8", "b": "float32", "k": "int8", "z": bool}
    ),
    "sparse": lambda d: d.astype({"x": "Sparse[float]", "k": "Sparse[int]"}),
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).with_columns(
        pl.col("f").cast(pl.Categorical)
    ),
    "table": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@each_family
@pytest.mark.parametrize("kind", CONVERSIONS)
def test_every_dtype_gives_the_same_fit(family, kind):
    frame = crossed().astype({"x": "float32", "y": "float32"}).astype({"x": float, "y": float})
    formula, converted = (
        f"{RESPONSES[family]} ~ x + f + I(x * c * c * 100) + (1|a) + (1|b)",
        CONVERSIONS[kind](frame),
    )
    fit, expected = model(formula, converted, family).fit(), model(formula, frame, family).fit()
    assert_same_fit(fit, expected)
    assert fit.params.index.equals(expected.params.index)
    assert_allclose(fit.predict(converted), expected.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_every_dtype_streams(kind):
    frame = crossed().drop_duplicates(["a", "b"]).astype({"y": "float32"}).astype({"y": float})
    found, expected = (
        cm.variance_components(each, "y", ["a", "b"]) for each in (CONVERSIONS[kind](frame), frame)
    )
    assert_allclose(
        [*found.vcomp, found.scale_se], [*expected.vcomp, expected.scale_se], rtol=1e-10
    )


LABELS = {
    "zeros": ["0" * k + "7" for k in range(12)],
    "large": [2**53 + k for k in range(12)],
    "unsigned": np.array([2**64 - 1 - k for k in range(12)], np.uint64),
    "extreme": [-(2**63), 2**63 - 1, *range(10)],
    "floats": [0.1 * k for k in range(12)],
    "times": pd.date_range("2020-01-01", periods=12, tz="Europe/Zurich"),
    "dates": list(pd.date_range("2020-01-01", periods=12).date),
    "periods": pd.period_range("2020-01", periods=12, freq="M"),
    "intervals": pd.interval_range(0, 12),
    "mixed": [*range(6), *map(str, range(6, 12))],
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_come_back_unchanged(kind, tmp_path):
    frame, labels = crossed(), pd.Series(LABELS[kind])
    expected = cm.gls(CROSSED, frame).fit()
    frame["b"] = labels.take(frame.b).set_axis(frame.index)
    cm.gls(CROSSED, frame).fit().save(tmp_path / "fit")
    for fit in (cm.gls(CROSSED, frame).fit(), cm.load(tmp_path / "fit")):
        effects = fit.random_effects["b"]["Intercept"]
        assert set(effects.index) == set(labels)
        assert_allclose(
            effects.loc[list(labels)], expected.random_effects["b"]["Intercept"], atol=1e-8
        )
        assert_allclose(fit.predict(frame[::-1]), expected.fittedvalues[::-1], atol=1e-8)


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, pa.Table.from_pandas])
def test_large_integers_with_a_gap_stay_distinct(convert):
    frame = crossed().assign(b=lambda d: (d.b + 2**53).astype("Int64").mask(d.index == 0))
    assert list(cm.gls(CROSSED, convert(frame)).fit().random_effects["b"].index) == LABELS["large"]


@each_family
@pytest.mark.parametrize("text", ["3,5", "1 200", "n/a"])
def test_text_as_the_response_shows_the_value(family, text):
    frame = crossed().astype({RESPONSES[family]: str})
    frame.loc[9, RESPONSES[family]] = text
    with pytest.raises(cm.DataError, match=text):
        model(f"{RESPONSES[family]} ~ x + (1|a)", frame, family)


def test_numbers_as_text_do_not_become_dummies_in_silence():
    frame = pd.read_csv(io.StringIO(crossed().to_csv(sep=";", decimal=",")), sep=";")
    with pytest.raises(cm.DataError, match="'x' looks like numbers.*decimal"):
        cm.gls("k ~ x + (1|a)", frame)
    with pytest.warns(cm.DataWarning, match="looks like numbers"):
        cm.gls("k ~ dose + (1|a)", frame.assign(dose=frame.c.astype(str) + ",5"))


@pytest.mark.parametrize("formula", ["y ~ f + (1|a)", "y ~ (1|f)", "y ~ (1|a:f)"])
def test_labels_that_differ_by_spaces(formula):
    frame = crossed()
    frame.loc[:20, "f"] += " "
    with pytest.warns(cm.DataWarning, match="outer spaces"):
        cm.gls(formula, frame)


def test_labels_that_differ_by_type():
    frame = crossed().astype({"a": object})
    frame.loc[:20, "a"] = frame.loc[:20, "a"].map(str)
    with pytest.warns(cm.DataWarning, match="by type"):
        cm.gls(CROSSED, frame)


def test_binary_responses():
    frame, formula = crossed(), "z ~ x + (1|a)"
    expected, words = cm.logit(formula, frame).fit(), frame.z.map({0: "no", 1: "yes"})
    for z in (frame.z == 1, frame.z * 1.0, (frame.z == 1).astype("boolean"), words):
        assert_same_fit(fit := cm.logit(formula, frame.assign(z=z)).fit(), expected)
    assert ["Success:", "yes"] in [line.split()[:2] for line in str(fit.summary()).splitlines()]
    reversed_fit = cm.logit(formula, frame.assign(z=pd.Categorical(words, ["yes", "no"]))).fit()
    assert_allclose(reversed_fit.params, -expected.params, atol=1e-8)
    for z in (frame.z + 1, frame.z / 2, 2 * frame.z - 1, frame.f):
        with pytest.raises(cm.DataError, match="binary response is"):
            cm.logit(formula, frame.assign(z=z))


@pytest.mark.parametrize("shift", [0, 1e4])
@pytest.mark.parametrize(("family", "response"), [("gaussian", "y"), ("binomial", "z")])
def test_narrow_types_of_many_rows_lose_no_digit(family, response, shift):
    frame = crossed(0, 12_000, (900, 40, 5))
    narrow = frame.assign(x=(frame.x + shift).astype("float32"), u=(frame.u > 2).astype("int8"))
    wide, formula = narrow.astype({"x": float, "u": float}), f"{response} ~ x + u + (1|a) + (x|b)"
    first, second = (model(formula, each, family).fit() for each in (narrow, wide))
    assert_same_fit(first, second)
    assert_allclose(first.predict(narrow), second.predict(wide), rtol=1e-7)
