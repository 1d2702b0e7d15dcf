"""The further families' quadrature over two axes, against dense integrals."""

import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from tests.families.independent import KINDS
from tests.families.test_estimates import dense_llf, point_of


@pytest.mark.parametrize("name", ["logit", "cloglog", "gamma", "inflated_poisson"])
def test_quadrature_with_a_slope(name):
    frame = KINDS[name].data(3, 140, (14, 3), (0.8, 0.0), slope=0.9)
    fit = KINDS[name].model("y ~ x + (x|a)", frame).fit()
    point, arguments = point_of(fit), (len(fit.params), 2)
    assert fit.llf == pytest.approx(dense_llf(KINDS[name], frame, point, *arguments), abs=2e-3)
    slopes = approx_fprime(
        point, lambda at: dense_llf(KINDS[name], frame, at, *arguments), centered=True
    )
    assert_allclose(slopes, 0, atol=0.05)
