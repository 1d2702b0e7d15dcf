"""Weights, trials and offsets in intervals for new rows, and in simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import crossmix as cm
from crossmix.families.shared.count_quantiles import MixedCounts
from crossmix.families.table import FAMILIES
from tests.data import crossed, load

NORMAL = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]


@pytest.fixture(scope="module")
def frame():
    data = crossed().assign(n=lambda d: 40 + 80 * d.c)
    chances = special.expit(0.4 * data.y.groupby(data.a).transform("mean") - 0.8)
    return data.assign(s=np.random.default_rng(1).binomial(data.n, chances))


@pytest.fixture(scope="module")
def counts(frame):
    return cm.logit("cbind(s, n - s) ~ x + (1|a)", frame).fit()


@pytest.fixture(scope="module")
def weighted(frame):
    return cm.gls("y ~ x + (1|a)", frame, weights="w").fit()


def new_row_interval(fit, data=None, **options):
    return fit.get_prediction(data, **options).conf_int(obs=True)


@pytest.mark.parametrize(
    "kind", [k for k in FAMILIES if k[0] in ("binomial", "poisson")], ids="-".join
)
def test_count_quantiles_are_those_of_a_dense_integral(kind):
    rng, family = np.random.default_rng(0), FAMILIES[kind]
    centre, spread = rng.uniform(-3, 4, 30), np.exp(rng.uniform(-4, 1, 30))
    trials = None if kind[0] == "poisson" else np.floor(np.exp(rng.uniform(0, 6, 30)))
    means = family.mean(centre + spread * NORMAL[5::10])
    given = stats.poisson(means) if trials is None else stats.binom(trials, means)
    for level in (0.025, 0.975):
        found = MixedCounts(family, centre, spread, trials).quantile(level)
        assert (given.cdf(found).mean(axis=0) > level - 1e-3).all()
        assert (given.cdf(found - 1).mean(axis=0) < level + 1e-3).all()


def test_count_quantiles_at_the_extremes():
    centre, spread = np.array([-300, 1, 40, 300, 0.0]), np.array([1, 0, 1, 1, 30.0])
    found = MixedCounts(FAMILIES["poisson", "log"], centre, spread, None).quantile(0.975)
    large = np.exp(centre + stats.norm.ppf(0.975) * spread)
    assert_allclose(found, [0, stats.poisson.ppf(0.975, np.e), large[2], np.inf, large[4]], 1e-3)


def test_a_new_levels_count_is_poisson_lognormal():
    rng = np.random.default_rng(8)
    data = pd.DataFrame({"g": np.repeat(range(80), 5), "days": rng.uniform(1, 3, 400)})
    data["k"] = rng.poisson(data.days * np.exp(4 + rng.normal(0, 1.2, 80)[data.g]))
    model = cm.glm("k ~ offset(np.log(days)) + (1|g)", data, family="poisson", weights=[2] * 400)
    fit = model.fit()
    means = 7 * np.exp(fit.params.iloc[0] + np.sqrt(fit.vcomp["g"] + fit.bse.iloc[0] ** 2) * NORMAL)
    ends = new_row_interval(fit, pd.DataFrame({"g": [999], "days": 7})).to_numpy()
    assert_allclose(stats.poisson.cdf(ends, means).mean(axis=0), [0.025, 0.975], atol=2e-3)


def test_a_dispersion_widens_a_counts_interval():
    family, centre = FAMILIES["poisson", "log"], np.log([400.0])
    for spread in (0.0, 0.2):
        wide = MixedCounts(family, centre, np.array([spread]), None, 4.0)
        small = MixedCounts(family, centre - np.log(4), np.array([spread]), None)
        assert_allclose(wide.quantile(0.975), 4 * small.quantile(0.975), atol=3)


def test_a_binomial_interval_is_for_the_rows_own_trials(frame, counts):
    found, link = new_row_interval(counts), counts.get_prediction(which="linear")
    chances = special.expit(link.predicted.to_numpy() + link.se.to_numpy() * NORMAL[100::200])
    upper = np.rint(found.obs_ci_upper * frame.n)
    assert (stats.binom.cdf(upper, frame.n, chances).mean(axis=0) > 0.974).all()
    assert (stats.binom.cdf(upper - 1, frame.n, chances).mean(axis=0) < 0.976).all()
    for new in (frame, frame.drop(columns="s"), frame.assign(s=frame.s.mask(frame.x > 0))):
        assert_allclose(new_row_interval(counts, new), found)
    assert_allclose(new_row_interval(counts, frame[["x", "a"]], weights=frame.n[::-1]), found)
    assert_allclose(new_row_interval(counts, frame[7:8]), found[7:8])


def test_unknown_trials_are_said_to_be_so(frame, counts):
    prediction = counts.get_prediction(frame.drop(columns="n"))
    assert_allclose(prediction.conf_int(), counts.get_prediction().conf_int())
    with pytest.warns(cm.InferenceWarning, match="trials of 300 of the rows"):
        assert prediction.conf_int(obs=True).isna().all(axis=None)
    with pytest.warns(cm.DataWarning, match="drawn as one trial"):
        assert set(counts.simulate(data=frame[["x", "a"]], seed=0)) == {0, 1}
    with pytest.raises(cm.DataError, match="whole numbers"):
        counts.get_prediction(frame, weights=2.5)


def test_simulation_on_given_rows_is_that_on_the_fits_own(frame, counts, weighted):
    for fit, column in ((counts, "n"), (weighted, "w")):
        expected = fit.simulate(3, seed=0)
        assert_array_equal(fit.simulate(3, data=frame.drop(columns=["s", "y"]), seed=0), expected)
        given = fit.simulate(3, data=frame[["x", "a"]], weights=frame[column], seed=0)
        assert_array_equal(given, expected)
    totals = counts.simulate(100, data=frame, random=True, seed=0).sum()
    assert_allclose(totals.mean(), counts.fittedvalues @ frame.n, rtol=0.01)
    with pytest.warns(cm.DataWarning, match="weight of one"):
        weighted.simulate(data=frame[["x", "a"]])


def test_rows_with_no_size_stay_in_place(frame, counts, weighted):
    new = frame[:3].assign(s=0, n=[0, np.nan, 1000], w=[0, np.nan, 1])
    draws = counts.simulate(data=new, seed=0)
    assert draws[0] == 0 and np.isnan(draws[1]) and draws[2] > 1
    assert list(weighted.simulate(data=new, seed=0).isna()) == [True, True, False]
    assert weighted.get_prediction(new).conf_int().notna().all(axis=None)


def test_weights_for_new_rows_are_matched_by_index(frame, weighted):
    new = frame[10:14].assign(x=[0, np.nan, 1, 2])
    expected = new_row_interval(weighted, new)
    for weights in (frame.w, new.w[::-1], new.w.astype("Float64"), list(new.w)):
        assert_allclose(
            new_row_interval(weighted, new.drop(columns="w"), weights=weights), expected
        )
    for weights, message in (
        (new.w.reset_index(drop=True), "index"),
        ([1, 2], "one for each row"),
        (-1, "negative"),
        ("f", "numbers"),
    ):
        with pytest.raises(cm.DataError, match=message):
            weighted.get_prediction(new, weights=weights)


def test_weights_for_the_fits_own_rows_skip_those_dropped(frame):
    gappy = frame.assign(x=frame.x.mask(frame.c == 0))
    fit = cm.gls("y ~ x + (1|a)", gappy, weights="w").fit()
    for weights in ("w", gappy.w, gappy.dropna().w.to_numpy()):
        assert_allclose(new_row_interval(fit, weights=weights), new_row_interval(fit))


def test_too_many_simulations_are_refused(weighted):
    with pytest.raises(cm.TooLargeError, match="fewer at a time"):
        weighted.simulate(10**12)


def test_intervals_use_satterthwaites_degrees():
    fit = cm.gls("Reaction ~ Days + (Days|Subject)", load("sleepstudy")).fit(ddf="satterthwaite")
    found = fit.get_prediction(pd.DataFrame({"Days": [5, np.nan]}), random=False).conf_int()
    assert_allclose(found[:1], fit.t_test([1, 5]).conf_int())
    assert_allclose(found, [[283.5268, 323.9563], [np.nan] * 2], atol=0.02)  # From emmeans.


def test_a_new_levels_degrees_are_those_of_the_mean_squares():
    rng, levels, size = np.random.default_rng(0), 6, 4
    data = pd.DataFrame({"g": np.repeat(range(levels), size)})
    data["y"] = 2 * rng.normal(size=levels)[data.g] + rng.normal(size=len(data))
    fit = cm.gls("y ~ 1 + (1|g)", data).fit(ddf="satterthwaite")
    table = fit.get_prediction(pd.DataFrame({"g": [99]})).summary_frame().iloc[0]
    between = (fit.vcomp["g"] + fit.scale / size) * (1 + 1 / levels)
    for end, share in (("mean_ci_upper", -1 / size), ("obs_ci_upper", 1 - 1 / size)):
        within = share * fit.scale
        spread = between**2 / (levels - 1) + within**2 / (len(data) - levels)
        reach = stats.t.ppf(0.975, (between + within) ** 2 / spread) * np.sqrt(between + within)
        assert_allclose(table[end] - table["mean"], reach, rtol=1e-4)
