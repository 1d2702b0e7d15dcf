"""Totals over a model's rows, for describing and comparing fits."""

from typing import Any

import numpy as np

from crossmix.design.rows import Rows, TermLayout
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.generalized.working import fixed_part, prior_weights
from crossmix.estimators.moments.ustatistics import LevelMoments
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import Family
from crossmix.runtime.arrays import Array
from crossmix.shards.shard import Shard

_NO_SPREAD = 1e-12  # A column whose spread is within this share of its length is constant.
# A hash has only this many bits, so that sums of hashes are exact in floating point.
_HASH_BITS = 20


def random_variances(layout: TermLayout, covariances: list[Array], rows: Rows) -> Array:
    """Return the variance z'Gz of each term's part in each row, as (terms, rows). A series'
    variance follows the terms' covariances, and is added to the lead's part."""
    columns = (layout.columns(rows, term) for term in range(len(layout.terms)))
    found = [(z @ each * z).sum(axis=1) for z, each in zip(columns, covariances, strict=False)]
    found[0] += covariances[-1].item() if layout.series else 0.0
    return np.array(found)


def _stated_weights(rows: Rows) -> Array:
    """Return the weights that the user gave, without the trials."""
    return prior_weights(rows) / rows.trials if len(rows.trials) else prior_weights(rows)


def _parts(
    shard: Shard, layout: TermLayout, raw: Array, covariances: list[Array], family: Family
) -> Any:
    """Return a shard's moments of the fixed part, its total of each term's variance, and its total
    of the family's ``latent_parts``."""
    rows, weights = shard.rows, _stated_weights(shard.rows)
    copies = np.ones(len(rows)) if family.has_residual_variance else weights
    fixed, count = rows.fixed @ raw, copies.sum()
    mean = copies @ fixed / count
    moments = LevelMoments(*np.array([[count], [mean], [copies @ (fixed - mean) ** 2]]))
    random = random_variances(layout, covariances, rows)
    latent = family.latent_parts(fixed_part(rows, raw), random.sum(axis=0), weights)
    return moments, random @ copies, float(copies @ latent)


def _noise(shard: Shard) -> float:
    """Return a shard's total of the rows' residual variances, over the scale."""
    return float((1 / shard.weights).sum())


def variance_parts(sample: EstimationSample, family: Family, estimate: Estimate) -> Array:
    """Return Nakagawa and Schielzeth's split of the variance on the link scale: the fixed part's,
    the mean of each term's, each low-rank interaction's, and the residual's. A generalized model's
    weights count copies of rows.
    """
    raw = sample.basis.columns @ estimate.coefficients
    arguments = sample.layout, raw, estimate.with_series_variance, family
    fixed, random, latent = sample.shards.sum(_parts, *arguments)
    count = fixed.counts[0]
    residual = family.latent_variance(latent / count, estimate.scale)
    if estimate.dispersion is not None:
        residual = estimate.scale * estimate.solution.system.shards.sum(_noise) / count
    random = np.append(random, [count * each.variances.sum() for each in estimate.traits])
    degrees = count - min(1, count / sample.layout.nobs)  # Small weights may add up to under one.
    return np.array([fixed.squares[0] / degrees, *random / count, residual])


def _level_totals(shard: Shard, layout: TermLayout, values: Any) -> tuple[list[Array], Array]:
    """Return a shard's sums of ``values(shard)`` by level, for the lead and for the block."""
    weights, block = values(shard), np.zeros(layout.block_size)
    for term, part in enumerate(layout.split(block), 1):
        part[:, 0] = np.bincount(layout.codes(shard.rows, term), weights, len(part))
    return [np.bincount(shard.lead, weights)], block


def _no_weights(shard: Shard) -> None:
    """Return None, which makes ``np.bincount`` count the rows."""
    return None


def level_totals(sample: EstimationSample, values: Any = _no_weights) -> list[Array]:
    """Return for each term its levels' numbers of rows, or their sums of ``values(shard)``."""
    lead, block = sample.shards.sum(_level_totals, sample.layout, values)
    return [np.concatenate(lead), *(part[:, 0] for part in sample.layout.split(block))]


def _scrambled(values: Array) -> Array:
    """Return for each number a short hash that depends on all its bits."""
    bits = (values + 0.0).view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return (bits >> np.uint64(64 - _HASH_BITS)).astype(float)


def _response_bits(shard: Shard) -> Array:
    """Return a hash of each row's response and trials."""
    rows = shard.rows
    return _scrambled(rows.y + 2 * rows.trials if len(rows.trials) else rows.y)


def fingerprints(sample: EstimationSample) -> tuple[float, list[float]]:
    """Return checksums of the response, and of its split by each term. They ignore the rows' order
    and the levels' labels."""
    totals = level_totals(sample, _response_bits)
    return float(totals[0].sum()), [float(_scrambled(each).sum()) for each in totals]


def _weight_and_offset_bits(shard: Shard) -> Array:
    """Return a shard's part of ``weight_and_offset_fingerprints``."""
    rows, response = shard.rows, _response_bits(shard)
    offset = rows.offset if len(rows.offset) else np.zeros(len(rows))
    paired = (
        response + 2**_HASH_BITS * _scrambled(each) for each in (_stated_weights(rows), offset)
    )
    return np.array([_scrambled(each).sum() for each in paired])


def weight_and_offset_fingerprints(sample: EstimationSample) -> list[float]:
    """Return checksums of the weights and of the offset, each paired with the response. They ignore
    the rows' order."""
    return list(sample.shards.sum(_weight_and_offset_bits).tolist())


def column_spreads(sample: EstimationSample) -> Array:
    """Return the length of each kept column about its mean, or about zero if all are constant."""
    columns = np.linalg.inv(sample.basis.to_user)
    constant = sample.linear.totals[:-1] / np.sqrt(sample.linear.weight)
    lengths = np.linalg.norm(columns, axis=0)
    spreads = np.linalg.norm(columns - np.outer(constant, constant @ columns), axis=0)
    return spreads if (spreads > _NO_SPREAD * lengths).any() else lengths
