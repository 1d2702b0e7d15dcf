"""Refusing random terms whose variances no data could tell from something else."""

from itertools import combinations, compress

import numpy as np

from crossmix.design.design import Design
from crossmix.estimators.task import Held, Sample
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array
from crossmix.shards.shard import Shard


def check_identified(design: Design, sample: Sample, held: Held) -> None:
    terms, structure = sample.layout.terms, sample.structure
    free = [
        {
            name
            for name, value in zip(design.groups[term.name].columns, np.diag(given), strict=True)
            if np.isnan(value)
        }
        for term, given in zip(terms, held.covariances, strict=True)
    ]
    for k, other in combinations(range(len(terms)), 2):
        if free[k] & free[other] and structure.nested(k, other) and structure.nested(other, k):
            raise DataError(
                f"{terms[k].name!r} and {terms[other].name!r} are the same factor: they group the "
                "rows in the same way, so their variances cannot be told apart. Remove one."
            )
    for k, term in enumerate(terms):
        columns = design.groups[term.name].columns
        if free[k] and not term.is_intercept:
            _check_columns(sample, k, columns, free[k])
        if term.levels > sample.p:
            continue
        for column in free[k].intersection(compress(columns, _unspanned_levels(sample, k) < 1e-6)):
            what = "mean" if column == "Intercept" else f"slope of {column}"
            raise DataError(
                f"The fixed effects already give every level of {term.name!r} its own {what}, so "
                "its variance cannot be estimated. Remove it from the fixed or the random part."
            )


def _lead_gram(shard: Shard) -> Array:
    return shard.lead_gram.sum(axis=0)


def _check_columns(sample: Sample, term: int, columns: list[str], free: set[str]) -> None:
    problem, own = sample.linear, sample.layout.terms[term]
    gram = problem.block_grams[term - 1].sum(axis=0) if term else problem.shards.sum(_lead_gram)
    sizes = np.sqrt(np.diag(gram)) + 1e-150
    for block in own.blocks:
        used = [column for column in block if columns[column] in free]
        for count, column in enumerate(used, 1):
            part = (gram / sizes / sizes[:, None])[np.ix_(used[:count], used[:count])]
            if np.linalg.eigvalsh(part)[0] < 1e-12:
                raise DataError(
                    f"The random {columns[column]} of {own.name!r} is zero, or a combination of "
                    "the term's other columns, so its variance cannot be estimated. Remove it."
                )


def _unspanned(sums: Array, grams: Array) -> Array:
    sizes = np.einsum("iaa->ia", grams)
    explained = (sums**2).sum(axis=2) / np.maximum(sizes, 1e-300)
    return ((sizes > 0) - explained).sum(axis=0)


def _lead_unspanned(shard: Shard, p: int) -> Array:
    return _unspanned(shard.lead_sums[:, :, :p], shard.lead_gram)


def _unspanned_levels(sample: Sample, term: int) -> Array:
    """For each of a term's columns, the sum over levels of the share that lies outside X."""
    problem = sample.linear
    if term == 0:
        return problem.shards.sum(_lead_unspanned, sample.p)
    sums = sample.layout.split(problem.block_sums[:, :-1])
    return _unspanned(sums[term - 1], problem.block_grams[term - 1])
