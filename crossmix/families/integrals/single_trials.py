"""A faster ``smoothing.smoothed_on_grid`` for the commonest case: the logit of single trials.

``families.integrals.smoothing`` defines the arguments, the linear predictor x and its normal error
e.
"""

import math
from typing import Any

from crossmix.families.integrals.accuracy import MOST_RULE_NODES
from crossmix.families.integrals.smoothing import line_of_nodes
from crossmix.families.shared.numerics import SAFE_EXPONENT
from crossmix.runtime.arrays import LANES
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import exp, lane_numbers, load, log, store, zeros

# No node of a rule for e lies further out than its variance plus this many standard deviations,
# which bounds the exponents.
_FARTHEST_NODE = 7

# The series in ``_narrowly_smoothed`` is as accurate as the rule with three nodes, which has this
# number, for variances up to this share of that rule's limit.
_THREE_NODES, _SERIES_SHARE = 2, 0.7


@inlined
def _narrowly_smoothed(odds: Any, variance: float) -> Any:
    """Return Z, its relative slope Z'/Z, and Z''/Z, from the series Z = p + v p''/2 + v^2 p''''/8.

    p is the outcome's chance, v the variance of e, and ``odds`` are those against the outcome. Each
    derivative of p is p times a polynomial in q = 1 - p.
    """
    chance, first, second = 1 / (1 + odds), variance / 2, variance * variance / 8
    q = odds * chance
    spread, tilt = q * chance, q - chance
    third, fourth = 1 - 6 * spread, 1 - 12 * spread
    fifth, sixth = 1 + spread * (120 * spread - 30), 1 + spread * (360 * spread - 60)
    mass = 1 + q * tilt * (first + second * fourth)
    inverse = q / mass
    slope = inverse * (1 + first * third + second * fifth)
    return chance * mass, slope, inverse * tilt * (1 + first * fourth + second * sixth)


@inlined
def _by_rule(odds: Any, multipliers: Any, weights: Any, first: int, size: int) -> Any:
    """Return what ``_narrowly_smoothed`` does, by the quadrature rule whose ``size`` weights start
    at ``first``. At its nodes the odds have these ``multipliers``."""
    mass = rising = bending = zeros()
    for k in range(size):
        at_node = odds * multipliers[u(k)]
        chance = 1 / (1 + at_node)
        share = weights[u(first + k)] * chance
        slope = share * (at_node * chance)
        mass, rising, bending = mass + share, rising + slope, bending + slope * chance
    inverse = 1 / mass
    # The logistic p has p' = p (1 - p) and p'' = p' (1 - 2 p).
    return mass, rising * inverse, (rising - 2 * bending) * inverse


@inlined
def take_logs(products: Any, logs: Any, first: int, count: int) -> None:
    """Add the logs of ``count`` products to ``logs``, from ``first`` on, and reset them to one."""
    for node in range(0, count, LANES):
        store(logs, first + node, load(logs, first + node) + log(load(products, node)))
        store(products, node, zeros() + 1)


@kernel
def single_trials_on_grid(span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> bool:
    """Fill ``out`` as ``smoothed_on_grid`` would for unweighted logits, several times as fast.

    It gives up and returns False if an exponent or a variance is too large for it, or a response is
    not 0 or 1. ``out`` may then be partly written.

    One trial bends so gently that no mode need be found. The odds at x + e are those at x times
    exp(e), and a level's probabilities can be multiplied before their logarithm is taken. So a
    node costs little more than a division.
    """
    (levels, first_row, last_row), (logs, slopes, curvatures, scratch) = span, out
    starts, y, _, _, _, variances = rows
    limits, rule_starts, nodes, weights = accuracy[1]
    multipliers, products = scratch[:MOST_RULE_NODES], scratch[MOST_RULE_NODES:]
    first_log = at = 0
    last_step, up, down = 0.0, 1.0, 1.0
    for level in levels:
        along, across, room = grid[2][level, 0], grid[2][level, 1], 2 * SAFE_EXPONENT
        for node in range(0, along * across, LANES):
            store(products, node, zeros() + 1)
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            sign, variance, rule = 2 * y[u(row)] - 1, variances[u(row)], 0
            (start, step, rise), spread = (
                line_of_nodes(rows, grid, level, row),
                math.sqrt(variance),
            )
            reach = (
                abs(start)
                + abs(step) * along
                + abs(rise) * across
                + variance
                + _FARTHEST_NODE * spread
                + 1
            )
            if not (reach < SAFE_EXPONENT and variance < limits[-1] and abs(sign) == 1):
                return False
            if reach > room:  # Otherwise the products might underflow.
                take_logs(products, logs, first_log, along * across)
                room = 2 * SAFE_EXPONENT
            room -= reach
            is_narrow, first, size = variance <= _SERIES_SHARE * limits[_THREE_NODES], 0, 0
            if not is_narrow:
                while variance > limits[u(rule)]:
                    rule += 1
                first, size = rule_starts[u(rule)], rule_starts[u(rule + 1)] - rule_starts[u(rule)]
                for k in range(0, size, LANES):
                    store(multipliers, k, exp(-spread * load(nodes, first + k)))
            if step != last_step:  # The odds are multiplied by these from one vector to the next.
                last_step, up = step, math.exp(LANES * step)
                down = 1 / up
            growth = down * y[u(row)] + up * (1 - y[u(row)])
            for line in range(across):
                odds, place = (
                    exp(-sign * (start + line * rise + lane_numbers() * step)),
                    line * along,
                )
                while place < (line + 1) * along:
                    if is_narrow:
                        mass, slope, bend = _narrowly_smoothed(odds, variance)
                    else:
                        mass, slope, bend = _by_rule(odds, multipliers, weights, first, size)
                    store(curvatures, at, slope * slope - bend)
                    store(slopes, at, sign * slope)
                    store(products, place, load(products, place) * mass)
                    odds, place, at = odds * growth, place + LANES, at + LANES
        take_logs(products, logs, first_log, along * across)
        first_log += along * across
    return True
