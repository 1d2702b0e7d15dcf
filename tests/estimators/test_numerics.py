"""Invariance, aliasing and awkward designs."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from tests.data import CROSSED, assert_same_fit, crossed, model
from tests.dense import Dense
from tests.design.test_inputs import RESPONSES, each_family

METHODS = [
    ("gaussian", "reml"),
    ("gaussian", "moments"),
    ("binomial", "ep"),
    ("binomial", "schall"),
    ("poisson", "laplace"),
    ("poisson", "ep"),
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("family", "method"), METHODS)
def test_row_order_labels_and_term_order(family, method, seed):
    frame, rng, y = crossed(seed, slope=0.3), np.random.default_rng(seed), RESPONSES[family]
    solver, slope = (
        "direct" if method == "laplace" or seed else "backfit",
        "1" if method == "moments" else "x",
    )
    fit = model(f"{y} ~ x + f + (1|a) + ({slope}|b)", frame, family).fit(method, solver=solver)
    other = frame.sample(frac=1, random_state=seed).assign(
        a=lambda d: rng.permutation(30)[d.a], b=lambda d: "b" + d.b.astype(str)
    )
    again = model(f"{y} ~ ({slope}|b) + f + (1|a) + x", other, family).fit(method, solver=solver)
    assert_allclose(again.params, fit.params, atol=1e-6)
    assert_allclose(again.vcomp[fit.vcomp.index], fit.vcomp, atol=1e-6)
    assert_allclose(again.fittedvalues.sort_index(), fit.fittedvalues, atol=1e-5)


@cache
def with_moved_predictor(family, method, factor, shift):
    frame = crossed(slope=0.4)
    formula = f"{RESPONSES[family]} ~ x * f + (1|a) + ({'1' if method == 'moments' else 'x'}|b)"
    return model(formula, frame.assign(x=frame.x * factor + shift), family).fit(method)


@pytest.mark.parametrize(("factor", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e9), (1e8, 1.7e18)])
@pytest.mark.parametrize(("family", "method"), METHODS)
def test_units_and_origin_of_a_predictor(family, method, factor, shift):
    fit, moved = (with_moved_predictor(family, method, *e) for e in ((1, 0), (factor, shift)))
    assert_allclose(moved.params["x"] * factor, fit.params["x"], rtol=1e-5)
    assert_allclose(moved.bse["x:f[T.q]"] * factor, fit.bse["x:f[T.q]"], rtol=1e-5)
    assert_allclose(moved.vcomp["a"], fit.vcomp["a"], rtol=1e-5)
    assert_allclose(
        moved.get_prediction().conf_int(), fit.get_prediction().conf_int(), rtol=1e-4, atol=1e-5
    )
    assert_allclose(moved.compare_naive().max_naivety, fit.compare_naive().max_naivety, rtol=1e-4)
    assert moved.singular == fit.singular


@pytest.mark.parametrize(("factor", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e9)])
@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
@pytest.mark.parametrize("solver", ["direct", "backfit"])
def test_units_and_origin_of_the_response(solver, method, factor, shift):
    frame = crossed()
    fit, moved = (
        cm.gls(CROSSED, each).fit(method, solver=solver)
        for each in (frame, frame.assign(y=frame.y * factor + shift))
    )
    assert_allclose((moved.params - [shift, 0, 0, 0]) / factor, fit.params, atol=1e-6)
    assert_allclose(moved.vcomp / factor**2, fit.vcomp, rtol=1e-6)


@pytest.mark.parametrize(("family", "method"), [METHODS[0], METHODS[2], ("binomial", "laplace")])
def test_a_slope_with_one_wild_value(family, method):
    frame = crossed(0, 3000, (60, 12, 2), slope=0.7)
    formula = f"{RESPONSES[family]} ~ x + (x|a) + (1|b)"
    expected = model(formula, frame, family).fit(method)
    wild = frame[:1].assign(x=150.0, y=75.0, z=1, a=99)
    fit = model(formula, pd.concat([frame, wild]), family).fit(method)
    assert fit.converged
    assert not fit.singular
    assert_allclose(fit.vcomp, expected.vcomp, rtol=0.05)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_units_of_the_weights(factor):
    frame = crossed()
    fit, scaled = (cm.gls(CROSSED, frame, weights=frame.w * each).fit() for each in (1, factor))
    assert_allclose(
        [*scaled.bse, *scaled.vcomp, scaled.scale / factor, scaled.llf],
        [*fit.bse, *fit.vcomp, fit.scale, fit.llf],
        rtol=1e-6,
    )


@each_family
def test_aliased_columns_are_dropped_and_named(family):
    frame, y = crossed().assign(copy=lambda d: 3 * d.x - 1, zero=0.0), RESPONSES[family]
    with pytest.warns(cm.AliasedWarning, match="copy, zero"):
        fit = model(f"{y} ~ x + copy + zero + u + (1|a)", frame, family).fit()
    assert_same_fit(fit, model(f"{y} ~ x + u + (1|a)", frame, family).fit(), 1e-6)
    with pytest.warns(cm.AliasedWarning, match=r"f\[T.r\]:C\(c\)\[T.4\]"):
        fit = model(
            f"{y} ~ f * C(c) + (1|a)", frame[(frame.f != "r") | (frame.c != 4)], family
        ).fit()
    assert len(fit.params) == 14


@each_family
def test_zero_weight_leaves_the_row_out(family):
    frame, formula = crossed(), f"{RESPONSES[family]} ~ center(x) + f + (1|a) + (1|b)"
    frame.loc[(frame.a == 3) | (frame.f == "p"), "w"] = 0.0
    fit = model(formula, frame, family, weights=frame.w.to_numpy()).fit()
    assert_same_fit(fit, expected := model(formula, frame[frame.w > 0], family, weights="w").fit())
    assert_allclose(fit.llf, expected.llf)
    assert 3 not in fit.random_effects["a"].index


DESIGNS = {
    "singletons": lambda d: d.assign(a=np.where(d.index < 80, d.index + 100, d.a)),
    "repeated cells": lambda d: d.assign(a=d.a % 4, b=d.b % 3),
    "one large level": lambda d: d.assign(a=d.a.where(d.index % 2 == 0, 0)),
    "disconnected": lambda d: d.assign(b=d.b % 4 + 4 * (d.a % 3)),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_awkward_designs(design):
    frame = DESIGNS[design](crossed(0, 140))
    best = Dense(frame, "x + f", {"a": "1", "b": "1"}).maximise(True)[2]
    assert_allclose(
        [cm.gls(CROSSED, frame).fit(solver=solver).llf for solver in ("direct", "backfit")],
        best,
        atol=1e-6,
        rtol=0,
    )


@pytest.mark.parametrize(("family", "method"), [*METHODS[:1], *METHODS[2:]])
def test_a_fit_that_did_not_converge_says_so(family, method):
    with pytest.warns(cm.ConvergenceWarning, match="maxiter"):
        fit = model(f"{RESPONSES[family]} ~ x + (1|a) + (1|b)", crossed(), family).fit(
            method, maxiter=1
        )
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize("formula", ["y ~ t + (t|g)", "y ~ (I(g % 2)|g)", "y ~ (I(0 * t + 2)||g)"])
def test_variances_that_cannot_be_told_apart(formula):
    frame = pd.DataFrame({"g": np.repeat(range(40), 2), "t": [0, 1] * 40, "y": crossed().y[:80]})
    with pytest.warns(cm.InferenceWarning, match="cannot tell"):
        cm.gls(formula, frame).fit()
