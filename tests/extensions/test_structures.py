"""The covariances ``us``, ``diag``, ``cs`` and ``ar1``, against dense likelihoods."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import crossmix as cm

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.mark.parametrize(
    "case", json.loads((REFERENCE / "structures.json").read_text()), ids=lambda case: case["name"]
)
def test_glmmtmb(case):
    """A linear model's standard errors take the variances as known, and glmmTMB's do not."""
    path = REFERENCE / f"{case['data']}.csv.xz"
    data = pd.read_csv(path) if path.exists() else cm.datasets.load(case["data"])
    if case["family"] == "gaussian":
        model = cm.gls(case["formula"], data, dispersion=case.get("dispersion"))
    else:
        model = cm.glm(case["formula"], data, family=case["family"])
    fit = model.fit(case["method"])
    assert ((fit.params - pd.Series(case["params"])) / fit.bse).abs().max() < 0.002
    assert_allclose(fit.bse[list(case["bse"])], list(case["bse"].values()), rtol=0.03)
    assert fit.llf == pytest.approx(case["llf"], abs=1e-3)
    for group, matrix in case["cov_re"].items():
        assert_allclose(fit.cov_re[group], matrix, rtol=0.005)
    for name, value in case.get("dispersion_params", {}).items():
        assert fit.dispersion_params[name] == pytest.approx(value, rel=0.002)


def balanced(covariance, levels, seed, copies=2, noise=1.0):
    rng, classes = np.random.default_rng(seed), len(covariance)
    g, t = (each.ravel().repeat(copies) for each in np.indices((levels, classes)))
    effects = rng.multivariate_normal(np.zeros(classes), covariance, levels)[g, t]
    return pd.DataFrame({"g": g, "t": t, "eta": effects, "y": rng.normal(effects, noise)})


def deviance(frame, covariance, scale):
    lines = frame.y.to_numpy().reshape(frame.g.nunique(), -1)
    columns = np.eye(len(covariance)).repeat(lines.shape[1] // len(covariance), axis=0)
    whole = columns @ covariance @ columns.T + scale * np.eye(len(columns))
    precision = np.linalg.inv(whole)
    left = lines - (lines @ precision).sum() / len(lines) / precision.sum()
    return len(lines) * np.linalg.slogdet(2 * np.pi * whole)[1] + (left @ precision * left).sum()


def compound(spreads, correlation):
    return np.outer(spreads, spreads) * (correlation + (1 - correlation) * np.eye(len(spreads)))


@pytest.mark.parametrize("seed", range(8))
def test_cs_reaches_the_maximum_with_variances_near_zero(seed):
    rng = np.random.default_rng(seed)
    frame = balanced(compound(rng.choice([0, 0.3, 1, 2], 3), rng.choice([-0.3, 0.5, 1])), 15, seed)
    fit = cm.gls("y ~ cs(0 + C(t)|g)", frame).fit("ml")
    best = optimize.minimize(
        lambda point: deviance(frame, compound(point[:3], point[3]), point[4]),
        [1, 1, 1, 0.3, 1],
        bounds=[(0, 9)] * 3 + [(-0.5, 1), (0.01, 9)],
    )
    assert fit.converged and -2 * fit.llf < best.fun + 1e-4
    assert_allclose(-2 * fit.llf, deviance(frame, fit.cov_re["g"].to_numpy(), fit.scale))


def decaying(correlation, times):
    return correlation ** np.abs(np.subtract.outer(times, times))


@pytest.mark.parametrize(
    "labels",
    [
        [10, 20, 50, 60],
        pd.to_datetime(["2024-01-01", "2024-01-08", "2024-01-29", "2024-02-05"]),
        pd.Categorical(
            ["mon", "tue", "fri", "sat"], ["mon", "tue", "wed", "thu", "fri", "sat"], True
        ),
    ],
    ids=["numbers", "dates", "ordered labels"],
)
def test_ar1_respects_gaps(labels):
    frame = balanced(decaying(0.8, [0, 1, 4, 5]), 80, 0)
    when = pd.Series(labels).array[frame.t]
    fit = cm.gls("y ~ ar1(0 + C(when)|g)", frame.assign(when=when)).fit()
    found = fit.cov_re["g"].to_numpy()
    assert_allclose(found, found[0, 0] * decaying(found[0, 1] / found[0, 0], [0, 1, 4, 5]))
    assert abs(found[0, 1] / found[0, 0] - 0.8) < 0.15 and fit.n_params == 4


@pytest.mark.parametrize("times", [4, 25])
def test_ar1_refuses_labels_with_no_order(times):
    frame = balanced(np.eye(times), 10, 0).assign(t=lambda frame: "t" + frame.t.astype(str))
    with pytest.raises(cm.FormulaError, match="have no order.*ordered categorical"):
        cm.gls("y ~ ar1(0 + C(t)|g)", frame)
    with pytest.raises(cm.FormulaError, match=r"Write ar1\(0 \+ C\(t\)\|g\)"):
        cm.gls("y ~ ar1(C(t)|g)", frame)


def test_ar1_may_take_all_the_noise():
    smooth = np.exp(-(np.subtract.outer(range(6), range(6)) ** 2) / 4)
    frame = balanced(smooth, 40, 0, copies=1, noise=0)
    fit = cm.gls("y ~ ar1(0 + C(t)|g)", frame).fit("ml", ddf="satterthwaite")
    best = optimize.minimize(
        lambda point: deviance(frame, point[0] * decaying(point[1], range(6)), 0),
        [1, 0.5],
        bounds=[(0.1, 9), (0, 0.99)],
    )
    assert fit.converged and "stands for zero" in str(fit.summary())
    assert_allclose(-2 * fit.llf, best.fun, atol=0.01)
    assert 20 < fit.df.item() < 100


def test_keywords_for_bars():
    frame = cm.datasets.load("sleepstudy")
    for named, bars in (
        ("us(Days|Subject)", "(Days|Subject)"),
        ("diag(Days|Subject)", "(Days||Subject)"),
    ):
        first, second = (cm.gls(f"Reaction ~ Days + {each}", frame).fit() for each in (named, bars))
        assert first.llf == second.llf


@pytest.mark.parametrize("term", ["diag(0 + C(t)|g)", "cs(0 + C(t)|g)", "(C(t)|g)"])
def test_ep_settles_over_classes_that_are_equally_well_informed(term):
    frame = balanced(np.eye(5), 60, 4, copies=8)
    frame["y"] = np.random.default_rng(4).poisson(np.exp(frame.eta))
    model = cm.poisson(f"y ~ {term}", frame)
    fit, laplace = model.fit(tol=1e-4), model.fit("laplace", tol=1e-4)
    assert fit.converged
    assert_allclose(fit.vcomp, laplace.vcomp, rtol=0.05)


def test_ep_over_classes_is_not_shrunk_by_levels_without_events():
    frame = balanced(1 + 0.2 * np.eye(3), 8000, 0)
    frame["y"] = np.random.default_rng(0).poisson(np.exp(frame.eta - 1.5))
    fit = cm.poisson("y ~ cs(0 + C(t)|g)", frame).fit()
    true = np.cov(frame.eta.to_numpy()[::2].reshape(-1, 3).T)
    assert fit.converged
    assert_allclose(fit.cov_re["g"].to_numpy().mean(), true.mean(), rtol=0.04)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("diag(0 + C(t)|g)", "cs(0 + C(t)|g)"),
        ("cs(0 + C(t)|g)", "us(0 + C(t)|g)"),
        ("(1|g)", "ar1(0 + C(t)|g)"),
        ("(1|g)", "(1|g) + ar1(0 + C(t)|g)"),
    ],
)
def test_anova_knows_what_contains_what(small, large):
    frame = balanced(0.5 + decaying(0.6, range(5)), 60, 0)
    table = cm.anova(*(cm.gls(f"y ~ {each}", frame).fit("ml") for each in (small, large)))
    assert 0 <= table.iloc[1, -1] <= 1


def test_a_schedule_with_one_short_gap():
    days = np.array([0, 1, 30, 60, 90, 180, 365])
    frame = balanced(decaying(0.99, days), 200, 0, copies=1, noise=0.6)
    fit = cm.gls("y ~ ar1(0 + C(day)|g)", frame.assign(day=days[frame.t])).fit("ml")
    best = optimize.minimize(
        lambda point: deviance(frame, point[0] * decaying(point[1], days / 30), point[2]),
        [1, 0.7, 0.4],
        bounds=[(0.1, 9), (0.1, 0.99), (0.01, 9)],
    )
    assert_allclose(-2 * fit.llf, best.fun, atol=1e-4)
    assert "two usual neighbours" in " ".join(str(fit.summary()).split())


def test_awkward_times():
    frame, formula = balanced(decaying(0.7, range(5)), 40, 0), "y ~ ar1(0 + C(t)|g)"
    expected = cm.gls(formula, frame).fit().llf
    for times in frame.t + 10**17, pd.to_datetime(frame.t, unit="D").dt.date:
        assert_allclose(cm.gls(formula, frame.assign(t=times)).fit().llf, expected)
    with pytest.raises(cm.DataError, match="differ only by rounding"):
        cm.gls(formula, frame.assign(t=np.where(frame.g % 2, frame.t * 0.1, frame.t / 10)))
    with pytest.raises(cm.FormulaError, match=r"toep\(\) is not offered"):
        cm.gls(formula.replace("ar1", "toep"), frame)
