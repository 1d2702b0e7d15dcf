"""The compiled loops that sum the raw columns, in all and within levels.

``shards.kernels`` describes the arguments. Rows are copied a ``tile`` at a time to scratch space,
and every innermost loop runs over a tile's rows. Loops over a row's few columns would be slow, or
would have to be compiled for each model.
"""

from typing import Any

from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import load, or_one, plus_times, zeros
from crossmix.shards.kernels.sweeps import add

_GRAM_ROWS = 512  # The rows that ``level_grams`` takes at once, so that they stay in the cache.


@inlined
def _fill_tile(tile: Array, response: Array, dense: Array, first: int, count: int) -> None:
    """Fill ``tile`` with the constant, the response and the dense columns of ``count`` rows."""
    for at in range(count):
        tile[u(at), 0] = 1.0
        tile[u(at), 1] = response[u(first + at)]
    for column in range(len(dense)):
        for at in range(count):
            tile[u(at), u(column + 2)] = dense[u(column), u(first + at)]


@inlined
def _add_dense_products(
    gram: Array, tile: Array, columns: int, weights: Array, first: int, count: int
) -> None:
    """Add the weighted cross-products of a tile's columns to the lower half of ``gram``."""
    wide = tile.shape[1]
    for column in range(columns):
        for lane in range(0, column + 1, LANES):
            even, odd = zeros(), zeros()
            for at in range(0, count - 1, 2):
                multiplier = or_one(weights, first + at) * tile[u(at), u(column)]
                even = plus_times(even, multiplier, load(tile, at * wide + lane))
                multiplier = or_one(weights, first + at + 1) * tile[u(at + 1), u(column)]
                odd = plus_times(odd, multiplier, load(tile, (at + 1) * wide + lane))
            if count % 2:
                multiplier = or_one(weights, first + count - 1) * tile[u(count - 1), u(column)]
                even = plus_times(even, multiplier, load(tile, (count - 1) * wide + lane))
            add(gram, column * gram.shape[1] + lane, 1.0, plus_times(even, 1.0, odd))


@kernel
def _add_level_sums(
    target: Any, fixed: Any, weights: Array, scratch: Any, first: int, count: int
) -> None:
    """Add Z'W times the raw columns of a tile's rows. See ``raw_sums`` for ``target``."""
    (index, value, out, with_sparse), (raw_index, raw_value), (tile, multipliers) = (
        target,
        fixed,
        scratch,
    )
    for slot in range(index.shape[1]):
        for at in range(count):
            entry = or_one(value, (first + at) * index.shape[1] + slot)
            multipliers[u(at)] = or_one(weights, first + at) * entry
        for lane in range(0, tile.shape[1], LANES):
            for at in range(count):
                place = index[u(first + at), u(slot)] * out.shape[1] + lane
                add(out, place, multipliers[u(at)], load(tile, at * tile.shape[1] + lane))
        for other in range(raw_index.shape[1] if with_sparse else 0):
            for at in range(count):
                row = first + at
                entry = multipliers[u(at)] * or_one(raw_value, row * raw_index.shape[1] + other)
                out[u(index[u(row), u(slot)]), u(raw_index[u(row), u(other)])] += entry


@kernel
def raw_sums(
    response: Array, dense: Array, weights: Array, scratch: Any, of_gram: Any, targets: Any
) -> None:
    """Add the raw columns' weighted cross-products, and their sums in the levels of two terms.

    A *target* is the ``index`` and ``value`` of a sparse matrix Z, an array to which Z'W times the
    raw columns is added, and whether that has room for the sparse raw columns. ``of_gram`` is a
    target whose Z is those sparse columns. Only the lower half of its array is valid.
    """
    tile, fixed = scratch[0], (of_gram[0], of_gram[1])
    for first in range(0, len(response), len(tile)):
        count = min(len(tile), len(response) - first)
        _fill_tile(tile, response, dense, first, count)
        _add_dense_products(of_gram[2], tile, len(dense) + 2, weights, first, count)
        for target in (of_gram, targets[0], targets[1]):
            _add_level_sums(target, fixed, weights, scratch, first, count)


@kernel
def level_grams(index: Array, value: Array, weights: Array, own: Array, out: Array) -> None:
    """Add the diagonal blocks of Z'WZ, one for each level, to ``out``, where they are stacked.

    ``own[slot]`` is the range of slots that belong to that slot's term.
    """
    count = index.shape[1]
    for first in range(0, len(index), _GRAM_ROWS):
        for slot in range(count):
            start = own[u(slot), 0]
            for other in range(start, own[u(slot), 1]):
                for row in range(first, min(first + _GRAM_ROWS, len(index))):
                    entry = or_one(value, row * count + slot) * or_one(value, row * count + other)
                    out[u(index[u(row), u(slot)]), u(other - start)] += or_one(weights, row) * entry
