"""check() finds planted faults and real ones, sizes them rightly, and leaves true models alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from benchmarks import checks
from benchmarks.cases import REAL
from tests.data import crossed, load, model
from tests.dense import Dense
from tests.families.independent import KINDS


def line(found, check, term, group):
    return found.table.set_index(["check", "term", "group"]).sort_index().loc[check, term, group]


def test_the_effect_of_the_hour_varies_by_date():
    found = cm.gls(REAL["flights"], load("flights")).fit().check()
    own = line(found, "random slope", "hour", "date")
    assert own.flagged and own.coefficient == "hour" and 7 < own.se_ratio < 10
    assert "The effect of hour varies by date" in str(found)
    assert "(hour" in found.formula


def test_sleepstudy_needs_its_slope_and_then_no_other_term():
    found = cm.gls("Reaction ~ Days + (1|Subject)", load("sleepstudy")).fit().check()
    assert found.formula == "Reaction ~ Days + (Days|Subject)"
    assert_allclose(line(found, "random slope", "Days", "Subject").se_ratio, 1.546 / 0.804, 0.1)
    assert cm.gls(found.formula, load("sleepstudy")).fit().check().formula == found.formula


@pytest.mark.parametrize(
    ("fault", "response"), [(fault, each) for fault, own in checks.FAULTS.items() for each in own]
)
def test_planted_faults_are_found(fault, response):
    size = checks.FAULTS[fault][response]
    found = [checks.check_once("crossed", response, fault, size, seed)[0] for seed in range(3)]
    assert sum(fault in each for each in found) >= 2


@pytest.mark.parametrize("solver", ["direct", "backfit"])
@pytest.mark.parametrize("group", "ab")
def test_mundlaks_test_is_the_dense_one(group, solver, either_path):
    frame = crossed(2).assign(x=lambda d: d.x + 0.1 * d.groupby(group).y.transform("mean"))
    fit = cm.gls("y ~ f + x + (1|a) + (x|b)", frame, weights="w").fit(solver=solver)
    frame["m"] = frame.groupby(group).x.transform("mean")
    wider = Dense(frame, "f + x + m", {"a": "1", "b": "x"}, weights="w")
    beta, covariance, _ = wider.gls(fit.cov_re, fit.scale)
    own = line(fit.check(), "correlated effects", "x", group)
    assert_allclose(own.statistic, beta[-1] ** 2 / covariance[-1, -1], rtol=1e-4)
    assert_allclose(own["shift"], ((beta[:-1] - fit.params) / fit.bse)[own.coefficient], rtol=1e-4)


@pytest.mark.parametrize(
    ("fault", "added"),
    [
        ("random slope", "(x|b)"),
        ("interaction", "(1|a:b)"),
        ("correlated effects", "level_mean(x, a)"),
    ],
)
def test_a_repair_has_the_impact_that_was_foretold(fault, added):
    frame = checks.draw("crossed", "linear", 1, fault, 1.5 * checks.FAULTS[fault]["linear"])
    fit = cm.gls(checks.FORMULA, frame).fit()
    found = fit.check()
    first = found.table.query("flagged and check == @fault").iloc[0]
    assert added in found.formula
    again = cm.gls(f"{checks.FORMULA} + {added}".replace("(1|b) + (x", "(x"), frame).fit()
    if fault == "correlated effects":
        assert_allclose(first["shift"], ((again.params - fit.params) / fit.bse)["x"], rtol=0.15)
    else:
        assert_allclose(first.se_ratio, (again.bse / fit.bse)[first.coefficient], rtol=0.15)
    assert fault not in again.check().table.query("flagged").check.tolist()


def test_a_significant_finding_that_changes_nothing_is_not_flagged():
    rng = np.random.default_rng(0)
    frame = crossed(0, 100_000, (20_000, 50, 5))
    frame["y"] += rng.normal(0, 0.13, 20_000)[frame.a] * frame.x
    found = cm.gls("y ~ x + f + (1|a) + (1|b)", frame).fit().check()
    own = line(found, "random slope", "x", "a")
    assert own.pvalue_adjusted < 1e-4 and 1 < own.se_ratio < 1.1 and not own.flagged
    assert "too small to matter" in str(found)


@pytest.mark.parametrize(
    ("formula", "repair"),
    [
        ("y ~ x + (1|b/a)", "y ~ x + (1|b) + (x|b:a)"),
        ("y ~ x - 1 + offset(w) + (u||a)", "y ~ x - 1 + offset(w) + (x|a) + (0 + u||a)"),
        ("y ~ `x 2` + (0 + u|a) + (1|a)", 'y ~ Q("x 2") + (0 + u|a) + (Q("x 2")|a)'),
        ("v ~ C(f, Sum) + (1|a)", "v ~ C(f, Sum) + (1|a) + (1|a:f)"),
        ("s ~ x * C(z) + (x|a)", "s ~ x * C(z) + (x + x:C(z)|a)"),
        ("t ~ C(z) + (1|a)", "t ~ C(z) + (C(z)|a)"),
    ],
)
def test_repairs_keep_the_rest_of_the_formula(formula, repair):
    rng, frame = np.random.default_rng(0), crossed(1, 1500, (60, 12, 5), (1, 0, 0))
    frame = frame.assign(b=frame.a % 12, z=frame.c % 2, **{"x 2": frame.x})
    frame["v"] = frame.y + rng.normal(size=(60, 3))[frame.a, frame.f.factorize()[0]]
    frame["t"] = frame.y + rng.normal(size=60)[frame.a] * frame.z
    frame["y"] += rng.normal(size=60)[frame.a] * frame.x
    frame["s"] = frame.y + rng.normal(size=60)[frame.a] * frame.x * frame.z
    found = cm.gls(formula, frame).fit().check().formula
    assert found.replace("(x|b) ", "(1|b) ") == repair
    assert cm.gls(found, frame).fit().converged


def test_level_means_are_learnt_in_parts_and_saved(tmp_path):
    frame = crossed()
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=70)
    shares = pd.get_dummies(frame.f, dtype=float).groupby(frame.a).transform("mean")
    stored = frame.join(shares).assign(m=frame.groupby(["a", "c"]).x.transform("mean"))
    expected = cm.gls("y ~ m + q + r + (1|a)", stored).fit()
    for data in frame, tmp_path / "rows.parquet":
        fit = cm.gls("y ~ level_mean(x, a, c) + level_shares(f, a) + (1|a)", data).fit()
        assert_allclose(fit.params, expected.params, rtol=1e-6)
    fit.save(tmp_path / "fit")
    found = cm.load(tmp_path / "fit").predict(frame[:3].assign(x=9.0, f="p"))
    assert_allclose(found, expected.fittedvalues[:3], rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "laplace"])
@pytest.mark.parametrize("name", ["probit", "inflated_negative", "tweedie"])
def test_every_family_can_be_checked(name, method):
    fit = KINDS[name].model("y ~ x + f + (1|a) + (1|b)", KINDS[name].data()).fit(method)
    found, ranks = fit.check(), fit.compare_levels("b")
    assert (ranks.rank_lower < ranks.rank_upper).any()
    assert fit.get_influence().summary_frame().notna().all(axis=None)
    assert len(found.table) > 5 and found.table.pvalue.between(0, 1).all()
    assert not found.table.flagged.any()


def test_a_weight_counts_as_copies():
    frame = crossed(5, 4000, (40, 6, 5), (0.5, 0.5, 0)).assign(x=lambda d: d.x.round().clip(-1, 2))
    counted, formula = (
        frame.value_counts(["z", "x", "a", "b"]).reset_index(),
        "z ~ x + (1|a) + (1|b)",
    )
    fits = cm.logit(formula, frame).fit(), cm.logit(formula, counted, weights="count").fit()
    first, second = (each.check().table.set_index(["check", "group"]).statistic for each in fits)
    assert (first - second).abs().max() < 0.5  # Each has its own simulations.
    assert (first - second)["correlated effects"].abs().max() < 0.01
    for answer in (
        lambda fit: fit.marginal_means("x").table,
        lambda fit: fit.get_margeff().margeff,
    ):
        assert_allclose(*map(answer, fits), rtol=1e-3)
    plain = cm.logit("z ~ level_mean(x, a) + (1|a)", frame).fit()
    weighted = cm.logit("z ~ level_mean(x, a, weights=count) + (1|a)", counted, weights="count")
    assert_allclose(weighted.fit().params, plain.params, rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_files_and_dask_give_the_answers_of_memory(family, tmp_path):
    import dask.dataframe as dd

    frame = crossed(3, 2000, (100, 12, 5), slope=0.3)
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=700)
    found = []
    for data in frame, tmp_path / "rows.parquet", dd.from_pandas(frame, 3):
        fit = model("k ~ x + f + (1|a) + (1|b)", data, family).fit()
        found.append([fit.check().table, fit.marginal_means("f").table, fit.compare_levels("b")])
        found[-1] += [fit.get_influence().levels("b")]
        found[-1] += [fit.get_margeff().summary_frame()] if family == "poisson" else []
    for first, *others in zip(*found, strict=True):
        for other in others:
            pd.testing.assert_frame_equal(first, other, rtol=1e-4, check_index_type=False)


@pytest.mark.parametrize("formula", ["y ~ 0 + (1|a)", "y ~ 1 + (1|a) + (1|b)", "y ~ 0 + (0 + x|a)"])
def test_a_model_with_no_predictor(formula):
    fit = cm.gls(formula, crossed()).fit()
    assert "unequal variance" in str(fit.check())
    assert len(fit.compare_levels("a")) == len(fit.get_influence().levels("a")) == 30
    assert len(fit.get_influence().summary_frame()) == 300
