"""An ar1 term over many times, against dense matrices, and against the same term held as
columns."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import crossmix as cm
from crossmix.design import groups
from crossmix.shards import build

TERM = "ar1(0 + C(t)|g)"


def draw(seed=0, levels=25, times=tuple(range(30)), rho=0.7, kept=0.7, noise=0.6, copies=1):
    """Return rows with gaps, in no order, whose linear predictor is ``eta``."""
    rng, times = np.random.default_rng(seed), np.array(times)
    lags = np.abs(times[:, None] - times) / np.diff(times).min()
    series = rng.multivariate_normal(np.zeros(len(times)), 0.6 * rho**lags, levels)
    g, t = np.nonzero(rng.random(series.shape) < kept)
    g, t = np.tile(g, copies), np.tile(t, copies)
    frame = pd.DataFrame({"g": g, "t": times[t], "item": rng.integers(8, size=len(g))})
    frame["x"], frame["w"] = rng.normal(size=len(g)), rng.integers(1, 4, len(g))
    frame["eta"] = 0.3 + (0.5 + rng.normal(0, 0.3, levels)[g]) * frame.x + series[g, t]
    frame["eta"] += rng.normal(0, 0.6, levels)[g] + rng.normal(0, 0.5, 8)[frame["item"]]
    frame["y"] = frame.eta + rng.normal(0, noise, len(g))
    return frame.sample(frac=1, random_state=seed)


def covariance(frame, fit, rows=None):
    """Return the covariance of the random parts of ``rows`` with those of ``frame``."""
    rows, total = frame if rows is None else rows, 0.0
    for name, matrix in fit.cov_re.items():
        sides = []
        for each in rows, frame:
            columns = {f"C(t)[{t}]": 1.0 * (each.t == t) for t in frame.t.unique()}
            sides.append(pd.DataFrame(columns | {"Intercept": 1.0, "x": each.x})[matrix.columns])
        is_same = rows[name].to_numpy()[:, None] == frame[name].to_numpy()
        total += is_same * (sides[0] @ matrix @ sides[1].T).to_numpy()
    return total


def dense_deviance(frame, whole, restricted):
    x, y = np.column_stack([np.ones(len(frame)), frame.x]), frame.y.to_numpy()
    solved = np.linalg.solve(whole, np.column_stack([x, y]))
    information = x.T @ solved[:, :2]
    beta = np.linalg.solve(information, x.T @ solved[:, 2])
    deviance = np.linalg.slogdet(whole)[1] + (y - x @ beta) @ (solved @ np.append(-beta, 1))
    deviance += (len(y) - 2 * restricted) * np.log(2 * np.pi)
    return deviance + restricted * np.linalg.slogdet(information)[1], beta, information


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"rho": -0.6, "kept": 0.9},
        {"times": np.cumsum(np.tile([1, 2.5, 7.25], 9)), "rho": 0.95},
        {"times": np.append(0, 1 + 30 * np.arange(25)), "rho": 0.99},
    ],
    ids=["regular", "negative", "irregular", "far apart"],
)
def test_the_fit_is_the_maximum_of_the_dense_likelihood(shape, method):
    frame = draw(1, 12, **shape)
    fit = cm.gls(f"y ~ x + {TERM} + (1|item)", frame, weights="w").fit(method)
    times = np.sort(frame.t.unique())
    lags = np.abs(np.subtract.outer(*[frame.t.to_numpy()] * 2)) / np.diff(times).min()
    same = [np.equal.outer(*[frame[name].to_numpy()] * 2) for name in ("g", "item")]

    def dense(point):
        series, item, scale = np.exp(point[:3])
        whole = series * same[0] * np.tanh(point[3]) ** lags + item * same[1]
        return dense_deviance(frame, whole + np.diag(scale / frame.w), method == "reml")

    nearest = np.diff(times).argmin()
    rho = fit.cov_re["g"].iloc[nearest, nearest + 1] / fit.vcomp.iloc[0]
    found = np.append(np.log([*fit.vcomp.iloc[[0, -1]], fit.scale]), np.arctanh(rho))
    deviance, beta, information = dense(found)
    assert fit.converged and fit.n_params == 6
    assert_allclose(-2 * fit.llf, deviance, rtol=1e-9)
    assert_allclose(fit.params, beta, rtol=1e-7)
    assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-6)
    assert np.abs(optimize.approx_fprime(found, lambda point: dense(point)[0], 1e-7)).max() < 1e-3


def test_predictions_effects_and_the_naive_variance_match_dense_ones():
    frame = draw(2, 10, copies=2, kept=0.5)
    fit = cm.gls(f"y ~ x + (x|g) + {TERM} + (1|item)", frame).fit()
    grid = pd.MultiIndex.from_product([range(11), np.sort(frame.t.unique())], names=["g", "t"])
    new = grid.to_frame(index=False).assign(x=0.7, item=3)
    whole = covariance(frame, fit) + fit.scale * np.eye(len(frame))
    x, lines = (np.column_stack([np.ones(len(each)), each.x]) for each in (frame, new))
    crossed = covariance(frame, fit, new)
    gain = np.linalg.solve(whole, crossed.T).T
    left = lines - gain @ x
    error = np.diag(covariance(new, fit)) - (gain * crossed).sum(axis=1)
    error += (left @ fit.cov_params().to_numpy() * left).sum(axis=1)
    found = fit.get_prediction(new).summary_frame()
    assert_allclose(found["mean"], lines @ fit.params + gain @ (frame.y - x @ fit.params), 1e-7)
    assert_allclose(found.mean_se**2, error, rtol=1e-6)
    bread = np.linalg.pinv(x)
    true = np.sqrt(np.diag(bread @ whole @ bread.T))
    assert_allclose(fit.compare_naive().table.filter(like="true").iloc[:, 0], true, rtol=1e-7)


def both_ways(monkeypatch, make, method):
    """Return the fit with the term as a series, and with it as columns."""
    as_columns = make().fit(method)
    monkeypatch.setattr(groups, "MAX_WIDTH", 4)
    fit = make().fit(method)
    assert fit._record.series and not as_columns._record.series and fit.converged
    return fit, as_columns


def assert_alike(fit, expected, frame, tol):
    assert fit.n_params == expected.n_params
    assert_allclose(fit.llf, expected.llf, atol=tol)
    assert_allclose(fit.tidy().estimate[:2], expected.tidy().estimate[:2], atol=tol)
    assert_allclose(fit.bse, expected.bse, rtol=10 * tol)
    for name in "cov_re", "random_effects", "random_effects_sd":
        found, wanted = getattr(fit, name)["g"], getattr(expected, name)["g"]
        pd.testing.assert_frame_equal(found, wanted, atol=tol, rtol=tol)
    found, wanted = (each.get_prediction(frame[:30]).summary_frame() for each in (fit, expected))
    assert_allclose(found.iloc[:, :4], wanted.iloc[:, :4], atol=10 * tol, rtol=10 * tol)
    if fit._record.design.inflation is None:
        assert_allclose(fit.icc, expected.icc, atol=tol)


def test_a_linear_fit_is_that_of_the_columns(monkeypatch):
    frame = draw(3, 60, range(7), copies=2)
    formula = f"y ~ x + (x|g) + {TERM} + (1|item)"
    fit, expected = both_ways(monkeypatch, lambda: cm.gls(formula, frame), "reml")
    assert_alike(fit, expected, frame, 1e-4)
    pd.testing.assert_series_equal(fit.vcomp_se, expected.vcomp_se, rtol=0.03)
    assert fit.history.columns.equals(expected.history.columns)


def respond(frame, family, rng):
    mean = np.exp(frame.eta.to_numpy())
    counts = rng.poisson(mean * rng.gamma(3, 1 / 3, len(mean)))
    latent = frame.eta + rng.logistic(size=len(frame))
    return frame.assign(
        y={
            "poisson": rng.poisson(mean),
            "inflated": rng.poisson(4 * mean) * (rng.random(len(mean)) > 0.2),
            "negative_binomial": counts,
            "binomial": latent > 0,
            "probit": latent > 0,
            "ordinal": np.digitize(latent, [-1, 0.3, 1.5]),
            "gamma": mean * rng.gamma(3, 1 / 3, len(mean)),
            "tweedie": rng.gamma(rng.poisson(2 * mean**0.5) + 1e-300, mean**0.5 / 2),
        }[family]
    )


OPTIONS = {
    "probit": {"family": "binomial", "link": "probit"},
    "inflated": {"family": "poisson", "inflation": "1"},
    "tweedie": {"family": "tweedie", "var_power": 1.5},
}
FAMILIES = ["poisson", "binomial", "negative_binomial", "ordinal", "gamma", *OPTIONS]


@pytest.mark.parametrize("family", FAMILIES)
def test_laplace_is_that_of_the_columns(family, monkeypatch):
    frame = respond(draw(4, 60, range(5), rho=0.4, copies=4), family, np.random.default_rng(4))
    options = OPTIONS.get(family, {"family": family})
    fit, expected = both_ways(
        monkeypatch, lambda: cm.glm(f"y ~ x + {TERM} + (1|item)", frame, **options), "laplace"
    )
    assert_alike(fit, expected, frame, 2e-4)
    pd.testing.assert_series_equal(fit.vcomp_se, expected.vcomp_se, rtol=0.01)
    pd.testing.assert_frame_equal(
        fit.compare_naive().table, expected.compare_naive().table, rtol=0.01
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_ep_is_near_exact_quadrature_over_two_times(family, monkeypatch):
    frame = respond(draw(5, 120, range(2), kept=1, copies=3), family, np.random.default_rng(5))
    options = OPTIONS.get(family, {"family": family})
    exact = cm.glm("y ~ x + " + TERM, frame, **options).fit("quadrature", tol=1e-4)
    monkeypatch.setattr(groups, "MAX_WIDTH", 1)
    fit = cm.glm("y ~ x + " + TERM, frame, **options).fit(tol=1e-4)
    assert fit.method == "ep" and fit.converged and fit._record.series
    found, wanted = (each.tidy().dropna(subset="std_error") for each in (fit, exact))
    assert ((found.estimate - wanted.estimate).abs() < 0.15 * wanted.std_error).all()
    assert_allclose(found.std_error, wanted.std_error, rtol=0.08)
    assert_allclose(fit.cov_re["g"], exact.cov_re["g"], rtol=0.04)
    assert_allclose(fit.llf, exact.llf, atol=0.002 * len(frame))


def test_a_weak_series_of_200_times_is_not_taken_for_an_intercept():
    frame = respond(draw(1, 40, range(200), kept=0.9), "probit", np.random.default_rng(0))
    fit = cm.probit(f"y ~ x + (x|g) + (1|item) + {TERM}", frame).fit(tol=1e-4)
    nearest, variance = fit.cov_re["g"].iloc[-1, -2:]
    assert fit.converged and abs(nearest / variance - 0.7) < 0.1


def test_a_series_with_no_noise_ends_at_the_bound_and_says_so():
    frame = draw(0, 30)
    series = np.random.default_rng(1).normal(size=(30, 31))
    frame["y"] = (series[:, 1:] + series[:, :-1])[frame.g, frame.t]  # Smoother than any ar1.
    fit = cm.gls(f"y ~ x + {TERM}", frame).fit()
    assert fit.converged and fit.scale < 1e-4 and "stands for zero" in str(fit.summary())
    lags = np.abs(np.subtract.outer(*[frame.t.to_numpy()] * 2))
    same = np.equal.outer(*[frame.g.to_numpy()] * 2)
    variance, rho = fit.vcomp.iloc[0], fit.cov_re["g"].iloc[0, 1] / fit.vcomp.iloc[0]
    deviance = dense_deviance(frame, variance * same * rho**lags, True)[0]
    assert_allclose(-2 * fit.llf, deviance, atol=0.01)


def test_simulations_have_the_fits_covariance():
    frame = draw(6, 4, kept=0.4)
    fit = cm.gls(f"y ~ x + {TERM}", frame).fit()
    draws = fit.simulate(20_000, seed=0).to_numpy()
    whole = covariance(frame, fit) + fit.scale * np.eye(len(frame))
    assert_allclose(np.cov(draws), whole, atol=0.05 * whole.max())
    kept = fit.simulate(2000, random=True, seed=0)
    assert_allclose(kept.mean(axis=1), fit.fittedvalues, atol=0.1 * np.sqrt(fit.scale))


@pytest.mark.parametrize("family", [None, "poisson"])
def test_parquet_and_dask_give_the_fit_of_memory(family, tmp_path, monkeypatch):
    frame = draw(7, 20).reset_index(drop=True)
    frame = respond(frame, family, np.random.default_rng(7)) if family else frame
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=150)

    def fitted(data):
        formula = f"y ~ x + (1|g) + {TERM}"
        return (cm.glm(formula, data, family=family) if family else cm.gls(formula, data)).fit(
            tol=1e-3
        )

    expected = fitted(frame)
    monkeypatch.setattr(build, "MIN_ROWS", 200)
    with dask.config.set(scheduler="synchronous"):
        for source in tmp_path / "rows.parquet", dd.from_pandas(frame, npartitions=2):
            fit = fitted(source)
            assert_allclose(fit.cov_re["g"], expected.cov_re["g"], atol=1e-6)
            assert_allclose(fit.fittedvalues.compute(), expected.fittedvalues, atol=1e-5)


def test_what_follows_a_fit():
    frame = draw(8)
    small, fit = (cm.gls(f"y ~ x + (1|g){more}", frame).fit("ml") for more in ("", f" + {TERM}"))
    assert cm.anova(small, fit).iloc[1, -1] < 1e-6
    assert "g: ar1, 30 times" in str(fit.summary()) and len(str(fit.summary())) < 2500
    assert len(fit.conf_int_vcomp()) == 32
    assert_allclose(fit.refit(frame.y).params, fit.params)
    assert fit.bootstrap(3).samples.notna().all(axis=None)
    held = fit.model.fit("ml", vcomp=fit.cov_re)
    assert_allclose([held.llf, held.scale], [fit.llf, fit.scale], rtol=1e-6)
    assert held.n_params == 3 and held.vcomp_se.isna().all()
    assert_allclose(
        pickle.loads(pickle.dumps(fit)).random_effects_sd["g"], fit.random_effects_sd["g"]
    )
    for action in fit.check, fit.get_influence, fit.diagnose, lambda: fit.compare_levels("g"):
        with pytest.raises(cm.NotAvailableError, match="not offered with ar1.. over 30 times"):
            action()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "moments"},
        {"solver": "backfit"},
        {"ddf": "satterthwaite"},
        {"cov_type": "cluster"},
    ],
    ids=str,
)
def test_options_that_are_not_offered(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.*not offered with ar1"):
        cm.gls(f"y ~ x + {TERM}", draw()).fit(**options)


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        (" + ar1(0 + C(t)|item)", {}, "another like it"),
        (" + diag(0 + C(t)|g)", {}, "columns|a column for each time"),
        (" + (1|item) + lowrank(g, item, 2)", {}, "lowrank"),
        ("", {"dispersion": "x"}, "dispersion="),
    ],
)
def test_models_that_are_not_offered(more, options, message):
    with pytest.raises(ValueError, match=message):
        cm.gls(f"y ~ x + {TERM}{more}", draw(), **options)


def test_levels_that_were_each_seen_once_are_refused():
    frame = draw(levels=200, kept=0.2, copies=2)
    frame = frame[frame.t == frame.groupby("g").t.transform("first")]
    with pytest.raises(cm.DataError, match="seen at two times"):
        cm.gls(f"y ~ x + {TERM}", frame).fit()
