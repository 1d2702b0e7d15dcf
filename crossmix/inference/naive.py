"""The model without random effects, and its true variance under the model with them.

Its coefficients have the covariance H^-1 M H^-1, with H its own information and M the variance
of its score. For OLS, M = sum over terms of (Z'WX)' G (Z'WX) + scale X'WX.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.estimate import Estimate, PlainFit
from crossmix.estimators.generalized.working import fixed_part, prior_weights
from crossmix.estimators.moments.estimator import least_squares
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import Family, GeneralizedFamily
from crossmix.families.shared.exponential import ExponentialFamily
from crossmix.inference.naive_outcomes import covariance_by_outcomes
from crossmix.inference.summaries import random_variances
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards import lead_sums, per_level
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem, raw_gram


def ordinary_least_squares(sample: EstimationSample) -> PlainFit:
    """Return the OLS fit, with the covariance that it would have if the rows were independent."""
    gram, correction = sample.linear.gram, least_squares(sample.linear)
    scale = (gram[-1, -1] - correction @ gram[:-1, -1]) / (sample.layout.nobs - sample.p)
    return PlainFit(sample.shift + correction, scale * np.linalg.inv(gram[:-1, :-1]))


def _through(sums: Array, covariance: Array) -> Array:
    """Return the sum over a term's levels of S'GS, for each level's sums S and the covariance G."""
    return per_level.flat(sums).T @ per_level.flat(per_level.each_times(covariance, sums))


def _lead_through(shard: Shard, covariance: Array, raw_width: int) -> Array:
    """Return ``_through`` for a shard's levels of the lead, and the raw columns."""
    return lead_sums.weighted_gram(shard, np.tile(covariance, (shard.levels, 1, 1)), raw_width)


def _shared_variance(problem: LeastSquaresProblem, covariances: list[Array]) -> Array:
    """Return the part of M that the random effects cause: the sum of (Z'WX)' G (Z'WX)
    over terms."""
    parts = map(_through, problem.layout.split(problem.block_sums[:, :-1]), covariances[1:])
    lead, basis = (
        problem.shards.sum(_lead_through, covariances[0], len(problem.basis)),
        problem.basis,
    )
    return sum(parts, basis[:, :-1].T @ lead @ basis[:, :-1])


def true_covariance(
    sample: EstimationSample, family: Family, estimate: Estimate, plain: PlainFit
) -> Array:
    """Return H^-1 M H^-1, the covariance of the plain fit's coefficients if the estimate
    is true."""
    if not isinstance(family, GeneralizedFamily):
        bread = np.linalg.inv(sample.linear.gram[:-1, :-1])
        return (
            bread @ _shared_variance(sample.linear, estimate.covariances) @ bread
            + estimate.scale * bread
        )
    columns, parts = (
        sample.basis.columns,
        zip(sample.layout.terms, estimate.covariances, strict=True),
    )
    shared = [family.shared_variance(each) if term.is_intercept else each for term, each in parts]
    if not isinstance(family, ExponentialFamily):
        return covariance_by_outcomes(sample, family, estimate, plain, shared)
    coefficients = columns @ estimate.coefficients, columns @ plain.coefficients
    reweigh = partial(
        _score_parts,
        sample.layout,
        (family, plain.family),
        estimate.covariances,
        shared,
        estimate.scale,
        *coefficients,
    )
    problem, own = sample.sum_up(sample.shards, reweigh)
    meat = _shared_variance(problem, shared) + columns.T @ own @ columns
    return plain.covariance @ meat @ plain.covariance


def _score_parts(
    layout: TermLayout,
    families: tuple[ExponentialFamily, Any],
    covariances: list[Array],
    shared: list[Array],
    dispersion: float,
    mixed: Array,
    plain: Array,
    shard: Shard,
) -> tuple[Shard, Array]:
    """Return the shard weighted for ``_shared_variance``, and the rows' own part of M in raw
    columns.

    Rows covary through the mean slope E of their means. The rest of a row's variance is its own.
    The plain model's weights in place of E would overstate the variance two or three times.
    ``mixed`` and ``plain`` are the two fits' coefficients of the raw columns, and ``families``
    are theirs in that order.
    """
    rows, prior, (family, naive) = shard.rows, prior_weights(shard.rows), families
    variance = random_variances(layout, covariances, rows).sum(axis=0)
    mean, slope, square = family.averaged(fixed_part(rows, mixed), variance)
    noise = family.mean_variance(mean, square) * family.dispersion(dispersion, len(rows.trials) > 0)
    unshared = square - mean**2 - slope**2 * random_variances(layout, shared, rows).sum(axis=0)
    multiplier = np.ones(1)
    if not family.canonical:
        eta = fixed_part(rows, plain)
        multiplier = naive.information(eta) / np.maximum(naive.mean_slope(eta), TINY)
    own = replace(
        shard, weights=multiplier**2 * prior * (noise + prior * unshared), response=rows.y
    )
    return replace(own, weights=multiplier * prior * slope), raw_gram(own, layout.raw_width)
