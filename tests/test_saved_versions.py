"""A file of each format version still opens, whole. The files and their answers never change."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.results import archive

FOLDER = Path(__file__).with_name("saved")
NEW = pd.DataFrame(
    {
        "x": [0.3, -1.0, 0.0],
        "u": [1.5, 2.0, 2.5],
        "f": list("pqr"),
        "a": [0, 5, 99],
        "b": [1, 99, 2],
        "c": [0, 1, 2],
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
