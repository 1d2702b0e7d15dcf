"""What the gamma and Tweedie families share: a variance of scale * mean^power, and the log link."""

from abc import abstractmethod
from typing import Any

import numpy as np

from crossmix.families.shared.compiled import CompiledFamily
from crossmix.families.shared.coordinates import Coordinates, Logarithm
from crossmix.families.shared.exponential import LogLink
from crossmix.families.shared.own_parameters import Start
from crossmix.families.shared.quantiles import MixedResponse
from crossmix.runtime.arrays import TINY, Array

_LEAST_SHARE = 0.2  # The scale starts with at least this share of the plain fit's.
_LEAST_START = 1e-12  # And at no less than this, relative to the mean's square.
_EXACT_FIT = 1e-9  # The search stops when the scale has fallen to this share of its start.


class Amounts(CompiledFamily, LogLink):
    """A family for amounts, whose log density is a function of y and eta over the scale. So the
    local score, which is in the log of the scale, is minus that log density."""

    estimated = ("scale",)
    is_discrete = False
    local_count = 1
    least_curvature = 0.01
    _least_scale = 0.0

    @property
    @abstractmethod
    def power(self) -> float:
        """The power of the mean in the variance."""

    @abstractmethod
    def constant_slope(self, y: Array) -> Array:
        """Return the derivative of ``constant`` in the log of the scale."""

    @abstractmethod
    def cdf(self, y: Array, eta: Array) -> Array:
        """Return P(response <= y)."""

    @property
    def scale(self) -> float:
        return self.parameters["scale"]

    @property
    def kernel_parameters(self) -> Array:
        return np.array([1 / self.scale, self.power])

    def variance(self, mean: Array) -> Array:
        return self.scale * mean**self.power

    def mean_variance(self, mean: Array, square: Array) -> Array:
        return self.variance(mean) * (square / mean**2) ** (self.power * (self.power - 1) / 2)

    def saturated(self, y: Array) -> Array:
        return np.where(y > 0, self.log_density(y, np.log(y + TINY)), 0.0)

    def start(self, y: Array) -> Array:
        return np.log((y + (y.mean() or 1.0)) / 2)

    def coordinates(self) -> dict[str, Coordinates]:
        return {"scale": Logarithm()}

    def own_scores(self, y: Array, slopes: Array, local: Array) -> Array:
        return (local + self.constant_slope(y)) / self.scale

    def started(self, y: Array, weights: Array, eta: Array, variance: float) -> Start:
        """Return the start at which the Pearson residuals have their expected squares."""
        mean, shares = self.mean(eta), weights / weights.sum()
        size = float(shares @ mean ** (2 - self.power))
        whole = max(shares @ ((y - mean) ** 2 / mean**self.power), _LEAST_START * size)
        own = (whole - size * np.expm1(variance)) / np.exp(variance * (self.power - 1))
        family = self.with_estimates({"scale": max(own, _LEAST_SHARE * whole / np.exp(variance))})
        family._least_scale = _EXACT_FIT * family.scale
        return Start(family)

    @property
    def runaway(self) -> str | None:
        if self.scale < self._least_scale:
            return (
                "the scale falls towards zero, as when the random effects fit the response "
                "exactly. Simplify the random terms, or hold it with scale="
            )
        return None

    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        up_to = self.cdf(y, eta)
        return np.where(y > 0, up_to, 0.0), up_to

    def quantile(
        self, level: float, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Any:
        return MixedResponse(self, self.cdf, eta, spread).quantile(level)
