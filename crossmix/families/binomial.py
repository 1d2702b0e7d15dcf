"""Successes in one trial or several, with the logit or the probit link."""

from typing import Any

import numpy as np
from scipy import special

from crossmix.design.response import BINARY_FORMS
from crossmix.families.integrals.links import normal_tail
from crossmix.families.integrals.single_trials import single_trials_on_grid
from crossmix.families.integrals.smoothing import NO_PARAMETERS, smoothed_on_grid
from crossmix.families.shared.count_quantiles import MixedCounts
from crossmix.families.shared.exponential import ExponentialFamily
from crossmix.families.shared.numerics import safe_exp
from crossmix.families.shared.ranges import check_counts, refuse
from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel
from crossmix.runtime.vectors import absolute, choose, exp, log, maximum

_SURE = 20.0  # Beyond this probit, the hazard is zero to rounding, and erfcx would overflow.


class Binomial(ExponentialFamily):
    """What the binomial families share, whatever their link.

    ``noise_variance`` is the variance of the link's latent distribution.
    """

    name = "binomial"
    takes_trials = True
    has_latent_scale = True
    noise_variance: float

    def check_numbers(self, code: str, values: Array) -> None:
        if values.ndim == 2:
            check_counts(code, values)
        else:
            rule = f"{BINARY_FORMS} Say what success is, as in I({code} > 1)."
            refuse(code, values, (values != 0) & (values != 1), rule)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)

    def constant(self, y: Array, trials: Array) -> Array:
        if not len(trials):
            return np.zeros_like(y)
        logs = -np.log1p(trials) - special.betaln(trials * y + 1, trials * (1 - y) + 1)
        return logs / trials

    def start(self, y: Array) -> Array:
        return 2 * y - 1

    def pull(self, y: Array) -> Array:
        return (y == 1) * 1.0 - (y == 0)

    def mean_variance(self, mean: Array, square: Array) -> Array:
        return mean - square

    def dispersion(self, scale: float, has_trials: bool) -> float:
        """Return the scale, or one without trials, since one trial cannot be overdispersed."""
        return scale if has_trials else 1.0

    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        successes, failure = np.rint(y * sizes), 1 - self.mean(eta)

        def at_most(count: Array) -> Array:
            inside = special.betainc(
                np.maximum(sizes - count, 1), np.maximum(count, 0) + 1, failure
            )
            return np.where(count < 0, 0.0, np.where(count < sizes, inside, 1.0))

        return at_most(successes - 1), at_most(successes)

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        """Simulate numbers of successes, not proportions."""
        return random.binomial(sizes.astype(np.int64), self.mean(eta)).astype(float)

    def quantile(
        self, level: float, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Array:
        return MixedCounts(self, eta, spread, sizes, dispersion).quantile(level) / sizes

    def latent_parts(self, eta: Array, variance: Array, weights: Array) -> Array:
        return np.zeros_like(eta)

    def latent_variance(self, mean_part: float, scale: float) -> float:
        return self.noise_variance


class Logit(Binomial):
    """The binomial family whose chance of success is 1 / (1 + exp(-eta))."""

    link = "logit"
    noise_variance = np.pi**2 / 3

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + safe_exp(-eta))

    def log_density(self, y: Array, eta: Array) -> Array:
        return y * eta - np.maximum(eta, 0) - np.log1p(safe_exp(-np.abs(eta)))

    def information(self, eta: Array) -> Array:
        odds = safe_exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def information_slope(self, eta: Array) -> Array:
        return self.information(eta) * np.tanh(eta / -2)

    def link_of(self, mean: Array) -> Array:
        return special.logit(mean)

    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        has_weights = len(rows[2]) > 0
        if has_weights or not single_trials_on_grid(span, rows, grid, accuracy, out):
            out[0][:] = 0.0
            _logit_on_grid(NO_PARAMETERS, span, rows, grid, accuracy, out)


@inlined
def _logit_density(y: float, eta: Any, parameters: Array) -> Any:
    """Return the logit's log density, slope and minus its second derivative, at eight etas."""
    odds = exp(-absolute(eta))
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    slope = choose(eta, y - 1 + rarer, y - rarer)
    return y * eta - maximum(eta, 0) + log(likelier), slope, rarer * likelier


@kernel
def _logit_on_grid(
    parameters: Array, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
) -> None:
    """Run ``smoothed_on_grid`` for the logit link, which writes to ``out``."""
    smoothed_on_grid(_logit_density, parameters, False, span, rows, grid, accuracy, out)


class Probit(Binomial):
    """The binomial family whose chance of success is the normal distribution function at eta."""

    link = "probit"
    canonical = False
    sharpness = 1.7  # The probit curve at eta is close to the logistic curve at 1.7 eta.
    noise_variance = 1.0

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def mean_slope(self, eta: Array) -> Array:
        return safe_exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def log_density(self, y: Array, eta: Array) -> Array:
        return y * special.log_ndtr(eta) + (1 - y) * special.log_ndtr(-eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        up, down = _hazard(eta), _hazard(-eta)
        return y * up - (1 - y) * down, y * up * (up + eta) + (1 - y) * down * (down - eta)

    def information(self, eta: Array) -> Array:
        return _hazard(eta) * _hazard(-eta)

    def information_slope(self, eta: Array) -> Array:
        up, down = _hazard(eta), _hazard(-eta)
        return up * down * (down - up - 2 * eta)

    def link_of(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        _probit_on_grid(NO_PARAMETERS, span, rows, grid, accuracy, out)


def _hazard(eta: Array) -> Array:
    """Return the normal density over its distribution function, which is the slope of log Phi."""
    return np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(eta, _SURE) / np.sqrt(2))


@inlined
def _probit_density(y: float, eta: Any, parameters: Array) -> Any:
    """Return the probit's log density, slope and minus its second derivative, at eight etas.

    It works with the rarer and the likelier outcome, so that neither tail underflows.
    """
    distance, share = absolute(eta), choose(eta, 1 - y, y)  # The share of the rarer outcome.
    mills, log_normal = normal_tail(eta)
    normal = exp(log_normal)
    likelier = 1 - normal * mills
    fall, rise = 1 / mills, normal / likelier
    outward = (1 - share) * rise - share * fall
    return (
        share * (log_normal + log(mills)) + (1 - share) * log(likelier),
        choose(eta, outward, -outward),
        share * fall * (fall - distance) + (1 - share) * rise * (rise + distance),
    )


@kernel
def _probit_on_grid(
    parameters: Array, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
) -> None:
    """Run ``smoothed_on_grid`` for the probit link, which writes to ``out``."""
    smoothed_on_grid(_probit_density, parameters, True, span, rows, grid, accuracy, out)
