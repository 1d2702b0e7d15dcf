"""Keeping the sites' weights positive, for a likelihood that is flat or convex in places.

A row far below its mean may have a slope and almost no curvature, and an inflated zero may have a
negative one. Its site would then be boundless, or no normal curve at all. So the row's curvature is
raised to a floor, and so is what a level's rows say together: K in ``sites``.

The sites still give each row its true mean score, and each level its true mean. So the coefficients
are not affected. The level's variance comes out too small, and the gradient is corrected for that.

An inflated zero's slope is also far from linear in t, and its site would claim too much
information. That would shrink the other factors' variances, so the curvatures are calibrated.
"""

from dataclasses import replace

import numpy as np

from crossmix.estimators.generalized.levels.cavities import Cavity, level_grams
from crossmix.estimators.generalized.levels.integral import LevelPosteriors
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import TINY, TINY_ROOT, Array, symmetric
from crossmix.shards import per_level
from crossmix.shards.shard import Shard

_LEVEL_SHARE = 0.5  # K is at least this share of what its rows' floors add up to.
# With inflation, a row's floor counts there as this share of its curvature at least. A K far below
# W would make the sites slow to settle.
_OF_CURVATURE = 0.5
_MULTIPLIERS = 0.1, 2.0  # The least and the greatest that ``_calibration`` aims at.
# Where a level's rows say less than this share of their curvatures within it, that stays near one.
_DOUBT = 0.01
_LEAST_OF_K = 0.25  # But W stays above this share of K, since a step allows no less than a tenth.
_RIDGE = 1e-9  # Keeps W invertible, relative to its trace.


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


def _calibration(
    shard: Shard,
    cavity: Cavity,
    posterior: LevelPosteriors,
    curvatures: Array,
    said: Array,
    added: Array,
) -> Array:
    """Return for each level the multiplier of its rows' curvatures c at which the sites give those
    rows their true information, in all.

    On a shift of one row alone, that is E c - Var(g). The sites give c (1 - h) + c^2 u'(I - C) u,
    where u = W^-1 r, h = c r'u, and C = (I + K)^-1 for the K that the level has ``said``. Only the
    first part changes with the multiplier. ``added`` is what its floor adds to K.
    """
    loadings, identity = cavity.loadings, np.eye(cavity.loadings.shape[1])
    grams = level_grams(shard, curvatures, loadings)
    ridges = _RIDGE * np.einsum("iaa->i", grams) + TINY_ROOT
    inverses = per_level.inverses(grams + ridges[:, None, None] * identity)
    squared = per_level.times(inverses, level_grams(shard, curvatures**2, loadings))
    learnt = per_level.times(inverses, identity - per_level.inverses(identity + said))
    totals = shard.level_sums(curvatures)
    within = totals - np.einsum("iaa->i", squared)
    true = shard.level_sums(posterior.curvatures - posterior.slope_squares + posterior.slopes**2)
    wanted, doubt = true - np.einsum("iab,iba->i", squared, learnt), _DOUBT * totals + TINY
    least = _LEAST_OF_K * np.einsum("iab,iba->i", inverses, said + added)
    return np.maximum(np.clip((wanted + doubt) / (within + doubt), *_MULTIPLIERS), least)


def floored(
    family: GeneralizedFamily, shard: Shard, cavity: Cavity, posterior: LevelPosteriors
) -> tuple[LevelPosteriors, Array | float]:
    """Return the posterior with its floors applied, and what must be added to the lead's trace, the
    sum over levels of Z'V^-1 Z, to undo their effect on the gradient."""
    if not family.least_curvature:
        return posterior, 0.0
    floors = np.maximum(-family.least_curvature * posterior.slopes, 0.0)
    curvatures = np.maximum(posterior.curvatures, floors)
    floors = floors if family.is_concave else np.maximum(floors, _OF_CURVATURE * curvatures)
    said = together(shard, cavity, posterior)
    added = _positive_part(_LEVEL_SHARE * level_grams(shard, floors, cavity.loadings) - said)
    if not family.is_concave:
        curvatures *= shard.for_rows(
            _calibration(shard, cavity, posterior, curvatures, said, added)
        )
    raised, axes = np.flatnonzero(added.any(axis=(1, 2))), added.shape[1]
    true, extra = posterior.covariances[raised], added[raised]
    lost = true @ extra @ true @ np.linalg.inv(np.eye(axes) + extra @ true)
    to_grid = np.linalg.inv(cavity.roots[raised])[:, :axes]
    trace = -symmetric((per_level.transposed(to_grid) @ lost @ to_grid).sum(axis=0))
    return replace(posterior, curvatures=curvatures, added=added), trace
