"""Variational EM for the hidden traits of ``lowrank(a, b, k)``, given the rows' residuals.

Given b's traits v, those of a are k random slopes, and the other way round. Each side gets a normal
posterior in turn, and carries the other's posterior covariance into its cross-products, which keeps
it from overfitting. A step costs O(N k^2). After each, the traits are turned to their principal
axes, at which a's have the second moments I. A trait that the data do not need gets the variance
zero.

A level's intercept takes up some of any error in its traits. With s the weighted sum of its rows'
other traits, and m its intercept's shrinkage, that takes m s'C s from the expected sum of squares,
where C is its traits' covariance. This matters where levels have few rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import TermLayout
from crossmix.estimators.extended.parts import Traits
from crossmix.runtime.arrays import TINY, Array, symmetric
from crossmix.shards import per_level
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import row_weights

# The start's rounds of subspace iteration, and its further directions.
_START_ROUNDS, _SPARE = 8, 5
_START_SHARE = 0.5  # The traits start with this share of the residual variance between them.
_DEAD = 1e-9  # A trait whose variance is below this share of the scale has none.


def _table(shard: Shard, layout: TermLayout, own: int, other: int, values: Array) -> Any:
    """Return the sparse table of the rows' values, by their levels of two terms. If the first is
    the lead, it has only the shard's levels."""
    rows, shape = shard.rows, (layout.terms[own].levels, layout.terms[other].levels)
    if not own:
        return sparse.csr_array(
            (values, layout.codes(rows, other), shard.starts), (shard.levels, shape[1])
        )
    if not other:
        starts = np.pad(shard.starts, (shard.first, shape[1] - shard.first - shard.levels), "edge")
        return sparse.csc_array((values, layout.codes(rows, own), starts), shape)
    return sparse.coo_array(
        (values, (layout.codes(rows, own), layout.codes(rows, other))), shape
    ).tocsr()


def _sums(
    shard: Shard, layout: TermLayout, own: int, other: int, means: Array, moments: Array
) -> Any:
    """Return for each level of ``own`` its rows' weighted sums: of the response times the other's
    means, and of the other's moments."""
    weights = row_weights(shard)
    parts = (weights * shard.response, means), (weights, moments)
    found = np.hstack(
        [_table(shard, layout, own, other, values) @ by for values, by in parts if by.shape[1]]
    )
    return found if own else [found]


def _level_sums(
    shards: Shards, layout: TermLayout, terms: list[int], means: Array, moments: Array
) -> list[Array]:
    """Return the two parts of ``_sums``, over all shards."""
    found = shards.sum(_sums, layout, *terms, means, moments)
    return np.split(found if terms[0] else np.concatenate(found), [means.shape[1]], axis=1)


def _second_moments(means: Array, covariances: Array) -> Array:
    return covariances + means[:, :, None] * means[:, None]


def _grams(
    shards: Shards, layout: TermLayout, terms: list[int], means: Array, moments: Array
) -> tuple[Array, Array]:
    """Do as ``_level_sums``, for (levels, traits, traits) moments. They are symmetric, so only a
    triangle is summed."""
    first, second = np.triu_indices(means.shape[1])
    sums, packed = _level_sums(
        shards, layout, terms, means, np.ascontiguousarray(moments[:, first, second])
    )
    grams = np.empty((len(sums), *moments.shape[1:]))
    grams[:, first, second] = grams[:, second, first] = packed
    return sums, grams


def first_traits(
    shards: Shards, layout: TermLayout, terms: list[int], rank: int, scale: float, seed: int
) -> Traits:
    """Return a start along the residuals' leading singular vectors. Each level is scaled by the
    root of its weight, or the busiest few would be all that they show."""
    sizes = [layout.terms[k].levels for k in terms]
    sides, nothing = (terms, terms[::-1]), np.empty((max(sizes), 0))
    totals = [
        _level_sums(shards, layout, side, nothing[:size], np.ones((size, 1)))[1]
        for side, size in zip(sides, sizes[::-1], strict=True)
    ]
    roots = [np.sqrt(each + each.mean()) for each in totals]
    vectors = np.random.default_rng([seed, 6]).normal(size=(sizes[1], min(rank + _SPARE, *sizes)))
    for k in (0, 1) * _START_ROUNDS:
        sums = _level_sums(
            shards, layout, sides[k], vectors / roots[1 - k], nothing[: len(vectors)]
        )[0]
        vectors = np.linalg.svd(sums / roots[k], full_matrices=False)[0]
    variances, second = np.full(rank, _START_SHARE * scale / rank), vectors[:, :rank] / roots[1]
    second *= np.sqrt(variances * totals[1].sum() / (totals[1] * second**2 + TINY).sum(axis=0))
    covariances = [np.zeros((size, rank, rank)) for size in sizes]
    return Traits(terms, [np.zeros((sizes[0], rank)), second], covariances, variances)


def _along_intercept(
    shards: Shards, layout: TermLayout, terms: list[int], others: Array, variance: float
) -> tuple[Array, Array]:
    """Return s for each level of the first term, given the other's means, and m s. The level's
    intercept has this variance, over the scale."""
    columns = np.column_stack([others, np.ones(len(others))])
    sums = _level_sums(shards, layout, terms, others[:, :0], columns)[1]
    return sums[:, :-1], sums[:, :-1] * (variance / (1 + variance * sums[:, -1:]))


def _times(blocks: Array, vectors: Array) -> Array:
    return per_level.times(blocks, vectors[:, :, None])[:, :, 0]


def renewed(
    shards: Shards, layout: TermLayout, traits: Traits, scale: float, intercepts: list[float]
) -> Traits:
    """Return the traits after one step for each side. The shards' response is the residual of all
    else, and ``intercepts`` has the relative variance of each term's. Traits with no variance are
    left out."""
    means, covariances = [*traits.means], [*traits.covariances]
    for k, terms in enumerate((traits.terms, traits.terms[::-1])):
        back = _along_intercept(shards, layout, terms[::-1], means[k], intercepts[terms[1]])[1]
        pulls = _times(covariances[1 - k], back)
        other = means[1 - k], _second_moments(means[1 - k], covariances[1 - k])
        sums, grams = _grams(shards, layout, terms, *other)
        sums += _level_sums(shards, layout, terms, pulls[:, :0], pulls)[1]
        alone = per_level.shrinkage(grams / scale, np.diag(np.sqrt(traits.priors[k])))[0]
        means[k] = _times(alone, sums) / scale
        # Taking m s s' from the cross-products adds a matrix of rank one to their inverse.
        along = _along_intercept(shards, layout, terms, means[1 - k], intercepts[terms[0]])
        plain, shrunk = (_times(alone, each) for each in along)
        left = scale - per_level.row_dots(plain, along[1])
        covariances[k] = alone + plain[:, :, None] * (shrunk / left[:, None])[:, None]
    return _on_principal_axes(replace(traits, means=means, covariances=covariances), scale)


def taken_by_intercepts(
    shards: Shards, layout: TermLayout, traits: Traits, intercepts: list[float]
) -> float:
    """Return the part of the first of the ``uncertainties`` that the levels' intercepts take up,
    which is the sum of m s'C s."""
    total = 0.0
    for k, terms in enumerate((traits.terms, traits.terms[::-1])):
        along = _along_intercept(shards, layout, terms, traits.means[1 - k], intercepts[terms[0]])
        total += float(np.vdot(_times(traits.covariances[k], along[0]), along[1]))
    return total


def _on_principal_axes(traits: Traits, scale: float) -> Traits:
    """Return the same interaction, with the priors that suit it best. The largest score of each of
    the second term's traits is positive."""
    first, second = (
        means.T @ means / len(means) + covariances.mean(axis=0)
        for means, covariances in zip(traits.means, traits.covariances, strict=True)
    )
    root = np.linalg.cholesky(symmetric(first))
    variances, axes = np.linalg.eigh(symmetric(root.T @ second @ root))
    kept = np.flatnonzero(variances > _DEAD * scale)[::-1]
    scores = traits.means[1] @ root @ axes[:, kept]
    axes = axes[:, kept] * np.where(scores.max(axis=0) < -scores.min(axis=0), -1, 1)
    turns = axes.T @ np.linalg.inv(root), axes.T @ root.T
    return Traits(
        traits.terms,
        [means @ turn.T for means, turn in zip(traits.means, turns, strict=True)],
        [turn @ each @ turn.T for each, turn in zip(traits.covariances, turns, strict=True)],
        variances[kept],
    )


def pruned(traits: Traits, least: float) -> Traits:
    """Return the traits without those whose means are less than this share of their prior variance,
    on both sides. EM would take for ever to bring those to zero."""
    shares = [
        (each**2).mean(axis=0) / prior
        for each, prior in zip(traits.means, traits.priors, strict=True)
    ]
    kept = np.flatnonzero(np.maximum(*shares) >= least)
    covariances = [each[:, kept[:, None], kept] for each in traits.covariances]
    return Traits(
        traits.terms, [each[:, kept] for each in traits.means], covariances, traits.variances[kept]
    )


def uncertainties(shards: Shards, layout: TermLayout, traits: Traits) -> tuple[float, float]:
    """Return the rows' weighted total of the variance of u'v, and the part of it that is a product
    of the two sides' errors."""
    (first, second), (of_first, of_second) = traits.means, traits.covariances
    errors, means = (
        _grams(shards, layout, traits.terms, second, each)[1]
        for each in (of_second, _second_moments(second, 0 * of_second))
    )
    both = float(np.vdot(of_first, errors))
    return float(
        np.vdot(_second_moments(first, 0 * of_first), errors) + np.vdot(of_first, means)
    ) + both, both


def divergence(traits: Traits) -> float:
    """Return twice the Kullback-Leibler divergence of the posteriors from the priors."""
    total = 0.0
    for means, covariances, prior in zip(
        traits.means, traits.covariances, traits.priors, strict=True
    ):
        total += ((means**2 + np.einsum("ikk->ik", covariances)) / prior + np.log(prior) - 1).sum()
        total -= np.linalg.slogdet(covariances)[1].sum()
    return float(total)


def padded_to(traits: Traits, rank: int) -> Traits:
    """Return the traits with those put back that have no variance. The first term's keep their
    prior."""
    count = len(traits.variances)
    covariances = [
        np.pad(each, ((0, 0), (0, rank - count), (0, rank - count))) for each in traits.covariances
    ]
    covariances[0][:, count:, count:] = np.eye(rank - count)
    means = [np.pad(each, ((0, 0), (0, rank - count))) for each in traits.means]
    return Traits(traits.terms, means, covariances, np.pad(traits.variances, (0, rank - count)))
