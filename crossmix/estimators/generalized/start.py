"""Where the parameters of a generalized fit start, and how far it goes when it cannot end."""

from typing import NamedTuple

import numpy as np

from crossmix.estimators.estimate import PlainFit
from crossmix.estimators.generalized.working import (
    WorkingModel,
    fixed_part,
    prior_weights,
    start_working,
)
from crossmix.estimators.job import FitJob
from crossmix.estimators.moments.estimator import starting_values
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import GeneralizedFamily
from crossmix.families.shared.own_parameters import Start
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
_STARTING_ROWS = 50_000  # About the most rows from which a family's own parameters are started.


class Beginning(NamedTuple):
    """Where a search begins: a family, rough covariances, and a working model without effects."""

    family: GeneralizedFamily
    covariances: list[Array]
    working: WorkingModel


def begin(job: FitJob, plain: PlainFit, unshrunk: bool) -> Beginning:
    """Return a beginning at the job's own start, or else near the plain fit. ``unshrunk`` is for a
    method that does not shrink the variances."""
    sample, family, warm = job.sample, plain.family, job.start
    assert family is not None
    if warm is not None and plain.separation is None:
        family = warm.family or family
        return Beginning(family, warm.covariances, start_working(sample, family, warm.coefficients))
    working = start_working(sample, family, plain.coefficients)
    if unshrunk and not family.estimated:
        return Beginning(family, _unshrunk_start(working.problem, sample.crossing, family), working)
    covariances = link_scale_start(working.problem, sample.crossing)
    if not family.estimated:
        return Beginning(family, covariances, working)
    del working
    family, stretch = started_family(sample, plain, float(sum(map(np.trace, covariances))))
    working = start_working(sample, family, stretch * plain.coefficients)
    return Beginning(family, [stretch**2 * each for each in covariances], working)


def _some_rows(
    shard: Shard, family: GeneralizedFamily, raw: Array, stride: int
) -> list[list[Array]]:
    """Return the response, the weight, the plain fit's linear predictor and any logit of a
    structural zero, for every so many of a shard's rows."""
    rows = shard.rows
    found = rows.y, prior_weights(rows), fixed_part(rows, raw), family.logits(rows.inflation)
    return [[each[::stride].copy() for each in found]]


def started_family(sample: EstimationSample, plain: PlainFit, variance: float) -> Start:
    """Return rough values of the family's own parameters, if the random part has this variance."""
    assert plain.family is not None
    raw, stride = (
        sample.basis.columns @ plain.coefficients,
        sample.layout.nobs // _STARTING_ROWS + 1,
    )
    parts = sample.shards.sum(_some_rows, plain.family, raw, stride)
    y, weights, eta, logits = map(np.concatenate, zip(*parts, strict=True))
    return plain.family.with_logits(logits).started(y, weights, eta, variance)


def _convexity(shard: Shard, family: GeneralizedFamily) -> Array:
    """Return the weighted total of (d log weight / d eta)^2 over some of a shard's rows, and the
    total of their weights."""
    some = slice(None, None, len(shard.rows) // _SAMPLED_ROWS + 1)
    lower, upper = (family.information(shard.predictor[some] + by) + TINY for by in (-0.5, 0.5))
    weights = shard.weights[some]
    return np.array([np.log(upper / lower) ** 2 @ weights, weights.sum()])


def _unshrunk_start(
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
