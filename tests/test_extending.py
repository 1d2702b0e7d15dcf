"""A new family, covariance structure or source needs only its own class and an entry in a table."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import crossmix as cm
from crossmix.design.structures.structure import CovarianceStructure
from crossmix.design.structures.table import STRUCTURES
from crossmix.estimators.methods import GENERALIZED, LINEAR
from crossmix.families.binomial import Binomial
from crossmix.families.integrals.smoothing import smoothed_on_grid
from crossmix.families.table import FAMILIES
from crossmix.runtime.jit import inlined, kernel
from crossmix.runtime.vectors import exp, log, minimum
from crossmix.sources.interface import FrameSource
from crossmix.sources.opening import OPENERS
from tests import battery


class SteepLogit(Binomial):
    """The chance of success is 1 / (1 + exp(-k eta)), for a parameter k of the family."""

    name, link, canonical = "steep", "steep", False
    parameters = {"k": 2.0}

    @property
    def k(self):
        return self.parameters["k"]

    sharpness = property(lambda self: self.k)
    noise_variance = property(lambda self: np.pi**2 / 3 / self.k**2)

    def mean(self, eta):
        return special.expit(self.k * eta)

    def link_of(self, mean):
        return special.logit(mean) / self.k

    def mean_slope(self, eta):
        return self.k * self.mean(eta) * self.mean(-eta)

    def log_density(self, y, eta):
        return y * self.k * eta + special.log_expit(-self.k * eta)

    def derivatives(self, y, eta):
        return self.k * (y - self.mean(eta)), self.information(eta)

    def information(self, eta):
        return self.k * self.mean_slope(eta)

    def information_slope(self, eta):
        return self.k * self.information(eta) * (1 - 2 * self.mean(eta))

    def on_grid(self, *arguments):
        steep_on_grid(np.array([self.k]), *arguments)


@inlined
def steep_density(y, eta, parameters):
    k = parameters[0]
    logit = minimum(k * eta, 300.0)
    odds = exp(logit)
    against = 1 / (1 + odds)
    return y * logit + log(against), k * (y - odds * against), k * k * odds * against * against


@kernel
def steep_on_grid(parameters, span, rows, grid, accuracy, out):
    smoothed_on_grid(steep_density, parameters, False, span, rows, grid, accuracy, out)


class Twins(CovarianceStructure):
    """Two columns with one variance v and a correlation r, which is not linear in v and r."""

    keyword = "twins"

    def bounds(self):
        return [np.array([[np.nan]]), np.array([[1, np.nan], [np.nan, 1]])]

    def start(self, covariance):
        return [np.array([[np.trace(covariance) / 2]]), np.eye(2)]

    def covariance(self, matrices):
        return matrices[0] * matrices[1]

    def derivatives(self, matrices):
        return [matrices[1], matrices[0] * (1 - np.eye(2))]


STEEP, LOGIT, GAUSSIAN = ("steep", "steep"), ("binomial", "logit"), ("gaussian", "identity")


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(FAMILIES, STEEP, SteepLogit())
    STRUCTURES.append(Twins)
    yield
    STRUCTURES.remove(Twins)


@pytest.mark.parametrize("method", [*LINEAR[:2], *GENERALIZED])
def test_listing_them_is_enough_to_pass_the_battery(method, tmp_path):
    chosen = [
        case
        for case in battery.cases()
        if case.method == method and case.structure is Twins and case.family in (STEEP, GAUSSIAN)
    ]
    assert len(chosen) == 1
    if method == "ep":  # Together they would take a grid of two axes, smoothed at every node.
        chosen = [battery.Case(STEEP, None, method), battery.Case(LOGIT, Twins, method)]
    for case, check in product(chosen, battery.CHECKS):
        check(case, tmp_path)


@pytest.mark.parametrize("method", GENERALIZED)
def test_the_family_is_the_logit_in_other_units(method):
    frame, formula = battery.data(STEEP), "y ~ x + (1|a)"
    steep, plain = (cm.glm(formula, frame, family=key[0]).fit(method) for key in (STEEP, LOGIT))
    assert_allclose(2 * steep.params, plain.params, rtol=1e-4)
    assert_allclose(2 * steep.bse, plain.bse, rtol=5e-3)
    assert_allclose(4 * steep.vcomp, plain.vcomp, rtol=1e-4)
    assert_allclose(steep.icc, plain.icc, rtol=1e-4)


def test_a_saved_fit_keeps_its_familys_parameters(tmp_path, monkeypatch):
    frame = battery.data(STEEP)
    fit = cm.glm("y ~ x + (1|a)", frame, family="steep").fit()
    fit.save(tmp_path / "fit.crossmix")
    monkeypatch.setitem(FAMILIES, STEEP, SteepLogit().with_parameters({"k": 5.0}))
    assert_allclose(cm.load(tmp_path / "fit.crossmix").predict(frame), fit.fittedvalues)


@pytest.mark.parametrize(
    ("family", "method", "solver"),
    [
        (GAUSSIAN, "reml", "direct"),
        (GAUSSIAN, "ml", "backfit"),
        (LOGIT, "quadrature", "direct"),
        (LOGIT, "laplace", "direct"),
    ],
)
def test_the_structure_is_a_diagonal_one_on_the_sum_and_the_difference(family, method, solver):
    frame = battery.data(family)
    make = cm.gls if family == GAUSSIAN else cm.logit
    other = "" if method == "quadrature" else " + (1|b)"
    twins, turned = (
        make(f"y ~ x + {term}{other}", frame).fit(method, solver=solver)
        for term in ("twins(x|a)", "(0 + I(1 + x) + I(1 - x)||a)")
    )
    plus, minus = turned.vcomp.iloc[:2]
    expected = [[plus + minus, plus - minus], [plus - minus, plus + minus]]
    assert_allclose(twins.cov_re["a"], expected, atol=1e-4)
    assert_allclose(twins.llf, turned.llf, atol=1e-4)
    assert_allclose(twins.aic, turned.aic, atol=1e-3)
    assert_allclose(twins.bse, turned.bse, rtol=5e-3)
    assert_allclose(twins.vcomp_se.iloc[2:], turned.vcomp_se.iloc[2:], rtol=2e-2)


def test_what_the_structure_cannot_do_is_refused():
    frame = battery.data(GAUSSIAN)
    model = cm.gls("y ~ x + twins(x|a)", frame)
    with pytest.raises(ValueError, match="cannot be held or profiled one at a time"):
        model.fit(vcomp={"a": 1.0})
    with pytest.raises(cm.FormulaError, match=r"is in twins\(\) and in another term"):
        cm.gls("y ~ x + twins(x|a) + (copies|a)", frame)
    with pytest.warns(cm.InferenceWarning, match="covariance structures for 'a' differ"):
        cm.anova(cm.gls("y ~ x + (1|a)", frame).fit("ml"), model.fit("ml"))


def test_a_source():
    class Records(tuple):
        """Rows as dictionaries."""

    def open_records(data):
        return FrameSource(pd.DataFrame(list(data))) if isinstance(data, Records) else None

    frame = battery.data(GAUSSIAN)
    OPENERS.append(open_records)
    try:
        fit = cm.gls("y ~ x + (1|a)", Records(frame.to_dict("records"))).fit()
    finally:
        OPENERS.remove(open_records)
    assert_allclose(fit.params, cm.gls("y ~ x + (1|a)", frame).fit().params)
