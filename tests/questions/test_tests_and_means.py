"""Type III tables, Kenward and Roger's method and marginal means, against R and dense formulas."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import crossmix as cm
from tests.data import crossed, load
from tests.dense import Dense
from tests.families.independent import KINDS

REFERENCE = Path(__file__).parents[1] / "reference"
CASES = {case["name"]: case for case in json.loads((REFERENCE / "tests.json").read_text())}
DDF = ["satterthwaite", "kenward-roger"]


@cache
def reference_fit(name, ddf):
    case, own = CASES[name], REFERENCE / f"{CASES[name]['data']}.csv.xz"
    data = pd.read_csv(own) if own.exists() else load(case["data"])
    return cm.gls(case["formula"], data.query(case["keep"]) if "keep" in case else data).fit(
        ddf=ddf
    )


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("name", CASES)
def test_type_3_tables_are_lmertests(name, ddf):
    table = reference_fit(name, ddf).f_table(type=3).rename(lambda t: re.sub(r"C\(|\)", "", t))
    expected = pd.DataFrame(CASES[name][ddf]["type_3"]).set_index("term")
    assert_allclose(table.loc[expected.index, expected.columns], expected, rtol=1e-3)


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("name", CASES)
def test_means_and_pairs_are_emmeans(name, ddf):
    means, expected = (
        reference_fit(name, ddf).marginal_means(CASES[name]["means"]),
        CASES[name][ddf],
    )
    assert list(map(str, means.table.index)) == expected["means"]["level"]
    for table, kind in (means.table, "means"), (means.pairs(), "tukey"):
        for column in set(expected[kind]) - {"level", "pair"}:
            assert_allclose(table[column], expected[kind][column], 1e-3, 1e-9, err_msg=column)


def dense_kenward_roger(dense, fit):
    """The adjusted covariance, Phi's derivatives and W, as in the paper."""
    inverse, x = np.linalg.inv(dense.v(fit.cov_re, fit.scale)), dense.x
    slopes = [np.diag(1 / dense.w)]
    for name, width in dense.widths.items():
        for a, b in zip(*np.tril_indices(width), strict=True):
            units = {key: np.zeros((size, size)) for key, size in dense.widths.items()}
            units[name][a, b] = units[name][b, a] = 1
            slopes.append(dense.v(units, 0))
    phi = np.linalg.inv(x.T @ inverse @ x)
    p = inverse - inverse @ x @ phi @ x.T @ inverse
    halves, f = [p @ each for each in slopes], [each @ inverse @ x @ phi for each in slopes]
    w = np.linalg.inv([[np.sum(a * b.T) / 2 for b in halves] for a in halves])
    added = sum(w[i, j] * f[i].T @ p @ f[j] for i in range(len(w)) for j in range(len(w)))
    return phi + 2 * added, phi, np.array([phi @ x.T @ inverse @ each for each in f]), w


@pytest.mark.parametrize("solver", ["direct", "backfit"])
@pytest.mark.parametrize(
    "terms", [{"a": "x"}, {"a": "x", "b": "x"}, {"a": "1", "b": "x", "c": "1"}], ids=str
)
def test_kenward_roger_is_the_dense_formula(terms, solver, either_path):
    frame = crossed(1, 200, (20, 9, 5), (1, 0.7, 0.6), 0.5)
    random = " + ".join(f"({columns}|{name})" for name, columns in terms.items())
    fit = cm.gls(f"y ~ f + x + {random}", frame, weights="w").fit(
        ddf="kenward-roger", solver=solver
    )
    adjusted, phi, slopes, w = dense_kenward_roger(Dense(frame, "f + x", terms, weights="w"), fit)
    assert_allclose(fit.cov_params(), adjusted, rtol=1e-6, atol=1e-10)
    changes = np.einsum("iaa->ia", slopes)
    assert_allclose(fit.df, 2 * np.diag(phi) ** 2 / np.sum(w @ changes * changes, 0), rtol=1e-6)


@pytest.mark.parametrize("ddf", DDF)
def test_the_degrees_reach_every_test_and_interval(ddf, tmp_path):
    frame = crossed(2, 120, (8, 6, 5), slope=0.5)
    fit = cm.gls("y ~ x + f + (x|a) + (1|b)", frame).fit(ddf=ddf)
    fit.save(tmp_path / "fit")
    for each in fit, cm.load(tmp_path / "fit"):
        degrees, t = each.df["x"], each.tvalues["x"]
        assert degrees < 10
        pvalues = each.t_test("x").pvalue, each.f_test("x").pvalue, each.wald_test("x").pvalue
        pvalues += each.f_table(3).pvalue["x"], each.f_table(2).pvalue["x"], each.pvalues["x"]
        assert_allclose(np.hstack(pvalues), 2 * stats.t.sf(abs(t), degrees), rtol=1e-6)
        origin = pd.DataFrame({"x": [0.0], "f": "p"})
        ends = each.get_prediction(origin, random=False).conf_int()
        assert_allclose(ends.iloc[0], each.conf_int().iloc[0])
        means = each.marginal_means("f", at={"x": 0}).table
        assert_allclose(means.iloc[0, -2:], each.conf_int().iloc[0])
        assert ("Kenward" in str(each.summary())) == (ddf == "kenward-roger")


def test_kenward_roger_is_refused_before_any_fit(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(4000, size=(30_000, 3)), columns=list("yab"))
    model = cm.gls("y ~ 1 + (1|a) + (1|b)", frame)
    monkeypatch.delattr("crossmix.models.base.CrossedModel._fit")
    with pytest.raises(cm.TooLargeError, match="ddf='satterthwaite'"):
        model.fit(ddf="kenward-roger")
    with pytest.raises(ValueError, match="needs method='reml'"):
        model.fit("ml", ddf="kenward-roger")


@pytest.mark.parametrize(
    "fixed", ["f*C(c)*x", "C(f, Helmert)*C(c, Poly)*x", "x*C(c, Treatment(2))*C(f, Diff)"]
)
def test_type_3_is_the_wald_test_under_sum_contrasts(fixed):
    frame = crossed(3, levels=(30, 12, 3))
    fit, summed = (
        cm.gls(f"y ~ {each} + (1|a)", frame).fit() for each in (fixed, "C(f, Sum)*C(c, Sum)*x")
    )

    def variables(name):
        return frozenset(re.sub(r"^C\(", "", part)[0] for part in name.split(":"))

    for name, line in fit.f_table(type=3).iterrows():
        own = [variables(each) == variables(name) for each in summed.params.index]
        assert_allclose(line.F, summed.f_test(np.eye(len(own))[own]).fvalue, rtol=1e-6)


def test_type_3_of_a_nested_term_and_of_an_empty_cell():
    frame = crossed(3, levels=(30, 12, 3))
    nested = cm.gls("y ~ f/C(c) + (1|a)", frame).fit()
    assert list(nested.f_table(3).df_num) == [2, 6]
    assert_allclose(nested.f_table(3).F.iloc[1], nested.f_table(2).F.iloc[1])
    with pytest.warns(cm.AliasedWarning):
        fit = cm.gls("y ~ f*C(c) + (1|a)", frame.query("f != 'q' or c != 1")).fit()
    with pytest.warns(cm.AliasedWarning, match="not wholly estimable"):
        table = fit.f_table(3)
    assert list(table.df_num) == [1, 1, 3]
    assert_allclose(table.F.iloc[2], fit.f_table(2).F.iloc[2])
    with pytest.warns(cm.AliasedWarning, match="1 of the 3 means"):
        means = fit.marginal_means("f")
    with pytest.warns(cm.AliasedWarning, match="2 of the 3 differences"):
        pairs = means.pairs()
    assert list(means.table["mean"].isna()) == [False, True, False]
    assert_allclose(pairs.statistic["p - r"] ** 2, table.F["f"])
    assert fit.marginal_means("f", at={"c": [0, 2]}).table.notna().all(axis=None)
    with pytest.raises(ValueError, match="2 or 3"):
        fit.f_table(1)


def test_means_are_averages_of_predictions_over_the_grid():
    frame = crossed(4, levels=(30, 12, 3)).assign(x=lambda d: d.x.mask(d.index < 20))
    fit = cm.gls("y ~ f*C(c) + np.log(u)*f + poly(x, 2) + offset(w) + (1|a)", frame).fit()
    used = frame.dropna()
    grid = pd.MultiIndex.from_product([[-1, 2], list("pqr"), range(3)], names=["x", "f", "c"])
    grid = grid.to_frame(index=False).assign(u=used.u.mean(), w=used.w.mean())
    expected = fit.predict(grid, random=False).groupby([grid.x, grid.f]).mean()
    means = fit.marginal_means("f", by="x", at={"x": [-1, 2]})
    assert_allclose(means.table["mean"], expected)
    assert means.table.index.names == ["x", "f"]
    assert_allclose(means.pairs().estimate[2, "p - r"], expected[2, "p"] - expected[2, "r"])
    assert "Averaged with equal weights over c" in str(means)
    assert len(means.plot().axes[0].get_legend().get_texts()) == 2
    by_x = fit.marginal_means("x", at={"x": [-1, 2]})
    assert by_x.plot().axes[0].get_xticks().tolist() == [-1, 2]
    slope = by_x.pairs().estimate.item()
    assert_allclose(slope, expected[-1].mean() - expected[2].mean())


def test_a_number_with_two_values_is_a_factor():
    frame = crossed(4)
    plain, coded = (cm.gls(f"y ~ f * {z} + (1|a)", frame).fit() for z in ("z", "C(z)"))
    for name in "fz":
        pd.testing.assert_frame_equal(*(each.marginal_means(name).table for each in (plain, coded)))


def test_a_term_that_needs_whole_columns_is_held_at_its_own_mean():
    frame = crossed(4)
    found, stored = (
        cm.gls(f"y ~ f + {term} + (1|a)", frame.assign(r=frame.x.rank())).fit().marginal_means("f")
        for term in ("I(x.rank())", "r")
    )
    assert_allclose(found.table, stored.table)


def test_the_adjustments():
    means = cm.gls("y ~ C(c) + (1|a)", crossed(5, spreads=(1, 0.7, 0.3))).fit().marginal_means("c")
    plain, holm, tukey, bonferroni = map(means.pairs, (None, "holm", "tukey", "bonferroni"))
    assert_allclose(plain.pvalue, 2 * stats.norm.sf(plain.statistic.abs()))
    ordered = np.sort(plain.pvalue) * np.arange(10, 0, -1)
    assert_allclose(np.sort(holm.pvalue), np.minimum(np.maximum.accumulate(ordered), 1))
    assert_allclose(bonferroni.pvalue, np.minimum(10 * plain.pvalue, 1))
    assert_allclose((tukey.ci_upper - tukey.estimate) / tukey.se, 3.858 / np.sqrt(2), rtol=1e-3)
    with pytest.raises(ValueError, match="adjust must be"):
        means.pairs("scheffe")


def test_the_response_scale_is_the_link_scale_taken_back():
    fit = cm.logit("z ~ f + x + (1|a)", crossed(6)).fit()
    link, mean = (fit.marginal_means("f", which=which) for which in ("linear", "mean"))
    chances, ends = special.expit(link.table["mean"]), ["mean", "ci_lower", "ci_upper"]
    assert_allclose(mean.table[ends], special.expit(link.table[ends]))
    assert_allclose(mean.table.se, chances * (1 - chances) * link.table.se)
    assert_allclose(link.pairs().estimate["p - q"], -fit.params["f[T.q]"])
    assert_allclose(mean.pairs().estimate["p - q"], chances["p"] - chances["q"])


@pytest.mark.parametrize("name", ["probit", "inflated_negative", "gamma"])
def test_means_of_the_further_families_are_their_predictions(name):
    frame = KINDS[name].data()
    fit = KINDS[name].model("y ~ f + x + (1|a)", frame).fit()
    grid = pd.DataFrame({"f": list("pqr"), "x": frame.x.mean(), "u": frame.u.mean()})
    expected = fit.get_prediction(grid, random=False)
    table = fit.marginal_means("f").table
    assert_allclose(table["mean"], expected.predicted_mean, atol=1e-12)
    assert_allclose(table.se, expected.se_mean, rtol=1e-4)


def test_an_ordinal_link_scale_has_an_origin_that_the_coding_cannot_move():
    frame = KINDS["probit"].data()
    fit, moved = (
        KINDS["probit"].model(f"y ~ {fixed} + (1|a)", frame).fit()
        for fixed in ("f + x", "C(f, Sum) + I(x + 2000)")
    )
    table = fit.marginal_means("f", which="linear").table
    assert_allclose(moved.marginal_means("f", which="linear").table, table, rtol=1e-3)
    assert_allclose(table["mean"]["p"], fit.params["x"] * frame.x.mean() - fit.thresholds.mean())


def test_means_say_what_they_need(tmp_path):
    fit = cm.gls("y ~ f + x + (1|a)", crossed()).fit()
    fit.save(tmp_path / "fit")
    for call, message in [
        (lambda: fit.marginal_means("a"), "compare_levels"),
        (lambda: fit.marginal_means("g"), "no predictor 'g'"),
        (lambda: fit.marginal_means("f", at={"f": "s"}), "no level 's'"),
        (lambda: fit.marginal_means("f", at={"x": "2"}), "Give it numbers"),
        (lambda: fit.marginal_means("f", by="f"), "each of them once"),
        (lambda: fit.marginal_means("x").pairs(), "Give several in at="),
        (lambda: cm.load(tmp_path / "fit").marginal_means("f"), r"Give values for \['x'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_marginal_effects_without_variance_are_statsmodels(family, dummy):
    import statsmodels.formula.api as smf

    frame = crossed(7).assign(d=lambda d: d.c % 2)
    formula = f"{'k' if family == 'poisson' else 'z'} ~ C(b < 6) + x + d"
    found = getattr(cm, family)(f"{formula} + (1|a)", frame).fit(vcomp={"a": 0})
    expected = getattr(smf, family)(formula, frame).fit(disp=False).get_margeff(dummy=dummy)
    found, expected = found.get_margeff(dummy=dummy).summary_frame(), expected.summary_frame()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["probit", "inflated_negative"])
def test_marginal_effects_are_changes_in_the_predictions(name):
    frame = KINDS[name].data()
    fit = KINDS[name].model("y ~ f*x + u + (x|a)", frame).fit()
    found = fit.get_margeff(dummy=True)
    for column in "xu":
        ends = [fit.predict(frame.assign(**{column: frame[column] + by})) for by in (-1e-4, 1e-4)]
        assert_allclose(found.margeff[column], (ends[1] - ends[0]).mean() / 2e-4, rtol=1e-5)
    change = fit.predict(frame.assign(f="r")) - fit.predict(frame.assign(f="p"))
    assert_allclose(found.margeff["f[T.r]"], change.mean())
    assert "f[T.r]" in str(found)


def test_the_error_of_a_marginal_effect_allows_for_the_thresholds():
    frame = KINDS["logit"].data()
    fit = KINDS["logit"].model("y ~ f + (1|a)", frame).fit()
    pairs = fit.marginal_means("f").pairs()
    found = fit.get_margeff(dummy=True, random=False)
    assert_allclose(found.margeff_se, pairs.se.iloc[:2])
    with pytest.warns(cm.InferenceWarning, match="x enters through several"):
        cm.logit("z ~ x + I(x**2) + (1|a)", crossed()).fit().get_margeff()
