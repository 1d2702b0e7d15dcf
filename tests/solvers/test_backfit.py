"""Backfitting's preconditioners, probes and wide fixed factors, against the direct solver."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from benchmarks import workloads
from crossmix.shards.kernels import sweeps
from crossmix.solvers.backfit import conjugate
from crossmix.solvers.choice import SolverChoice
from tests.data import crossed
from tests.dense import all_effects


def sweeps_at(model, **held):
    fit = model.fit(solver="backfit", **held)
    return fit, fit._details._state[0].solver.state.sweeps


@pytest.mark.parametrize(
    ("name", "rows"), [("seasons", 6000), ("schools", 20_000), ("careers", 40_000)]
)
def test_the_solvers_agree_on_nested_and_crossed_terms(name, rows):
    frame, formula, _ = getattr(workloads, name)(rows)
    model = cm.gls(formula, frame)
    exact, fast = model.fit(solver="direct"), model.fit(solver="backfit")
    assert ((fast.vcomp - exact.vcomp).abs() < 0.15 * exact.vcomp_se).all()
    assert ((fast.params - exact.params).abs() < 0.02 * exact.bse).all()
    assert sweeps_at(model, vcomp=exact.cov_re, scale=exact.scale)[1] < 50


def test_one_tree_needs_no_iteration():
    leaf = np.random.default_rng(0).integers(4000, size=12_000)
    frame = pd.DataFrame({"y": np.sin(np.arange(12_000)), "a": leaf // 64, "b": leaf // 8})
    model = cm.gls("y ~ 1 + (1|a) + (1|b) + (1|c) + (1|d)", frame.assign(c=leaf // 2, d=leaf))
    assert sweeps_at(model, vcomp=[4, 3, 2, 1], scale=1)[1] <= 6


def ring(rows=40_000):
    rng = np.random.default_rng(0)
    worker = rng.integers(rows // 10, size=rows)
    firm = (worker // 5 + rng.integers(-3, 4, size=rows)) % (rows // 50)
    frame = pd.DataFrame({"worker": worker, "firm": firm, "year": rng.integers(4, size=rows)})
    return frame.assign(y=rng.normal(size=rows), x=rng.normal(size=rows), w=rng.uniform(1, 2, rows))


@pytest.mark.parametrize("others", ["(1|firm)", "(x|firm) + (1|year)"])
def test_communities_speed_up_a_weakly_connected_design(others, monkeypatch):
    model = cm.gls(f"y ~ x + (1|worker) + {others}", ring(), weights="w")
    slopes = {"firm": [[400.0, 5], [5, 1]], "year": 1.0}
    held = {
        "vcomp": {"worker": 400.0, **(slopes if "x" in others else {"firm": 400.0})},
        "scale": 1,
    }
    exact, (fast, few) = model.fit(solver="direct", **held), sweeps_at(model, **held)
    assert_allclose(fast.params, exact.params, atol=1e-6)
    assert_allclose(all_effects(fast.random_effects), all_effects(exact.random_effects), atol=1e-6)
    monkeypatch.setattr(conjugate, "_SLOW_SHARE", 1e100)
    assert 2 * few < sweeps_at(model, **held)[1]


def test_communities_that_never_meet(monkeypatch):
    monkeypatch.setattr(conjugate, "_SLOW_SHARE", 1e-100)
    rng = np.random.default_rng(0)
    island = rng.integers(400, size=8000)
    frame = pd.DataFrame(
        {k: 6 * island + rng.integers(m, size=8000) for k, m in (("a", 6), ("b", 5))}
    )
    model = cm.gls("y ~ 1 + (1|a) + (1|b)", frame.assign(y=rng.normal(size=8000)))
    fast, exact = (model.fit(solver=s, vcomp=[50, 50], scale=1) for s in ("backfit", "direct"))
    assert fast._details._state[0].solver.state.communities is not None
    assert_allclose(all_effects(fast.random_effects), all_effects(exact.random_effects), atol=1e-6)


def test_as_many_probes_as_effects_are_exact():
    model = cm.gls("y ~ x + (1|a:b) + (x|a) + (1|b) + (1|c)", crossed(slope=0.5, n=600))
    exact, fast = model.fit(solver="direct"), model.fit(solver=cm.Backfit(probes=1000))
    assert_allclose(all_effects(fast.cov_re), all_effects(exact.cov_re), atol=1e-4)


def test_a_tighter_tol_asks_for_less_monte_carlo_error():
    frame, formula, _ = workloads.schools(20_000)
    model = cm.gls(formula, frame)
    usual, tight = (model.fit(solver="backfit", tol=tol)._details._state for tol in (None, 1e-5))
    assert tight[0].solver.probes.count > usual[0].solver.probes.count
    assert tight[1].noise < usual[1].noise <= 0.05


@pytest.mark.parametrize("lead", ["1", "x"])
def test_a_wide_fixed_factor_is_kept_sparse(lead):
    rng = np.random.default_rng(0)
    sizes = {"user": 2500, "item": 150, "store": 120}
    frame = pd.DataFrame({name: rng.integers(size, size=9000) for name, size in sizes.items()})
    frame["x"], frame["y"] = rng.normal(size=(2, 9000))
    frame["y"] += np.sin(frame.user) * (1 + frame.x / 2) + np.cos(frame.item) + frame.store / 100
    random = f"({lead}|user) + (1|item)"
    fast = cm.gls(f"y ~ x + C(store) + {random}", frame).fit(solver="backfit")
    assert fast.model._sample.linear.shards.parts[0].lead_sums.shape[2] == 8
    dummies = np.eye(120)[frame.store][:, 1:]
    exact = cm.gls(f"y ~ dummies + x + {random}", frame, eval_env={"dummies": dummies}).fit(
        solver="direct"
    )
    assert ((fast.vcomp - exact.vcomp).abs() < 0.05 * exact.vcomp_se).all()
    assert np.abs((fast.params.to_numpy() - exact.params) / exact.bse).max() < 0.01
    assert_allclose(fast.bse, exact.bse, rtol=2e-3)


def test_new_arrangements_of_terms_compile_nothing():
    frame = crossed(n=12_000, levels=(300, 40, 8), slope=0.3)
    for random in ("(x|a) + (x|b)", "(x + u|a) + (x|b) + (1|c)", "(x|a) + (x + u|b) + (1|c)"):
        cm.gls(f"y ~ x + {random}", frame).fit(solver="backfit", tol=0.01)
        if "c" not in random:
            before = len(sweeps.sweep.compiled.signatures)
    assert len(sweeps.sweep.compiled.signatures) == before


def test_anova_warns_of_sampled_likelihoods_that_could_decide_it(monkeypatch):
    frame = cm.datasets.simulate(20_000, 0.8, 0.75).assign(kind=lambda data: data["col"] // 10)
    models = [cm.gls(f"y ~ x1 + (1|row) + (1|col){more}", frame) for more in ("", " + (1|kind)")]
    exact = cm.anova(*(model.fit(solver="direct") for model in models))
    cheap = cm.anova(*(model.fit(solver="backfit") for model in models))
    assert_allclose(cheap["chi2"], exact["chi2"], atol=0.02)
    monkeypatch.setattr(SolverChoice, "direct_is_cheap", lambda self: False)
    with pytest.warns(cm.InferenceWarning, match="Monte Carlo.*solver='direct'"):
        cm.anova(*(model.fit(solver="backfit") for model in models))
