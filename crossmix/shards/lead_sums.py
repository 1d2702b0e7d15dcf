"""Products with A = Z_A'W R: the weighted sums of the raw columns R in each level of the lead.

A shard stores A whole, unless a fixed factor has so many levels that most of A would be zero. It
then stores only the dense columns, and the rest is a sparse matrix that is read from the rows. So
memory never grows as the lead's levels times a fixed factor's.
"""

from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import FIRST_DENSE
from crossmix.runtime.arrays import Array, pad_columns, padded
from crossmix.shards import per_level
from crossmix.shards.shard import Shard, from_panels

_ALWAYS_STORED = 64  # Up to this many raw columns, A is stored whole.
_STORED_PER_ROW = 8  # It is also stored whole if it has at most this many numbers for each row.


def stored_columns(shard: Shard, raw_width: int) -> int:
    """Return how many of the raw columns' sums a shard stores."""
    numbers = shard.levels * shard.width * raw_width
    is_dense = len(shard.cross) > 0
    if is_dense or raw_width <= _ALWAYS_STORED or numbers <= _STORED_PER_ROW * len(shard.rows):
        return raw_width
    return FIRST_DENSE + len(shard.rows.fixed.dense)


def by_level(shard: Shard, index: Array, value: Array, size: int) -> Any:
    """Return Z_A'W times the sparse matrix that ``index`` and ``value`` describe."""
    rows, values = shard.rows, value if len(value) else np.ones(index.shape)
    values = values * shard.weights[:, None] if len(shard.weights) else values
    # Entries for the same cell are left apart, since sorting them costs more than it saves.
    places = index.flatten(), (shard.starts * index.shape[1])
    if not len(rows.lead_value):
        return sparse.csr_array((values.ravel(), *places), (shard.levels, size))
    tables = [
        sparse.csr_array(((values * column[:, None]).ravel(), *places), (shard.levels, size))
        for column in rows.lead_value.T
    ]
    order = np.arange(shard.width * shard.levels).reshape(shard.width, -1).T.ravel()
    return sparse.csr_array(sparse.vstack(tables, format="csr"))[order]


def _parts(shard: Shard, raw_width: int) -> tuple[Array, Any]:
    """Return the stored columns of A, and the sparse rest of it or None."""
    stored, fixed = stored_columns(shard, raw_width), shard.rows.fixed
    rest = by_level(shard, fixed.index, fixed.value, raw_width) if stored < raw_width else None
    return shard.lead_sums[:, :, :stored], rest


def block_diagonal(blocks: Array) -> Any:
    """Return the sparse matrix that has each level's matrix on its diagonal."""
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def times(shard: Shard, combinations: Array) -> Array:
    """Return A times a (raw columns, k) matrix, as (levels, width, k padded with zeros)."""
    (stored, rest), combinations = _parts(shard, len(combinations)), pad_columns(combinations)
    product = per_level.flat(stored) @ combinations[: stored.shape[2]]
    if rest is not None:
        product += rest @ combinations
    return product.reshape(shard.levels, shard.width, -1)


def transposed_times(shard: Shard, values: Array, raw_width: int) -> Array:
    """Return A' times values of the shape (levels, width, k), as (raw columns, k)."""
    (stored, rest), lines = _parts(shard, raw_width), per_level.flat(values)
    product = np.zeros((raw_width, lines.shape[1])) if rest is None else rest.T @ lines
    product[: stored.shape[2]] += per_level.flat(stored).T @ lines
    return product


def weighted_gram(shard: Shard, middles: Array, raw_width: int) -> Array:
    """Return A'B A, where B is block diagonal with a symmetric matrix for each level."""
    stored, rest = _parts(shard, raw_width)
    if rest is None:
        return per_level.weighted_gram(shard.lead_sums, middles)[:raw_width, :raw_width]
    count, weighted = stored.shape[2], block_diagonal(middles) @ rest
    gram, edge = (rest.T @ weighted).toarray(), weighted.T @ per_level.flat(stored)
    gram[:, :count], gram[:count] = edge, edge.T
    gram[:count, :count] = per_level.weighted_gram(stored, middles)
    return gram


def absorbed(shard: Shard, size: int, raw_width: int) -> Array:
    """Return N'M A, as ``Shard.absorb`` defines it, where the block has ``size`` effects."""
    stored, rest = _parts(shard, raw_width)
    dense = from_panels(shard.absorb(shard.lead_sums, size), stored.shape[2])
    if rest is None:
        return dense
    incidence = by_level(shard, shard.rows.index, shard.rows.value, size)
    product = (incidence.T @ (block_diagonal(shard.shrinkage) @ rest)).toarray()
    product[:, : stored.shape[2]] = dense
    return product


def stored_numbers(levels: int, raw_width: int, dense_width: int, rows: int) -> int:
    """Return about the most numbers that all shards store, if the lead has ``levels`` effects."""
    whole = levels * padded(raw_width)
    if raw_width <= _ALWAYS_STORED or whole <= _STORED_PER_ROW * rows:
        return whole
    return levels * padded(dense_width)
