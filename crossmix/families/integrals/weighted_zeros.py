"""The smoothed likelihood of a weighted zero that may be structural. ``terms`` does all other rows.

One zero's likelihood is linear in the count's, so it can be smoothed first and mixed afterwards.
Its copies share their error, so their product has to be smoothed as a whole.
"""

from typing import Any

from crossmix.families.integrals.smoothing import LEAST_VARIANCE, line_of_nodes, smoothed
from crossmix.families.integrals.terms import shares_error
from crossmix.runtime.arrays import LANES
from crossmix.runtime.jit import inlined, template, u
from crossmix.runtime.vectors import exp, lane_numbers, load, log, maximum, store


@inlined
def mixed_zero(found: Any, odds: float) -> Any:
    """Turn the terms of a count of zero into the density of a zero that is structural at these
    odds, followed by the chance that it is, and its local score. The curvature only steers the
    search for a mode, and is kept from being negative."""
    counted = exp(found[0])
    inverse = 1 / (odds + counted)
    share, structural = counted * inverse, odds * inverse
    curvature = maximum(share * (found[2] - structural * found[1] * found[1]), 0)
    return -log(inverse), share * found[1], curvature, structural, share * found[7]


@template
def weighted_zeros_on_grid(
    density: Any, settings: Any, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
) -> None:
    """Fill in the rows that ``terms_on_grid`` left out. ``density`` is given the terms' parameters
    and the row's odds as a pair, and returns what ``mixed_zero`` does."""
    (parameters, odds, _), (levels, first_row, last_row) = settings, span
    (starts, y, priors, _, _, variances), (logs, slopes, curvatures, _, scores) = rows, out
    first_log = at = 0
    for level in levels:
        along, across = grid[2][level, 0], grid[2][level, 1]
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            is_left = y[u(row)] == 0 and shares_error(priors, variances, row)
            own, variance = (parameters, odds[u(row)]), max(variances[u(row)], LEAST_VARIANCE)
            start, step, rise = line_of_nodes(rows, grid, level, row)
            for line in range(across if is_left else 0):
                for node in range(0, along, LANES):
                    x, place = (
                        start + line * rise + (lane_numbers() + node) * step,
                        line * along + node,
                    )
                    found = smoothed(density, own, 0.0, priors[u(row)], x, variance, accuracy)
                    store(logs, first_log + place, load(logs, first_log + place) + found[0])
                    store(slopes, at + place, found[1])
                    store(curvatures, at + place, found[2])
                    if len(scores):
                        store(scores, at + place, found[3])
                        store(scores, scores.shape[1] + at + place, found[4])
            at += along * across
        first_log += along * across
