"""Bad data and bad arguments get an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import crossmix as cm
from tests.data import CROSSED, crossed, model
from tests.design.test_inputs import RESPONSES, each_family

BAD_DATA = {
    "no rows": lambda d: d[:0],
    "no value in 'x'": lambda d: d.assign(x=np.nan),
    "response '.' is constant": lambda d: d.assign(y=1.0, z=1, k=1),
    "'b' is constant": lambda d: d.assign(b=5),
    "'f' has only one level": lambda d: d.assign(f="p"),
    "same factor": lambda d: d.assign(b=100 - d.a),
    "cannot be negative": lambda d: d.assign(w=d.w - 1),
    "two columns named 'x'": lambda d: pd.concat([d, d.x], axis=1),
    "own mean": lambda d: d.assign(f="f" + d.b.astype(str)),
    "days since": lambda d: d.assign(x=pd.to_datetime(d.a, unit="D")),
}


@each_family
@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data(family, message):
    with pytest.raises(cm.DataError, match=message):
        model(
            RESPONSES[family] + CROSSED[1:], BAD_DATA[message](crossed()), family, weights="w"
        ).fit()


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("one row", lambda d: d.assign(a=d.index)),
        ("fixed effects and offsets fit the response exactly", lambda d: d.assign(y=3 + 2 * d.x)),
        ("random effects fit the response exactly", lambda d: d.assign(y=np.sin(d.a) + d.b)),
    ],
)
def test_linear_models_need_a_residual(message, change):
    with pytest.raises(cm.DataError, match=message):
        cm.gls(CROSSED, change(crossed())).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ep"}, "method must be"),
        ({"method": "moments"}, "'a' has slopes"),
        ({"solver": "fast"}, "solver must be"),
        ({"solver": cm.Backfit(centering="M2")}, "random intercepts"),
        ({"vcomp": {"c": 1}}, "variances are"),
        ({"vcomp": {"b": -1}}, "positive"),
        ({"vcomp": [1, 2]}, "one value for each"),
        ({"vcomp": {"a": [[1, 2], [2, 1]]}}, "semidefinite"),
        ({"scale": 0}, "positive"),
        ({"tol": -1}, "tol must"),
        ({"maxiter": 0}, "maxiter must"),
        ({"seed": "x"}, "seed must"),
        ({"threads": 0}, "threads must"),
        ({"progress": "yes"}, "progress must"),
        ({"ddf": "containment"}, "ddf must"),
        ({"repeats": 1}, "moments"),
        ({"cov_type": "HC1"}, "cov_type must"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": ["unknown"]}}, "names among"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cm.gls("y ~ x + (x|a) + (1|b)", crossed()).fit(**options)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(one|a)", "random one of 'a'"),
        ("(1|a) + (0 + I(0 * x)|b)", "is zero"),
        ("(1|a) + (x + I(2 * x + 1)|b)", "combination"),
        ("x * C(c) + (0 + x|c) + (1|a)", "own slope of x"),
    ],
)
def test_slopes_that_no_data_could_estimate(right, message):
    with pytest.raises(cm.DataError, match=message):
        cm.gls(f"y ~ {right}", crossed().assign(one=3.0)).fit()


def test_bad_generalized_models():
    frame, formula = crossed(), "z ~ x + (1|a)"
    families = {
        "'beta'": "beta",
        "crossmix.gls": "gaussian",
        "'InverseGaussian'": sm.families.InverseGaussian(),
        "'LogLog'": sm.families.Binomial(sm.families.links.LogLog()),
    }
    for message, family in families.items():
        with pytest.raises(ValueError, match=message):
            cm.glm(formula, frame, family=family)
    with pytest.raises(cm.DataError, match="whole and not negative"):
        cm.glm("u ~ x + (1|a)", frame, family="poisson")
    with pytest.raises(ValueError, match="needs solver='direct'"):
        cm.logit(formula, frame).fit("laplace", solver="backfit")
    with pytest.raises(ValueError, match="dispersion of one"):
        cm.logit(formula, frame).fit(scale=2)
    with pytest.raises(TypeError, match="data must be"):
        cm.logit(formula, [1, 2])
    with pytest.raises(cm.DataError, match="one value for each row"):
        cm.logit(formula, frame, weights=[1, 2])
