"""Refusing random terms whose variances no data could tell from something else."""

from itertools import combinations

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
        if (
            "Intercept" in free[k]
            and term.levels <= sample.p
            and _spanned_levels(sample, k) > term.levels - 1e-6
        ):
            raise DataError(
                f"The fixed effects already give every level of {term.name!r} its own mean, so its "
                f"variance cannot be estimated. Remove {term.name!r} from the fixed or the random "
                "part."
            )


def _spanned(sums: Array, grams: Array) -> float:
    return float((sums[:, 0] ** 2 / grams[:, 0, :1]).sum())


def _lead_spanned(shard: Shard, p: int) -> float:
    return _spanned(shard.lead_sums[:, :, :p], shard.lead_gram)


def _spanned_levels(sample: Sample, term: int) -> float:
    """The trace of the product of the projections on X and on the term's indicators."""
    problem = sample.linear
    if term == 0:
        return problem.shards.sum(_lead_spanned, sample.p)
    return _spanned(
        sample.layout.split(problem.block_sums[:, :-1])[term - 1], problem.block_grams[term - 1]
    )
