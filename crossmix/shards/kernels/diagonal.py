"""The compiled diagonal of the block's equations. ``shards.kernels`` has the notation."""

from typing import Any

from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import kernel, u
from crossmix.runtime.vectors import or_one


@kernel
def level_information(
    lead_columns: Any,
    slots: Any,
    starts: Array,
    lead: Array,
    lead_value: Array,
    index: Array,
    value: Array,
    weights: Array,
    shrinkage: Array,
    own: Array,
    scratch: Any,
    out: Array,
) -> None:
    """Add the diagonal blocks of Z_B'W Z_B - N'M N to ``out``, where N = Z_A'W Z_B.

    ``own`` and ``out`` are as in ``sums.level_grams``. ``scratch`` has three arrays. The
    first gets one level's part of N', and must be zero on entry. The others get a row's M a, for
    its columns a of the lead, and what the lead leaves of its entry in each slot.
    """
    (cells, shrunk, left), count = scratch, index.shape[1]
    width = len(lead_columns) if len(lead_columns) <= 2 else shrinkage.shape[1]
    for level in range(len(starts) - 1):
        first, last = starts[u(level)], starts[u(level + 1)]
        for row in range(first, last):
            for number in range(len(slots)):
                slot = slots[number]
                if slot >= 0:
                    line = u(index[u(row), u(slot)])
                    multiplier = or_one(weights, row) * or_one(value, row * count + slot)
                    for a in range(width):
                        cells[line, u(a)] += multiplier * or_one(lead_value, row * width + a)
        for row in range(first, last):
            for a in range(width):
                total = 0.0
                for b in range(width):
                    total += shrinkage[u(level), u(a), u(b)] * or_one(lead_value, row * width + b)
                shrunk[u(a)] = total
            for number in range(len(slots)):
                slot = slots[number]
                if slot >= 0:
                    line, total = u(index[u(row), u(slot)]), or_one(value, row * count + slot)
                    for a in range(width):
                        total -= cells[line, u(a)] * shrunk[u(a)]
                    if value is None:  # Each term has one column, so its slot is all there is.
                        out[line, 0] += or_one(weights, row) * total
                    else:
                        left[u(slot)] = or_one(weights, row) * total
            for number in range(0 if value is None else len(slots)):
                slot = slots[number]
                if slot >= 0:
                    line, start = u(index[u(row), u(slot)]), own[u(slot), 0]
                    multiplier = or_one(value, row * count + slot)
                    for other in range(start, own[u(slot), 1]):
                        out[line, u(other - start)] += multiplier * left[u(other)]
        for row in range(first, last):
            for number in range(len(slots)):
                for a in range(width if slots[number] >= 0 else 0):
                    cells[u(index[u(row), u(slots[number])]), u(a)] = 0.0


@kernel
def pair_information(
    slot: int,
    starts: Array,
    index: Array,
    weights: Array,
    shrinkage: Array,
    cells: Array,
    out: Array,
) -> None:
    """Do as ``level_information``, where the lead and the block's one slot are intercepts."""
    for level in range(len(starts) - 1):
        first, last = u(starts[u(level)]), u(starts[u(level + 1)])
        for row in range(first, last):
            cells[u(index[row, u(slot)]), 0] += or_one(weights, row)
        for row in range(first, last):  # A cell counts at its first row, and is then cleared.
            line = u(index[row, u(slot)])
            size, cells[line, 0] = cells[line, 0], 0.0
            out[line, 0] += size - shrinkage[u(level), 0, 0] * size * size
