"""The compiled terms of the cumulative model, under each link: see ``terms``.

A row in category y has the chance F(b - eta) - F(a - eta), where a and b are the thresholds below
and above it. ``parameters`` has four numbers for each category: a, b, log(1 - exp(a - b)), and
that logarithm's derivative in b. The local score is the derivative in b.
"""

from typing import Any

from crossmix.families.integrals.links import cloglog_rate, cloglog_success, log_normal_cdf
from crossmix.families.integrals.terms import terms_by_row, terms_on_grid
from crossmix.families.shared.numerics import SAFE_EXPONENT
from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import choose, exp, log, maximum, minimum

BEYOND = 1e4  # Stands for the infinite threshold outside the first or the last category.


@inlined
def category(y: float, parameters: Array) -> tuple[float, float, float, float]:
    """Return a category's four numbers."""
    at = u(4 * y)
    return parameters[at], parameters[at + u(1)], parameters[at + u(2)], parameters[at + u(3)]


@inlined
def _logit_terms(y: float, eta: Any, parameters: Array) -> Any:
    """The chance is a product: that of lying below b, that of lying above a, and a constant."""
    a, b, width, width_slope = category(y, parameters)
    # Far from a threshold its odds are kept from underflow, which is slow.
    over = exp(maximum(minimum(eta - b, SAFE_EXPONENT), -SAFE_EXPONENT))
    under = exp(maximum(minimum(a - eta, SAFE_EXPONENT), -SAFE_EXPONENT))
    both = 1 / ((1 + over) * (1 + under))
    below, above = both * (1 + under), both * (1 + over)
    p, q = over * below, under * above
    upper, lower = p * below, q * above
    clipped = maximum(maximum(eta - b, a - eta) - SAFE_EXPONENT, 0)
    c1 = upper * (below - p) - lower * (above - q)
    c2 = upper * (1 - 6 * upper) + lower * (1 - 6 * lower)
    value = log(both) + width - clipped
    return value, q - p, upper + lower, c1, c2, upper * (below - p), upper, p + width_slope


@inlined
def _probit_terms(y: float, eta: Any, parameters: Array) -> Any:
    """The interval is first reflected to the lower tail, where the difference keeps its digits."""
    a, b, _, _ = category(y, parameters)
    top, bottom = b - eta, a - eta
    side = top + bottom
    near, near_slope = log_normal_cdf(choose(side, -bottom, top))
    far, far_slope = log_normal_cdf(choose(side, -top, bottom))
    ratio = exp(maximum(far - near, -SAFE_EXPONENT))
    inverse = 1 / (1 - ratio)
    near_slope, far_slope = near_slope * inverse, far_slope * ratio * inverse
    # The normal density at each end, over the chance; then the chance's relative derivatives.
    h, k = choose(side, far_slope, near_slope), choose(side, near_slope, far_slope)
    g, m2 = k - h, k * bottom - h * top
    m3 = k * (bottom * bottom - 1) - h * (top * top - 1)
    m4 = k * bottom * (bottom * bottom - 3) - h * top * (top * top - 3)
    c = g * g - m2
    c1 = 3 * g * m2 - m3 - 2 * g * g * g
    c2 = 4 * g * m3 + 3 * m2 * m2 - m4 - g * g * (12 * m2 - 6 * g * g)
    rise = top - g
    return near - log(inverse), g, c, c1, c2, h * (rise * rise - 1 + c), h * rise, h


@inlined
def _cloglog_terms(y: float, eta: Any, parameters: Array) -> Any:
    """The chance is that of a failure at a - eta, times that of a success at b - eta, once b is
    moved down by a constant."""
    a, b, width, width_slope = category(y, parameters)
    s = cloglog_rate(maximum(a - eta, -SAFE_EXPONENT))
    value, g, c, c1, c2 = cloglog_success(b + width - eta)
    stretch = 1 + width_slope
    return value - s, s - g, s + c, -s - c1, s + c2, -stretch * c1, stretch * c, stretch * g


@kernel
def logit_by_row(parameters: Array, y: Array, eta: Array, out: Array) -> None:
    terms_by_row(_logit_terms, parameters, y, eta, out)


@kernel
def logit_on_grid(settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
    terms_on_grid(_logit_terms, settings, span, rows, grid, accuracy, out)


@kernel
def probit_by_row(parameters: Array, y: Array, eta: Array, out: Array) -> None:
    terms_by_row(_probit_terms, parameters, y, eta, out)


@kernel
def probit_on_grid(settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
    terms_on_grid(_probit_terms, settings, span, rows, grid, accuracy, out)


@kernel
def cloglog_by_row(parameters: Array, y: Array, eta: Array, out: Array) -> None:
    terms_by_row(_cloglog_terms, parameters, y, eta, out)


@kernel
def cloglog_on_grid(
    settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
) -> None:
    terms_on_grid(_cloglog_terms, settings, span, rows, grid, accuracy, out)
