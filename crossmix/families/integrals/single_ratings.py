"""A faster ``terms.terms_on_grid`` for the commonest ordinal case: the logit, with no weights.

``smoothing`` defines the arguments, the linear predictor x and its normal error e, and
``cumulative`` the parameters. A row's chance is a constant over (1 + exp(eta - b)) (1 + exp(a -
eta)). As in ``single_trials``, no mode need be found, and a node costs little more than a division.
"""

import math
from typing import Any

from crossmix.families.integrals.accuracy import HERMITE_RULES, MOST_RULE_NODES
from crossmix.families.integrals.cumulative import BEYOND, category
from crossmix.families.integrals.single_trials import take_logs
from crossmix.families.integrals.smoothing import line_of_nodes
from crossmix.families.shared.numerics import SAFE_EXPONENT
from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import exp, lane_numbers, load, store, zeros

_TWO_POLES = 1.5  # A rule serves a variance this many times less than for one logistic curve.
_FARTHEST_NODE = 4  # No node of those rules for e lies further out, in units of eta.


@inlined
def _by_rule(over: Any, under: Any, multipliers: Any, weights: Any, first: int, size: int) -> Any:
    """Return Z without its constant, the slope and curvature of its log, and the mean chance of
    lying above b. ``over`` is exp(x - b), and ``under`` is exp(a - x). The rule's ``size`` weights
    start at ``first``, and exp(e) has these ``multipliers`` at its nodes, which are symmetric."""
    mass = above = beneath = bending = zeros()
    for k in range(size):
        up, down = over * multipliers[u(k)], under * multipliers[u(size - 1 - k)]
        both = 1 / ((1 + up) * (1 + down))
        share, p, q = weights[u(first + k)] * both, up * (1 + down) * both, down * (1 + up) * both
        mass, above, beneath = mass + share, above + share * p, beneath + share * q
        bending += share * (p * (p - q) + q * q)
    inverse = 1 / mass
    slope = (beneath - above) * inverse
    # The chance's second derivative is (2 (p^2 - p q + q^2) - p - q) times itself.
    return mass, slope, slope * slope + (above + beneath - 2 * bending) * inverse, above * inverse


@kernel
def single_ratings_on_grid(
    parameters: Array, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
) -> bool:
    """Fill ``out`` as ``terms_on_grid`` would. It has the logs, slopes, curvatures, scratch and
    local scores. Return False if an exponent or a variance is too large, with ``out`` partly
    written."""
    (levels, first_row, last_row), (logs, slopes, curvatures, scratch, scores) = span, out
    starts, y, _, _, _, variances = rows
    limits, rule_starts, nodes, weights = accuracy[1]
    multipliers, products = scratch[:MOST_RULE_NODES], scratch[MOST_RULE_NODES:]
    first_log = at = 0
    last_step, up, down = 0.0, 1.0, 1.0
    for level in levels:
        along, across, room, widths = grid[2][level, 0], grid[2][level, 1], 2 * SAFE_EXPONENT, 0.0
        for node in range(0, along * across, LANES):
            store(products, node, zeros() + 1)
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            a, b, width, width_slope = category(y[u(row)], parameters)
            (start, step, rise), variance = line_of_nodes(rows, grid, level, row), variances[u(row)]
            # An end category has odds of zero on its open side, and takes its one threshold twice.
            low, high = (a if a > -BEYOND else b), (b if b < BEYOND else a)
            reach = abs(start - high) + high - low + abs(step) * along + abs(rise) * across
            reach, rule = reach + _FARTHEST_NODE, 0
            if not (reach < SAFE_EXPONENT and _TWO_POLES * variance < limits[HERMITE_RULES - 1]):
                return False
            if reach > room:  # Otherwise the products might underflow.
                take_logs(products, logs, first_log, along * across)
                room = 2 * SAFE_EXPONENT
            room, widths = room - reach, widths + width
            while _TWO_POLES * variance > limits[u(rule)]:
                rule += 1
            first, size = rule_starts[u(rule)], rule_starts[u(rule + 1)] - rule_starts[u(rule)]
            store(multipliers, 0, exp(math.sqrt(variance) * load(nodes, first)))
            if step != last_step:  # The odds are multiplied by these from one vector to the next.
                last_step, up = step, math.exp(LANES * step)
                down = 1 / up
            ratio = (a > -BEYOND) * (1.0 if b == BEYOND else width_slope / (1 + width_slope))
            for line in range(across):
                over = exp(start - high + line * rise + lane_numbers() * step)
                over, under = over * (1.0 * (b < BEYOND)), ratio / over
                for place in range(line * along, (line + 1) * along, LANES):
                    mass, slope, curvature, above = _by_rule(
                        over, under, multipliers, weights, first, size
                    )
                    store(products, place, load(products, place) * mass)
                    store(slopes, at, slope)
                    store(curvatures, at, curvature)
                    if len(scores):
                        store(scores, at, above + width_slope)
                    over, under, at = over * up, under * down, at + LANES
        take_logs(products, logs, first_log, along * across)
        for node in range(first_log, first_log + along * across, LANES):
            store(logs, node, load(logs, node) + widths)
        first_log += along * across
    return True
