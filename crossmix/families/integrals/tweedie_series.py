"""The series of the Tweedie distribution, for a power p between one and two.

The response is the sum of a Poisson number of gamma amounts, each of the shape a = (2 - p) / (p -
1). At a mean equal to y, let m = y^(2 - p) / (scale (2 - p)) be the expected number of them. Then

    y * density = sum over j of  exp(-m (1 + a)) m^j (a m)^(a j) / (j! Gamma(a j)).

See Dunn and Smyth (2005), Series evaluation of Tweedie exponential dispersion model densities,
Statistics and Computing 15. That sum depends on m alone, so its logarithm is tabulated.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from crossmix.runtime.arrays import Array

# The table's spacing in log m, for amounts with a shape up to one. It is finer for larger ones,
# whose density has a bump for each number of amounts.
_SPACING = 0.004
_LARGEST_M = 400.0  # Beyond this m, Stirling's formula gives the sum.
_FIRST_ALONE = 36.0  # The table starts where the second term is exp(-this) of the first, or less.
_DEVIATIONS = (
    8  # A sum over j reaches this many standard deviations to each side, and as many terms.
)
_STRIDE = 0.7  # A smooth sum needs only one term in this share of a standard deviation.


def _sum(log_m: Array, shape: float) -> tuple[Array, Array]:
    """Return the log of the sum above, and its derivative in log m."""
    m, reach = np.exp(log_m), int(_DEVIATIONS * (np.sqrt(_LARGEST_M / (1 + shape)) + 1))
    j = np.maximum(m.astype(int) - reach, 1)[:, None] + np.arange(2 * reach + 1)
    every = np.arange(1, j.max() + 1)
    own = (
        shape * every * np.log(shape) - special.gammaln(every + 1) - special.gammaln(shape * every)
    )
    logs = own[j - 1] + (1 + shape) * (j * log_m[:, None] - m[:, None])
    peak = logs.max(axis=1)
    shares = np.exp(logs - peak[:, None])
    total = shares.sum(axis=1)
    return peak + np.log(total), (1 + shape) * ((shares * j).sum(axis=1) / total - m)


@lru_cache(8)
def _table(shape: float) -> tuple[Array, Array, Array]:
    """Return evenly spaced values of log m, and the two results of ``_sum`` there."""
    spacing = _SPACING / np.sqrt(max(shape, 1.0))
    log_m = np.arange(-_FIRST_ALONE / (1 + shape), np.log(_LARGEST_M), spacing)
    return log_m, *_sum(log_m, shape)


def log_sum(log_m: Array, shape: float, with_value: bool = True) -> tuple[Array, Array]:
    """Return the log of the sum above, unless that is not wanted, and its derivative in log m."""
    knots, values, slopes = _table(shape)
    spacing = knots[1] - knots[0]
    position = np.clip((log_m - knots[0]) / spacing, 0, len(knots) - 1.5)
    left = position.astype(np.intp)
    share, first = position - left, slopes.take(left)
    change = np.diff(slopes).take(left) * share
    slope = first + change
    value = values.take(left) + (first + change / 2) * share * spacing if with_value else 0 * slope
    if len(few := np.flatnonzero(log_m < knots[0])):  # Only the first term counts.
        m = np.exp(log_m[few])
        slope[few] = (1 + shape) * (1 - m)
        value[few] = (1 + shape) * (log_m[few] - m) + shape * np.log(shape) - special.gammaln(shape)
    if len(many := np.flatnonzero(log_m > knots[-2])):  # The sum tends to a multiple of sqrt(m).
        correction = (slopes[-1] - 0.5) * np.exp(knots[-1] - log_m[many])
        slope[many] = 0.5 + correction
        value[many] = values[-1] + (log_m[many] - knots[-1]) / 2 + (slopes[-1] - 0.5) - correction
    return value, slope


def compound_cdf(x: Array, m: Array, shape: float) -> Array:
    """Return the chance that the sum of a Poisson number, with the mean m, of gamma amounts of this
    shape and a scale of one is at most x."""
    reach = _DEVIATIONS * (np.sqrt(m) + 1) / 1.5
    j, last = np.maximum(np.floor(m - reach), 1), m + reach
    strides = np.where(j > 1, np.maximum(np.floor(_STRIDE * np.sqrt(m / (1 + shape))), 1), 1)
    total, log_m, rows = np.exp(-m), np.log(m), np.flatnonzero(x > 0)
    while len(rows):
        own = j[rows]
        chances = strides[rows] * np.exp(own * log_m[rows] - m[rows] - special.gammaln(own + 1))
        within = special.gammainc(shape * own, x[rows])
        total[rows] += chances * within
        j[rows] += strides[rows]
        rows = rows[(j[rows] <= last[rows]) & (within > np.finfo(float).eps)]
    return np.minimum(total, 1.0)
