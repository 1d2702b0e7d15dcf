"""What a dispersion model and low-rank interactions add to predictions and to simulations.

The levels of a group that is not conditioned on count as new.
"""

import numpy as np

from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.values import GROUP
from crossmix.estimators.extended.parts import Traits
from crossmix.results.record import FitRecord
from crossmix.runtime.arrays import Array, chunks

# About the most numbers of the rows' covariances that are formed at once.
_CHUNK_NUMBERS = 1_000_000


def known_codes(record: FitRecord, groups: tuple[str, ...], rows: CodedBatch, term: int) -> Array:
    """Return each row's level of a term, or -1 if that level is new or is not conditioned on."""
    name = record.design.layout.terms[term].name
    return rows.values[GROUP, name] if name in groups else np.full(rows.length, -1)


def _picked(values: Array, codes: Array, otherwise: Array | float) -> Array:
    """Return each row's line of ``values``, or ``otherwise`` if its code is negative."""
    picked = values.take(codes, axis=0)
    picked[codes < 0] = otherwise
    return picked


def log_variance(
    record: FitRecord, groups: tuple[str, ...], rows: CodedBatch
) -> tuple[Array, Array]:
    """Return the mean and the variance of the log of each row's residual variance, over the
    scale."""
    mean, variance = np.zeros((2, rows.length))
    if (found := record.dispersion) is not None:
        mean += record.design.dispersion_rows(rows) @ found.raw
        for k, term in enumerate(found.terms):
            codes = known_codes(record, groups, rows, term)
            mean += _picked(found.effects[k], codes, 0.0)
            variance += _picked(found.level_variances[k], codes, found.variances[k])
    return mean, variance


def trait_means(
    record: FitRecord, groups: tuple[str, ...], rows: CodedBatch, traits: Traits
) -> list[Array]:
    """Return the (rows, traits) means of each side's traits."""
    sides = zip(traits.means, traits.terms, strict=True)
    return [_picked(means, known_codes(record, groups, rows, k), 0.0) for means, k in sides]


def interactions(record: FitRecord, groups: tuple[str, ...], rows: CodedBatch) -> Array | float:
    """Return each row's total of the means of u'v."""
    means = (trait_means(record, groups, rows, each) for each in record.traits)
    return sum((np.einsum("nk,nk->n", *each) for each in means), 0.0)


def interaction_variance(
    record: FitRecord, groups: tuple[str, ...], rows: CodedBatch, conditioned: bool
) -> Array:
    """Return each row's total of the variances of u'v: over the interactions whose two groups are
    both ``conditioned`` on, or else over the others."""
    total, terms = np.zeros(rows.length), record.design.layout.terms
    for traits in record.traits:
        if all(terms[k].name in groups for k in traits.terms) != conditioned:
            continue
        for part in chunks(rows.length, _CHUNK_NUMBERS // len(traits.variances) ** 2 + 1):
            some = rows[part]
            u, v = trait_means(record, groups, some, traits)
            of_u, of_v = (
                _picked(each, known_codes(record, groups, some, k), np.diag(prior))
                for each, k, prior in zip(
                    traits.covariances, traits.terms, traits.priors, strict=True
                )
            )
            total[part] += np.einsum("nab,nab->n", of_u, of_v + v[:, :, None] * v[:, None])
            total[part] += np.einsum("na,nab,nb->n", u, of_v, u)
    return total
