"""Counts with a Poisson distribution and the log link."""

from typing import Any

import numpy as np
from scipy import special

from crossmix.families.integrals.poisson_series import counts_on_grid
from crossmix.families.integrals.smoothing import NO_PARAMETERS
from crossmix.families.shared.count_quantiles import MixedCounts
from crossmix.families.shared.exponential import LogLink
from crossmix.families.shared.numerics import safe_exp
from crossmix.families.shared.ranges import check_counts
from crossmix.runtime.arrays import Array


class Poisson(LogLink):
    """The Poisson family, whose mean and variance are both exp(eta)."""

    name = "poisson"
    takes_inflation = True

    def check_numbers(self, code: str, values: Array) -> None:
        check_counts(code, values)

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

    def mean_variance(self, mean: Array, square: Array) -> Array:
        return mean

    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        counts, mean = np.rint(y), self.mean(eta)
        below = np.where(counts > 0, special.pdtr(np.maximum(counts - 1, 0), mean), 0.0)
        return below, special.pdtr(counts, mean)

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        return random.poisson(self.mean(eta)).astype(float)

    def quantile(
        self, level: float, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Array:
        return MixedCounts(self, eta, spread, None, dispersion).quantile(level)

    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        counts_on_grid(NO_PARAMETERS, span, rows, grid, accuracy, out)
