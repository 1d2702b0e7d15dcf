"""The comparison with the fit that has no random effects, and cluster-robust errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import crossmix as cm
from crossmix.results import clustered
from tests.data import CROSSED, crossed
from tests.dense import Dense
from tests.estimators.test_generalized import FAMILIES


def test_ols_beside_gls():
    frame = crossed(slope=0.4)
    fit = cm.gls("y ~ x + f + (x|a) + (1|b)", frame, weights="w").fit()
    dense, found = Dense(frame, "x + f", {"a": "x", "b": "1"}, weights="w"), fit.compare_naive()
    ols = sm.WLS(dense.y, dense.x, dense.w).fit()
    taking = np.linalg.solve(dense.x.T * dense.w @ dense.x, dense.x.T * dense.w)
    true = taking @ dense.v(fit.cov_re, fit.scale) @ taking.T
    expected = [ols.params, ols.bse, np.sqrt(np.diag(true)), fit.params, fit.bse]
    assert_allclose(found.table.iloc[:, :5].T, expected)
    for name, other in (("naivety", ols.cov_params()), ("inefficiency", fit.cov_params())):
        worst, largest = found.worst_combinations[name], getattr(found, f"max_{name}")
        assert_allclose(
            [linalg.eigvalsh(true, other)[-1], worst @ true @ worst / (worst @ other @ worst)],
            largest,
        )


@pytest.mark.parametrize("n", [300, 70_000])
def test_ols_clustered_two_ways_is_statsmodels(n):
    frame = crossed(0, n, (n // 10, 40, 5))
    ols = sm.OLS.from_formula("y ~ x + f", frame).fit()
    expected = cov_cluster_2groups(ols, frame.a.to_numpy(), frame.b.to_numpy())[0]
    assert_allclose(
        cm.gls(CROSSED, frame).fit().compare_naive().table.cluster_se ** 2, np.diag(expected)
    )


@pytest.mark.parametrize("solver", ["direct", "backfit"])
def test_cluster_robust_errors_of_the_mixed_model(solver):
    frame = crossed(0, 1200, (120, 60, 40), (1, 0.7, 0.5), 0.3)
    model = cm.gls("y ~ x + (1|a) + (1|b) + (1|c)", frame, weights="w")
    fit = model.fit(solver=solver, cov_type="cluster")
    dense = Dense(frame, "x", dict.fromkeys("abc", "1"), weights="w")
    beta, bread, _ = dense.gls(fit.cov_re, fit.scale)
    scores = (
        np.linalg.solve(dense.v(fit.cov_re, fit.scale), dense.x)
        * (dense.y - dense.x @ beta)[:, None]
    )

    def one_way(names):
        cells = frame.groupby(list(names)).ngroup().to_numpy()
        count = cells.max() + 1
        return (
            bread
            @ scores.T
            @ (cells == cells[:, None])
            @ scores
            @ bread
            * count
            / (count - 1)
            * 1199
            / 1198
        )

    expected = sum(
        (-1) ** (len(names) + 1) * one_way(names)
        for names in ["a", "b", "c", "ab", "ac", "bc", "abc"]
    )
    assert_allclose(fit.cov_params(), expected, rtol=1e-6)
    assert_allclose(
        model.fit(solver=solver, cov_type="cluster", cov_kwds={"groups": "b"}).cov_params(),
        one_way("b"),
        rtol=1e-6,
    )
    assert "clustered by a, b, c" in str(fit.summary())


def test_few_clusters_get_a_warning():
    with pytest.warns(cm.InferenceWarning, match="'b' has only 12 levels"):
        cm.gls("y ~ x + (1|a) + (1|b)", crossed()).fit(cov_type="cluster")


@pytest.mark.parametrize(("response", "make"), [("y", cm.gls), ("z", cm.logit)])
@pytest.mark.parametrize(("factor", "count"), [("a", 1), ("b", 1), ("b", 3)])
def test_a_coefficient_that_rests_on_few_clusters(response, make, factor, count):
    frame = crossed(2, 2000, (60, 40, 2)).assign(t=lambda d: 1.0 * (d[factor] < count))
    model = make(f"{response} ~ x + t + (1|a) + (1|b)", frame)
    with pytest.warns(cm.InferenceWarning, match=rf"clusters of '{factor}' determine t\."):
        robust = model.fit(cov_type="cluster", cov_kwds={"groups": factor})
    plain = model.fit()
    assert robust.bse["t"] > 0.999 * plain.bse["t"]
    comparison = plain.compare_naive()
    assert list(comparison.table.cluster_se.isna()) == [False, False, True]
    assert "no cluster se for t:" in " ".join(str(comparison.summary()).split())


def test_only_the_coefficients_on_few_clusters_are_changed(monkeypatch):
    frame = crossed(2, 2000, (60, 2, 2)).assign(t=lambda d: np.where(d.a, d.a % 2 + 1, 0))
    model = cm.gls("y ~ x + C(t) + (1|a)", frame)
    with pytest.warns(cm.InferenceWarning, match=r"determine Intercept, C\(t\)\[T.1\], C"):
        robust = model.fit(cov_type="cluster")
    monkeypatch.setattr(clustered, "FEWEST_EFFECTIVE", 0)
    unchanged = model.fit(cov_type="cluster")
    assert_allclose(robust.bse["x"], unchanged.bse["x"])
    assert (robust.bse / unchanged.bse).drop("x").min() > 3


@pytest.mark.parametrize("link", FAMILIES)
def test_the_plain_glm_is_statsmodels(link):
    (response, family), frame = FAMILIES[link], crossed()
    naive = (
        cm.glm(f"{response} ~ x + u + (1|a) + (1|b)", frame, family=family).fit().compare_naive()
    )
    plain = sm.GLM(frame[response], sm.add_constant(frame[["x", "u"]]), family).fit(tol=1e-12)
    found = naive.table[["naive", "naive_se"]].T
    assert_allclose(found, [plain.params, plain.bse], rtol=1e-4, atol=1e-5)
