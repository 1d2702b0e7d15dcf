"""What follows a fit, for the families with parameters of their own."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import crossmix as cm
from crossmix.shards import build
from tests.data import crossed, model
from tests.families.independent import FORMULA, KINDS, own_lines, usual_data, usual_fit

each_kind = pytest.mark.parametrize("name", KINDS)
NEW = pd.DataFrame(
    {"x": [-1.0, 0.3, 2.0], "u": [1.2, 2.0, 2.9], "a": [0, 999, 3], "b": [1, 2, 999]}
)


def plain_logs(kind, frame, point, count):
    columns = np.column_stack([np.ones(len(frame)), frame.x])[:, -count:]
    return kind.log_density(point[count:], frame, columns @ point[:count])


@each_kind
def test_saving_and_pickling_keep_everything(name, tmp_path):
    fit = usual_fit(name)
    fit.save(tmp_path / "fit")
    for other in cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert str(other.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(other.tidy(), fit.tidy())
        pd.testing.assert_frame_equal(other.compare_naive().table, fit.compare_naive().table)
        for which in ("mean", "linear", "marginal"):
            frames = (
                each.get_prediction(NEW, which=which).summary_frame() for each in (other, fit)
            )
            pd.testing.assert_frame_equal(*frames)
        assert other.simulate(data=NEW, seed=1).equals(fit.simulate(data=NEW, seed=1))


def test_a_saved_fit_knows_what_was_held(tmp_path):
    for name, held in (("logit", {"thresholds": [-1, 0, 1]}), ("inflated_negative", {"alpha": 0})):
        fit = usual_fit(name).model.fit(**held)
        fit.save(tmp_path / "fit")
        loaded = cm.load(tmp_path / "fit")
        assert str(loaded.summary()) == str(fit.summary())
        assert not loaded.singular
        assert_allclose(loaded.predict(NEW), fit.predict(NEW))


@pytest.mark.parametrize("name", ["probit", "tweedie", "inflated_negative"])
def test_parquet_and_dask_give_the_fit_of_memory(name, tmp_path, monkeypatch):
    monkeypatch.setattr(build, "MIN_ROWS", 100)
    fit, frame = usual_fit(name), usual_data(name).sort_values("y")
    for number in range(3):  # The parts do not all have every category.
        frame[150 * number : 150 * (number + 1)].to_parquet(
            tmp_path / f"{number}.parquet", index=False
        )
    for source in (tmp_path, dd.from_pandas(frame.reset_index(drop=True), 3)):
        other = KINDS[name].model(FORMULA, source).fit(tol=1e-4)
        assert_allclose(other.tidy().estimate, fit.tidy().estimate, atol=2e-3)
        assert_allclose(other.fittedvalues.compute(), fit.fittedvalues[frame.index], rtol=2e-3)
        assert np.isfinite(other.resid_quantile.compute()).all()
        if name == "probit":
            lazy = other.get_prediction(which="prob").summary_frame().compute()
            assert_allclose(lazy["mean"], fit.predict(frame, which="prob"), atol=1e-3)


@each_kind
def test_new_rows_fall_in_their_intervals_and_residuals_are_normal(name):
    frame = KINDS[name].data(5, 2600, (40, 12))
    fit, new = KINDS[name].model(FORMULA, frame[:2000]).fit(tol=1e-4), frame[2000:]
    found = fit.get_prediction(new).summary_frame(0.2)
    assert ((new.y >= found.obs_ci_lower) & (new.y <= found.obs_ci_upper)).mean() > 0.75
    assert ((new.y > found.obs_ci_lower) & (new.y < found.obs_ci_upper)).mean() < 0.85
    assert_allclose(found["mean"], fit.predict(new))
    assert stats.kstest(fit.resid_quantile, "norm").pvalue > 0.01
    assert fit.resid_quantile.equals(fit.resid_quantile)
    assert fit.resid_pearson.std() == pytest.approx(1, abs=0.1)
    assert (np.sign(fit.resid_deviance) * np.sign(fit.resid) >= 0).all()
    assert fit.simulate(40, random=True, seed=0).mean(axis=None) == pytest.approx(
        frame.y[:2000].mean(), rel=0.05
    )


@pytest.mark.parametrize(
    ("family", "response"),
    [("gaussian", "y"), ("poisson", "k"), ("binomial", "z"), ("binomial", "cbind(s, 9 - s)")],
)
def test_quantile_residuals_of_the_other_families(family, response):
    frame = crossed(0, 3000)
    frame["s"] = np.random.default_rng(0).binomial(9, special.expit(frame.x + frame.a % 2))
    fit = model(f"{response} ~ x + f + (1|a) + (1|b)", frame, family).fit()
    assert stats.kstest(fit.resid_quantile, "norm").pvalue > 0.01
    label = fit.plot_residuals().axes[0].get_ylabel()
    assert ("quantile" in label) == (family != "gaussian")


def test_ignored_overdispersion_shows_in_the_quantile_residuals():
    assert cm.poisson(FORMULA, usual_data("negative_binomial")).fit().resid_quantile.std() > 1.2


@pytest.mark.parametrize("name", ["logit", "inflated_poisson"])
def test_a_means_error_allows_for_the_familys_parameters(name):
    """With the variance held at zero, the fit is the plain one, and the delta method is exact."""
    kind, frame = KINDS[name], usual_data(name)
    fit = kind.model("y ~ x + (1|a)", frame).fit(vcomp={"a": 0})
    count, point = len(fit.params), np.r_[fit.params, own_lines(fit).estimate]
    covariance = np.linalg.inv(
        -approx_hess(point, lambda at: plain_logs(kind, frame, at, count).sum())
    )
    values = np.arange(1, 5) if name == "logit" else np.arange(60)

    def chances(at):
        return np.exp([plain_logs(kind, NEW.assign(y=y), at, count) for y in values]).T

    def errors(function):
        slopes = approx_fprime(point, function, centered=True)
        return np.sqrt((slopes @ covariance * slopes).sum(axis=1))

    found = fit.get_prediction(NEW, random=False)
    assert_allclose(found.predicted_mean, chances(point) @ values, rtol=1e-6)
    assert_allclose(found.se_mean, errors(lambda at: chances(at) @ values), rtol=0.03)
    if name == "logit":
        table = fit.get_prediction(NEW, random=False, which="prob").summary_frame()
        assert_allclose(table["mean"], chances(point), rtol=1e-6)
        assert_allclose(
            np.ravel(table["mean_se"]), errors(lambda at: chances(at).ravel()), rtol=0.02
        )
        assert_allclose(
            table["mean_ci_upper"] - table["mean_ci_lower"], 3.92 * table["mean_se"], rtol=0.15
        )
        linear = fit.get_prediction(NEW, which="linear")
        assert_allclose(linear.predicted_mean, fit.params["x"] * NEW.x)
        assert_allclose(linear.se_mean, fit.bse["x"] * NEW.x.abs(), rtol=1e-3)


def test_an_ordinal_fit_has_chances_scores_and_no_intercept():
    fit = usual_fit("logit")
    chances, eta = fit.predict(NEW, which="prob"), fit.predict(NEW, which="linear").to_numpy()
    assert list(chances.columns) == [1, 2, 3, 4]
    assert_allclose(
        chances.cumsum(axis=1).iloc[:, :-1], special.expit(fit.thresholds.to_numpy() - eta[:, None])
    )
    assert_allclose(fit.predict(NEW), chances @ [1, 2, 3, 4])
    assert list(fit.params.index) == list(fit.cov_params()) == fit.model.exog_names == ["x"]
    assert fit.f_table().F["x"] == pytest.approx(fit.t_test("x").statistic.item() ** 2)
    assert fit.odds_ratios().odds_ratio["x"] == pytest.approx(np.exp(fit.params["x"]))
    assert fit.icc["a"] == pytest.approx(fit.vcomp["a"] / (fit.vcomp.sum() + np.pi**2 / 3))
    assert "threshold 1|2" in str(cm.summary_col([fit]))
    without = cm.ordinal("y ~ 0 + x + (1|a) + (1|b)", usual_data("logit")).fit()
    assert_allclose(without.thresholds, fit.thresholds)
    empty = cm.ordinal("y ~ (1|a) + (1|b)", usual_data("logit")).fit()
    assert empty.params.empty
    assert "threshold" in str(empty.summary())
    assert cm.anova(empty, fit).chi2.iloc[1] == pytest.approx(fit.tvalues["x"] ** 2, rel=0.1)


def test_the_icc_under_the_log_link():
    gamma, counts = usual_fit("gamma"), usual_fit("negative_binomial")
    assert gamma.icc["a"] == pytest.approx(
        gamma.vcomp["a"] / (gamma.vcomp.sum() + np.log1p(gamma.scale))
    )
    mean = counts.predict(which="marginal").mean()
    own = np.log1p(1 / mean + counts.alpha)
    assert counts.icc["a"] == pytest.approx(counts.vcomp["a"] / (counts.vcomp.sum() + own))
    with pytest.raises(cm.NotAvailableError, match="not defined with inflation"):
        usual_fit("inflated_poisson").rsquared_marginal  # noqa: B018


def test_anova_knows_which_families_are_nested():
    frame, full = usual_data("inflated_negative"), usual_fit("inflated_negative")
    poisson, counts = (
        cm.poisson(FORMULA, frame).fit(),
        cm.glm(FORMULA, frame, family="negative_binomial").fit(),
    )
    table = cm.anova(poisson, counts, full)
    assert list(table.df[1:]) == [1, 2]
    assert_allclose(table.chi2[1:], 2 * np.diff([poisson.llf, counts.llf, full.llf]))
    with pytest.warns(cm.InferenceWarning, match="poisson family does not contain"):
        cm.anova(counts, cm.poisson(FORMULA, frame, inflation="u").fit())
    other = cm.glm(FORMULA, frame, family="negative_binomial", inflation="f").fit()
    with pytest.warns(cm.InferenceWarning, match="inflation does not span"):
        cm.anova(full, other)
    with pytest.warns(cm.InferenceWarning, match="only the larger holds its alpha"):
        cm.anova(poisson, full.model.fit(alpha=0.5))
    with pytest.raises(cm.DataError, match="different families"):
        cm.anova(poisson, cm.glm(FORMULA, frame, family="tweedie", var_power=1.5).fit())


@pytest.mark.parametrize("name", ["gamma", "tweedie"])
def test_anova_tests_amounts_whose_scales_are_estimated(name):
    full, small = usual_fit(name), KINDS[name].model("y ~ x + (1|a)", usual_data(name)).fit()
    assert cm.anova(small, full).chi2.iloc[1] == pytest.approx(2 * (full.llf - small.llf))
    assert cm.anova(full.model.fit(scale=1), full).df.iloc[1] == 1


def test_fits_of_one_size_in_different_families_get_no_test():
    other = cm.glm(FORMULA, usual_data("tweedie"), family="tweedie", var_power=1.7).fit()
    with pytest.warns(cm.InferenceWarning, match="variance powers differ"):
        table = cm.anova(usual_fit("tweedie"), other)
    assert table.chi2.isna().all()
    assert "power 1.7" in table.index[1]
    assert "power 1.4" in str(cm.summary_col([usual_fit("tweedie"), other]))


def test_a_profile_interval_estimates_alpha_again_at_its_ends():
    fit = KINDS["negative_binomial"].model("y ~ x + (1|a)", usual_data("negative_binomial")).fit()
    for end in fit.conf_int_vcomp(method="profile").loc["a"]:
        assert 2 * (fit.llf - fit.model.fit(vcomp={"a": end}).llf) == pytest.approx(3.841, abs=0.01)


def test_statsmodels_families_are_honoured():
    log, counts = sm.families.links.Log(), usual_data("negative_binomial")
    for name, family in (
        ("gamma", sm.families.Gamma(log)),
        ("tweedie", sm.families.Tweedie(var_power=1.4)),
    ):
        assert cm.glm(FORMULA, usual_data(name), family=family).fit().llf == usual_fit(name).llf
    held = cm.glm(FORMULA, counts, family=sm.families.NegativeBinomial(alpha=0.2)).fit(vcomp=[0, 0])
    plain = sm.GLM(
        counts.y, sm.add_constant(counts.x), sm.families.NegativeBinomial(alpha=0.2)
    ).fit()
    assert (held.alpha, np.isnan(held.alpha_se)) == (0.2, True)
    assert_allclose(held.params, plain.params, atol=1e-4)
    assert_allclose(held.resid_deviance, plain.resid_deviance, atol=1e-3)
    assert cm.glm(FORMULA, counts, family=sm.families.NegativeBinomial).fit().alpha_se > 0
    cloglog = sm.families.Binomial(sm.families.links.CLogLog())
    assert "cloglog" in str(cm.glm("I(y > 1) ~ x + (1|a)", counts, family=cloglog).fit().summary())
