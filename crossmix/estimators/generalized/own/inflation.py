"""Making a family with structural zeros ready for a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from crossmix.design.coding import Coding
from crossmix.design.rows import CONSTANT
from crossmix.estimators.basis import find_basis
from crossmix.estimators.sample import EstimationSample
from crossmix.exceptions import DataError
from crossmix.families.family import Family
from crossmix.runtime.arrays import Array
from crossmix.shards.shard import Shard
from crossmix.shards.sums import raw_gram


def _gram(shard: Shard, width: int) -> Array:
    """Return the weighted cross-products of the inflation's raw columns."""
    rows = replace(shard.rows, fixed=shard.rows.inflation)
    return raw_gram(replace(shard, rows=rows, weights=rows.weights, response=rows.y), width)


def with_inflation_basis(sample: EstimationSample, coding: Coding, family: Any) -> Family:
    """Return the inflated family with well-conditioned coordinates for its coefficients. Raise a
    ``DataError`` if the data cannot determine those."""
    gram = sample.shards.sum(_gram, coding.raw_width)
    basis, weight = find_basis(gram, coding), gram[CONSTANT, CONSTANT]
    if aliased := [name for k, name in enumerate(coding.names) if k not in basis.kept]:
        raise DataError(
            f"In the inflation, {aliased[0]!r} is empty or a combination of the other columns. "
            "Remove its term, or merge levels."
        )
    constant = basis.to_user @ (gram[CONSTANT] @ basis.columns)
    return family.with_basis(basis.to_user * np.sqrt(weight), constant, weight)
