"""The estimators work in scikit-learn's tools, and give the fits of ``gls`` and ``glm``."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import crossmix as cm
from crossmix.sklearn import CrossedClassifier, CrossedRegressor
from tests.data import crossed

DATA = crossed().set_axis(np.arange(300) % 7)  # Rows must match by position.
X = DATA[["x", "f", "a", "b"]].assign(y=0.0)
RIGHT = "x + f + (1|a)"


@pytest.mark.parametrize("frame", [X, pl.from_pandas(X)], ids=["pandas", "polars"])
def test_the_regressor_is_gls(frame):
    model = CrossedRegressor(RIGHT).fit(frame, DATA.y.reset_index(drop=True), DATA.w)
    fit = cm.gls(f"y ~ {RIGHT}", DATA, weights="w").fit()
    assert_allclose([model.intercept_, *model.coef_], fit.params)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(frame), fit.fittedvalues)
    assert is_regressor(model) and list(model.feature_names_in_) == list(X)
    with pytest.raises(NotFittedError):
        clone(model).predict(frame)


def test_a_family_and_a_function_of_ones_own():
    model = CrossedRegressor("own(x) + (1|a)", family="poisson", eval_env={"own": np.tanh})
    fit = cm.poisson("k ~ np.tanh(x) + (1|a)", DATA).fit()
    assert_allclose(clone(model).fit(X, DATA.k).predict(X), fit.fittedvalues)


def test_cross_validation_on_new_levels():
    scores = cross_val_score(CrossedRegressor(RIGHT), X, DATA.y, groups=X.a, cv=GroupKFold(3))
    for score, (train, test) in zip(scores, GroupKFold(3).split(X, groups=X.a), strict=True):
        held = DATA.iloc[test]
        errors = held.y - cm.gls(f"y ~ {RIGHT}", DATA.iloc[train]).fit().predict(held, random=False)
        assert_allclose(score, 1 - (errors**2).mean() / held.y.var(ddof=0))


def test_a_search_through_a_pipeline_finds_the_true_terms():
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scaler, CrossedRegressor(RIGHT)).set_output(transform="pandas")
    grid = {"crossedregressor__formula": ["x + (1|b)", RIGHT, f"{RIGHT} + (1|b)"]}
    assert GridSearchCV(pipeline, grid, cv=KFold(3)).fit(X, DATA.y).best_index_ == 2


def test_the_classifier_is_logit():
    labels = np.where(DATA.z, "kept", "dropped")
    model, fit = CrossedClassifier(RIGHT).fit(X, labels), cm.logit(f"z ~ {RIGHT}", DATA).fit()
    assert is_classifier(model) and list(model.classes_) == ["dropped", "kept"]
    assert_allclose(model.predict_proba(X)[:, 1], fit.fittedvalues)
    assert np.array_equal(model.predict(X) == "kept", fit.fittedvalues > 0.5)
    split = [(np.arange(200), np.arange(200, 300))]
    chances = cm.logit(f"z ~ {RIGHT}", DATA[:200]).fit().predict(DATA[200:])
    scores = cross_val_score(model, X, labels, cv=split, scoring="roc_auc")
    assert_allclose(scores, roc_auc_score(DATA.z[200:], chances))
    with pytest.raises(cm.DataError, match="no prediction"):
        model.predict(X.assign(x=X.x.mask(X.a == 0)))


def test_ordered_classes_are_numbers():
    """scikit-learn's tools would put words in the order of the alphabet."""
    grades = pd.cut(DATA.y, [-99, 0, 1, 99], labels=["poor", "fair", "good"])
    model = CrossedClassifier(RIGHT, ordered=True).fit(X, 10 * grades.cat.codes)
    chances = cm.ordinal(f"y ~ {RIGHT}", DATA.assign(y=grades)).fit().predict(which="prob")
    assert_allclose(model.predict_proba(X), chances)
    assert np.array_equal(model.predict(X), 10 * chances.to_numpy().argmax(axis=1))
    with pytest.raises(cm.DataError, match="y.cat.codes"):
        model.fit(X, grades)


@pytest.mark.parametrize(
    ("model", "frame", "message"),
    [
        (CrossedRegressor(f"y ~ {RIGHT}"), X, "only the right side"),
        (CrossedRegressor(RIGHT), X.to_numpy(), "set_output"),
        (CrossedClassifier(RIGHT), X, "ordered=True"),
    ],
)
def test_bad_input(model, frame, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(frame, DATA.c)
