"""The sums over a small model's rows, in NumPy.

On a few thousand rows the compiled kernels gain nothing, and a script would wait for the compiler.
Z_A, Z_B, W and N are defined in ``shards.shard``.
"""

import numpy as np

from crossmix.design.rows import CONSTANT, FIRST_DENSE, RESPONSE_COLUMN, TermLayout
from crossmix.runtime.arrays import FEW_ROWS, Array
from crossmix.shards.shard import Shard

# A small model has at most this many raw columns, effects in the block, entries in N, and products
# of a random column with another column over all rows.
_RAW_COLUMNS, _BLOCK_SIZE, _CROSS_ENTRIES, _PRODUCTS = 64, 200, 60_000, 200_000


def is_small(layout: TermLayout) -> bool:
    """Say whether a model's sums are made here. It then keeps the whole of N and Z_B'W Z_B."""
    columns = sum(term.width for term in layout.terms)
    return (
        has_few_numbers(layout.nobs, layout.raw_width)
        and layout.block_size <= _BLOCK_SIZE
        and layout.lead.levels * layout.lead.width * layout.block_size <= _CROSS_ENTRIES
        and layout.nobs * columns * (columns + layout.raw_width) <= _PRODUCTS
    )


def has_few_numbers(rows: int, raw_width: int) -> bool:
    """Say whether the raw columns are worth writing out in full."""
    return rows <= FEW_ROWS and raw_width <= _RAW_COLUMNS and rows * raw_width <= _PRODUCTS


def raw_columns(shard: Shard, width: int) -> tuple[Array, Array]:
    """Return the shard's raw columns as (width, rows), and the same times the weights."""
    fixed, columns = shard.rows.fixed, np.zeros((width, len(shard.rows)))
    columns[CONSTANT], columns[RESPONSE_COLUMN] = 1.0, shard.response
    columns[FIRST_DENSE : FIRST_DENSE + len(fixed.dense)] = fixed.dense
    if fixed.index.size:
        columns[fixed.index.T, np.arange(len(fixed))] = fixed.value.T if len(fixed.value) else 1.0
    return columns, columns * shard.weights if len(shard.weights) else columns


def lead_sums(shard: Shard, columns: Array) -> Array:
    """Return Z_A' times some (k, rows) columns, as (levels, width, k)."""
    value = shard.rows.lead_value
    products = value.T[:, None] * columns if len(value) else columns[None]
    return np.add.reduceat(products, shard.starts[:-1], axis=2).transpose(2, 0, 1)


def table(lines: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Array:
    """Return the matrix that sums the values at these places. The three are broadcast together."""
    places = lines * np.intp(shape[1]) + columns
    if not places.size:
        return np.zeros(shape)
    weights = np.broadcast_to(values, places.shape).ravel()
    return np.bincount(places.ravel(), weights, shape[0] * shape[1]).reshape(shape)


def block_sums(shard: Shard, weighted: Array, size: int) -> tuple[Array, Array, Array]:
    """Return Z_B' times the weighted raw columns, Z_B'W Z_B, and N as (levels, width, size)."""
    rows, shape = shard.rows, (shard.levels, shard.width, size)
    if not size:
        return np.empty((0, len(weighted))), np.empty((0, 0)), np.empty(shape)
    index, value = rows.index.T[:, None], rows.value.T[:, None] if len(rows.value) else 1.0
    sums = table(index, np.arange(len(weighted))[:, None], value * weighted, (size, len(weighted)))
    value = value * weighted[CONSTANT]
    gram = table(
        index, rows.index.T, value * (rows.value.T if len(rows.value) else 1), (size, size)
    )
    value = value * rows.lead_value.T if len(rows.lead_value) else value
    cross = table(shard.lead_index().T, index, value, (shard.levels * shard.width, size))
    return sums, gram, cross.reshape(shape)
