"""subset=, offset=, exposure= and clusters by any column."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import crossmix as cm
from tests.data import CROSSED, assert_same_fit, crossed

DATA = crossed().set_axis(np.random.default_rng(0).permutation(300) + 1000)
CHOSEN, LEAST = DATA.u > 1.5, 1.5
COUNTS = "k ~ x + (1|a)"


@pytest.mark.parametrize(
    "subset",
    [CHOSEN, CHOSEN.sort_index(), CHOSEN.tolist(), DATA.index[CHOSEN], "u > @LEAST"]
    + [CHOSEN.astype("boolean").where(CHOSEN)],
    ids=["mask", "in another order", "list", "labels", "text", "with gaps"],
)
def test_a_subset_is_taken_before_anything_is_learned(subset):
    formula = "y ~ center(x) + I(u - u.mean()) + (1|a) + (1|b)"
    expected = cm.gls(formula, DATA[CHOSEN], weights="w").fit()
    for weights in ("w", DATA.w, DATA.w[CHOSEN].to_numpy()):
        fit = cm.gls(formula, DATA, subset=subset, weights=weights).fit()
        assert_same_fit(fit, expected)
        assert fit.resid.index.equals(DATA.index[CHOSEN])


def test_a_subset_of_a_polars_frame():
    frame, expected = pl.from_pandas(DATA), cm.gls(CROSSED, DATA[CHOSEN]).fit()
    for subset in (frame["u"] > 1.5, "u > 1.5"):
        assert_same_fit(cm.gls(CROSSED, frame, subset=subset).fit(), expected)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (CHOSEN * 1, "not True or False"),
        ("u", "not True or False"),
        ([0, 5], "not in the data's index"),
        (CHOSEN[:10].to_numpy(), "one value for each row"),
        ("u > 99", "chooses no row"),
        ("uu > 1", "Cannot evaluate"),
    ],
)
def test_a_bad_subset(subset, message):
    with pytest.raises(cm.DataError, match=message):
        cm.gls(CROSSED, DATA, subset=subset)


@pytest.mark.parametrize(
    ("make", "y"), [("gls", "y"), ("logit", "z"), ("probit", "z"), ("ordinal", "c")]
)
def test_every_entry_point_takes_a_subset_and_an_offset(make, y):
    fit = getattr(cm, make)(f"{y} ~ x + (1|a)", DATA, subset=CHOSEN, offset="w").fit()
    assert_same_fit(fit, getattr(cm, make)(f"{y} ~ x + offset(w) + (1|a)", DATA[CHOSEN]).fit())


def test_offsets_and_exposures_add_up_as_in_statsmodels(tmp_path):
    expected = smf.poisson("k ~ x", DATA, offset=DATA.w, exposure=DATA.u).fit(disp=False)
    named = cm.poisson(COUNTS, DATA, offset="w", exposure="u").fit()
    fit = cm.poisson(COUNTS, DATA, offset=DATA.w.sort_index(), exposure=DATA.u.to_numpy()).fit()
    assert_same_fit(fit, named)
    assert_allclose(fit.compare_naive().table["naive"], expected.params, rtol=1e-6)
    fit.save(tmp_path / "fit")
    new = DATA[:9]
    for each in (fit, cm.load(tmp_path / "fit")):
        assert_allclose(each.predict(new, offset=new.w, exposure=new.u), named.predict(new))
        assert_allclose(
            each.predict(new, offset=0, exposure=2), named.predict(new.assign(w=0, u=2))
        )
    assert_allclose(fit.predict(exposure=1) * DATA.u, fit.fittedvalues)
    intervals = fit.get_prediction(new, offset=new.w, exposure=new.u).summary_frame()
    assert_allclose(intervals, named.get_prediction(new).summary_frame())
    drawn = fit.simulate(data=new, offset=new.w, exposure=new.u, seed=1)
    assert drawn.equals(named.simulate(data=new, seed=1))
    with pytest.raises(cm.DataError, match="Pass exposure="):
        fit.predict(new, offset=0)
    with pytest.raises(TypeError, match="Leave it out"):
        named.predict(new, exposure=1)


def test_a_bad_exposure():
    with pytest.raises(ValueError, match="must be positive"):
        cm.poisson(COUNTS, DATA, exposure="x")
    with pytest.raises(ValueError, match="needs the log link"):
        cm.glm("z ~ (1|a)", DATA, family="binomial", exposure="u")


WIDE = crossed(2, 900, (90, 45, 40), (1.0, 0.7, 0.5)).assign(
    school=lambda d: "s" + (d.a // 2).astype(str), x=lambda d: d.x.mask(d.u > 2.9)
)


def dense_sandwich(fit, data, ways):
    """Cameron, Gelbach and Miller's sum, from the dense covariance of the responses."""
    x = np.column_stack([np.ones(len(data)), data.x])
    v = fit.scale * np.eye(len(data)) + fit.vcomp["a"] * np.equal.outer(*[data.a.to_numpy()] * 2)
    left = np.linalg.solve(v, x)
    scores = pd.DataFrame(left * (data.y - x @ fit.params).to_numpy()[:, None], data.index)
    meat = 0
    for sign, names in (
        [(1, ways)] if len(ways) == 1 else [(1, ways[:1]), (1, ways[1:]), (-1, ways)]
    ):
        sums = scores.groupby([data[name] for name in names]).sum().to_numpy()
        meat += sign * sums.T @ sums * len(sums) / (len(sums) - 1)
    bread = np.linalg.inv(x.T @ left)
    return bread @ meat @ bread * (len(data) - 1) / (len(data) - 2)


@pytest.mark.parametrize(
    ("groups", "ways"),
    [
        ("school", ["school"]),
        (WIDE.school[::-1], ["school"]),
        (WIDE.school.tolist(), ["school"]),
        (WIDE.dropna().school.to_numpy(), ["school"]),
        (["a", "c"], ["a", "c"]),
        (WIDE[["school", "c"]], ["school", "c"]),
        (WIDE[["a", "c"]].to_numpy(), ["a", "c"]),
        (["c", WIDE.b], ["c", "b"]),
    ],
)
def test_clusters_by_any_column_or_array(groups, ways):
    fit = cm.gls("y ~ x + (1|a)", WIDE).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(fit.cov_params(), dense_sandwich(fit, WIDE.dropna(), ways), rtol=1e-7)
    assert ("but no cluster" in " ".join(str(fit.summary()).split())) == (ways == ["c", "b"])


def test_clusters_reach_every_source_and_what_follows(tmp_path):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": ["school", "c"]}}
    fit = cm.gls("y ~ x + (1|a)", WIDE).fit(**options)
    parts = dd.from_pandas(WIDE, npartitions=3)
    parts.to_parquet(tmp_path / "parts")
    for data in (tmp_path / "parts", parts, pl.from_pandas(WIDE)):
        assert_same_fit(cm.gls("y ~ x + (1|a)", data).fit(**options), fit)
    fit.save(tmp_path / "fit")
    assert str(cm.load(tmp_path / "fit").summary()) == str(fit.summary())
    assert_same_fit(pickle.loads(pickle.dumps(fit)).refit(WIDE.y), fit, 1e-6)
    assert_same_fit(fit.model.fit().get_robustcov_results(groups=["school", "c"]), fit)
    assert fit.check().table.equals(fit.model.fit().check().table)


def test_a_copy_of_a_factor_clusters_a_generalized_fit_as_the_factor_does():
    model = cm.logit("z ~ x + (1|a)", WIDE)
    fits = (model.fit(cov_type="cluster", cov_kwds={"groups": g}) for g in ("a", WIDE.a + 7))
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("scool", "Did you mean 'school'"),
        (WIDE.c.mask(WIDE.c == 1), "missing on"),
        (WIDE.c * 0, "one value"),
    ],
)
def test_bad_clusters(groups, message):
    with pytest.raises(cm.DataError, match=message):
        cm.gls("y ~ x + (1|a)", WIDE).fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_another_exposure_for_the_fits_own_rows_keeps_to_them():
    data = DATA.assign(x=DATA.x.mask(DATA.w > 1.8))
    fit = cm.poisson(COUNTS, data, subset=CHOSEN, exposure=data.u).fit()
    pd.testing.assert_series_equal(
        fit.predict(exposure=2), 2 * fit.fittedvalues / data.u[fit.resid.index]
    )


def test_a_series_whose_index_may_be_an_accident_gets_a_warning():
    data = crossed().sample(frac=1, random_state=0)
    with pytest.warns(cm.DataWarning, match="by its index"):
        cm.gls(CROSSED, data, offset=pd.Series(data.u.to_numpy()))
    with pytest.warns(cm.DataWarning, match="by position"):
        cm.mixedlm("y ~ x", data, groups=data.a.sort_index())
