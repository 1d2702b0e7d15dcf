"""Where the variances of a generalized fit start, and how far it goes when it cannot end."""

import numpy as np

from crossmix.estimators.moments.estimator import starting_values
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards.crossing import Crossing
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem

STEPS_WHEN_SEPARATED = 10  # Separated data have no maximum, so more steps would gain nothing.
# The least and the largest starting variance. Moments of working residuals are too rough to trust
# beyond these.
_START_RANGE = 0.01, 2.0
_CONVEXITY_RANGE, _LEAST_SCALE = (0.01, 1.0), 0.6  # The same, for the numbers that correct them.
_SAMPLED_ROWS = 1000  # The most rows of a shard from which the link's convexity is found.


def _convexity(shard: Shard, family: GeneralizedFamily) -> Array:
    """Return the weighted total of (d log weight / d eta)^2 over some of a shard's rows, and the
    total of their weights."""
    some = slice(None, None, len(shard.rows) // _SAMPLED_ROWS + 1)
    lower, upper = (family.information(shard.predictor[some] + by) + TINY for by in (-0.5, 0.5))
    weights = shard.weights[some]
    return np.array([np.log(upper / lower) ** 2 @ weights, weights.sum()])


def unshrunk_start(
    problem: LeastSquaresProblem, crossing: Crossing, family: GeneralizedFamily
) -> list[Array]:
    """Return a start like ``link_scale_start``, for a method that does not shrink the variances.

    The effects flatten the mean's slope by about the working residuals' scale. They inflate those
    residuals' variance to (exp(k v) - 1) / k, where k is one for rare events and zero at even odds.
    """
    covariances, scale = starting_values(problem, crossing)
    total, weight = problem.shards.sum(_convexity, family)
    convexity = float(np.clip(total / weight, *_CONVEXITY_RANGE))
    growth = convexity / np.clip(scale, _LEAST_SCALE, 1.0) ** 2
    return _on_link_scale(covariances, growth, convexity)


def link_scale_start(problem: LeastSquaresProblem, crossing: Crossing) -> list[Array]:
    """Return rough covariances on the link scale, from the moments of a working problem.

    Working residuals are ratios, whose variance is about exp(v) - 1 if the effects' is v.
    """
    return _on_link_scale(starting_values(problem, crossing)[0], 1.0, 1.0)


def _on_link_scale(covariances: list[Array], growth: float, convexity: float) -> list[Array]:
    """Return log(1 + growth * variance) / convexity for each variance, as diagonal matrices."""
    return [
        np.diag(np.clip(np.log1p(growth * np.diag(each)) / convexity, *_START_RANGE))
        for each in covariances
    ]
