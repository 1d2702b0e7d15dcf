"""Expectation propagation's step for one row: from its cavity to its new Gaussian site.

The tilted distribution is likelihood(y | eta) * Normal(eta; m, v). With l' the slope of the log
likelihood, Stein's identity gives the site that matches its mean and variance as

    w = -Cov(eta, l') / Var(eta),    z = E eta + E l' / w,

which loses no digits whether the cavity or the likelihood is the sharper.
"""

import numpy as np
from scipy import special

from crossmix.estimators.families import Family, Logit, hazard, node_count, normal_nodes
from crossmix.estimators.working import LEAST_WEIGHT
from crossmix.runtime.arrays import Array

LEAST_VARIANCE = 1e-8
_MODE_STEPS = 100

Sites = tuple[Array, Array, Array]  # w, z, and the log of the tilted distribution's mass.


def binary_sites(family: Family, y: Array, mean: Array, variance: Array) -> Sites:
    """For rows that are a single trial."""
    sign = 2 * y - 1
    towards = _logit_sites if isinstance(family, Logit) else _probit_sites
    weight, response, log_mass = towards(sign * mean, variance)
    return weight, sign * response, log_mass


def _logit_sites(mean: Array, variance: Array) -> Sites:
    """The likelihood is flatter than the cavity, so the cavity's own nodes serve."""
    nodes, weights = normal_nodes(node_count(variance.max()))
    spread, powers = np.sqrt(variance), np.array([weights, weights * nodes, weights * nodes**2])
    odds = np.column_stack([-np.ones(len(nodes)), -nodes]) @ np.array(
        [np.clip(mean, -30, 30), spread]
    )
    if spread.max() * nodes[-1] > 600:
        np.minimum(odds, 600.0, out=odds)
    np.exp(odds, out=odds)
    likelihood = odds + 1
    np.reciprocal(likelihood, out=likelihood)
    mass, first, second = powers @ likelihood
    odds *= likelihood
    odds *= likelihood  # Now the likelihood times l'.
    slope, crossed = powers[:2] @ odds / mass
    first /= mass
    weight = (first * slope - crossed) / (spread * (second / mass - first * first))
    weight = np.maximum(weight, LEAST_WEIGHT)
    return weight, mean + spread * first + slope / weight, np.log(mass) + np.minimum(mean + 30, 0)


def _probit_sites(mean: Array, variance: Array) -> Sites:
    spread = np.sqrt(1 + variance)
    standard = mean / spread
    ratio = hazard(standard)
    curvature = np.maximum(ratio * (ratio + standard) / (1 + variance), LEAST_WEIGHT)
    weight = curvature / (1 - variance * curvature)
    return weight, mean + ratio / spread / curvature, special.log_ndtr(standard)


def general_sites(
    family: Family, y: Array, prior: Array, mean: Array, variance: Array, guess: Array
) -> Sites:
    """For counts and weighted rows, by quadrature around the tilted mode."""
    mode, precision = _mode(family, y, prior, mean, variance, guess)
    spread = 1 / np.sqrt(precision)
    nodes, weights = normal_nodes(node_count(min(1 + 2 * (spread**2).max(), 16)))
    steps = nodes[:, None] * spread
    eta = mode + steps
    logs = prior * family.log_density(y, eta) - (eta - mean) ** 2 / (2 * variance)
    logs += (np.log(weights) + nodes**2 / 2)[:, None]
    peak = logs.max(axis=0)
    shares = np.exp(np.maximum(logs - peak, -200.0))
    mass = shares.sum(axis=0)
    shares /= mass
    slopes, shift = prior * family.derivatives(y, eta)[0], np.einsum("kn,kn->n", shares, steps)
    steps -= shift
    centred = shares * steps
    weight = -np.einsum("kn,kn->n", centred, slopes) / np.einsum("kn,kn->n", centred, steps)
    weight = np.maximum(weight, LEAST_WEIGHT * prior)
    response = mode + shift + np.einsum("kn,kn->n", shares, slopes) / weight
    return weight, response, peak + np.log(mass * spread / np.sqrt(variance))


def _mode(
    family: Family, y: Array, prior: Array, mean: Array, variance: Array, guess: Array
) -> tuple[Array, Array]:
    """Newton's method, in steps whose limit halves whenever they turn round."""
    mode, limit, last = np.clip(guess, -40, 40), np.full(len(y), 2.0), np.zeros(len(y))
    for _ in range(_MODE_STEPS):
        slope, curvature = family.derivatives(y, mode)
        precision = prior * curvature + 1 / variance
        step = (prior * slope - (mode - mean) / variance) / precision
        limit[step * last < 0] /= 2
        last = np.clip(step, -limit, limit)
        mode += last
        if (step * step * precision).max() < 1e-4:
            break
    return mode, precision
