"""Every solver against dense GLS, at given variances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from tests.data import CROSSED, crossed, islands
from tests.dense import Dense, all_effects

PLAIN = [
    *(cm.Backfit(accelerate=False, centering=f"M{k}") for k in range(4)),
    cm.Backfit(clubbing=True),
]


def check(fit, dense, tol=1e-7):
    beta, covariance, effects = dense.gls(fit.cov_re, fit.scale)
    assert fit.converged
    assert_allclose(fit.params, beta, atol=tol)
    assert_allclose(fit.cov_params(), covariance, atol=tol)
    assert_allclose(all_effects(fit.random_effects), effects, atol=10 * tol)
    assert_allclose(fit.fittedvalues, dense.x @ beta + dense.z @ effects, atol=10 * tol)


@pytest.mark.parametrize(
    "solver", ["backfit", "direct", cm.Backfit(accelerate=False), *PLAIN], ids=str
)
@pytest.mark.parametrize("fixed", ["x + f", "0 + x + u", "0 + f", "0"])
@pytest.mark.parametrize("groups", ["a", "ab", "abc"])
def test_intercepts(solver, fixed, groups, either_path):
    frame, weights = crossed(len(fixed + groups), n=120), "w" if len(groups) == 3 else None
    formula = f"y ~ {fixed} + " + " + ".join(f"(1|{name})" for name in groups)
    fit = cm.gls(formula, frame, weights=weights).fit(
        solver=solver, vcomp=[1.3, 0.4, 0.2][: len(groups)], scale=0.9
    )
    check(fit, Dense(frame, fixed, dict.fromkeys(groups, "1"), weights=weights))


TERMS = [
    {"a": "1 + x", "b": "1 + x + u"},
    {"a": "0 + x", "b": "0 + f", "c": "1"},
    {"a:b": "1", "a": "1 + f", "b": "1"},
    {"c": "1", "c:b": "1 + x", "c:b:f": "1"},
    {"a:b": "1", "a:c": "1", "b:c": "1", "a": "1", "b": "1", "c": "1"},
]


@pytest.mark.parametrize("solver", ["backfit", "direct", cm.Backfit(clubbing=True)], ids=str)
@pytest.mark.parametrize("terms", TERMS, ids=str)
@pytest.mark.parametrize("rank", [1, 3])
def test_slopes_nesting_and_singular_covariances(solver, terms, rank, either_path):
    frame, rng = crossed(3, levels=(20, 6, 4)), np.random.default_rng(rank)
    dense = Dense(frame, "x + u", terms, weights="w")
    roots = {name: rng.normal(0, 0.4, (width, rank)) for name, width in dense.widths.items()}
    cov_re = {name: root @ root.T for name, root in roots.items()}
    formula = "y ~ x + u + " + " + ".join(f"({columns}|{name})" for name, columns in terms.items())
    fit = cm.gls(formula, frame, weights="w").fit(solver=solver, vcomp=cov_re, scale=1.5)
    assert_allclose(
        all_effects(fit.cov_re),
        np.concatenate([each.ravel() for each in cov_re.values()]),
        atol=1e-12,
    )
    check(fit, dense)
    assert_allclose(
        all_effects(fit.random_effects_sd) ** 2,
        np.diag(dense.effects_covariance(cov_re, 1.5)),
        atol=1e-7,
    )
    assert_allclose(fit.llf, dense.llf(cov_re, 1.5, True), atol=1e-5)


def test_the_sparse_part_of_the_factor():
    """Enough nested levels that the direct solver leaves them out of its dense tail."""
    rng = np.random.default_rng(0)
    leaf = rng.integers(900, size=1300)
    frame = pd.DataFrame(
        {"a": leaf // 6, "b": leaf // 2, "c": leaf, "d": rng.integers(4, size=1300)}
    )
    frame["x"], frame["y"] = rng.normal(size=(2, 1300))
    cov_re = {"a": [[0.5]], "b": [[0.6, 0.1], [0.1, 0.3]], "c": [[0.4]], "d": [[0.2]]}
    fit = cm.gls("y ~ x + (1|a) + (x|b) + (1|c) + (1|d)", frame).fit(
        solver="direct", vcomp=cov_re, scale=1.0
    )
    assert fit.model._sample.choice.pattern.tail < 200
    dense = Dense(frame, "x", {"a": "1", "b": "x", "c": "1", "d": "1"})
    check(fit, dense)
    assert_allclose(
        all_effects(fit.random_effects_sd) ** 2,
        np.diag(dense.effects_covariance(cov_re, 1.0)),
        atol=1e-9,
    )
    assert_allclose(fit.llf, dense.llf(cov_re, 1.0, True), atol=1e-7)


def test_weakly_connected_design():
    frame = islands()
    model, held = cm.gls("y ~ x + (1|a) + (1|b)", frame), {"vcomp": [4, 4], "scale": 0.25}
    check(model.fit(solver="backfit", **held), Dense(frame, "x", {"a": "1", "b": "1"}))
    with pytest.warns(cm.ConvergenceWarning, match="ran out of sweeps"):
        assert not model.fit(solver=cm.Backfit(centering="M3", maxiter=50), **held).converged


@pytest.mark.parametrize("solver", ["backfit", "direct", *PLAIN], ids=str)
@pytest.mark.parametrize("vcomp", [[0, 0.5], [0.5, 0], [0, 0]])
def test_a_variance_of_zero_removes_its_term(solver, vcomp):
    fit = cm.gls(CROSSED, crossed()).fit(solver=solver, vcomp=vcomp, scale=1.0)
    check(fit, Dense(crossed(), "x + f", {"a": "1", "b": "1"}))
    assert fit.singular


@pytest.mark.parametrize("solver", PLAIN, ids=str)
def test_plain_iterations_estimate_the_same_variances(solver):
    model = cm.gls(CROSSED, crossed())
    assert_allclose(model.fit(solver=solver).vcomp, model.fit(solver="direct").vcomp, rtol=1e-4)


def test_many_shards_and_loose_solves_lose_nothing():
    frame = cm.datasets.simulate(140_000, 0.8, 0.5, beta=(1, 2, 3), uneven=1.0)
    model = cm.gls("y ~ x1 + x2 + (1|row) + (x1|col)", frame)
    exact = model.fit(solver="direct")
    fast = model.fit(solver="backfit", vcomp=exact.cov_re, scale=exact.scale)
    assert_allclose(fast.params, exact.params, atol=1e-9)
    assert_allclose(fast.bse, exact.bse, rtol=1e-8)
    assert_allclose(all_effects(fast.random_effects), all_effects(exact.random_effects), atol=1e-6)


def test_auto_chooses_by_cost_and_the_seed_fixes_the_probes():
    assert cm.gls(CROSSED, crossed()).fit().solver == "direct"
    model = cm.gls("y ~ x1 + (1|row) + (1|col)", cm.datasets.simulate(70_000, 0.7, 0.7))
    first, again, other = model.fit(threads=1), model.fit(threads=2), model.fit(seed=1)
    assert first.solver == "backfit"
    assert first.vcomp.equals(again.vcomp)
    assert first.params.equals(again.params)
    assert 0 < ((first.vcomp - other.vcomp).abs() / first.vcomp_se).max() < 0.06
