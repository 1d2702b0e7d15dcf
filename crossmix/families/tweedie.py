"""Amounts that are skewed and often zero: the Tweedie family, with a power between one and two."""

from numbers import Real
from typing import Any

import numpy as np

from crossmix.families.integrals.terms import terms_by_row, terms_on_grid
from crossmix.families.integrals.tweedie_series import compound_cdf, log_sum
from crossmix.families.shared.amounts import Amounts
from crossmix.families.shared.numerics import SAFE_EXPONENT
from crossmix.families.shared.ranges import refuse
from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel
from crossmix.runtime.vectors import exp, minimum

_POWERS = 1.01, 1.99  # Nearer to one or two, the series would need too many terms.
_MOST_AMOUNTS = 1e15  # Beyond this many amounts in a row, their number is not drawn at random.


@inlined
def _terms(y: float, eta: Any, parameters: Array) -> Any:
    """Return the terms, with the local score in the log of the scale."""
    fall, rise = 1 - parameters[1], 2 - parameters[1]
    up = (parameters[0] * y) * exp(minimum(fall * eta, SAFE_EXPONENT))
    down = parameters[0] * exp(minimum(rise * eta, SAFE_EXPONENT))
    value, c = up * (1 / fall) - down * (1 / rise), rise * down - fall * up
    c1, c2 = rise**2 * down - fall**2 * up, rise**3 * down - fall**3 * up
    return value, up - down, c, c1, c2, c, down - up, -value


@kernel
def _by_row(parameters: Array, y: Array, eta: Array, out: Array) -> None:
    terms_by_row(_terms, parameters, y, eta, out)


@kernel
def _on_grid(settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
    terms_on_grid(_terms, settings, span, rows, grid, accuracy, out)


class Tweedie(Amounts):
    """The Tweedie family with the log link. Its variance is scale * mean^var_power."""

    name = "tweedie"
    parameters = {"scale": 1.0, "var_power": 1.5}
    row_kernel, grid_kernel = _by_row, _on_grid

    def with_power(self, var_power: Any) -> "Tweedie":
        if not (isinstance(var_power, Real) and _POWERS[0] <= float(var_power) <= _POWERS[1]):
            raise ValueError(
                f"family='tweedie' needs a var_power from {_POWERS[0]} to {_POWERS[1]}, not "
                f"{var_power!r}. 1.5 is usual, and the fits' llf can choose among several. For 1 "
                "use family='poisson', and for 2 family='gamma'."
            )
        return self.with_parameters({"var_power": float(var_power)})

    @property
    def power(self) -> float:
        return self.parameters["var_power"]

    @property
    def _shape(self) -> float:
        """The shape of each of the gamma amounts that add up to a response."""
        return (2 - self.power) / (self.power - 1)

    def _amounts(self, mean: Array) -> Array:
        """Return the expected number of amounts at this mean."""
        return mean ** (2 - self.power) / (self.scale * (2 - self.power))

    def check_numbers(self, code: str, values: Array) -> None:
        refuse(code, values, values < 0, "A Tweedie response is zero or above.")

    def _constants(self, y: Array, with_value: bool) -> Array:
        """Return ``constant``, or else ``constant_slope``. Both are zero for a response of zero."""
        rows, out = np.flatnonzero(y), np.zeros(len(y))
        log_y = np.log(y[rows])
        log_m = (2 - self.power) * log_y - np.log(self.scale * (2 - self.power))
        value, slope = log_sum(log_m, self._shape, with_value)
        saturated = np.exp(log_m) * -(1 + self._shape)
        out[rows] = value - log_y - saturated if with_value else saturated - slope
        return out

    def constant(self, y: Array, trials: Array) -> Array:
        return self._constants(y, True)

    def constant_slope(self, y: Array) -> Array:
        return self._constants(y, False)

    def cdf(self, y: Array, eta: Array) -> Array:
        mean = self.mean(eta)
        amounts = self._amounts(mean)
        return compound_cdf(y * amounts * self._shape / mean, amounts, self._shape)

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        mean = self.mean(eta)
        amounts = np.minimum(self._amounts(mean), _MOST_AMOUNTS)
        return random.gamma(random.poisson(amounts) * self._shape, mean / (amounts * self._shape))
