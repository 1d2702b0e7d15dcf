"""The generalized linear model with no random effects: a start, a contrast, and the test for
separation."""

from typing import Any

import numpy as np

from crossmix.design.rows import RESPONSE_COLUMN
from crossmix.estimators.estimate import PlainFit
from crossmix.estimators.generalized.working import fixed_part, linearise
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array, positive_inverse
from crossmix.runtime.progress import announce
from crossmix.shards.shard import Shard
from crossmix.shards.sums import raw_gram

# The most steps of Fisher scoring, halved ones included, so that the fit always ends.
_MAX_STEPS = 100
# A step that moves no row's linear predictor this far ends the fit. The step after it leaves about
# its square.
_SETTLED = 1e-3
_AGAINST = 1e-6  # A separating step moves no row the wrong way by more than this share.
_RANK_CUTOFF = 1e-15  # Eigenvalues of the scaled information below this are rounding error.
_ROUNDING = 1e-9  # A relative rise in the deviance that is too small to halve a step for.
# Steps up to this one, counted from zero, are not tested for separation or convergence.
_LAST_UNTESTED = 2


def _scoring_sums(
    shard: Shard, family: GeneralizedFamily, width: int, raw: Array | None, step: Array | None
) -> Any:
    """Return a shard's working cross-products and deviance at the raw columns' coefficients
    ``raw``, or at the family's start. The third result lists the most that ``step`` moves any row,
    and the most that it moves one in a way that separation would not."""
    rows = shard.rows
    eta = family.start(rows.y) if raw is None else fixed_part(rows, raw)
    working, deviance = linearise(family, shard, eta, observed=False)
    extremes = []
    if step is not None:
        moved, pull = rows.fixed @ step, family.pull(rows.y)
        extremes.append((np.abs(moved).max(), np.where(pull, -pull * moved, np.abs(moved)).max()))
    return raw_gram(working, width), deviance, extremes


def fit_plain(sample: EstimationSample, family: GeneralizedFamily) -> PlainFit:
    """Fit by Fisher scoring with step halving. Stop early at a step that moves no row the wrong
    way, which shows separation. The family's own parameters stay as they are."""
    announce("fit without random effects")
    columns, width = sample.basis.columns, sample.layout.raw_width
    gram = sample.shards.sum(_scoring_sums, family, width, None, None)[0]
    coefficients, best, separation = np.zeros(sample.p), np.inf, None
    covariance = positive_inverse(columns.T @ gram @ columns, _RANK_CUTOFF)
    step = covariance @ (gram[RESPONSE_COLUMN] @ columns)
    for number in range(_MAX_STEPS if sample.p else 0):
        raw = columns @ (coefficients + step), (columns @ step if number > _LAST_UNTESTED else None)
        gram, deviance, extremes = sample.shards.sum(_scoring_sums, family, width, *raw)
        if deviance > best + _ROUNDING * abs(best):
            step = step / 2
            continue
        coefficients, best = coefficients + step, deviance
        information = columns.T @ gram @ columns
        covariance = positive_inverse(information, _RANK_CUTOFF)
        largest, against = np.max(extremes, axis=0) if extremes else (np.inf, np.inf)
        if extremes and largest > _SETTLED and against <= _AGAINST * largest:
            separation = step
            break
        step = covariance @ (gram[RESPONSE_COLUMN] @ columns - information @ coefficients)
        if largest < _SETTLED:
            coefficients = coefficients + step
            break
    return PlainFit(coefficients, covariance, separation, family)
