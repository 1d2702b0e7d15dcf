"""The compiled integrals over a level's effects, against SciPy and dense sums."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from crossmix.families.integrals.accuracy import COARSE, FINE, MOST_RULE_NODES
from crossmix.families.table import FAMILIES
from crossmix.runtime.vectors import exp, load, log, store

LOG_DENSITIES = {
    "logit": lambda y, eta: y * special.log_expit(eta) + (1 - y) * special.log_expit(-eta),
    "probit": lambda y, eta: y * special.log_ndtr(eta) + (1 - y) * special.log_ndtr(-eta),
    "cloglog": lambda y, eta: y * np.log(-np.expm1(-np.exp(eta))) - (1 - y) * np.exp(eta),
    "log": lambda y, eta: y * eta - np.exp(eta),
}


@numba.njit
def exps_and_logs(exponents, positives):
    exps, logs = np.empty_like(exponents), np.empty_like(positives)
    for at in range(0, len(exps), 8):
        store(exps, at, exp(load(exponents, at)))
        store(logs, at, log(load(positives, at)))
    return exps, logs


def test_vectors_have_the_librarys_exp_and_log():
    exponents = np.concatenate([np.linspace(-700, 700, 4000), np.linspace(-1, 1, 799), [np.nan]])
    exps, logs = exps_and_logs(exponents, np.exp(exponents))
    assert_allclose(exps, np.exp(exponents), rtol=1e-13)
    assert_allclose(logs, np.log(np.exp(exponents)), rtol=1e-13, atol=1e-16)


def on_grid(link, accuracy, y, weight, variance, points):
    """One row's smoothed log likelihood, slope and curvature at evenly spaced points."""
    weights = np.array([weight] if weight != 1 else [], float)
    rows = (
        np.array([0, 1]),
        np.array([y]),
        weights,
        np.zeros(1),
        np.ones((1, 1)),
        np.array([variance]),
    )
    spacing = points[1] - points[0]
    grid = np.array([[points[0], 0]]), np.array([[spacing, 1]]), np.array([[len(points), 1]])
    out = *np.zeros((3, len(points))), np.empty(MOST_RULE_NODES + len(points))
    family = next(each for each in FAMILIES.values() if each.link == link)
    settings = accuracy.settings(family.sharpness), accuracy.normal_rules
    family.on_grid((np.array([0]), 0, 1), rows, grid, settings, out)
    return out[:3]


@pytest.mark.parametrize(
    ("accuracy", "tol"), [(FINE, 2e-6), (COARSE, 4e-3)], ids=["fine", "coarse"]
)
@pytest.mark.parametrize("variance", [0.003, 0.05, 0.6, 4.0, 30.0])
@pytest.mark.parametrize(
    ("link", "y", "weight"),
    [
        *((link, y, 1) for link in ("logit", "probit", "cloglog") for y in (0.0, 1.0)),
        *((link, *counts) for link in ("logit", "probit") for counts in [(0.0, 40), (0.3, 200)]),
        *(("log", y, 1) for y in (0.0, 1.0, 7.0, 900.0)),
    ],
)
def test_smoothed_likelihoods_match_a_dense_sum(link, y, weight, variance, accuracy, tol):
    points, eta = np.linspace(-7, 8, 16), np.linspace(-60, 50, 44_001)[:, None]
    errors = eta - points
    logs = weight * LOG_DENSITIES[link](y, eta) - errors**2 / (2 * variance)
    shares = special.softmax(logs, axis=0)
    mean = (shares * errors).sum(axis=0)
    spread = (shares * (errors - mean) ** 2).sum(axis=0)
    value = special.logsumexp(logs, axis=0) + np.log(0.0025 / np.sqrt(2 * np.pi * variance))
    found = on_grid(link, accuracy, y, weight, variance, points)
    assert_allclose(found[0], value, atol=tol, rtol=0)
    assert_allclose(found[1], mean / variance, rtol=tol, atol=tol)
    assert_allclose(found[2], (1 - spread / variance) / variance, rtol=10 * tol, atol=10 * tol)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_far_tails_keep_their_digits(link):
    points = np.linspace(-450, 450, 96)
    found = on_grid(link, FINE, 1.0, 1, 0.0, points)
    assert_allclose(found[0], LOG_DENSITIES[link](1, points), rtol=1e-11, atol=1e-15)
    assert (found[2] >= 0).all()
