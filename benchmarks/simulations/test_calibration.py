"""Standard errors and false alarms, against what many simulated data sets show."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import crossmix as cm
from benchmarks import checks
from tests.data import crossed
from tests.inference.test_naive import FAMILIES
from tests.models.test_streaming import components, numbers

LAWS = {
    "exponential": (lambda rng, n: rng.exponential(size=n) - 1, 6.0),
    "uniform": (lambda rng, n: rng.uniform(-(3**0.5), 3**0.5, n), -1.2),
    "laplace": (lambda rng, n: rng.laplace(0, 0.5**0.5, n), 3.0),
}


@pytest.mark.parametrize("response", checks.RESPONSES)
def test_true_models_seldom_get_a_flag(response):
    found = [checks.check_once("small", response, None, 0.0, seed)[0] for seed in range(20)]
    assert sum(map(bool, found)) <= 2


@pytest.mark.parametrize("link", FAMILIES)
def test_true_variance_of_the_plain_glm_is_that_over_simulations(link):
    (response, family), frame = FAMILIES[link], crossed(0, 3000, (400, 100, 2), (0.8, 0.5, 0))
    frame["u"] = np.random.default_rng(1).normal(size=100)[frame.b]
    fit = cm.glm(f"{response} ~ x + u + (1|a) + (1|b)", frame, family=family).fit()
    x, table = sm.add_constant(frame[["x", "u"]]).to_numpy(), fit.compare_naive().table
    plain = sm.GLM(frame[response], x, family).fit(tol=1e-12)
    assert_allclose(table[["naive", "naive_se"]].T, [plain.params, plain.bse], rtol=1e-4, atol=1e-5)
    draws, beta = fit.simulate(1500, seed=0).to_numpy(), np.tile(plain.params, (1500, 1)).T
    for _ in range(12):
        mean = family.link.inverse(x @ beta)
        beta += (
            plain.cov_params().to_numpy()
            @ x.T
            @ ((draws - mean) * family.weights(mean) * family.link.deriv(mean))
        )
    assert_allclose(table.true_se**2, beta.var(axis=1), rtol=0.15)
    assert "attenuated" in str(fit.compare_naive().summary())


@pytest.mark.parametrize(("response", "make"), [("y", cm.gls), ("z", cm.logit)])
def test_cluster_robust_errors_hold_when_slopes_are_left_out(response, make):
    frames = (crossed(seed, 2000, (80, 60, 2), slope=0.6) for seed in range(60))
    fits = [
        make(f"{response} ~ x + f + (1|a) + (1|b)", frame).fit(cov_type="cluster", tol=1e-3)
        for frame in frames
    ]
    spread = np.std([fit.params["x"] for fit in fits], ddof=1)
    assert 0.8 < np.mean([fit.bse["x"] for fit in fits]) / spread < 1.25
    assert fits[0].compare_naive().table.mixed_se["x"] < 0.65 * spread


@pytest.mark.parametrize("law", LAWS)
def test_unbiased_with_conservative_errors(law):
    (draw, kurtosis), rng = LAWS[law], np.random.default_rng(0)
    frame, lines = cm.datasets.simulate(6000, 0.7, 0.65, uneven=0.5), []
    for _ in range(300):
        y = (
            draw(rng, 450)[frame.row]
            + 0.8 * draw(rng, 300)[frame.col]
            + 1.2 * draw(rng, len(frame))
        )
        lines.append(numbers(components(frame.assign(y=y))))
    estimates, errors, kurtoses = np.split(np.array(lines), 3, axis=1)
    spreads = estimates.std(axis=0, ddof=1)
    assert (np.abs(estimates.mean(axis=0) - [1, 0.64, 1.44]) < 3.5 * spreads / np.sqrt(300)).all()
    assert ((0.85 * spreads < errors.mean(axis=0)) & (errors.mean(axis=0) < 4 * spreads)).all()
    assert_allclose(kurtoses.mean(axis=0), kurtosis, rtol=0.25)
