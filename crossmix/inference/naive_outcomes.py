"""The plain fit's true covariance, for a family whose score is not linear in the response.

A row's *influence* is its part in the error of the plain coefficients: the inverse information
times its scores, those of the family's own parameters included. Its mean, variance and slope in eta
under the mixed model are sums over ``family.outcomes``. Rows that share a level covary through
their slopes, as in ``naive``.
"""

from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import Rows, TermLayout
from crossmix.estimators.estimate import Estimate, PlainFit
from crossmix.estimators.generalized.working import fixed_part, prior_weights
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import GeneralizedFamily
from crossmix.inference.cluster_robust import level_runs
from crossmix.inference.summaries import random_variances
from crossmix.runtime.arrays import Array, matrix_root
from crossmix.shards.shard import Shard
from crossmix.solvers.series.cells import Process, variance_of_totals


def _influences(
    rows: Rows, columns: Array, plain: PlainFit, outcomes: Any
) -> tuple[Array, Array, Array]:
    """Return the (rows, p) means and slopes of the rows' influences, and the sum of their expected
    products, weighted by the rows' copies."""
    assert plain.family is not None and plain.own_bread is not None
    family, eta = plain.family.on(rows.inflation), fixed_part(rows, columns @ plain.coefficients)
    prior, bread = prior_weights(rows), plain.own_bread
    means, slopes, with_slope = np.zeros((3, 1 + bread.shape[1], len(rows)))
    of_own = np.zeros((bread.shape[1],) * 2)
    for y, chance, rise in outcomes:
        slope, local = family.local_scores(y, eta)
        scores = np.vstack([slope, family.own_scores(y, slope, local)])
        means += chance * scores
        slopes += rise * scores
        with_slope += chance * slope * scores
        of_own += scores[1:] * (prior * chance) @ scores[1:].T
    lines = rows.fixed @ (columns @ plain.covariance)
    crossed = bread @ (with_slope[1:] * prior) @ lines
    products = (
        lines.T * (prior * with_slope[0]) @ lines + crossed + crossed.T + bread @ of_own @ bread.T
    )
    mean, slope = (lines * each[0][:, None] + (bread @ each[1:]).T for each in (means, slopes))
    return mean, slope, products


def _shard_parts(
    shard: Shard,
    layout: TermLayout,
    columns: Array,
    plain: PlainFit,
    family: GeneralizedFamily,
    coefficients: Array,
    covariances: list[Array],
    shared: list[Array],
    process: Process | None,
) -> tuple[Array, tuple[Array, ...]]:
    """Return a shard's part of the covariance, from its rows and its levels of the lead, and for
    each other term the (width, levels, p) loadings of the influences on its effects."""
    p, random = columns.shape[1], np.random.default_rng(shard.first)
    total = np.zeros((p, p))
    loadings = tuple(np.zeros((term.width, term.levels, p)) for term in layout.rest)
    for part in level_runs(shard, p + len(family.own_values)):
        rows = shard.rows[part]
        variance, prior = (
            random_variances(layout, covariances, rows).sum(axis=0),
            prior_weights(rows),
        )
        outcomes = family.on(rows.inflation).outcomes(
            fixed_part(rows, columns @ coefficients), variance, random
        )
        mean, slope, products = _influences(rows, columns, plain, outcomes)
        through = random_variances(layout, shared, rows).sum(axis=0)
        total += products - mean.T * prior @ mean - slope.T * (prior * through) @ slope
        if process:
            total += variance_of_totals(rows, layout, process, slope * prior[:, None])
        for k, covariance in enumerate(shared[: len(layout.terms)]):
            levels, cells = np.unique(layout.codes(rows, k), return_inverse=True)
            for a, column in enumerate((layout.columns(rows, k) @ matrix_root(covariance)).T):
                sums = sparse.csc_array((prior * column, cells, np.arange(len(rows) + 1))) @ slope
                if k:
                    loadings[k - 1][a, levels] += sums
                else:
                    total += sums.T @ sums
    return total, loadings


def covariance_by_outcomes(
    sample: EstimationSample,
    family: GeneralizedFamily,
    estimate: Estimate,
    plain: PlainFit,
    shared: list[Array],
    process: Process | None,
) -> Array:
    """Return the covariance of the plain coefficients if the estimate is true. ``shared`` has each
    term's covariance as it links two rows' slopes."""
    if plain.own_bread is None:  # The data are separated, and the plain fit has no estimate.
        return np.full(plain.covariance.shape, np.nan)
    model = family, estimate.coefficients, estimate.with_series_variance, shared, process
    total, loadings = sample.shards.sum(
        _shard_parts, sample.layout, sample.basis.columns, plain, *model
    )
    return sum((sums.T @ sums for term in loadings for sums in term), total)
