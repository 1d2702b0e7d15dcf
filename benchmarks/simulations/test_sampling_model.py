"""The diagnosis of large draws from the papers' sampling model."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm


@pytest.mark.parametrize(
    ("rho", "kappa", "covered"), [(0.55, 0.55, True), (0.72, 0.4, True), (0.7, 0.7, False)]
)
def test_sampling_model_and_the_theorems_domain(rho, kappa, covered):
    frame = cm.datasets.simulate(20_000, rho, kappa, 1.2)
    assert abs(len(frame) / 22_000 - 1) < 0.03
    assert not frame.duplicated(["row", "col"]).any()
    fit, truth = cm.gls(frame.attrs["formula"], frame).fit(), frame.attrs["truth"]
    assert ((fit.params - pd.Series(truth["params"])).abs() < 4 * fit.bse).all()
    assert ((fit.vcomp - pd.Series(truth["vcomp"])).abs() < 4 * fit.vcomp_se).all()
    found = fit.diagnose()
    assert_allclose([found.rho, found.kappa], [rho, kappa], atol=0.015)
    assert found.theorem_applies == covered
