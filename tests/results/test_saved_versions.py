"""A file of each format version still opens, whole. The files and their answers never change."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.results.storage import archive

FOLDER = Path(__file__).parents[1] / "saved"
DAYS = pd.interval_range(pd.Timestamp("2024-03-29", tz="Europe/Paris"), periods=12)
NEW = pd.DataFrame(
    {
        "x": [0.3, -1.0, 0.0],
        "u": [1.5, 2.0, 2.5],
        "f": list("pqr"),
        "a": [0, 5, 99],
        "b": [1, 99, 2],
        "c": [0, 1, 2],
        "t": [3, 23, 0],
        "day": DAYS[[2, 0, 1]],
    }
)


def answers(fit):
    parts = {
        "params": fit.params,
        "covariance": fit.cov_params(),
        "df": np.minimum(fit.df, 1e9),
        "variances": [*fit.vcomp, *fit.vcomp_se, fit.scale],
        "likelihood": [fit.llf, fit.aic, fit.nobs, fit.rsquared_conditional],
        "effects": [fit.random_effects["a"], fit.random_effects_sd["a"]],
        "naive": fit.compare_naive().table,
        "prediction": fit.get_prediction(NEW).summary_frame(),
    }
    return {name: np.ravel(values).tolist() for name, values in parts.items()}


@pytest.mark.parametrize("kind", ["linear", "binary"])
@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_every_format_version(version, kind):
    path = FOLDER / f"version-{version}-{kind}.crossmix"
    fit = cm.load(path)
    found = answers(fit)
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-9, atol=1e-12, err_msg=name)
    assert "Levels of a" in str(fit.summary())


def test_version_2_knows_its_empty_cell_and_its_terms():
    fit = cm.load(FOLDER / "version-2-linear.crossmix")
    with pytest.warns(cm.AliasedWarning, match="1 of the rows"):
        assert list(fit.predict(NEW.assign(c=0)).isna()) == [False, True, False]
    assert list(fit.f_table().df_num) == [2, 1, 1, 4, 1]
    assert fit._record.design.groups["a"].uncorrelated == ((1, 2),)


def test_version_1_with_an_empty_cell():
    """The fit is of y ~ x + f * I(c > 0) + (1|a), with no rows where f is q and c is 0."""
    fit = cm.load(FOLDER / "version-1-aliased.crossmix")
    new = NEW.merge(pd.DataFrame({"cell": [0, 1]}), "cross").assign(c=lambda d: d.cell, a=99)
    is_empty = (new.f == "q") & (new.c == 0)
    with pytest.warns(cm.AliasedWarning, match="1 of the rows"):
        found = fit.get_prediction(new)
    assert found.predicted_mean.isna().equals(is_empty)
    columns = patsy.dmatrix("x + f * I(c > 0)", new, return_type="dataframe")
    columns = columns.loc[~is_empty, fit.params.index]
    assert_allclose(found.predicted_mean.dropna(), columns @ fit.params)
    variances = np.diag(columns @ fit.cov_params() @ columns.T) + fit.vcomp["a"]
    assert_allclose(found.se_mean.dropna() ** 2, variances)
    with pytest.warns(cm.AliasedWarning, match="does not record"):
        fit.f_table()
    assert "fit the model again" in " ".join(str(fit.compare_naive().summary()).split())


@pytest.mark.parametrize("kind", ["linear", "binary", "aliased"])
def test_an_old_file_can_be_saved_again(kind, tmp_path):
    old = cm.load(FOLDER / f"version-1-{kind}.crossmix")
    old.save(tmp_path / "fit")
    np.testing.assert_equal(answers(cm.load(tmp_path / "fit")), answers(old))


def test_version_3_knows_how_the_coefficients_move_with_the_variances():
    fit = cm.load(FOLDER / "version-3-binary.crossmix")
    expected = json.loads((FOLDER / "version-3-marginal.json").read_text())
    assert_allclose(fit.get_prediction(NEW, which="marginal").se_mean, expected, rtol=1e-9)


def test_version_5_knows_kenward_and_rogers_tests():
    fit = cm.load(FOLDER / "version-5-linear.crossmix")
    expected = json.loads((FOLDER / "version-5-tests.json").read_text())
    assert_allclose(fit.f_table(type=3), expected, rtol=1e-9)
    assert "Kenward" in str(fit.summary())
    assert "Satterthwaite" in str(cm.load(FOLDER / "version-4-linear.crossmix").summary())


def family_answers(fit):
    parts = {
        "estimates": fit.tidy()[["estimate", "std_error"]].fillna(-1),
        "likelihood": [fit.llf, fit.aic],
        "naive": fit.compare_naive().table,
        "prediction": fit.get_prediction(NEW).summary_frame(),
    }
    return {name: np.ravel(values).tolist() for name, values in parts.items()}


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("4-ordinal", "poor|fair"),
        ("4-inflated", "held"),
        ("4-tweedie", "1.4"),
        ("6-dispersion", "log residual variance"),
        ("6-lowrank", "a:b: trait 2"),
        ("6-series", "ar1, 24"),
    ],
)
def test_each_version_knows_the_models_that_it_added(name, shown):
    path = FOLDER / f"version-{name}.crossmix"
    found = family_answers(fit := cm.load(path))
    for part, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[part], expected, rtol=1e-7, atol=1e-12, err_msg=part)
    assert shown in str(fit.summary())
