"""Positive amounts with a constant coefficient of variation: the gamma family."""

from typing import Any

import numpy as np
from scipy import special

from crossmix.families.integrals.terms import terms_by_row, terms_on_grid
from crossmix.families.shared.amounts import Amounts
from crossmix.families.shared.numerics import SAFE_EXPONENT
from crossmix.families.shared.ranges import refuse
from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel
from crossmix.runtime.vectors import exp, minimum


@inlined
def _terms(y: float, eta: Any, parameters: Array) -> Any:
    """Return the terms, with the local score in the log of the scale."""
    shape = parameters[0]
    c = (shape * y) * exp(minimum(-eta, SAFE_EXPONENT))
    value = -c - shape * eta
    return value, c - shape, c, -c, c, c, shape - c, -value


@kernel
def _by_row(parameters: Array, y: Array, eta: Array, out: Array) -> None:
    terms_by_row(_terms, parameters, y, eta, out)


@kernel
def _on_grid(settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
    terms_on_grid(_terms, settings, span, rows, grid, accuracy, out)


class Gamma(Amounts):
    """The gamma family with the log link. Its variance is scale * mean^2, and its shape 1 /
    scale."""

    name = "gamma"
    parameters = {"scale": 1.0}
    power = 2.0
    has_atoms = False
    row_kernel, grid_kernel = _by_row, _on_grid

    def check_numbers(self, code: str, values: Array) -> None:
        refuse(code, values, values <= 0, "A gamma response is above zero.")

    def constant(self, y: Array, trials: Array) -> Array:
        shape = 1 / self.scale
        return (shape - 1) * np.log(y) + (shape * np.log(shape) - special.gammaln(shape))

    def constant_slope(self, y: Array) -> Array:
        shape = 1 / self.scale
        return -shape * (np.log(y) + (np.log(shape) + 1 - special.psi(shape)))

    def cdf(self, y: Array, eta: Array) -> Array:
        return special.gammainc(1 / self.scale, y / (self.scale * self.mean(eta)))

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        return random.gamma(1 / self.scale, self.scale * self.mean(eta))
