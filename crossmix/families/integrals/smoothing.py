"""Each row's likelihood at the nodes of its level's grid.

At a node t, a row's linear predictor is x = base + loadings . t, plus a normal error e that stands
for the other terms. Its *smoothed* likelihood is Z(x) = E likelihood(y | x + e). A family's kernel
adds log Z to its level's ``logs``, and stores each row's slope (log Z)' and curvature -(log Z)''.

A family gives its compiled ``density(y, eta, parameters)``, for a vector of eight values of eta.
That returns the log density less the terms that do not depend on eta, its slope, and minus its
second derivative. ``parameters`` is an array of the family's own. The other arguments are these:

span      the levels to visit, and the first and the last-plus-one row to visit among theirs
rows      the levels' starts, then y, prior weights, base, loadings and the variance of e
grid      for each level and each of two axes: the first node, the spacing and the count
accuracy  ``IntegralAccuracy.settings()`` and ``IntegralAccuracy.normal_rules``
out       logs, by level and node; slopes and curvatures, by row and node; scratch; and, only if
          they are wanted, the local scores by row and node
"""

import math
from typing import Any

import numpy as np

from crossmix.families.integrals.accuracy import HERMITE_RULES
from crossmix.runtime.arrays import LANES
from crossmix.runtime.jit import inlined, template, u
from crossmix.runtime.vectors import (
    choose,
    exp,
    lane_numbers,
    largest,
    load,
    log,
    maximum,
    minimum,
    or_one,
    sqrt,
    store,
    zeros,
)

NO_PARAMETERS = np.empty(0)  # For a family that has no parameters of its own.
LEAST_VARIANCE = 1e-12  # ``smoothed`` divides by e's variance, and a smaller one changes nothing.

_MODE_STEPS = 400  # The most Newton steps toward a row's mode, so that the search always ends.
# The search ends after a step whose Newton decrement is below this. It is loose because the
# quadrature rules forgive a rough centre.
_MODE_TOL = 1e-2
_FIRST_STEP_LIMIT = 3.0  # The longest first step, in units of the linear predictor.
# The search starts no higher than this, since from above a count's mode Newton's method comes down
# only one unit a step.
_HIGHEST_START = 30.0
_MOST_NODES = 2000  # The most trapezoid nodes on one side of a row's mode, so that the walk ends.
_FOUR_NODES = 3  # The index of the rule with four nodes, the first that allows for a skew.
# The error e is ignored if its variance, scaled up by the row's weight and response, is below this
# share of the largest variance that a single node serves for one trial.
_NEGLIGIBLE = 1e-4
# The limit on a step is multiplied by the first if the steps turn back, and else by the second.
_LIMIT_SHRINKAGE, _LIMIT_GROWTH = 0.5, 1.2
_VARIANCE_MARGIN = 4  # A Gauss-Hermite rule must serve this multiple of the variance at the mode.
# A row's trapezoids go on until the log density has fallen by this beyond ``drop``.
_EXTRA_DROP = 2


@template
def _mode(density: Any, parameters: Any, y: float, prior: float, x: Any, variance: float) -> Any:
    """Return the eta at which likelihood times normal peaks, its log there, and its precision.

    The normal has mean x and this variance, and ``prior`` is the row's weight. The precision is
    minus the log's second derivative. It and the log are from just before the last Newton step.
    """
    mode, last, limit = minimum(x, _HIGHEST_START), zeros(), zeros() + _FIRST_STEP_LIMIT
    inverse = 1 / variance
    for _ in range(_MODE_STEPS):
        found = density(y, mode, parameters)
        value, slope, curvature = found[0], found[1], found[2]
        precision, pull = prior * curvature + inverse, (mode - x) * inverse
        step = (prior * slope - pull) / precision
        peak = prior * value - 0.5 * (mode - x) * pull
        limit *= choose(-step * last, _LIMIT_SHRINKAGE, _LIMIT_GROWTH)
        last = minimum(maximum(step, -limit), limit)
        mode += last
        if not largest(step * step * precision) > _MODE_TOL:
            break
    return mode, peak, precision


@template
def smoothed(
    density: Any, parameters: Any, y: float, prior: float, x: Any, variance: float, accuracy: Any
) -> Any:
    """Return log Z, its slope and its curvature, at eight values of x. Then return the posterior
    means of the last and the last but one of the density's results, which may be more than three.

    The quadrature is centred on the mode of likelihood times normal. It is Gauss-Hermite where that
    curve is narrow, and otherwise uses trapezoids out to either side.

    With l' the likelihood's slope and k = -Cov(e, l') / Var(e), the curvature is k / (1 + k v) and
    the slope is (E l' + k E e) / (1 + k v). Both are exact for a normal likelihood, whatever the
    nodes, so they keep their digits when the likelihood is much sharper than the normal.
    """
    mode, peak, precision = _mode(density, parameters, y, prior, x, variance)
    (deviations, predictor, drop), (limits, starts, nodes, weights) = accuracy
    rule, widest = _FOUR_NODES, _VARIANCE_MARGIN * largest(1 / precision)
    while rule < HERMITE_RULES and widest > limits[rule]:
        rule += 1
    is_hermite, half_inverse = rule < HERMITE_RULES, 0.5 / variance
    unit = 1 / sqrt(precision if is_hermite else precision / deviations**2 + 1 / predictor**2)
    mass = first = second = slopes = crossed = last = other = zeros()
    node, direction, weight, lift = 0.0, 1.0, 1 / math.sqrt(2 * math.pi), 0.0
    for number in range(starts[rule + 1] - starts[rule] if is_hermite else 2 * _MOST_NODES):
        if is_hermite:
            node, weight = nodes[u(starts[rule] + number)], weights[u(starts[rule] + number)]
            lift = node * node / 2
        shift = node * unit
        found = density(y, mode + shift, parameters)
        value, slope = found[0], found[1]
        error = mode + shift - x
        height = prior * value - error * error * half_inverse - peak
        share = weight * exp(height + lift)
        mass, first, second = mass + share, first + share * shift, second + share * shift * shift
        slopes, crossed = slopes + share * slope, crossed + share * slope * shift
        last, other = last + share * found[-1], other + share * found[-2]
        if not is_hermite:
            if node and not (largest(height) > -drop - _EXTRA_DROP and abs(node) < _MOST_NODES - 1):
                if direction < 0:
                    break
                node, direction = 0.0, -1.0
            node += direction
    inverse = 1 / mass
    first, slopes = first * inverse, slopes * inverse
    site = prior * (first * slopes - crossed * inverse) / (second * inverse - first * first)
    kept = 1 / (1 + site * variance)
    value = peak + log(mass * unit * (1 / math.sqrt(variance)))
    return (
        value,
        (prior * slopes + site * (mode + first - x)) * kept,
        site * kept,
        last * inverse,
        other * inverse,
    )


@inlined
def line_of_nodes(rows: Any, grid: Any, level: int, row: int) -> tuple[float, float, float]:
    """Return a row's x at its level's first node, and its rise per node along each of two axes."""
    base, loadings, (lows, spacings, counts) = rows[3], rows[4], grid
    x, rise = base[u(row)] + loadings[u(row), 0] * lows[u(level), 0], 0.0
    if counts[u(level), 1] > 1:
        x, rise = (
            x + loadings[u(row), 1] * lows[u(level), 1],
            loadings[u(row), 1] * spacings[u(level), 1],
        )
    return x, loadings[u(row), 0] * spacings[u(level), 0], rise


@template
def smoothed_on_grid(
    density: Any,
    parameters: Any,
    is_probit: bool,
    span: Any,
    rows: Any,
    grid: Any,
    accuracy: Any,
    out: Any,
) -> None:
    """Add each row's log Z to its level's logs in ``out``, and store its slopes and curvatures.

    This is the body of a family's kernel. ``is_probit`` allows a closed form for single trials.
    """
    (levels, first_row, last_row), (logs, slopes, curvatures, _) = span, out
    starts, y, priors, _, _, variances = rows
    negligible, first_log, at = _NEGLIGIBLE * accuracy[1][0][0], 0, 0
    for level in levels:
        along, across = grid[2][level, 0], grid[2][level, 1]
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            prior, variance, response = or_one(priors, row), variances[row], y[row]
            # One trial's probit, smoothed by a normal, is a flatter probit.
            is_closed = is_probit and prior == 1 and (response == 0 or response == 1)
            flattening = 1 / math.sqrt(1 + variance) if is_closed else 1.0
            start, step, rise = line_of_nodes(rows, grid, level, row)
            for line in range(across):
                for node in range(0, along, LANES):
                    x = start + line * rise + (lane_numbers() + node) * step
                    if is_closed or variance * (1 + prior * (1 + response)) <= negligible:
                        value, slope, curvature = density(response, x * flattening, parameters)
                        value, slope = prior * value, prior * flattening * slope
                        curvature *= prior * flattening * flattening
                    else:
                        value, slope, curvature, _, _ = smoothed(
                            density, parameters, response, prior, x, variance, accuracy
                        )
                    place = first_log + line * along + node
                    store(logs, place, load(logs, place) + value)
                    store(slopes, at, slope)
                    store(curvatures, at, curvature)
                    at += LANES
        first_log += along * across
