"""Overdispersed counts: the negative binomial, whose variance is mean + alpha mean^2."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from crossmix.families.integrals.terms import terms_by_row, terms_on_grid
from crossmix.families.integrals.weighted_zeros import mixed_zero, weighted_zeros_on_grid
from crossmix.families.shared.compiled import CompiledFamily, with_scores
from crossmix.families.shared.coordinates import Coordinates, FromZero
from crossmix.families.shared.exponential import LogLink
from crossmix.families.shared.numerics import SAFE_EXPONENT, by_whole_numbers
from crossmix.families.shared.own_parameters import Start
from crossmix.families.shared.quantiles import MixedResponse
from crossmix.families.shared.ranges import check_counts
from crossmix.runtime.arrays import TINY, Array
from crossmix.runtime.jit import inlined, kernel
from crossmix.runtime.vectors import choose, exp, log, minimum, polynomial

# Below this z, a series gives (log(1 + z) - z / (1 + z)) / z^2, whose difference would cancel.
_SMALL = 0.01
_SERIES = [(-1) ** k * (k + 1) / (k + 2) for k in range(7)]
_series = polynomial(_SERIES)
_STIRLING = 0.02  # Below this alpha, Stirling's series replaces a difference of gamma functions.
# Where alpha y is above this, the local score would lose its digits in a term -y / alpha. That term
# is then left to the constant's derivative, which it cancels.
_HUGE = 1000.0
_POISSON = 1e-10  # Below this alpha, chances and draws are Poisson's.
_LEAST_SHARE = 0.2  # Alpha starts with at least this share of the overdispersion.
_LEAST_START = 0.05  # And its part of the variance is at least this share of Poisson's.
_LARGEST_ALPHA = 1e6  # The search stops here.


@inlined
def _terms(y: float, eta: Any, parameters: Array) -> Any:
    """Return the terms, with the local score in alpha. At an alpha of zero they are Poisson's."""
    alpha, mean = parameters[0], exp(minimum(eta, SAFE_EXPONENT))
    z, size = alpha * mean, 1 + alpha * y
    kept = 1 / (1 + z)
    shrunk = mean * kept
    beyond = (log(1 + z) - z * kept) * parameters[1]
    beyond = choose(_SMALL - z, mean * mean * _series(minimum(z, _SMALL)), beyond)
    g, c = (y - mean) * kept, size * shrunk * kept
    value = y * eta - size * (shrunk + alpha * beyond)
    c1, c2 = c * (1 - z) * kept, c * (1 - 6 * z * kept * kept)
    score = beyond + y * (kept * (alpha * parameters[1]) if alpha * y > _HUGE else -shrunk)
    return value, g, c, c1, c2, shrunk * (2 * c - y * kept), -g * shrunk, score


@kernel
def _by_row(parameters: Array, y: Array, eta: Array, out: Array) -> None:
    terms_by_row(_terms, parameters, y, eta, out)


@kernel
def _on_grid(settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
    terms_on_grid(_terms, settings, span, rows, grid, accuracy, out)


@inlined
def _zero_density(y: float, eta: Any, own: Any) -> Any:
    return mixed_zero(_terms(y, eta, own[0]), own[1])


@kernel
def _zeros_on_grid(settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
    weighted_zeros_on_grid(_zero_density, settings, span, rows, grid, accuracy, out)


def _stirling_rest(x: Array | float) -> Any:
    """Return what Stirling's formula leaves of log Gamma(1 / x), and its derivative in x."""
    return x / 12 - x**3 / 360 + x**5 / 1260, 1 / 12 - x**2 / 120 + x**4 / 252


def _log_rising(y: Array, alpha: float) -> Array:
    """Return the sum of log(1 + j alpha) for j below y, and its derivative in alpha."""
    if alpha > _STIRLING:
        size = 1 / alpha
        value = special.gammaln(y + size) - special.gammaln(size) + y * np.log(alpha)
        return np.array([value, size * (y - size * (special.psi(y + size) - special.psi(size)))])
    z = alpha * y
    kept, wide = 1 / (1 + z), np.maximum(z, _SMALL)
    series = np.polynomial.polynomial.polyval(np.minimum(z, _SMALL), _SERIES)
    ratio = np.where(z < _SMALL, series, (np.log1p(wide) - wide / (1 + wide)) / wide**2)
    (far, far_slope), (near, near_slope) = _stirling_rest(alpha * kept), _stirling_rest(alpha)
    value = y * z * (ratio - kept) + (y - 0.5) * np.log1p(z) + far - near
    slope = y * ((y - 0.5) * kept - y * ratio) + far_slope * kept**2 - near_slope
    return np.array([value, slope])


class NegativeBinomial(CompiledFamily, LogLink):
    """The negative binomial family with the log link. ``_unit`` is an alpha that would double a
    typical count's variance."""

    name = "negative_binomial"
    parameters: Mapping[str, Any] = {"alpha": 1.0}
    estimated: tuple[str, ...] = ("alpha",)
    special_cases: tuple[str, ...] = ("poisson",)
    takes_inflation = True
    local_count = 1
    least_curvature = 0.01
    row_kernel, grid_kernel = _by_row, _on_grid
    _unit = 1.0

    @property
    def alpha(self) -> float:
        return self.parameters["alpha"]

    @property
    def kernel_parameters(self) -> Array:
        return np.array([self.alpha, 1 / max(self.alpha**2, TINY)])

    def inflated_on_grid(
        self, odds: Array, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
    ) -> None:
        super().inflated_on_grid(odds, span, rows, grid, accuracy, out)
        if len(odds) and len(rows[2]):
            _zeros_on_grid(
                (self.kernel_parameters, odds, 0.0), span, rows, grid, accuracy, with_scores(out)
            )

    def check_numbers(self, code: str, values: Array) -> None:
        check_counts(code, values)

    def variance(self, mean: Array) -> Array:
        return mean * (1 + self.alpha * mean)

    def mean_variance(self, mean: Array, square: Array) -> Array:
        return mean + self.alpha * square

    def saturated(self, y: Array) -> Array:
        return self.log_density(y, np.log(y + TINY))

    def constant(self, y: Array, trials: Array) -> Array:
        return by_whole_numbers(lambda k: _log_rising(k, self.alpha)[0] - special.gammaln(k + 1), y)

    def start(self, y: Array) -> Array:
        return np.log((y + y.mean() + 0.5) / 2)

    def coordinates(self) -> dict[str, Coordinates]:
        return {"alpha": FromZero(self._unit)}

    def own_scores(self, y: Array, slopes: Array, local: Array) -> Array:
        def rest(counts: Array) -> Array:
            moved = counts * (self.alpha * counts > _HUGE) / (self.alpha or 1.0)
            return _log_rising(counts, self.alpha)[1] - moved

        return local[:1] + by_whole_numbers(rest, y)

    def started(self, y: Array, weights: Array, eta: Array, variance: float) -> Start:
        """Return the start at which E y (y - 1) / mean^2 = (1 + alpha) exp(variance)."""
        mean = self.mean(eta)
        whole = weights @ (y * (y - 1) / mean) / (weights @ mean)
        unit = float(weights @ (y + mean) / (weights @ (y * y + mean * mean)))
        alpha = max(whole / np.exp(variance) - 1, _LEAST_SHARE * (whole - 1), _LEAST_START * unit)
        family = self.with_estimates({"alpha": alpha})
        family._unit = unit
        return Start(family)

    @property
    def runaway(self) -> str | None:
        if self.alpha > _LARGEST_ALPHA and "alpha" not in self.held:
            return (
                f"alpha passed {_LARGEST_ALPHA:,.0f}, where the search stops. Hold it with alpha="
            )
        return None

    @property
    def boundary(self) -> str | None:
        if self.alpha or "alpha" in self.held:
            return None
        return (
            "alpha is zero: beyond what the model explains, the counts vary no more than "
            "Poisson's. family='poisson' gives the same fit."
        )

    def smooth_cdf(self, y: Array, eta: Array) -> Array:
        """Return P(count <= y), by a formula that is smooth in y from -1 on."""
        if self.alpha < _POISSON:
            return special.gammaincc(y + 1, self.mean(eta))
        z = self.alpha * self.mean(eta)
        return special.betainc(1 / self.alpha, y + 1, 1 / (1 + z))

    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        below = np.where(y > 0, self.smooth_cdf(np.maximum(y - 1, 0), eta), 0.0)
        return below, self.smooth_cdf(y, eta)

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        mean = self.mean(eta)
        if self.alpha >= _POISSON:
            mean *= random.gamma(1 / self.alpha, self.alpha, eta.shape)
        return random.poisson(mean).astype(float)

    def quantile(
        self, level: Any, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Array:
        return MixedResponse(self, self.smooth_cdf, eta, spread).quantile(level)
