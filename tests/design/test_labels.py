"""Labels keep their identity and their order, however they are stored."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.design.evaluation.labels import match
from tests.data import CROSSED, assert_same_fit, crossed


def stored(frame, folder):
    frame.to_parquet(folder / "rows.parquet")
    return folder / "rows.parquet"


STORES = {
    "pandas": lambda frame, folder: frame,
    "arrow dtypes": lambda frame, folder: pd.read_parquet(
        stored(frame, folder), dtype_backend="pyarrow"
    ),
    "table": lambda frame, folder: pa.Table.from_pandas(frame),
    "polars": lambda frame, folder: pl.from_pandas(frame),
    "parquet": stored,
    "dask": lambda frame, folder: dd.read_parquet(stored(frame, folder)),
}
DECIMALS = {
    "long": [Decimal(2**60 + k) for k in range(30)],
    "past 64 bits": [Decimal(10**27 + k) for k in range(30)],
    "fractions": [Decimal(f"1.{k:020}") for k in range(30)],
}


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("kind", DECIMALS)
def test_decimal_labels_stay_distinct(kind, store, tmp_path):
    frame, ids = crossed(), DECIMALS[kind]
    labelled = frame.assign(a=[None, *(ids[k] for k in frame.a[1:])])
    fit = cm.gls(CROSSED, STORES[store](labelled, tmp_path)).fit("moments")
    expected = cm.gls(CROSSED, frame[1:]).fit("moments")
    assert_same_fit(fit, expected)
    fit.save(tmp_path / "fit")
    for each in (fit, cm.load(tmp_path / "fit")):
        assert list(each.random_effects["a"].index) == ids
        assert_allclose(each.predict(labelled[1:]), expected.fittedvalues)


@pytest.mark.parametrize("kind", ["long", "past 64 bits"])
def test_long_decimals_stay_distinct_inside_a_term(kind):
    frame = crossed().assign(c=lambda d: [DECIMALS[kind][k] for k in d.c])
    assert len(cm.gls("y ~ C(c) + (1|a)", frame).exog_names) == 5


def test_decimals_are_numbers_as_a_predictor_and_match_floats_as_labels():
    floats = crossed().assign(x=lambda d: d.x.round(2), b=lambda d: d.b / 10)
    decimals = floats.assign(**{name: floats[name].map(str).map(Decimal) for name in "xb"})
    fit, expected = cm.gls(CROSSED, decimals).fit(), cm.gls(CROSSED, floats).fit()
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(floats), expected.fittedvalues)
    assert_allclose(expected.predict(decimals), expected.fittedvalues)


def test_long_integers_stay_distinct_beside_floats():
    frame = crossed().drop_duplicates(["a", "b"])
    small, large = frame[frame.b < 6].astype({"b": float}), frame[frame.b >= 6]
    large = large.assign(b=large.b + 2**60)
    mixed = pd.concat([small.astype({"b": object}), large.astype({"b": object})])
    assert len(cm.gls(CROSSED, mixed).fit("moments").random_effects["b"]) == 12
    found, expected = (cm.variance_components(d, "y", ["a", "b"]) for d in ([small, large], frame))
    assert_allclose(found.vcomp, expected.vcomp)


ENCODINGS = {
    "view": lambda text: pa.array(text.to_pylist(), pa.string_view()),
    "runs": pc.run_end_encode,
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_arrows_other_encodings_of_text_in_pandas(encoding):
    frame = crossed()
    column = ENCODINGS[encoding](pa.array([f"id{k}" for k in frame.a]))
    data = frame.assign(a=pd.arrays.ArrowExtensionArray(column))
    assert_same_fit(*(cm.gls(CROSSED, each).fit("moments") for each in (data, frame)))


def answers():
    """The first answer is "yes", so a dictionary lists it before "no"."""
    frame = crossed().sort_values("z", ascending=False, ignore_index=True)
    return frame[["x", "a"]].assign(z=np.where(frame.z, "yes", "no"))


def with_answer(column):
    return pa.Table.from_pandas(answers()).set_column(2, "z", column)


def encoded(**options):
    return pa.array(list(answers().z)).dictionary_encode(**options)


UNDECLARED = {
    "arrow": lambda: with_answer(encoded()),
    "chunks": lambda: with_answer(
        pa.chunked_array([each.dictionary_encode() for each in pa.table(answers())["z"].chunks])
    ),
    "null in the dictionary": lambda: with_answer(
        pa.DictionaryArray.from_arrays(encoded().indices, ["yes", "no", None])
    ),
    "arrow dtype": lambda: with_answer(encoded()).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: pl.from_pandas(answers()).cast({"z": pl.Categorical}),
    "polars as arrow": lambda: pl.from_pandas(answers()).cast({"z": pl.Categorical}).to_arrow(),
}
DECLARED = {
    "ordered": lambda: with_answer(
        pa.DictionaryArray.from_arrays(encoded().indices, ["yes", "no"], ordered=True)
    ),
    "from pandas": lambda: pa.table(answers().astype({"z": pd.CategoricalDtype(["yes", "no"])})),
    "enum": lambda: pl.from_pandas(answers()).cast({"z": pl.Enum(["yes", "no"])}),
    "enum as arrow": lambda: DECLARED["enum"]().to_arrow(),
}


@pytest.mark.parametrize("kind", UNDECLARED | DECLARED)
def test_only_a_declared_order_changes_which_label_is_success(kind):
    fit, expected = (
        cm.logit("z ~ x + (1|a)", data).fit("schall")
        for data in ((UNDECLARED | DECLARED)[kind](), answers())
    )
    assert_allclose(fit.params, expected.params * (-1 if kind in DECLARED else 1), rtol=1e-6)


ALIKE = {
    "outer space": ("Paris", " Paris"),
    "inner spaces": ("Le Mans", "Le  Mans"),
    "no space": ("Le Mans", "LeMans"),
    "non-breaking space": ("Le Mans", "Le\u00a0Mans"),
    "invisible mark": ("Paris", "\ufeffParis"),
    "padding": ("Paris", "Paris\0"),
    "colour codes": ("Paris", "\x1b[31mParis\x1b[0m"),
    "letter case": ("Paris", "PARIS"),
    "sharp s": ("Stra\u00dfe", "STRASSE"),
    "combining accent": ("Orl\u00e9ans", "Orle\u0301ans"),
    "full width": ("A1", "\uff21\uff11"),
    "full stop": ("Acme Inc", "Acme Inc."),
    "number as text": ("7", "7.0"),
    "type": (7, "7.0"),
    "several": ("acme inc. ", "Acme\tInc"),
}
UNLIKE = ["7", "007", "70", "7.5", "7.000", "1 12", "11 2", "e", "\u00e9", "a\0b", "a"]


def labelled(labels):
    frame = crossed().drop_duplicates(["a", "b"])
    return frame.assign(b=pd.Series([*labels, *"pqrstuvwxyz"], dtype=object).take(frame.b).values)


@pytest.mark.parametrize("difference", ALIKE)
def test_labels_that_look_alike_in_a_stream(difference):
    with pytest.warns(cm.DataWarning, match="'b' has labels that look alike"):
        cm.variance_components(labelled(ALIKE[difference]), "y", ["a", "b"])


@pytest.mark.parametrize("formula", ["y ~ (1|b)", "y ~ C(b) + (1|a)"])
@pytest.mark.parametrize("difference", ALIKE)
def test_labels_that_look_alike_in_a_model(difference, formula):
    with pytest.warns(cm.DataWarning, match="has labels that look alike"):
        cm.gls(formula, labelled(ALIKE[difference]))


def test_labels_that_really_differ_get_no_warning():
    cm.variance_components(labelled(UNLIKE), "y", ["a", "b"])
    cm.gls("y ~ (1|b)", labelled(UNLIKE))


@pytest.mark.parametrize(("dtype", "first"), [("float64", 2**53), ("float32", 2**24)])
def test_floats_too_large_to_be_ids_get_a_warning(dtype, first):
    frame = labelled(["o"]).assign(a=lambda d: (2 * d.a + first).astype(dtype))
    with pytest.warns(cm.DataWarning, match="may have been merged"):
        cm.variance_components(frame, "y", ["a", "b"])


@pytest.mark.parametrize("spacing", [3, 10**9])
def test_many_integer_labels_are_matched_by_value(spacing):
    rng = np.random.default_rng(0)
    levels = pd.Index(spacing * rng.permutation(150_000) - 500)
    labels = pd.Index(spacing * rng.permutation(200_000) - 500 - 7 * spacing)
    assert (match(levels, labels) == levels.get_indexer(labels)).all()
