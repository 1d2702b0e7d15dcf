"""The steps of ``propagation.sites`` as compiled loops, for a lead with one column.

That is the usual case, and every matrix of a level is then a number. Each loop goes twice over a
level's rows while they are in the cache, where array arithmetic would go thirty times over memory.
The symbols are those of ``propagation.sites`` and ``levels.cavities``.
"""

import math
from typing import Any

from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import kernel, u
from crossmix.runtime.vectors import or_one


@kernel
def fill_cavities(
    starts: Array, rows: Any, levels: Any, variance: float, least_variance: float, out: Any
) -> None:
    """Find each level's effect under its present sites, and divide those sites out.

    ``rows`` holds the lead's column, the sites' weights, their residuals from all but the lead, and
    the rows' own variances. ``levels`` holds Z'WZ, the excess and the shared variance. ``variance``
    is the lead's. In ``out``, the linear predictor gains the lead's part. The others get the scores
    and the cavity's base and loadings, and then its means, deviations and roots.
    """
    (column, weights, residuals, own), (grams, excesses, shared) = rows, levels
    eta, scores, base, loadings, means, deviations, roots = out
    for level in range(u(len(starts) - 1)):
        first, last, total, smoothed = u(starts[level]), u(starts[level + u(1)]), 0.0, 0.0
        for row in range(first, last):
            weighted = weights[row] * or_one(column, row)
            total += weighted * residuals[row]
            smoothed += weighted * or_one(column, row) / (1 + weights[row] * own[row])
        widened, prior = variance + excesses[level], max(variance, least_variance) + shared[level]
        level_score, root = total / (1 + widened * grams[level]), math.sqrt(prior)
        information = abs(prior * smoothed / (1 + smoothed * excesses[level]))
        means[level], roots[level] = root * level_score, root
        deviations[level] = 1 / math.sqrt(1 + information)
        for row in range(first, last):
            part = or_one(column, row) * level_score
            scores[row] = weights[row] * (residuals[row] - widened * part)
            eta[row] += variance * part
            loadings[row] = root * or_one(column, row)
            base[row] = eta[row] - own[row] * scores[row] - prior * part


@kernel
def fill_sites(
    starts: Array, cavity: Any, posterior: Any, priors: Array, guards: Any, out: Any
) -> None:
    """Write the new sites' weights, responses and excesses to ``out``.

    ``cavity`` holds base, loadings, own and roots. ``posterior`` holds the rows' E g, Cov(g, t) and
    E c, and the levels' E t, Cov(t) and what is added to K. ``guards`` holds the least curvature,
    the ridge that is added to K and W, and the least 1 - v E c.
    """
    (base, loadings, own, roots), (slopes, falls, curvatures, means, variances, added) = (
        cavity,
        posterior,
    )
    (least, ridge, sharpest), (weights, response, excesses) = guards, out
    for level in range(u(len(starts) - 1)):
        first, last, one_by_one, fall = u(starts[level]), u(starts[level + u(1)]), 0.0, 0.0
        for row in range(first, last):
            one_by_one += max(curvatures[row], least * or_one(priors, row)) * loadings[row] ** 2
            fall += falls[row] * loadings[row]
        together, size = max(added[level] - fall / variances[level], 0.0), roots[level] ** 2
        excess = 1 / (together + ridge * size) - 1 / (one_by_one + ridge * size)
        excesses[level], mean = excess * size, (1 + excess) * means[level]
        for row in range(first, last):
            curvature = max(curvatures[row], least * or_one(priors, row))
            weights[row] = curvature / max(1 - curvature * own[row], sharpest)
            response[row] = base[row] + loadings[row] * mean + slopes[row] / curvature
