"""Successes in one trial or several, with the logit or the probit link."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from crossmix.design.response import BINARY_FORMS
from crossmix.exceptions import DataError
from crossmix.families.counts import MixedCounts, check_counts
from crossmix.families.family import GeneralizedFamily
from crossmix.families.numerics import safe_exp
from crossmix.families.single_trials import single_trials_on_grid
from crossmix.families.smoothing import NO_PARAMETERS, smoothed_on_grid
from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel
from crossmix.runtime.vectors import (
    absolute,
    choose,
    exp,
    log,
    maximum,
    polynomial,
)

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SURE = 20.0  # Beyond this probit, the hazard is zero to rounding, and erfcx would overflow.

# Mills' ratio at a, times a + c, is so smooth in (a - c) / (a + c) that a polynomial of this
# degree gives thirteen digits for every a from zero up.
_MILLS_CENTRE, _MILLS_DEGREE = 5.0, 20


def _scaled_mills_ratio(position: Any) -> Any:
    """Return (a + c) R(a) at the a for which position = (a - c) / (a + c).

    R is Mills' ratio, the normal's upper tail over its density, and c is ``_MILLS_CENTRE``.
    """
    a = _MILLS_CENTRE * (1 + position) / (1 - position)
    return np.sqrt(np.pi / 2) * special.erfcx(a / np.sqrt(2)) * (a + _MILLS_CENTRE)


_mills_polynomial = polynomial(
    list(chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, _MILLS_DEGREE)))
)


class Binomial(GeneralizedFamily):
    """What the binomial families share, whatever their link.

    ``noise_variance`` is the variance of the link's latent distribution, logistic or normal.
    """

    name = "binomial"
    takes_trials = True
    has_latent_scale = True
    noise_variance: float

    def check_numbers(self, code: str, values: Array) -> None:
        if values.ndim == 2:
            check_counts(code, values)
        elif (wrong := (values != 0) & (values != 1)).any():
            raise DataError(
                f"The response {code!r} holds {values[wrong][0].item()!r}. {BINARY_FORMS} Say what "
                f"success is, as in I({code} > 1)."
            )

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
    inverse = 1 / (distance + _MILLS_CENTRE)
    mills = _mills_polynomial((distance - _MILLS_CENTRE) * inverse) * inverse
    log_normal = -0.5 * eta * eta - _LOG_ROOT_TWO_PI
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
