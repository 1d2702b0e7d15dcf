"""The log chance of a success under each link, with its derivatives, at eight values of eta.

Each function returns the first five of the terms that ``terms`` defines, and keeps its digits in
both tails.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from crossmix.families.shared.numerics import SAFE_EXPONENT
from crossmix.runtime.jit import inlined
from crossmix.runtime.vectors import absolute, choose, exp, log, minimum, polynomial

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Mills' ratio at a, times a + c, is so smooth in (a - c) / (a + c) that a polynomial of this
# degree gives thirteen digits for every a from zero up.
_MILLS_CENTRE, _MILLS_DEGREE = 5.0, 20
_SMALL_RATE = 0.02  # Below this exp(eta), a series gives the cloglog's terms.
_SURE_CLOGLOG = 6.5  # From this eta on, a failure's chance would underflow.


def _scaled_mills_ratio(position: Any) -> Any:
    """Return (a + c) R(a) at the a for which position = (a - c) / (a + c).

    R is Mills' ratio, the normal's upper tail over its density, and c is ``_MILLS_CENTRE``.
    """
    a = _MILLS_CENTRE * (1 + position) / (1 - position)
    return np.sqrt(np.pi / 2) * special.erfcx(a / np.sqrt(2)) * (a + _MILLS_CENTRE)


_mills_polynomial = polynomial(
    list(chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, _MILLS_DEGREE)))
)


@inlined
def normal_tail(eta: Any) -> Any:
    """Return Mills' ratio at |eta|, and the log of the normal density."""
    distance = absolute(eta)
    inverse = 1 / (distance + _MILLS_CENTRE)
    mills = _mills_polynomial((distance - _MILLS_CENTRE) * inverse) * inverse
    return mills, -0.5 * eta * eta - _LOG_ROOT_TWO_PI


@inlined
def log_normal_cdf(eta: Any) -> Any:
    """Return log Phi(eta), and its slope."""
    mills, log_normal = normal_tail(eta)
    normal = exp(log_normal)
    part = choose(eta, 1 - normal * mills, mills)
    return log(part) + choose(eta, 0, log_normal), choose(eta, normal, 1) / part


@inlined
def cloglog_success(eta: Any) -> Any:
    """Return the terms of log(1 - exp(-s)), where s = exp(eta)."""
    s = exp(minimum(eta, _SURE_CLOGLOG))
    failure, is_small = exp(-s), _SMALL_RATE - s
    series = s * (0.5 - s * (1 / 12 - s * s * (1 / 720 - s * s * (1 / 30240))))  # Of 1 - g.
    g = choose(is_small, 1 - series, s * failure / (1 - failure))
    growth = choose(is_small, series, 1 - g) - s  # That of log g.
    logarithm = log(choose(is_small, g, 1 - failure))
    g1 = g * growth
    g2 = g1 * growth - g * (s + g1)
    g3 = g2 * growth - 2 * g1 * (s + g1) - g * (s + g2)
    return choose(is_small, eta - s - logarithm, logarithm), g, -g1, -g2, -g3


@inlined
def cloglog_rate(eta: Any) -> Any:
    """Return s = exp(eta). A failure's terms are -s, -s, s, s and s."""
    return exp(minimum(eta, SAFE_EXPONENT))
