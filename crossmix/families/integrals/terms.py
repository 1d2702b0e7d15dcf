"""The kernels of a family that gives its likelihood as compiled *terms*.

``terms(y, eta, parameters)`` takes a vector of eight values of eta, and returns eight vectors:

l, g, c      the log density, its slope in eta, and minus its second derivative
c', c''      the first two derivatives of c in eta
h'', h', h   the *local score* h, which is the derivative of l in the one parameter of the family's
             own that the row needs, after its first two derivatives in eta

``smoothing`` defines the other arguments, the linear predictor x, its normal error e, and the
smoothed likelihood Z. Where e's variance v is small, Z comes from the terms at x alone. The
quadratic part of l is integrated exactly, which leaves e with the mean d = v g / (1 + v c) and the
variance s = v / (1 + v c), and the cubic and quartic parts are averaged over that.
"""

from typing import Any

from crossmix.families.integrals.accuracy import ERROR_PER_LIMIT
from crossmix.families.integrals.smoothing import LEAST_VARIANCE, line_of_nodes, smoothed
from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.jit import inlined, template, u
from crossmix.runtime.vectors import (
    absolute,
    exp,
    lane_numbers,
    largest,
    load,
    log,
    or_one,
    store,
    zeros,
)

# The series may err by this many times the integral's allowed error. That is in the curvature at
# the worst of eight nodes, and the value's error is far less.
_SERIES_MARGIN = 10
_WIDEST_SERIES = (
    0.25  # The largest v (|g| + 2 c) for the series, whose log(1 + v c) has four terms.
)


def series_limit(accuracy: Any, sharpness: float) -> float:
    """Return the largest v^2 (1/4 + |g| + 2 c), which is about the series' relative error, at which
    it is used for a likelihood of this sharpness."""
    return float(_SERIES_MARGIN * ERROR_PER_LIMIT * accuracy[1][0][0] / sharpness**4)


@template
def terms_by_row(terms: Any, parameters: Array, y: Array, eta: Array, out: Array) -> None:
    """Write each row's l, g, c, c' and h to the five lines of ``out``."""
    for row in range(u(len(y))):
        found = terms(y[row], zeros() + eta[row], parameters)
        out[0, row], out[1, row] = largest(found[0]), largest(found[1])
        out[2, row], out[3, row] = largest(found[2]), largest(found[3])
        out[4, row] = largest(found[7])


@inlined
def _by_series(found: Any, prior: float, variance: float) -> Any:
    """Return log Z, its slope and curvature, and the mean of h, from the terms at x. The first
    three are for a row of this prior weight."""
    value, g, c = prior * found[0], prior * found[1], prior * found[2]
    c1, c2, z = prior * found[3], prior * found[4], variance * c
    kept = 1 / (1 + z)
    s = variance * kept
    d = s * g
    second = (d * d + s) * 0.5  # These are the moments of e, over their factorials.
    third = d * (d * d + 3 * s) * (1 / 6)
    value += 0.5 * (d * g - z * (1 - z * (0.5 - z * (1 / 3 - z * 0.25))))
    value -= c1 * third + c2 * (s * (s + 2 * d * d)) * 0.125
    slope = kept * (g - c1 * second - c2 * third)
    curvature = kept * (c + kept * (c1 * d + c2 * second))
    return value, slope, curvature, found[7] + found[6] * (variance * slope) + found[5] * second


@inlined
def _inflated(found: Any, odds: float, prior: float) -> Any:
    """Turn what ``_by_series`` returns for one zero count into the same for this many zeros that
    may be structural, at these odds. Also return the chance that one is."""
    value, slope, curvature, score = found
    counted = exp(value)
    inverse = 1 / (odds + counted)
    share, structural = counted * inverse, odds * inverse
    bend = share * (curvature - structural * slope * slope)
    return -prior * log(inverse), prior * share * slope, prior * bend, share * score, structural


@inlined
def shares_error(priors: Array, variances: Array, row: int) -> bool:
    """Say whether a row stands for copies that share an error e. If they are zeros that may be
    structural, they cannot be smoothed one by one, and are left to ``weighted_zeros``."""
    return or_one(priors, row) != 1 and variances[u(row)] > 0


@template
def terms_on_grid(
    terms: Any, settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
) -> None:
    """Do as ``smoothed_on_grid``, and store the local scores too.

    ``settings`` holds the terms' parameters, each row's odds of a structural zero if there are any,
    and ``series_limit``. The last array of ``out`` has a line for each local score that is wanted:
    the mean of h, and then the chance that the row is a structural zero. They are for a weight of
    one.
    """
    (parameters, odds, limit), (levels, first_row, last_row) = settings, span
    (starts, y, priors, _, _, variances), (logs, slopes, curvatures, _, scores) = rows, out
    first_log = at = 0
    for level in levels:
        along, across = grid[2][level, 0], grid[2][level, 1]
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            response, variance = y[u(row)], variances[u(row)]
            is_mixed = len(odds) > 0 and response == 0
            prior = 1.0 if is_mixed else or_one(priors, row)
            if is_mixed and shares_error(priors, variances, row):
                at += along * across
                continue
            start, step, rise = line_of_nodes(rows, grid, level, row)
            for line in range(across):
                for node in range(0, along, LANES):
                    x = start + line * rise + (lane_numbers() + node) * step
                    at_x = terms(response, x, parameters)
                    size = prior * largest(absolute(at_x[1]) + 2 * at_x[2])
                    error = variance * variance * (0.25 + size)
                    if variance == 0 or (error <= limit and variance * size <= _WIDEST_SERIES):
                        found = _by_series(at_x, prior, variance)
                    else:
                        wide = max(variance, LEAST_VARIANCE)
                        found = smoothed(terms, parameters, response, prior, x, wide, accuracy)[:4]
                    value, slope, curvature, score = found
                    structural = zeros()
                    if is_mixed:
                        value, slope, curvature, score, structural = _inflated(
                            found, odds[u(row)], or_one(priors, row)
                        )
                    place = first_log + line * along + node
                    store(logs, place, load(logs, place) + value)
                    store(slopes, at, slope)
                    store(curvatures, at, curvature)
                    if len(scores) > 0:
                        store(scores, at, score)
                    if len(scores) > 1:
                        store(scores, scores.shape[1] + at, structural)
                    at += LANES
        first_log += along * across
