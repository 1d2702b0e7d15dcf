"""Refits are fresh fits, and the bootstrap has the known answers of balanced designs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crossmix as cm
from tests.data import CROSSED, assert_same_fit, crossed, load
from tests.families.independent import KINDS


def with_gaps(frame):
    frame = frame.assign(x=frame.x.mask(frame.index % 17 == 0))
    return frame.set_axis([f"row {k}" for k in frame.index])


@pytest.mark.parametrize("options", [{}, {"method": "ml"}, {"ddf": "kenward-roger"}], ids=str)
def test_a_refit_is_a_fresh_fit(options, tmp_path):
    frame = with_gaps(crossed(slope=0.5))
    fit = cm.gls("y ~ x + f + (x|a) + (1|b)", frame, weights="w").fit(**options)
    before, y = fit.resid, 100 + 5 * fit.simulate(seed=1)
    fresh = cm.gls(fit.formula, frame.assign(y=y), weights="w").fit(**options)
    for given in y, y.to_numpy(), y.iloc[::-1], y.reindex(frame.index), list(y):
        assert_same_fit(again := fit.refit(given), fresh, 1e-5)
    again.save(tmp_path / "fit")
    for each in again, pickle.loads(pickle.dumps(again)):
        pd.testing.assert_series_equal(each.resid, fresh.resid, atol=1e-3)
        assert_allclose(each.df, fresh.df, rtol=1e-4)
    assert_same_fit(again.model.fit(**options), fresh, 1e-5)
    assert cm.load(tmp_path / "fit").llf == pytest.approx(fresh.llf)
    assert fit.model.fit(**options).resid.equals(before)


def test_a_refit_of_many_shards_keeps_each_response_with_its_row():
    frame = crossed(n=80_000, levels=(3000, 100, 5))
    fit = cm.gls(CROSSED, frame).fit()
    y = fit.simulate(seed=1)
    assert_same_fit(fit.refit(y), cm.gls(CROSSED, frame.assign(y=y)).fit(), 1e-4)


@pytest.mark.parametrize("method", ["ep", "laplace"])
@pytest.mark.parametrize("name", ["probit", "inflated_negative", "gamma"])
def test_refits_of_the_further_families(name, method):
    frame = KINDS[name].data()
    fit = KINDS[name].model("y ~ x + (1|a) + (1|b)", frame).fit(method)
    y = fit.simulate(seed=2)
    again, fresh = fit.refit(y), KINDS[name].model(fit.formula, frame.assign(y=y)).fit(method)
    assert_allclose(again.tidy().estimate, fresh.tidy().estimate, rtol=1e-3, atol=1e-4)
    assert_allclose(again.resid, fresh.resid, atol=1e-3)


@pytest.mark.parametrize(
    "response", ["np.log(u)", "I(y > 0)", "said", "cbind(k, 9 + k)", "cbind(z, 1 - z)"]
)
def test_refits_of_a_response_that_is_no_plain_column(response, tmp_path):
    frame = with_gaps(crossed()).assign(said=lambda d: np.where(d.z, "yes", "no"))
    make = cm.gls if "log" in response else cm.logit
    fit = make(f"{response} ~ x + (1|a)", frame).fit()
    y = fit.simulate(seed=3)
    written = "cbind(new, 9 + 2 * k - new)" if "9" in response else "new"
    again, fresh = fit.refit(y), make(f"{written} ~ x + (1|a)", frame.assign(new=y)).fit()
    assert_same_fit(again, fresh, 1e-4)
    pd.testing.assert_series_equal(again.resid, fresh.resid, atol=1e-4)
    again.save(tmp_path / "fit")
    assert cm.load(tmp_path / "fit").predict(frame).equals(again.predict(frame))


def test_a_refit_holds_what_the_fit_held():
    frame = KINDS["probit"].data()
    model = KINDS["probit"].model("y ~ x + (1|a) + (1|b)", frame)
    held = {"thresholds": [-1.0, 0.2, 1.5], "vcomp": {"b": 0.3}}
    y = (fit := model.fit(**held)).simulate(seed=1)
    fresh = KINDS["probit"].model(fit.formula, frame.assign(y=y))
    assert_same_fit(fit.refit(y), fresh.fit(**held), 1e-3)
    assert_same_fit(fit.refit(y).model.fit(), fresh.fit(), 1e-3)


def test_a_response_that_cannot_be_refitted_says_why(tmp_path):
    frame = crossed()
    fit, rated = cm.poisson("k ~ x + (1|a)", frame).fit(), cm.ordinal("c ~ x + (1|a)", frame).fit()
    frame.to_parquet(tmp_path / "rows.parquet")
    fit.save(tmp_path / "fit")
    for call, message in [
        (lambda: fit.refit(frame.k[:10]), "each of the 300 rows"),
        (lambda: fit.refit(frame.k.mask(frame.z == 1)), "y is missing on"),
        (lambda: fit.refit(frame.k.set_axis(frame.index + 1)), "index of y"),
        (lambda: fit.refit(frame.y), "-?[0-9]"),
        (lambda: fit.refit(frame.f), "must be numbers"),
        (lambda: fit.refit(0 * frame.k), "constant"),
        (lambda: rated.refit(frame.c.clip(1)), "never holds 0"),
        (lambda: rated.refit(frame.c + 1), "holds 5"),
        (lambda: cm.load(tmp_path / "fit").bootstrap(5), "saved file"),
        (lambda: cm.gls(CROSSED, tmp_path / "rows.parquet").fit().bootstrap(5), "in memory"),
        (lambda: cm.poisson("k ~ x + (1|a)", frame, weights="c").fit().bootstrap(5), "Repeat"),
        (
            lambda: cm.logit("cbind(k, 3 + k) ~ (1|a)", frame).fit().refit(frame.z / 2),
            "of successes",
        ),
        (lambda: fit.bootstrap(1), "at least 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_bootstrap_of_a_balanced_design_has_the_known_distributions():
    fit = cm.gls("Reaction ~ Days + (1|Subject)", load("sleepstudy")).fit()
    found = fit.bootstrap(400, lambda each: {**each.params, "scale": each.scale})
    assert (found.failures, found.samples.shape) == (0, (400, 3))
    assert_allclose(found.bse[:2], fit.bse, rtol=0.1)
    assert stats.kstest(found.samples["scale"] / fit.scale * 161, "chi2", (161,)).pvalue > 0.01
    for method in "percentile", "basic", "normal":
        gaps = found.conf_int(method=method).iloc[:2] - fit.conf_int()
        assert (gaps.abs().max(axis=1) < 0.4 * fit.bse).all()
    assert "400 replicates succeeded" in str(found)


def test_the_draws_depend_on_the_seed_alone():
    model = cm.gls(CROSSED, crossed(n=70_000, levels=(3000, 900, 5)))
    one, two = (model.fit(threads=k, solver="backfit") for k in (1, 2))
    first = one.bootstrap(3, seed=5).samples
    assert first.equals(two.bootstrap(4, seed=5).samples[:3])
    assert not first.equals(one.bootstrap(3, seed=6).samples)
    full = one.bootstrap(3, lambda each: each.params, seed=5).samples
    assert ((first - full).abs() < 0.01 * one.bse).all(axis=None)


def test_failed_replicates_are_counted():
    fit = cm.gls(CROSSED, crossed()).fit()

    def statistic(each):
        return 1 / int(each.params["x"] <= fit.params["x"]) * each.params["x"]

    with pytest.warns(cm.InferenceWarning, match="of 20 bootstrap replicates failed"):
        found = fit.bootstrap(20, statistic)
    assert 0 < found.failures == 20 - len(found.samples)
    assert "ZeroDivisionError" in next(iter(found.reasons))
    rare = crossed(n=60).assign(z=lambda d: d.x.rank().isin([20, 40]))
    with pytest.warns(cm.CrossmixWarning) as caught:
        found = cm.logit("z ~ x + (1|c)", rare).fit().bootstrap(20)
    assert found.failures and "replicates failed" in str(caught[-1].message)


def test_the_bootstrap_shows_progress(capsys):
    cm.gls(CROSSED, crossed()).fit().bootstrap(2, progress=True)
    assert "2/2" in capsys.readouterr().err


def test_a_bootstrapped_test_of_a_balanced_design_is_the_exact_f_test():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"g": np.arange(24) % 6})
    frame["t"], frame["y"] = frame.g % 2, rng.normal(size=24) + rng.normal(size=6)[frame.g]
    frame["y"] += 1.5 * frame.t
    small, large = (cm.gls(f"y ~ {x} + (1|g)", frame).fit(ddf="satterthwaite") for x in "1t")
    table, exact = cm.anova(small, large, bootstrap=300), large.pvalues["t"]
    assert abs(table.pvalue.iloc[1] - exact) < 3 * np.sqrt(exact / 300)
    assert table.pvalue_chi2.iloc[1] == cm.anova(small, large).pvalue.iloc[1] < 0.6 * exact
    assert table.failures.iloc[1] == 0
    with pytest.raises(cm.DataError, match="different orders"):
        cm.anova(small, cm.gls("y ~ t + (1|g)", frame[::-1]).fit(), bootstrap=5)
