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
from crossmix.inference.cluster_robust import level_runs
from crossmix.inference.naive_outcomes import covariance_by_outcomes
from crossmix.inference.summaries import random_variances
from crossmix.runtime.arrays import TINY, Array, matrix_root
from crossmix.shards import lead_sums, per_level
from crossmix.shards.cells import cell_sums, merged, number_cells
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem, raw_gram
from crossmix.solvers.projection import row_weights
from crossmix.solvers.series.cells import Process, variance_of_totals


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


def _series_through(shard: Shard, layout: TermLayout, process: Process, columns: Array) -> Array:
    """Return a shard's part of M that a series causes."""
    total, weights = np.zeros((columns.shape[1],) * 2), row_weights(shard)[:, None]
    for part in level_runs(shard, columns.shape[1] + 1):
        values = shard.rows[part].fixed @ columns * weights[part]
        total += variance_of_totals(shard.rows[part], layout, process, values)
    return total


def _shared_variance(
    problem: LeastSquaresProblem, covariances: list[Array], process: Process | None
) -> Array:
    """Return the part of M that the random effects cause: the sum of (Z'WX)' G (Z'WX)
    over terms."""
    parts = map(_through, problem.layout.split(problem.block_sums[:, :-1]), covariances[1:])
    lead, basis = (
        problem.shards.sum(_lead_through, covariances[0], len(problem.basis)),
        problem.basis,
    )
    total = sum(parts, basis[:, :-1].T @ lead @ basis[:, :-1])
    if process:
        total += problem.shards.sum(_series_through, problem.layout, process, basis[:, :-1])
    return total


def _noise_gram(shard: Shard, scale: float, raw_width: int) -> Array:
    """Return the raw columns' part of M that the rows' own noise causes, where the shard's weights
    are the true ones."""
    weights = scale * prior_weights(shard.rows) ** 2 / row_weights(shard)
    return raw_gram(replace(shard, weights=weights), raw_width)


def _pair_sums(shard: Shard, layout: TermLayout, terms: list[int], columns: Array) -> list:
    """Return the keys of a shard's pairs of two terms' levels, and their weighted sums of X."""
    first, second = (layout.codes(shard.rows, k).astype(np.int64) for k in terms)
    keys, cells, _ = number_cells(first * layout.terms[terms[1]].levels + second)
    sums = cell_sums(cells, len(keys), shard.rows.fixed @ columns, prior_weights(shard.rows))
    if 0 not in terms:
        return [(keys, sums)]
    # These pairs are whole, so any root of their products does.
    root = matrix_root(sums.T @ sums).T
    return [(shard.first * len(root) + np.arange(len(root)), root)]


def true_covariance(
    sample: EstimationSample, family: Family, estimate: Estimate, plain: PlainFit
) -> Array:
    """Return H^-1 M H^-1, the covariance of the plain fit's coefficients if the estimate
    is true."""
    series, covariances = estimate.series, estimate.with_series_variance
    process = Process(series.variance, series.correlation) if series else None
    if not isinstance(family, GeneralizedFamily):
        bread = np.linalg.inv(sample.linear.gram[:-1, :-1])
        meat = _shared_variance(sample.linear, covariances, process)
        if estimate.dispersion is None and not estimate.traits:
            return bread @ meat @ bread + estimate.scale * bread
        # Before they are known, the traits are like noise that the rows of one pair share.
        shards, columns = estimate.solution.system.shards, sample.basis.columns
        own = shards.sum(_noise_gram, estimate.scale, len(columns))
        for each in estimate.traits:
            sums = merged(shards.sum(_pair_sums, sample.layout, each.terms, columns))
            meat += each.variances.sum() * sums.T @ sums
        return bread @ (meat + columns.T @ own @ columns) @ bread
    columns, parts = (
        sample.basis.columns,
        zip(sample.layout.terms, estimate.covariances, strict=True),
    )
    shared = [family.shared_variance(each) if term.is_intercept else each for term, each in parts]
    shared += covariances[len(shared) :]
    if not isinstance(family, ExponentialFamily):
        return covariance_by_outcomes(sample, family, estimate, plain, shared, process)
    coefficients = columns @ estimate.coefficients, columns @ plain.coefficients
    reweigh = partial(
        _score_parts,
        sample.layout,
        (family, plain.family),
        covariances,
        shared,
        estimate.scale,
        *coefficients,
    )
    problem, own = sample.sum_up(sample.shards, reweigh)
    meat = _shared_variance(problem, shared, process) + columns.T @ own @ columns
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
