"""Making a family with structural zeros ready for a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from crossmix.design.coding import Coding
from crossmix.design.rows import CONSTANT
from crossmix.estimators.basis import secondary_basis
from crossmix.estimators.sample import EstimationSample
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
    basis, weight = secondary_basis(gram, coding, "inflation"), gram[CONSTANT, CONSTANT]
    constant = basis.to_user @ (gram[CONSTANT] @ basis.columns)
    return family.with_basis(basis.to_user * np.sqrt(weight), constant, weight)
