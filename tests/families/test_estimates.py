"""Fits of the families with parameters of their own, against R and against dense integrals."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import crossmix as cm
from tests.data import assert_same_fit, load
from tests.families.independent import FORMULA, KINDS, own_lines, usual_data, usual_fit

REFERENCE = Path(__file__).parents[1] / "reference"
each_kind = pytest.mark.parametrize("name", KINDS)


@pytest.mark.parametrize(
    "case", json.loads((REFERENCE / "families.json").read_text()), ids=lambda case: case["name"]
)
def test_glmmtmb_and_ordinal(case):
    path = REFERENCE / f"{case['data']}.csv.xz"
    data = pd.read_csv(path) if path.exists() else load(case["data"])
    options = {
        key: case[key] for key in ("family", "link", "inflation", "var_power") if key in case
    }
    fit = cm.glm(case["formula"], data, **options).fit(case["method"])
    assert fit.converged
    assert sorted(fit.params.index) == sorted(case["params"])
    assert ((fit.params - pd.Series(case["params"])) / fit.bse).abs().max() < 0.002
    assert_allclose(fit.bse[list(case["bse"])], list(case["bse"].values()), rtol=0.005)
    assert fit.llf == pytest.approx(case["llf"], abs=1e-3)
    for group, matrix in case["cov_re"].items():
        assert_allclose(fit.cov_re[group], matrix, rtol=0.002)
    for key in {"alpha", "scale", "thresholds", "thresholds_se"} & set(case):
        assert_allclose(getattr(fit, key), case[key], rtol=0.003)
    for key, value in case.get("inflation_params", {}).items():
        assert fit.inflation_params[key] == pytest.approx(value, rel=0.001)


def dense_llf(kind, frame, point, count, width):
    """The point has ``count`` coefficients, the family's own parameters, and a triangular root."""
    entries = width * (width + 1) // 2
    beta, own, root = point[:count], point[count:-entries], np.zeros((width, width))
    root[np.tril_indices(width)] = point[-entries:]
    line = np.linspace(-6.5, 6.5, 131 if width == 1 else 91)
    nodes = np.stack(np.meshgrid(*[line] * width), axis=-1).reshape(-1, width)
    columns = np.column_stack([np.ones(len(frame)), frame.x])
    eta = columns[:, -count:] @ beta + nodes @ root.T @ columns[:, :width].T
    logs = (
        np.maximum(kind.log_density(own, frame, eta), -1e4)
        @ pd.get_dummies(frame.a, dtype=float).to_numpy()
    )
    prior = special.log_softmax(-(nodes**2).sum(axis=1) / 2)
    return special.logsumexp(logs + prior[:, None], axis=0).sum()


def point_of(fit):
    covariance = fit.cov_re["a"].to_numpy()  # It may be singular, and rounding then decides.
    root = np.linalg.cholesky(covariance + 1e-14 * np.diag(np.diag(covariance)))
    return np.r_[fit.params, own_lines(fit).estimate, root[np.tril_indices(len(root))]]


@each_kind
def test_quadrature_is_the_maximum_of_a_dense_integral(name):
    """Some levels have one or two rows, where a zero or a tiny amount needs the sites' floors."""
    frame = KINDS[name].data(1, 150, (45, 3), (1.0, 0.0))
    fit = KINDS[name].model("y ~ x + (1|a)", frame).fit()
    point, arguments = point_of(fit), (len(fit.params), 1)

    def llf(at):
        return dense_llf(KINDS[name], frame, at, *arguments)

    covariance = np.linalg.inv(-approx_hess(point, llf))
    errors = np.sqrt(np.diag(covariance))
    assert (fit.method, fit.converged) == ("quadrature", True)
    assert fit.llf == pytest.approx(llf(point), abs=2e-4)
    assert_allclose(covariance @ approx_fprime(point, llf, centered=True) / errors, 0, atol=1e-3)
    assert_allclose(np.r_[fit.bse, own_lines(fit).std_error], errors[:-1], rtol=0.05)
    assert fit.vcomp_se["a"] == pytest.approx(2 * point[-1] * errors[-1], rel=0.03)
    assert fit.n_params == len(point)


@each_kind
def test_ep_is_near_laplace_when_levels_have_many_rows(name):
    frame = KINDS[name].data(3, 1500, (30, 20), slope=0.4)
    model = KINDS[name].model("y ~ x + (x|a) + (1|b)", frame)
    ep, laplace = (
        model.fit(method, tol=1e-4).tidy().dropna(subset="std_error")
        for method in ("ep", "laplace")
    )
    assert_allclose((ep.estimate - laplace.estimate) / ep.std_error, 0, atol=0.15)
    assert_allclose(ep.std_error, laplace.std_error, rtol=0.04)


@pytest.mark.parametrize("name", ["logit", "negative_binomial", "tweedie", "inflated_poisson"])
def test_both_solvers_find_the_truth_with_four_rows_a_level(name):
    model = KINDS[name].model(FORMULA, KINDS[name].data(4, 24_000, (6000, 300)))
    backfit, direct = (model.fit(solver=solver) for solver in ("backfit", "direct"))
    first, second = backfit.tidy(), direct.tidy()
    assert_allclose((first.estimate - second.estimate) / first.std_error, 0, atol=0.15)
    shift = 0.8 * ("Intercept" not in direct.params)
    truth = [0.8, 0.5, 0.49, 0.16, *np.subtract(KINDS[name].truth, shift)][-len(first) :]
    assert_allclose((second.estimate - truth) / second.std_error, 0, atol=3.5)


def held_at(fit):
    names = {"ordinal": ["thresholds"], "negative_binomial": ["alpha"], "poisson": []}
    found = names.get(fit._record.family.name, ["scale"])
    found += ["inflation_params"] * (fit._record.design.inflation is not None)
    return {name: getattr(fit, name) for name in found}


@pytest.mark.parametrize("method", ["ep", "laplace"])
@each_kind
def test_holding_the_estimates_changes_nothing_else(name, method):
    free = usual_fit(name) if method == "ep" else usual_fit(name).model.fit(method)
    held = free.model.fit(method, **held_at(free))
    assert_allclose(held.params, free.params, atol=2e-4)
    assert_allclose(held.vcomp, free.vcomp, rtol=1e-3)
    assert_allclose(held.fittedvalues, free.fittedvalues, rtol=1e-3)
    assert held.llf == pytest.approx(free.llf, abs=1e-3)
    assert held.n_params == free.n_params - len(KINDS[name].truth)
    assert own_lines(held).std_error.isna().all()
    assert "held" in str(held.summary())


@pytest.mark.parametrize("name", ["logit", "gamma", "inflated_negative"])
def test_holding_the_variances_still_estimates_the_rest(name):
    free = usual_fit(name)
    held = free.model.fit(vcomp=free.vcomp)
    assert_allclose(own_lines(held).estimate, own_lines(free).estimate, atol=2e-4)
    assert_allclose(own_lines(held).std_error, own_lines(free).std_error, rtol=0.1)


@pytest.mark.parametrize("method", ["ep", "laplace"])
def test_an_alpha_of_zero_is_reached_and_flagged(method):
    frame = usual_data("negative_binomial")
    frame = frame.assign(
        y=np.random.default_rng(0).binomial(8, special.expit(frame.x / 2 + frame.a % 3 - 1))
    )
    fit = cm.glm(FORMULA, frame, family="negative_binomial").fit(method)
    poisson = cm.poisson(FORMULA, frame).fit(method)
    assert (fit.alpha, fit.singular, fit.converged) == (0.0, True, True)
    assert "alpha is zero" in str(fit.summary())
    assert_same_fit(fit, poisson, 1e-3)
    assert fit.llf == pytest.approx(poisson.llf, abs=1e-5)
    assert np.isfinite(fit.get_prediction(frame[:5]).summary_frame()).all(axis=None)


@pytest.mark.parametrize("method", ["ep", "laplace"])
@pytest.mark.parametrize("inflation", ["1", "f"])
def test_an_inflation_that_vanishes_is_flagged(inflation, method):
    frame = usual_data("inflated_poisson")
    frame = frame.assign(
        y=frame.y.where((frame.y > 0) | ((frame.f != "q") & (inflation == "f")), 2)
    )
    with pytest.warns(cm.InferenceWarning, match="structural zero goes to zero"):
        fit = cm.poisson(FORMULA, frame, inflation=inflation).fit(method)
    assert fit.converged
    assert fit.inflation_params.min() < -10
    assert np.isfinite(fit.bse).all()
    if inflation == "1":
        assert_same_fit(fit, cm.poisson(FORMULA, frame).fit(method), 1e-3)


@pytest.mark.parametrize("name", ["gamma", "tweedie"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_unit_of_an_amount_moves_only_the_intercept_and_the_scale(name, unit):
    fit, frame = usual_fit(name), usual_data(name)
    other = KINDS[name].model(FORMULA, frame.assign(y=frame.y * unit)).fit()
    assert_allclose(other.params - [np.log(unit), 0], fit.params, atol=1e-4)
    assert_allclose(other.bse, fit.bse, rtol=1e-3)
    power = KINDS[name].options.get("var_power", 2)
    assert other.scale == pytest.approx(fit.scale * unit ** (2 - power), rel=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_categories_are_a_binary_model(link):
    frame = usual_data(link).assign(y=lambda d: d.y > 2)
    ordinal, binary = (
        cm.glm(FORMULA, frame, family=each, link=link).fit() for each in ("ordinal", "binomial")
    )
    assert_allclose([-ordinal.thresholds.item(), ordinal.params["x"]], binary.params, atol=1e-4)
    assert_allclose([ordinal.thresholds_se.item(), ordinal.bse["x"]], binary.bse, rtol=1e-3)
    assert ordinal.aic == pytest.approx(binary.aic, abs=1e-4)


@pytest.mark.parametrize("method", ["ep", "laplace"])
def test_weights_and_offsets_with_inflation(method):
    kind, frame = KINDS["inflated_negative"], usual_data("inflated_negative")
    frame = frame.assign(copies=1 + (frame.w > 1.5))
    weighted = (
        kind.model(f"{FORMULA} + offset(0.3 * x)", frame, weights="copies").fit(method).tidy()
    )
    repeated = kind.model(FORMULA, frame.loc[frame.index.repeat(frame.copies)]).fit(method).tidy()
    gaps = weighted.estimate + 0.3 * (weighted.term == "x") - repeated.estimate
    assert_allclose(gaps / repeated.std_error, 0, atol=0.06 if method == "ep" else 1e-3)


def test_a_frequency_table_of_inflated_counts_gives_the_fit_of_its_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(20, size=12_000), "b": rng.integers(8, size=12_000)})
    means = np.exp(0.5 + rng.normal(0, 0.4, 20)[frame.a] + rng.normal(0, 0.1, 8)[frame.b])
    frame["y"] = rng.poisson(means) * (rng.random(12_000) > 0.3)
    formula, table = "y ~ (1|a) + (1|b)", frame.value_counts().reset_index()
    short = cm.poisson(formula, table, inflation="1", weights="count").fit()
    long = cm.poisson(formula, frame, inflation="1").fit("laplace")
    assert short.llf == pytest.approx(long.llf, abs=0.3)
    assert_allclose(
        (short.tidy().estimate - long.tidy().estimate) / long.tidy().std_error, 0, atol=0.1
    )


@pytest.mark.parametrize("size", [1e4, 1e9])
def test_laplace_keeps_its_digits_on_huge_counts(size):
    frame = usual_data("gamma").assign(y=lambda d: np.rint(d.y * size))
    model = cm.glm(FORMULA, frame, family="negative_binomial")
    laplace, ep = model.fit("laplace"), model.fit()
    assert laplace.alpha == pytest.approx(ep.alpha, rel=0.01)
    assert laplace.alpha_se == pytest.approx(ep.alpha_se, rel=0.03)


@pytest.mark.parametrize("method", ["ep", "laplace"])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("shift", [1, 2], ids=["one shared", "none shared"])
def test_a_class_with_categories_of_its_own_is_separation(method, link, shift):
    frame = usual_data("logit").assign(y=lambda d: d.y % 2 + shift * (d.f == "q"))
    with pytest.warns(cm.SeparationWarning, match="separation"):
        fit = cm.ordinal("y ~ f + (1|a) + (1|b)", frame, link=link).fit(method)
    assert not fit.converged
    assert len(fit.history) < 50


def test_a_wide_gap_that_the_data_pin_down_is_no_separation():
    frame = usual_data("logit")
    latent = 8 * frame.x + np.random.default_rng(3).logistic(size=len(frame))
    fit = cm.ordinal("y ~ x + (1|a) + (1|b)", frame.assign(y=np.digitize(latent, [-5, 5]))).fit()
    assert fit.converged
    assert abs(fit.params["x"] - 8) < 3 * fit.bse["x"]


def test_categories_that_a_predictor_tells_apart_are_not_said_to_converge():
    frame = usual_data("logit")
    with pytest.warns(cm.ConvergenceWarning):
        fit = cm.ordinal(FORMULA, frame.assign(y=np.digitize(frame.x, [-0.5, 0.5]))).fit()
    assert not fit.converged


@pytest.mark.parametrize("name", ["negative_binomial", "gamma"])
def test_an_effect_for_each_row_competes_with_the_familys_own_noise(name):
    frame = usual_data(name).assign(row=lambda d: np.arange(len(d)))
    with pytest.warns(cm.CrossmixWarning) as caught:
        KINDS[name].model("y ~ x + (1|row)", frame).fit()
    assert any("nor the family's" in str(each.message) for each in caught)
