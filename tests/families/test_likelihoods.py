"""One row's likelihood, its derivatives and its integrals, for the families with parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from crossmix.design.rows import RawRows
from crossmix.families.integrals.accuracy import COARSE, FINE, MOST_RULE_NODES
from crossmix.families.table import FAMILIES, inflated
from tests.families.independent import KINDS, tweedie_log_density, tweedie_parts

RESPONSES = {"ordinal": [1, 2, 3, 4], "gamma": [1e-4, 0.8, 6.0], "tweedie": [0.0, 0.01, 6.0]}


def family_of(name, rows):
    """Our family at the kind's true values, for rows whose u is two."""
    options = KINDS[name].options
    family = FAMILIES[options["family"], options.get("link", "log")]
    family = family.with_power(options.get("var_power"))
    if "inflation" in options:
        family = inflated(family, np.array([[1.0, 0], [0, 0], [0, 1]]))
    columns = RawRows(np.full((1, rows), 2.0), np.empty((rows, 0), np.int32), np.empty((0, 0)))
    return family.with_own_values(np.array(KINDS[name].truth)).on(columns)


def cases():
    return [
        (name, y)
        for name, kind in KINDS.items()
        for y in RESPONSES.get(kind.options["family"], [0, 1, 25])
    ]


def coded(name, y):
    return float(y - (KINDS[name].options["family"] == "ordinal"))


@pytest.mark.parametrize(("name", "y"), cases())
def test_densities_and_derivatives_match_scipy(name, y):
    kind, eta, step = KINDS[name], np.linspace(-2.5, 3, 12), 1e-3
    frame, family = pd.DataFrame({"y": y, "u": 2.0}, range(12)), family_of(name, 12)
    own, ours = np.array(kind.truth), np.full(12, coded(name, y))
    logs = np.array([kind.log_density(own, frame, eta + k * step) for k in range(-2, 3)])
    assert_allclose(
        family.log_density(ours, eta) + family.constant(ours, ours[:0]), logs[2], atol=1e-8
    )
    slope, curvature = family.derivatives(ours, eta)
    assert_allclose(slope, (logs[3] - logs[1]) / (2 * step), rtol=1e-5, atol=1e-6)
    assert_allclose(curvature, -np.diff(logs, 2, axis=0)[1] / step**2, rtol=1e-4, atol=1e-5)
    third = -np.diff(logs, 3, axis=0).mean(axis=0) / step**3
    assert_allclose(family.laplace_weight(ours, eta)[1], third, rtol=1e-3, atol=1e-3)
    moves = 1e-5 * np.eye(len(own))
    scores = [
        kind.log_density(own + m, frame, eta) - kind.log_density(own - m, frame, eta) for m in moves
    ]
    found = family.own_scores(ours, *family.local_scores(ours, eta))
    assert_allclose(found, np.array(scores) / 2e-5, rtol=1e-5, atol=2e-5)


@pytest.mark.parametrize(
    ("accuracy", "tol"), [(FINE, 2e-6), (COARSE, 4e-3)], ids=["fine", "coarse"]
)
@pytest.mark.parametrize(("name", "y"), cases())
def test_smoothed_likelihoods_and_scores_match_a_dense_sum(name, y, accuracy, tol):
    points, errors = np.linspace(-3, 4, 16), np.linspace(-14, 14, 1401)[:, None]
    for variance in (1e-4, 0.003, 0.015, 0.2, 3.0):
        eta = (points + np.sqrt(variance) * errors * (1 + 2 * (variance > 0.01))).ravel()
        dense, ours = family_of(name, len(eta)), np.full(len(eta), coded(name, y))
        gaps = eta.reshape(-1, 16) - points
        logs = dense.log_density(ours, eta).reshape(gaps.shape) - gaps**2 / (2 * variance)
        shares = special.softmax(logs, axis=0)
        mean = (shares * gaps).sum(axis=0)
        spread = (shares * (gaps - mean) ** 2).sum(axis=0)
        value = special.logsumexp(logs, axis=0) - special.logsumexp(
            -(gaps**2) / (2 * variance), axis=0
        )
        local = (dense.local_scores(ours, eta)[1].reshape(-1, *gaps.shape) * shares).sum(axis=1)

        family = family_of(name, 1)
        rows = (
            np.array([0, 1]),
            ours[:1],
            np.empty(0),
            np.zeros(1),
            np.ones((1, 1)),
            np.array([variance]),
        )
        grid = np.array([[-3.0, 0]]), np.array([[7 / 15, 1]]), np.array([[16, 1]])
        out = *np.zeros((3, 16)), np.empty(MOST_RULE_NODES + 16), np.empty((family.local_count, 16))
        settings = accuracy.settings(family.sharpness), accuracy.normal_rules
        family.on_grid((np.array([0]), 0, 1), rows, grid, settings, out)
        assert_allclose(out[0], value, atol=tol, rtol=0)
        assert_allclose(out[1], mean / variance, rtol=tol, atol=tol)
        assert_allclose(out[2], (1 - spread / variance) / variance, rtol=10 * tol, atol=10 * tol)
        assert_allclose(out[4], local, rtol=10 * tol, atol=10 * tol)


@pytest.mark.parametrize("alpha", [0.0, 1e-12, 1e-6, 0.0199, 0.0201, 40.0])
def test_the_negative_binomial_keeps_its_digits_near_poisson(alpha):
    family = FAMILIES["negative_binomial", "log"].with_parameters({"alpha": alpha})
    y, mean = np.array([0.0, 1, 2, 30, 5000]), np.array([0.5, 2, 0.01, 28, 5100])
    steps = [np.arange(count) for count in y]
    log_ratio = np.log1p(alpha * mean) / alpha if alpha else mean
    logs = (
        [np.log1p(alpha * j).sum() for j in steps] + y * np.log(mean) - (1 + alpha * y) * log_ratio
    )
    found = family.log_density(y, np.log(mean)) + family.constant(y, y[:0])
    assert_allclose(found, logs - special.gammaln(y + 1), atol=1e-8)
    if alpha < 1e-9:
        score = family.own_scores(y, *family.local_scores(y, np.log(mean)))[0]
        assert_allclose(score, ((y - mean) ** 2 - y) / 2, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.99])
@pytest.mark.parametrize("scale", [0.01, 1.0, 300.0])
def test_the_tweedie_series(power, scale):
    family = FAMILIES["tweedie", "log"].with_parameters({"scale": scale, "var_power": power})
    y = np.array([0, 1e-9, 0.02, 1.0, 3.3, 20.0])
    eta = np.log(y + 0.1)
    expected = tweedie_log_density(y, scale, eta, power, 14_000)
    assert_allclose(family.log_density(y, eta) + family.constant(y, y[:0]), expected, 1e-7, 2e-4)
    (rate, shape, size), j = tweedie_parts(scale, eta, power), np.arange(1, 14_000)[:, None]
    cdf = np.exp(-rate) + (stats.poisson.pmf(j, rate) * special.gammainc(j * shape, y / size)).sum(
        axis=0
    )
    assert_allclose(family.cdf(y, eta), cdf, atol=1e-6)


@pytest.mark.parametrize("name", KINDS)
def test_quantiles_and_draws_match_a_simulation(name):
    kind, rng, count = KINDS[name], np.random.default_rng(0), 100_000
    frame, family = pd.DataFrame({"u": np.full(count, 2.0)}), family_of(name, 1)
    for centre, spread in ((0.5, 0.0), (-1.0, 0.4), (2.0, 1.2), (7.0, 0.05)):
        draws = kind.draw(kind.truth, frame, rng.normal(centre, spread, count), rng)
        for level in (0.025, 0.6, 0.975):
            found = family.quantile(level, np.array([centre]), np.array([spread]), np.ones(1), 1.0)
            noise = 4 * np.sqrt(level * (1 - level) / count)
            assert (draws < found).mean() - noise <= level <= (draws <= found).mean() + noise
    ours = family.draw(np.full((1, count), 0.5), np.ones((1, 1)), 1.0, rng)[0]
    assert (
        stats.ks_2samp(ours, kind.draw(kind.truth, frame, np.full(count, 0.5), rng)).pvalue > 1e-3
    )
    eta = np.array([0.5])
    assert_allclose(
        [ours.mean(), ours.var()], np.r_[family.mean(eta), family.row_variance(eta)], rtol=0.04
    )
