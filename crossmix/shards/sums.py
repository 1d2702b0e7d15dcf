"""The weighted sums that define a least squares problem. After them, X's rows are not needed.

Z_A is the model matrix of the lead, the random term with the most levels, and Z_B is that of the
other terms, the block. The *raw columns* are the constant, the response and the fixed part before
contrasts. A small matrix, ``basis``, takes them to D = [X y].
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crossmix.design.rows import CONSTANT, FIRST_DENSE, TermLayout
from crossmix.runtime.arrays import Array, aligned_zeros, pad_columns, padded, symmetric
from crossmix.runtime.caching import cached_property
from crossmix.shards import lead_sums, small
from crossmix.shards.executor import Shards
from crossmix.shards.kernels.sums import level_grams, raw_sums
from crossmix.shards.shard import Shard, slot_ranges

_TILE_ROWS = 128  # The rows that a kernel copies to scratch space at once, which bounds its size.
_NO_TARGET = np.empty((0, 0), np.int32), np.empty((0, 0)), np.empty((0, 0)), False

# A task that returns the shard with new weights and a new response, and any value to be added up.
Reweigh = Callable[[Shard], tuple[Shard, Any]]


@dataclass(frozen=True)
class LeastSquaresProblem:
    """The sums of the columns D = [X y] under the weights W. The lead's sums are in the shards."""

    shards: Shards
    layout: TermLayout
    basis: Array  # (raw columns, p + 1)
    gram: Array  # (p + 1, p + 1) D'WD
    totals: Array  # (p + 1,) 1'WD
    weight: float  # 1'W1
    raw_block_sums: Array  # (block size, raw columns)
    block_grams: list[Array]  # For each block term, (levels, width, width) Z'WZ
    block_gram: Array  # The whole of Z_B'W Z_B if the model is small, and otherwise empty.

    @classmethod
    def of_raw_sums(
        cls,
        shards: Shards,
        layout: TermLayout,
        basis: Array,
        gram: Array,
        block: tuple[Array, list[Array], Array],
    ) -> "LeastSquaresProblem":
        """Return the problem in this basis, given the raw columns' cross-products. ``block`` has
        the last three fields."""
        totals, weight = gram[CONSTANT] @ basis, float(gram[CONSTANT, CONSTANT])
        return cls(shards, layout, basis, basis.T @ gram @ basis, totals, weight, *block)

    @property
    def p(self) -> int:
        """The number of columns of X."""
        return len(self.gram) - 1

    @cached_property
    def block_sums(self) -> Array:
        """Z_B'WD, as (block size, p + 1)."""
        return self.raw_block_sums @ self.basis


def _raw_sums(shard: Shard, width: int, targets: tuple[Any, Any]) -> Array:
    """Return the weighted cross-products of the shard's raw columns, which number ``width``, and
    fill two targets of ``kernels.sums.raw_sums``."""
    fixed, gram = shard.rows.fixed, aligned_zeros(padded(width), padded(width))
    tile = aligned_zeros(_TILE_ROWS, padded(FIRST_DENSE + len(fixed.dense)))
    scratch, of_gram = (tile, np.empty(_TILE_ROWS)), (fixed.index, fixed.value, gram, True)
    raw_sums(shard.response, fixed.dense, shard.weights, scratch, of_gram, targets)
    lower = np.tril(gram[:width, :width])
    return lower + np.tril(lower, -1).T


def raw_gram(shard: Shard, width: int) -> Array:
    """Return the weighted cross-products of the shard's raw columns, which number ``width``."""
    if small.has_few_numbers(len(shard.rows), width):
        columns, weighted = small.raw_columns(shard, width)
        return symmetric(columns @ weighted.T)
    return _raw_sums(shard, width, (_NO_TARGET, _NO_TARGET))


def _grams(target: Any, weights: Array, own: Array, width: int) -> Array:
    """Return the stacked diagonal blocks of Z'WZ, for a target whose sums are complete."""
    index, value, sums, _ = target
    if not len(value):  # An intercept's is the sum of the constant.
        return sums[:, CONSTANT : CONSTANT + 1].copy()
    grams = np.zeros((len(sums), width))
    level_grams(index, value, weights, own, grams)
    return grams


def _accumulate_small(shard: Shard, layout: TermLayout) -> tuple[Shard, tuple[Array, ...]]:
    """Do the sums of ``_accumulate`` for a small model, whose shards also get N."""
    columns, weighted = small.raw_columns(shard, layout.raw_width)
    sums, whole, cross = small.block_sums(shard, weighted, layout.block_size)
    grams = np.zeros((layout.block_size, layout.block_width))
    for places, out in zip(
        layout.split(np.arange(len(grams))), layout.square_blocks(grams), strict=True
    ):
        out[:] = whole[places[:, :, None], places[:, None]]
    own = layout.columns(shard.rows, 0).T * weighted[CONSTANT]
    summed = replace(
        shard,
        lead_gram=np.ascontiguousarray(small.lead_sums(shard, own)),
        lead_sums=pad_columns(small.lead_sums(shard, weighted)),
        cross=cross,
    )
    return summed, (symmetric(columns @ weighted.T), sums, grams, whole)


def _accumulate(shard: Shard, reweigh: Reweigh, layout: TermLayout) -> tuple[Shard, Any]:
    """Reweigh a shard, and return it with the lead's sums, and its part of the other sums.

    Those are the raw columns' cross-products, Z_B'W times the raw columns, the diagonal blocks of
    Z_B'W Z_B, the whole of that if the model is small, and the value from ``reweigh``.
    """
    shard, other = reweigh(shard)
    rows, width, columns = shard.rows, shard.width, layout.raw_width
    if small.is_small(layout):
        shard, sums = _accumulate_small(shard, layout)
        return shard, (*sums, other)
    stored = lead_sums.stored_columns(shard, columns)
    of_lead = aligned_zeros(shard.levels * width, padded(stored))
    of_block = aligned_zeros(layout.block_size, padded(columns))
    lead = shard.lead_index(), rows.lead_value, of_lead, stored == columns
    block = rows.index, rows.value, of_block, True
    gram = _raw_sums(shard, columns, (lead, block))
    lead_gram = _grams(lead, shard.weights, np.array([(0, width)] * width, np.intp), width)
    block_gram = _grams(block, shard.weights, slot_ranges(layout), layout.block_width)
    summed = replace(
        shard,
        lead_gram=lead_gram.reshape(shard.levels, width, width),
        lead_sums=of_lead.reshape(shard.levels, width, -1),
    )
    return summed, (gram, of_block[:, :columns], block_gram, np.empty((0, 0)), other)


def sum_up(
    shards: Shards, layout: TermLayout, basis: Array, reweigh: Reweigh
) -> tuple[LeastSquaresProblem, Any]:
    """Reweigh the shards and sum their rows. Return the problem, and the total from ``reweigh``."""
    shards, (gram, sums, grams, whole, other) = shards.derive(_accumulate, reweigh, layout)
    block = np.ascontiguousarray(sums), layout.square_blocks(grams), whole
    return LeastSquaresProblem.of_raw_sums(shards, layout, basis, gram, block), other
