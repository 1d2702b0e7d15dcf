"""Counts with a Poisson distribution and the log link."""

from typing import Any

import numpy as np
from scipy import special

from crossmix.families.counts import MixedCounts, check_counts
from crossmix.families.family import GeneralizedFamily
from crossmix.families.numerics import safe_exp
from crossmix.families.poisson_series import counts_on_grid
from crossmix.families.smoothing import NO_PARAMETERS
from crossmix.runtime.arrays import Array


class Poisson(GeneralizedFamily):
    """The Poisson family, whose mean and variance are both exp(eta)."""

    name = "poisson"
    link = "log"

    def check_numbers(self, code: str, values: Array) -> None:
        check_counts(code, values)

    def mean(self, eta: Array) -> Array:
        return safe_exp(eta)

    def variance(self, mean: Array) -> Array:
        return mean

    def log_density(self, y: Array, eta: Array) -> Array:
        return y * eta - safe_exp(eta)

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) - y

    def constant(self, y: Array, trials: Array) -> Array:
        return -special.gammaln(y + 1)

    def information(self, eta: Array) -> Array:
        return safe_exp(eta)

    def information_slope(self, eta: Array) -> Array:
        return safe_exp(eta)

    def start(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def pull(self, y: Array) -> Array:
        return (y == 0) * -1.0

    def averaged(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        mean = safe_exp(eta + variance / 2)
        return mean, mean, mean**2 * safe_exp(variance)

    def link_of(self, mean: Array) -> Array:
        return np.log(mean)

    def mean_variance(self, mean: Array, square: Array) -> Array:
        return mean

    def shared_variance(self, variance: Array) -> Array:
        """Return exp(variance) - 1, which is exact because the means are log-normal."""
        return np.expm1(variance)

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        return random.poisson(self.mean(eta)).astype(float)

    def quantile(
        self, level: float, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Array:
        return MixedCounts(self, eta, spread, None, dispersion).quantile(level)

    def latent_parts(self, eta: Array, variance: Array, weights: Array) -> Array:
        return safe_exp(eta + variance / 2)

    def latent_variance(self, mean_part: float, scale: float) -> float:
        """Return Nakagawa and Schielzeth's log-normal approximation, log(1 + scale / mean)."""
        return float(np.log1p(scale / mean_part))

    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        counts_on_grid(NO_PARAMETERS, span, rows, grid, accuracy, out)
