"""A model for the residual variance, against dense likelihoods and simulation."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import crossmix as cm
from crossmix.shards import build

FORMULA = "y ~ x + (1|a) + (1|b)"


def draw(rows=200, levels=(20, 8), spread=0.0, seed=0):
    rng = np.random.default_rng(seed)
    a, b = (rng.integers(count, size=rows) for count in levels)
    frame = pd.DataFrame({"a": a, "b": b, "x": rng.normal(size=rows), "w": rng.uniform(1, 2, rows)})
    frame["f"], frame["noisy"] = rng.choice(["p", "q"], rows), rng.normal(0, spread, levels[0])[a]
    logs = 0.8 * frame.x - 1.2 * (frame.f == "q") + frame.noisy
    mean = 1 + 0.5 * frame.x + rng.normal(size=levels[0])[a] + rng.normal(0, 0.7, levels[1])[b]
    return frame.assign(y=rng.normal(mean, np.exp(logs / 2)))


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_is_the_maximum_of_the_dense_likelihood(method):
    frame, restricted = draw(), method == "reml"
    fit = cm.gls(FORMULA, frame, dispersion="x + f", weights="w").fit(method)
    x, y = np.column_stack([np.ones(len(frame)), frame.x]), frame.y.to_numpy()
    columns = np.column_stack([x[:, 0], frame.f == "q", frame.x])
    same = np.array([np.equal.outer(*[frame[name].to_numpy()] * 2) for name in "ab"])

    def deviance(point):
        whole = np.tensordot(point[:2], same, 1) + np.diag(np.exp(columns @ point[2:]) / frame.w)
        precision = np.linalg.inv(whole)
        information = x.T @ precision @ x
        left = y - x @ np.linalg.solve(information, x.T @ precision @ y)
        found = np.linalg.slogdet(2 * np.pi * whole)[1] + left @ precision @ left
        return found + restricted * np.linalg.slogdet(information / (2 * np.pi))[1]

    found = np.append(fit.vcomp, fit.dispersion_params)
    assert_allclose(-2 * fit.llf, deviance(found), rtol=1e-7)
    assert np.abs(optimize.approx_fprime(found, deviance, 1e-7)).max() < 0.01
    assert fit.n_params == 7


def test_noisy_levels_are_found_by_both_solvers_and_intervals_follow_them():
    frame = draw(12_000, (300, 40), spread=0.8)
    held_out, model = (
        frame[::6],
        cm.gls(FORMULA, frame.drop(frame.index[::6]), dispersion="x + f + (1|a)"),
    )
    fit, other = model.fit(solver="direct", tol=1e-4), model.fit(solver="backfit", tol=1e-4)
    assert (
        np.abs(fit.dispersion_params - other.dispersion_params) < 0.1 * fit.dispersion_bse
    ).all()
    assert (np.abs(fit.dispersion_params - [0, -1.2, 0.8]) < 3 * fit.dispersion_bse).all()
    assert_allclose(fit.dispersion_vcomp["a"], frame.groupby("a").noisy.first().var(), rtol=0.12)
    assert fit.dispersion_effects["a"].corr(frame.groupby("a").noisy.first()) > 0.9
    ends = fit.get_prediction(held_out).conf_int(obs=True).to_numpy().T
    covered = held_out.y.between(*ends).groupby([held_out.x > 0, held_out.noisy > 0]).mean()
    assert covered.between(0.92, 0.98).all()
    halves = [frame.x > 0, frame.noisy > 0]
    assert fit.resid_pearson.groupby(halves).std().between(0.9, 1.05).all()
    drawn = fit.simulate(random=True, seed=0) - fit.fittedvalues
    assert_allclose(drawn.groupby(halves).std(), fit.resid.groupby(halves).std(), rtol=0.12)


def test_its_factor_needs_no_random_term():
    frame = draw(2000, (60, 10), spread=0.8)
    fit = cm.gls("y ~ x + (1|b)", frame, dispersion="x + (1|a)").fit()
    held = cm.gls(FORMULA, frame, dispersion="x + (1|a)").fit(vcomp={"a": 0})
    assert list(fit.vcomp.index) == list(fit.random_effects) == list(fit.icc.index) == ["b"]
    assert_allclose([*fit.bse, fit.aic], [*held.bse, held.aic], rtol=1e-5)
    assert not fit.singular and "log residual variance" in str(fit.summary())
    cm.gls(fit.check().formula, frame)
    more = cm.gls(FORMULA, frame, dispersion="x + (1|a/f)").fit()
    assert list(more.dispersion_vcomp.index) == ["a", "a:f"]


def test_the_naive_variance_allows_for_it():
    frame = draw()
    fit = cm.gls(FORMULA, frame, dispersion="x").fit()
    x = np.column_stack([np.ones(len(frame)), frame.x])
    whole = np.diag(np.exp(x @ fit.dispersion_params))
    whole += sum(fit.vcomp[k] * np.equal.outer(*[frame[k].to_numpy()] * 2) for k in "ab")
    true = np.sqrt(np.diag(np.linalg.pinv(x) @ whole @ np.linalg.pinv(x).T))
    assert_allclose(fit.compare_naive().table.filter(like="true").iloc[:, 0], true, rtol=1e-5)


def test_check_proposes_it_and_is_then_content():
    frame = draw(3000, (100, 30), spread=0.8)
    found = cm.gls(FORMULA, frame).fit().check()
    assert set(found.dispersion.split(" + ")) >= {"x", "(1|a)"}
    assert f"dispersion={found.dispersion!r}" in " ".join(str(found).split())
    table = cm.gls(FORMULA, frame, dispersion="x + f + (1|a)").fit().check().table
    assert not table.flagged.any()


def test_anova_compares_dispersions():
    frame = draw()
    fits = [cm.gls(FORMULA, frame, dispersion=each).fit("ml") for each in (None, "x", "x + f")]
    assert (cm.anova(*fits).iloc[1:, -1] < 1e-3).all()
    with pytest.warns(cm.InferenceWarning, match="dispersion"):
        cm.anova(fits[1], cm.gls("y ~ x + f + w + (1|a) + (1|b)", frame).fit("ml"))


@pytest.mark.parametrize(
    ("formula", "dispersion"), [(FORMULA, "x + (1|b)"), (FORMULA + " + lowrank(a, b, 2)", None)]
)
def test_parquet_and_dask_give_the_fit_of_memory(formula, dispersion, tmp_path, monkeypatch):
    frame = draw(900, (40, 12)).assign(y=lambda f: f.y + 2 * np.sin(f.a) * np.cos(f.b))
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=200)
    expected = cm.gls(formula, frame, dispersion=dispersion).fit(tol=1e-3)
    monkeypatch.setattr(build, "MIN_ROWS", 300)
    with dask.config.set(scheduler="synchronous"):
        for source in tmp_path / "rows.parquet", dd.from_pandas(frame, npartitions=2):
            fit = cm.gls(formula, source, dispersion=dispersion).fit(tol=1e-3)
            assert_allclose(fit.tidy().estimate, expected.tidy().estimate, atol=1e-6)
            assert_allclose(fit.compare_naive().table, expected.compare_naive().table, rtol=1e-5)
            assert_allclose(fit.resid_pearson.compute(), expected.resid_pearson, atol=1e-5)


@pytest.mark.parametrize(
    ("dispersion", "options", "message"),
    [
        ("(x|a)", {}, "fixed terms and random intercepts"),
        ("0 + x", {}, "needs an intercept"),
        ("x", {"method": "moments"}, "method='moments' is not offered with dispersion="),
        ("x", {"scale": 1}, "scale= is not offered"),
        ("x", {"ddf": "satterthwaite"}, "ddf= is not offered"),
    ],
)
def test_what_is_not_offered(dispersion, options, message):
    with pytest.raises(ValueError, match=message):
        cm.gls(FORMULA, draw(), dispersion=dispersion).fit(**options)
