"""The families that the search draws from.

A new family needs a line in ``FURTHER_FAMILIES``, and its likelihood in ``likelihoods.row_terms``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from benchmarks.stress import likelihoods
from benchmarks.stress.own import Amounts, Counts, Thresholds


@dataclass(frozen=True)
class Family:
    """How to simulate one family and link, and how to integrate its likelihood."""

    name: str  # As crossmix.glm takes it.
    link: str
    share: float  # Of the models.
    mean: Callable  # Of the linear predictor.
    # The response, from a generator, the means and the trials. With parameters of its own, it gives
    # those too, from a generator, the frame and the linear predictor.
    draw: Callable
    likelihood: int | None = None  # Its branch of row_terms. None for the linear model.
    grid_step: float = 1.0  # The longest step in the predictor that resolves the likelihood.

    @property
    def has_own(self):
        return (self.likelihood or 0) >= likelihoods.COUNTS

    @property
    def is_ordinal(self):
        return self.name == "ordinal"


def _normal(rng, mean, trials):
    return rng.normal(mean)


def _binomial(rng, mean, trials):
    return rng.binomial(trials, mean)


def _poisson(rng, mean, trials):
    return rng.poisson(mean)


def _cloglog(eta):
    return -np.expm1(-np.exp(np.minimum(eta, 100)))


def _ordinal(link, share, noise, likelihood, grid_step):
    draw = partial(Thresholds.draw, noise=noise)
    return Family("ordinal", link, share, special.expit, draw, likelihood, grid_step)


def _counts(name, share, **options):
    return Family(
        name, "log", share, np.exp, partial(Counts.draw, **options), likelihoods.COUNTS, 1.1
    )


def _amounts(name, share, **options):
    return Family(
        name, "log", share, np.exp, partial(Amounts.draw, **options), likelihoods.AMOUNTS, 1.1
    )


# A model's number picks its family from the first table, or from ``FURTHER`` on, from the second.
FURTHER = 100_000
FIRST_FAMILIES = {
    "gaussian": Family("gaussian", "identity", 0.2, np.asarray, _normal),
    "logit": Family("binomial", "logit", 0.42, special.expit, _binomial, likelihoods.LOGIT, 1.4),
    "probit": Family("binomial", "probit", 0.16, special.ndtr, _binomial, likelihoods.PROBIT, 0.7),
    "poisson": Family("poisson", "log", 0.22, np.exp, _poisson, likelihoods.POISSON, 1.1),
}
FURTHER_FAMILIES = {
    "cloglog": Family("binomial", "cloglog", 0.06, _cloglog, _binomial, likelihoods.CLOGLOG, 0.7),
    "ordinal": _ordinal(
        "logit", 0.16, lambda rng, n: rng.logistic(size=n), likelihoods.ORDINAL_LOGIT, 1.4
    ),
    "ordinal_probit": _ordinal(
        "probit", 0.07, lambda rng, n: rng.normal(size=n), likelihoods.ORDINAL_PROBIT, 0.7
    ),
    "ordinal_cloglog": _ordinal(
        "cloglog", 0.07, lambda rng, n: -rng.gumbel(size=n), likelihoods.ORDINAL_CLOGLOG, 0.7
    ),
    "negative_binomial": _counts("negative_binomial", 0.2, has_alpha=True, is_inflated=False),
    "gamma": _amounts("gamma", 0.12, is_tweedie=False),
    "tweedie": _amounts("tweedie", 0.12, is_tweedie=True),
    "inflated": _counts("poisson", 0.1, has_alpha=False, is_inflated=True),
    "inflated_negative": _counts("negative_binomial", 0.1, has_alpha=True, is_inflated=True),
}
FAMILIES = FIRST_FAMILIES | FURTHER_FAMILIES


def label_of(family):
    """The family's key in ``FAMILIES``."""
    return next(key for key, each in FAMILIES.items() if each is family)
