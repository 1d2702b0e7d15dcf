"""Summing values within *cells*, which are the sets of rows that share a whole-number key."""

import numpy as np
from scipy import sparse

from crossmix.runtime.arrays import Array

_KEYS_PER_ROW = 8  # With up to this many possible keys for each row, counting beats sorting.


def number_cells(keys: Array) -> tuple[Array, Array, Array]:
    """Return the distinct keys in order, each row's position among them, and their counts."""
    low = int(keys.min()) if len(keys) else 0
    if not len(keys) or int(keys.max()) - low > _KEYS_PER_ROW * len(keys):
        return np.unique(keys, return_inverse=True, return_counts=True)
    counts = np.bincount(keys - low)
    present = np.flatnonzero(counts)
    return present + low, (np.cumsum(counts > 0) - 1).take(keys - low), counts[present]


def cell_sums(cells: Array, count: int, values: Array, times: Array | None = None) -> Array:
    """Return the (count, columns) sums of the rows' values, each multiplied by its ``times``."""
    times = np.ones(len(cells)) if times is None else times
    starts = np.arange(len(cells) + 1, dtype=np.int32)
    adding = sparse.csc_array((times, cells.astype(np.int32), starts), (count, len(cells)))
    return adding @ values


def merged(parts: list[tuple[Array, Array]]) -> Array:
    """Return the sums of all cells, given each shard's keys and sums."""
    if len(parts) == 1:
        return parts[0][1]
    keys, cells, _ = number_cells(np.concatenate([keys for keys, _ in parts]))
    return cell_sums(cells, len(keys), np.vstack([sums for _, sums in parts]))
