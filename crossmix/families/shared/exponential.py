"""The families whose score is linear in the response, so that two moments describe a row."""

from abc import abstractmethod

import numpy as np

from crossmix.families.family import GeneralizedFamily
from crossmix.families.shared.numerics import safe_exp
from crossmix.runtime.arrays import Array

_STEP = 1e-5  # In eta. A central difference then has ten digits.


class ExponentialFamily(GeneralizedFamily):
    """A family with a link and a variance function, as in a generalized linear model."""

    @abstractmethod
    def link_of(self, mean: Array) -> Array:
        """Return the linear predictor that has this mean."""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Return the response's variance at this mean."""

    @abstractmethod
    def mean_variance(self, mean: Array, square: Array) -> Array:
        """Return the average of ``variance``, given those of the mean and of its square."""

    def information_slope(self, eta: Array) -> Array:
        """Return the derivative of ``information`` in eta. This default is a central difference."""
        return (self.information(eta + _STEP) - self.information(eta - _STEP)) / (2 * _STEP)

    def laplace_weight(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the expected curvature and its slope, as glmer does."""
        return self.information(eta), self.information_slope(eta)

    def row_variance(self, eta: Array) -> Array:
        return self.variance(self.mean(eta))

    def mean_slope(self, eta: Array) -> Array:
        """Return the derivative of the mean in eta. This default holds for a canonical link."""
        return self.information(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the log density's slope and minus its second derivative, for a canonical link."""
        mean = self.mean(eta)
        return y - mean, self.variance(mean)


class LogLink(ExponentialFamily):
    """A family whose mean is exp(eta), and so is log-normal under random effects."""

    link = "log"

    def mean(self, eta: Array) -> Array:
        return safe_exp(eta)

    def mean_slope(self, eta: Array) -> Array:
        return safe_exp(eta)

    def link_of(self, mean: Array) -> Array:
        return np.log(mean)

    def information(self, eta: Array) -> Array:
        mean = safe_exp(eta)
        return mean / (self.variance(mean) / mean)

    def pull(self, y: Array) -> Array:
        return (y == 0) * -1.0

    def averaged(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        mean = safe_exp(eta + variance / 2)
        return mean, mean, mean**2 * safe_exp(variance)

    def shared_variance(self, variance: Array) -> Array:
        """Return exp(variance) - 1, which is exact because the means are log-normal."""
        return np.expm1(variance)

    def latent_parts(self, eta: Array, variance: Array, weights: Array) -> Array:
        return safe_exp(eta + variance / 2)

    def latent_variance(self, mean_part: float, scale: float) -> float:
        """Return Nakagawa and Schielzeth's log-normal approximation, which is the log of one plus
        the response's squared coefficient of variation at its overall mean."""
        return float(np.log1p(scale * self.variance(np.array(mean_part)) / mean_part**2))
