"""Successes with the complementary log-log link, which suits events in a stretch of time."""

from typing import Any

import numpy as np

from crossmix.families.binomial import Binomial
from crossmix.families.integrals.links import cloglog_rate, cloglog_success
from crossmix.families.integrals.smoothing import NO_PARAMETERS
from crossmix.families.integrals.terms import terms_by_row, terms_on_grid
from crossmix.families.shared.compiled import CompiledFamily
from crossmix.families.shared.numerics import safe_exp
from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel


@inlined
def _terms(y: float, eta: Any, parameters: Array) -> Any:
    """Return the terms of a share y of successes. There is no local score."""
    (value, g, c, c1, c2), s = cloglog_success(eta), (1 - y) * cloglog_rate(eta)
    return y * value - s, y * g - s, y * c + s, y * c1 + s, y * c2 + s, s, s, s


@kernel
def _by_row(parameters: Array, y: Array, eta: Array, out: Array) -> None:
    terms_by_row(_terms, parameters, y, eta, out)


@kernel
def _on_grid(settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
    terms_on_grid(_terms, settings, span, rows, grid, accuracy, out)


class Cloglog(CompiledFamily, Binomial):
    """The binomial family whose chance of success is 1 - exp(-exp(eta))."""

    link = "cloglog"
    sharpness = 1.7  # On its upper side the curve is as steep as the probit's.
    noise_variance = np.pi**2 / 6
    row_kernel, grid_kernel = _by_row, _on_grid
    kernel_parameters = NO_PARAMETERS

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-safe_exp(eta))

    def mean_slope(self, eta: Array) -> Array:
        return safe_exp(eta - safe_exp(eta))

    def information(self, eta: Array) -> Array:
        return safe_exp(2 * eta - safe_exp(eta)) / self.mean(eta)

    def link_of(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))
