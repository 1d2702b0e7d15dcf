"""The estimates of a dispersion model and of hidden traits, as plain data. Terms are numbered as in
the layout."""

from dataclasses import dataclass

import numpy as np

from crossmix.runtime.arrays import Array


@dataclass(frozen=True)
class DispersionEstimate:
    """A row's residual variance is the scale over its weight, times exp(d'raw + its levels'
    effects), where d holds its raw columns of the dispersion model."""

    raw: Array  # (raw columns,)
    params: Array  # The user's coefficients, which include the log of the scale.
    covariance: Array  # Of those.
    terms: list[int]  # Those that have an effect on the variance. The other lists follow this one.
    effects: list[Array]  # (levels,)
    level_variances: list[Array]  # (levels,): of each effect, given the data
    variances: Array  # (terms,)
    variance_errors: Array  # (terms,)


@dataclass(frozen=True)
class Traits:
    """The posterior of two terms' hidden traits. The first's have the prior covariance I, and the
    second's the diagonal one that has these ``variances``."""

    terms: list[int]
    means: list[Array]  # For each of the two, (levels, traits)
    covariances: list[Array]  # For each of the two, (levels, traits, traits)
    variances: Array  # (traits,), decreasing

    @property
    def priors(self) -> list[Array]:
        """The two terms' prior variances."""
        return [np.ones(len(self.variances)), self.variances]

    def interaction(self, first: Array, second: Array) -> Array:
        """Return the mean of u'v for rows that have these levels."""
        return np.einsum("nk,nk->n", self.means[0].take(first, 0), self.means[1].take(second, 0))
