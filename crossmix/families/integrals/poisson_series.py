"""A faster ``smoothing.smoothed_on_grid`` for Poisson counts.

``families.integrals.smoothing`` defines the arguments, the linear predictor x and its normal error
e, whose variance is v. Completing the square gives

    log Z = y x + y^2 v / 2 + log E exp(-m L),    m = exp(x + y v + v / 2),

where L is log-normal with mean one and variance s = exp(v) - 1. The last term is the cumulant
series of L, in powers of m s. That is small wherever other terms' effects are well known, and five
terms then replace a quadrature. A prior weight multiplies y and m.
"""

from typing import Any

from crossmix.families.integrals.accuracy import ERROR_PER_LIMIT
from crossmix.families.integrals.smoothing import LEAST_VARIANCE, line_of_nodes, smoothed
from crossmix.families.shared.numerics import SAFE_EXPONENT
from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import exp, lane_numbers, largest, load, minimum, or_one, store

_LARGEST_VARIANCE = 0.1  # Beyond this v, the higher cumulants are far above their leading terms.
# The first term that is left out is about the first number times m (m s)^5. In the curvature, which
# is about m, it is the second number times as large.
_OMITTED, _OMITTED_BEND = 2.5, 36


@inlined
def _density(y: float, eta: Any, parameters: Array) -> Any:
    """Return the Poisson log density, slope and minus its second derivative, at eight etas."""
    mean = exp(minimum(eta, SAFE_EXPONENT))
    return y * eta - mean, y - mean, mean


@inlined
def _coefficients(variance: float) -> tuple[float, float, float, float, float]:
    """Return s, and the second to fifth cumulants of L, each over its factorial and s^(k - 1)."""
    s = 0.0
    for order in (8, 7, 6, 5, 4, 3, 2, 1):  # The series of exp(v) - 1, which is enough for small v.
        s = variance * (1 / order) * (1 + s)
    fourth = 16 + s * (15 + s * (6 + s))
    fifth = 125 + s * (222 + s * (205 + s * (120 + s * 45)))
    return s, 0.5, (3 + s) * (1 / 6), fourth * (1 / 24), fifth * (1 / 120)


@kernel
def counts_on_grid(
    parameters: Array, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
) -> None:
    """Fill ``out`` as ``smoothed_on_grid`` would, by the series wherever it is accurate enough."""
    (levels, first_row, last_row), (logs, slopes, curvatures, _) = span, out
    starts, y, priors, _, _, variances = rows
    allowed, first_log, at = ERROR_PER_LIMIT * accuracy[1][0][0] / _OMITTED, 0, 0
    for level in levels:
        along, across = grid[2][level, 0], grid[2][level, 1]
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            prior, variance = or_one(priors, row), max(variances[u(row)], LEAST_VARIANCE)
            count, (s, c2, c3, c4, c5) = prior * y[u(row)], _coefficients(variance)
            (start, step, rise), lift = line_of_nodes(rows, grid, level, row), count * variance
            for line in range(across):
                for node in range(0, along, LANES):
                    x = start + line * rise + (lane_numbers() + node) * step
                    m = prior * exp(minimum(x + (lift + variance / 2), SAFE_EXPONENT))
                    t, most = -s * m, largest(m)
                    omitted = max(most, _OMITTED_BEND) * (most * s) ** 5
                    if variance <= _LARGEST_VARIANCE and omitted <= allowed:
                        value = count * (x + lift / 2)
                        value -= m * (1 + t * (c2 + t * (c3 + t * (c4 + t * c5))))
                        slope = m * (1 + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * (5 * c5)))))
                        slope = count - slope
                        curvature = 1 + t * (4 * c2 + t * (9 * c3 + t * (16 * c4 + t * (25 * c5))))
                        curvature *= m
                    else:
                        value, slope, curvature, _, _ = smoothed(
                            _density, parameters, y[u(row)], prior, x, variance, accuracy
                        )
                    place = first_log + line * along + node
                    store(logs, place, load(logs, place) + value)
                    store(slopes, at, slope)
                    store(curvatures, at, curvature)
                    at += LANES
        first_log += along * across
