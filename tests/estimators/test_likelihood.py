"""REML and ML against a dense likelihood, and the tests and intervals that rest on them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import crossmix as cm
from tests.data import CROSSED, crossed, fit_case, load
from tests.dense import Dense

DESIGNS = [
    ({"a": "1", "b": "1", "c": "1"}, (0.8, 0.2, 0.0), 0.0),
    ({"a": "1", "b": "1", "a:b": "1"}, (0.15, 0.6, 0.0), 0.0),
    ({"a": "1 + x", "b": "1"}, (0.8, 0.5, 0.0), 0.0),
    ({"a": "1 + x", "b": "1 + x"}, (0.3, 0.5, 0.0), 0.3),
    ({"a": "1 + f"}, (0.7, 0.0, 0.0), 0.0),
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("terms", "spreads", "slope"), DESIGNS, ids=str)
def test_random_designs_at_and_near_the_boundary(terms, spreads, slope, seed):
    frame, weights = crossed(seed, 90, (12, 7, 4), spreads, slope), [None, "w"][seed // 2]
    method, dense = ["reml", "ml"][seed % 2], Dense(frame, "x", terms, weights=weights)
    cov_re, scale, best = dense.maximise(method == "reml")
    formula = "y ~ x + " + " + ".join(f"({columns}|{name})" for name, columns in terms.items())
    for solver in ("direct", "backfit"):
        fit = cm.gls(formula, frame, weights=weights).fit(method, solver=solver)
        assert fit.converged
        assert_allclose(
            [fit.llf, dense.llf(fit.cov_re, fit.scale, method == "reml")], best, atol=1e-6, rtol=0
        )
        assert_allclose(fit.scale, scale, rtol=1e-3)
        for name, expected in cov_re.items():
            assert_allclose(fit.cov_re[name], expected, rtol=1e-3, atol=1e-5)
        assert fit.singular == any(np.linalg.eigvalsh(each)[0] < 1e-8 for each in cov_re.values())


@pytest.mark.parametrize("variance", [1e-4, 1e-2, 1.0, 1e7])
def test_balanced_one_way_optimum_of_any_size(variance):
    rng = np.random.default_rng(0)
    means, noise = rng.normal(size=10), rng.normal(size=(10, 4))
    noise -= noise.mean(axis=1, keepdims=True)
    y = means[:, None] / means.std(ddof=1) * np.sqrt(variance + 1 / 4) + noise / np.sqrt(
        (noise**2).sum() / 30
    )
    fit = cm.gls("y ~ (1|g)", pd.DataFrame({"y": y.ravel(), "g": np.repeat(range(10), 4)})).fit()
    assert_allclose([*fit.vcomp, fit.scale], [variance, 1], rtol=1e-5)
    assert_allclose(fit.vcomp_se, np.sqrt(2 * (variance + 1 / 4) ** 2 / 9 + 2 / 16 / 30), rtol=1e-3)
    assert not fit.singular


def test_holding_some_variances_maximises_over_the_rest():
    frame = crossed(2, 120, (12, 7, 4), slope=0.5)
    dense, model = Dense(frame, "x", {"a": "x", "b": "1"}), cm.gls("y ~ x + (x|a) + (1|b)", frame)

    def loss(point):
        covariance = np.tanh(point[1]) * np.sqrt(0.3) * point[0]
        cov_re = {"a": [[point[0] ** 2, covariance], [covariance, 0.3]], "b": [[point[2] ** 2]]}
        return -dense.llf(cov_re, np.exp(point[3]), True)

    fit = model.fit(vcomp={"a: x": 0.3})
    assert_allclose(fit.vcomp["a: x"], 0.3)
    assert_allclose(fit.llf, -optimize.minimize(loss, [1, 0, 1, 0]).fun, atol=1e-6, rtol=0)
    assert fit.vcomp_se.isna().tolist() == [False, True, False]
    assert_allclose(
        model.fit(vcomp={"a: x": 0}).llf, cm.gls("y ~ x + (1|a) + (1|b)", frame).fit().llf
    )
    assert_allclose(model.fit(scale=model.fit().scale).vcomp, model.fit().vcomp, rtol=1e-5)


def test_variance_errors_are_near_the_expected_information():
    frame = crossed(0, 900, (150, 60, 5))
    fit, dense = cm.gls(CROSSED, frame).fit("ml"), Dense(frame, "x + f", {"a": "1", "b": "1"})
    inverse = np.linalg.inv(dense.v(fit.cov_re, fit.scale))
    parts = [*(inverse @ z @ z.T for z in dense.zs.values()), inverse]
    information = [[np.sum(a * b.T) / 2 for a in parts] for b in parts]
    assert_allclose(
        [*fit.vcomp_se, fit.scale_se], np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.05
    )


def test_profile_intervals_end_at_the_cutoff():
    frame = crossed(0, 100, (12, 7, 4), (1, 0.1, 0))
    fit, dense = (
        cm.gls("y ~ x + (1|a) + (1|b)", frame).fit(),
        Dense(frame, "x", {"a": "1", "b": "1"}),
    )
    ends = fit.conf_int_vcomp(0.1, method="profile")
    assert ends.loc["b", 0] == 0
    for k, end in [(0, 0), (0, 1), (1, 1), (2, 0), (2, 1)]:

        def loss(point, k=k, end=end):
            a, b, scale = np.insert(point**2, k, ends.iloc[k, end])
            return -dense.llf({"a": [[a]], "b": [[b]]}, scale, True)

        assert_allclose(
            2 * (fit.llf + optimize.minimize(loss, [0.8, 0.8]).fun),
            stats.chi2.ppf(0.9, 1),
            atol=1e-3,
        )


def test_variance_intervals_cover_and_respect_zero():
    covered = []
    for seed in range(150):
        fit = cm.gls(
            "y ~ x + f + (1|a) + (1|b)", crossed(seed, 150, (15, 8, 2), (0.8, 0.3, 0))
        ).fit()
        lower, upper = fit.conf_int_vcomp().to_numpy().T
        assert (lower >= 0).all()
        covered.append((lower <= [0.64, 0.09, 1]) & (upper >= [0.64, 0.09, 1]))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.045)


def test_f_table_is_the_split_plot_analysis_of_variance():
    cake, fit = load("cake"), fit_case("cake_split_plot", ddf="satterthwaite")
    table = fit.f_table()
    assert_allclose(table[["df_num", "df_denom"]], [[2, 42], [5, 210], [10, 210]], rtol=1e-4)
    plots = cake.groupby(["recipe", "replicate"]).angle.mean().unstack()
    assert_allclose(
        table.loc["recipe", ["F", "pvalue"]], stats.f_oneway(*plots.to_numpy()), rtol=1e-5
    )
    assert_allclose(
        table.F.iloc[1], 45 * cake.groupby("temperature").angle.mean().var() / fit.scale
    )
    assert_allclose(fit.f_test(np.eye(18)[8:]).pvalue, table.pvalue.iloc[2])


@pytest.mark.parametrize("ddf", [None, "satterthwaite"])
def test_wald_tests(ddf):
    fit = cm.gls(CROSSED, crossed()).fit(ddf=ddf)
    law = stats.t(fit.df) if ddf else stats.norm
    assert_allclose(fit.pvalues, 2 * law.sf(fit.tvalues.abs()))
    assert_allclose(fit.conf_int(0.1)[1], fit.params + law.ppf(0.95) * fit.bse)
    each = fit.t_test(np.eye(4))
    assert_allclose(each.pvalue, fit.pvalues)
    assert_allclose(each.conf_int(), fit.conf_int())
    assert "c3" in str(each)
    line = np.array([0, 1, -1, 0])
    statistic = (line @ fit.params - 0.2) / np.sqrt(line @ fit.cov_params() @ line)
    assert_allclose(fit.t_test("f[T.q] - f[T.r] = 0.2").tvalue, statistic)
    assert_allclose(fit.f_test((line, 0.2)).fvalue, statistic**2)
    own = fit.params.iloc[1:3]
    chi2 = fit.wald_test("f[T.q], f[T.r], f[T.q] = f[T.r]", use_f=False)
    assert_allclose(
        chi2.pvalue, stats.chi2.sf(own @ np.linalg.solve(fit.cov_params().iloc[1:3, 1:3], own), 2)
    )


def test_anova_refits_only_where_it_must():
    frame = crossed()
    small, large = (cm.gls(f"y ~ {x} + (1|a) + (1|b)", frame) for x in ("x", "x + f"))
    table = cm.anova(large.fit(), small.fit("moments"))
    chi2 = 2 * (large.fit("ml").llf - small.fit("ml").llf)
    assert list(table.method) == ["ml", "ml"]
    assert_allclose(table[["chi2", "df", "pvalue"]].iloc[1], [chi2, 2, stats.chi2.sf(chi2, 2)])
    shuffled = cm.gls("y ~ x + (1|a)", frame.sample(frac=1, random_state=0)).fit()
    assert list(cm.anova(shuffled, small.fit()).method) == ["reml", "reml"]


def test_anova_refuses_what_is_not_comparable():
    frame = crossed()
    ones = frame.index[frame.z == 1]
    pairs = [
        [cm.gls(CROSSED, each).fit() for each in (frame, frame[1:])],
        [cm.gls(CROSSED, each).fit() for each in (frame, frame.assign(y=frame.y * 2))],
        [cm.logit("z ~ x + (1|a)", frame.drop(row)).fit() for row in ones[:2]],
    ]
    for pair in pairs:
        with pytest.raises(cm.DataError, match="different rows"):
            cm.anova(*pair)
    with pytest.raises(cm.NotAvailableError, match="no common likelihood"):
        cm.anova(*(cm.logit("z ~ x + (1|a)", frame).fit(method) for method in ("ep", "laplace")))


def test_explained_variance():
    frame = crossed(slope=0.5)
    fit, dense = (
        cm.gls("y ~ x + f + (x|a) + (1|b)", frame).fit(),
        Dense(frame, "x + f", {"a": "x", "b": "1"}),
    )
    fixed, total = (
        np.var(dense.x @ fit.params, ddof=1),
        np.diag(dense.v(fit.cov_re, fit.scale)).mean(),
    )
    assert_allclose(fit.rsquared_marginal, fixed / (fixed + total))
    assert_allclose(fit.rsquared_conditional, 1 - fit.scale / (fixed + total))
    assert_allclose(fit.icc[["b", "a"]].cumsum(), [fit.vcomp["b"] / total, 1 - fit.scale / total])
    binary = cm.logit("z ~ x + (1|a)", frame).fit()
    assert_allclose(binary.icc, binary.vcomp / (binary.vcomp + np.pi**2 / 3))


@pytest.mark.parametrize(
    ("response", "family"), [("k", "poisson"), ("cbind(k, c + 5)", "binomial")]
)
def test_an_effect_for_each_row_is_residual_variance(response, family):
    frame = crossed().assign(row=range(300))
    alone = cm.glm(f"{response} ~ 1 + (1|row)", frame, family=family).fit("laplace")
    assert alone.vcomp["row"] > 0.1
    assert_allclose([alone.rsquared_conditional, alone.icc["row"]], 0, atol=1e-12)
    fit = cm.glm(f"{response} ~ 1 + (1|a) + (1|row)", frame, family=family).fit("laplace")
    mean = np.exp(fit.params.iloc[0] + fit.vcomp.sum() / 2)
    total = fit.vcomp.sum() + (np.log1p(1 / mean) if family == "poisson" else np.pi**2 / 3)
    assert_allclose([fit.rsquared_conditional, fit.icc.sum()], fit.vcomp["a"] / total)


def test_explained_variance_counts_a_weight_as_copies_of_a_row():
    frame = crossed().assign(w=lambda d: 1 + 4 * (d.x > 1))
    weighted, copied = (
        cm.glm("k ~ x + (1|a)", data, family="poisson", weights=weights).fit("laplace")
        for data, weights in ((frame, "w"), (frame.loc[frame.index.repeat(frame.w)], None))
    )
    assert_allclose(weighted.rsquared_marginal, copied.rsquared_marginal, rtol=1e-4)
    assert_allclose(weighted.icc, copied.icc, rtol=1e-4)


@pytest.mark.parametrize(("rows", "spread", "seed"), [(700, 300, 3), (6000, 30, 3), (6000, 30, 1)])
@pytest.mark.parametrize("solver", ["direct", "backfit"])
def test_large_slopes_with_a_correlation_of_one(rows, spread, seed, solver):
    """The average information is singular here, and its own steps are boundless."""
    rng = np.random.default_rng(seed)
    group = rng.integers(8, size=rows)
    x, z, noise = rng.normal(size=(3, rows))
    effects = spread * rng.normal(size=8)
    frame = pd.DataFrame({"y": x + noise + effects[group] * (1 + x), "x": x, "z": z, "a": group})
    fit = cm.gls("y ~ x + (x + z|a)", frame).fit(solver=solver)
    assert fit.converged
    assert_allclose(fit.vcomp[:2], effects.var(ddof=1), rtol=0.05)
    assert_allclose(fit.vcomp_se[:2], fit.vcomp[:2] * np.sqrt(2 / 7), rtol=0.1)
