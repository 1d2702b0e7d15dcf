"""Keeping the sites' weights positive, for a likelihood that is flat or convex in places.

A row far below its mean may have a slope and almost no curvature, and an inflated zero may have a
negative one. Its site would then be boundless, or no normal curve at all. So the row's curvature is
raised to a floor, and so is what a level's rows say together: K in ``sites``.

The sites still give each row its true mean score, and each level its true mean. So the coefficients
are not affected. The level's variance comes out too small, and the gradient is corrected for that.
"""

from dataclasses import replace

import numpy as np

from crossmix.estimators.generalized.levels.cavities import Cavity, level_grams
from crossmix.estimators.generalized.levels.integral import LevelPosteriors
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import TINY, Array, symmetric
from crossmix.shards import per_level
from crossmix.shards.shard import Shard

_LEVEL_SHARE = 0.5  # K is at least this share of what its rows' floors add up to.
# A level's other rows give up what the floors add, but keep at least this share of their curvature.
_LEAST_KEPT = 0.25


def together(shard: Shard, cavity: Cavity, posterior: LevelPosteriors) -> Array:
    """Return K, what each level's rows say together of its effects t."""
    covariances = posterior.slope_covariances
    falls = [shard.level_sums(covariances * each[:, None]) for each in cavity.loadings.T]
    inverses = per_level.inverses(posterior.covariances)
    return symmetric(-per_level.times(np.stack(falls, axis=1), inverses))


def _positive_part(blocks: Array) -> Array:
    """Return each level's symmetric matrix with its negative eigenvalues set to zero."""
    if blocks.shape[1] == 1:
        return np.maximum(blocks, 0.0)
    values, vectors = np.linalg.eigh(blocks)
    return vectors * np.maximum(values, 0.0)[:, None] @ per_level.transposed(vectors)


def floored(
    family: GeneralizedFamily, shard: Shard, cavity: Cavity, posterior: LevelPosteriors
) -> tuple[LevelPosteriors, Array | float]:
    """Return the posterior with its floors applied, and what must be added to the lead's trace, the
    sum over levels of Z'V^-1 Z, to undo their effect on the gradient."""
    if not family.least_curvature:
        return posterior, 0.0
    floors = np.maximum(-family.least_curvature * posterior.slopes, 0.0)
    curvatures = np.maximum(posterior.curvatures, floors)
    if not family.is_concave:  # Otherwise the standard errors would be too small.
        shares = shard.level_sums(posterior.curvatures) / (shard.level_sums(curvatures) + TINY)
        curvatures *= shard.for_rows(np.maximum(shares, _LEAST_KEPT))
    least = _LEVEL_SHARE * level_grams(shard, floors, cavity.loadings)
    added = _positive_part(least - together(shard, cavity, posterior))
    raised, axes = np.flatnonzero(added.any(axis=(1, 2))), added.shape[1]
    true, extra = posterior.covariances[raised], added[raised]
    lost = true @ extra @ true @ np.linalg.inv(np.eye(axes) + extra @ true)
    to_grid = np.linalg.inv(cavity.roots[raised])[:, :axes]
    trace = -symmetric((per_level.transposed(to_grid) @ lost @ to_grid).sum(axis=0))
    return replace(posterior, curvatures=curvatures, added=added), trace
