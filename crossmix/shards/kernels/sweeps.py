"""The compiled products with the block's model matrix. ``shards.kernels`` has the notation."""

from typing import Any

import numpy as np

from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import load, or_one, plus_times, prefetch, store, zeros

_AHEAD = 16  # How many rows ahead a sweep asks for the block's cache lines, to hide the wait.
_CACHED_LINES = 32_768  # A block of up to this many lines stays in a cache without that.
_CACHED_PAIR = 16_384  # The same, where the block and the result are read by turns.
# Turns a test into 0 or 1 by a lookup. The compiler would make a choice into a branch.
_SAME = np.array([0.0, 1.0])


@inlined
def add(array: Array, position: int, multiplier: float, vector: Any) -> None:
    """Add ``multiplier * vector`` to eight numbers of ``array``, in place."""
    store(array, position, plus_times(load(array, position), multiplier, vector))


@inlined
def _gather(block: Array, index: Array, value: Array, row: int, slots: Any) -> Any:
    """Return one row of Z_B times ``block``, which has eight columns."""
    total = zeros()
    for number in range(len(slots)):
        slot = slots[number]
        if slot >= 0:
            part = load(block, index[u(row), u(slot)] * LANES)
            total = plus_times(total, or_one(value, row * index.shape[1] + slot), part)
    return total


@inlined
def _scatter(
    out: Array, index: Array, value: Array, row: int, slots: Any, by: float, fit: Any
) -> None:
    """Add ``by * fit``, times one row of Z_B', to ``out``, which has eight columns."""
    for number in range(len(slots)):
        slot = slots[number]
        if slot >= 0:
            multiplier = by * or_one(value, row * index.shape[1] + slot)
            add(out, index[u(row), u(slot)] * LANES, multiplier, fit)


@inlined
def _fetch_ahead(block: Array, index: Array, row: int, slots: Any) -> None:
    """Ask the CPU to fetch the lines of ``block`` that a later row will need.

    Once the block outgrows the cache, waiting for its lines is most of a sweep.
    """
    if len(block) > _CACHED_LINES:
        later = min(row + _AHEAD, len(index) - 1)
        for number in range(len(slots)):
            if slots[number] >= 0:
                prefetch(block, index[u(later), u(slots[number])] * LANES)


@kernel
def sweep(
    lead_columns: Any,
    slots: Any,
    starts: Array,
    lead: Array,
    lead_value: Array,
    index: Array,
    value: Array,
    weights: Array,
    shrinkage: Array,
    sums: Array,
    lane: int,
    block: Array,
    with_own: bool,
    tile: Array,
    left: Array,
    out: Array,
) -> None:
    """Run one backfitting sweep on eight columns, overwriting ``left`` and adding to ``out``.

    For each level of the lead: left = sums - Z_A' W Z_B block, a = shrinkage left, and
    out += Z_B' W Z_A a, plus Z_B' W Z_B block if ``with_own``. In ``sums`` and ``left``, the
    eight columns start at ``lane``. An empty ``sums`` or ``block`` counts as zero.

    Levels go a tile at a time, and the loops run straight over a tile's rows: a loop over the
    few rows of one level would end in a mispredicted branch.
    """
    width = len(lead_columns) if len(lead_columns) <= 2 else shrinkage.shape[1]
    size = len(tile) // (2 * width)
    for low in range(0, len(starts) - 1, size):
        high = min(low + size, len(starts) - 1)
        first, last = starts[u(low)], starts[u(high)]
        base = lead[u(first)]
        if len(block) and width == 1:  # Then the running sum can stay in a register.
            total, previous = zeros(), -1
            for row in range(first, last):
                _fetch_ahead(block, index, row, slots)
                level, multiplier = (
                    lead[u(row)] - base,
                    or_one(weights, row) * or_one(lead_value, row),
                )
                part = plus_times(zeros(), multiplier, _gather(block, index, value, row, slots))
                total, previous = plus_times(part, _SAME[u(level == previous)], total), level
                store(tile, level * LANES, total)
        elif len(block):
            for cell in range((high - low) * width):
                store(tile, cell * LANES, zeros())
            for row in range(first, last):
                _fetch_ahead(block, index, row, slots)
                part, cell = _gather(block, index, value, row, slots), (lead[u(row)] - base) * width
                for a in range(len(lead_columns)):
                    if a < width:
                        multiplier = or_one(weights, row) * or_one(lead_value, row * width + a)
                        add(tile, (cell + a) * LANES, multiplier, part)
        for cell in range((high - low) * width):
            line = low * width + cell
            total = load(sums, line * sums.shape[2] + lane) if len(sums) else zeros()
            total = plus_times(total, -1.0, load(tile, cell * LANES)) if len(block) else total
            store(tile, cell * LANES, total)
            if len(left):
                store(left, line * left.shape[2] + lane, total)
        if not len(out):
            continue
        for level in range(high - low):
            for a in range(width):
                effect = zeros()
                for b in range(width):
                    multiplier = shrinkage[u(low + level), u(a), u(b)]
                    effect = plus_times(effect, multiplier, load(tile, (level * width + b) * LANES))
                store(tile, ((size + level) * width + a) * LANES, effect)
        for row in range(first, last):
            _fetch_ahead(out, index, row, slots)
            fit = _gather(block, index, value, row, slots) if with_own else zeros()
            for a in range(len(lead_columns)):
                if a < width:
                    effect = load(tile, ((size + lead[u(row)] - base) * width + a) * LANES)
                    fit = plus_times(fit, or_one(lead_value, row * width + a), effect)
            _scatter(out, index, value, row, slots, or_one(weights, row), fit)


@kernel
def sweep_pair(
    slot: int,
    starts: Array,
    index: Array,
    weights: Array,
    shrinkage: Array,
    sums: Array,
    lane: int,
    block: Array,
    left: Array,
    out: Array,
) -> None:
    """Do as ``sweep`` without ``with_own``, where the lead and the block's one slot are intercepts.

    With so little to do for each row, and several rows to a level, going level by level is faster.
    """
    for level in range(len(starts) - 1):
        first, last = u(starts[u(level)]), u(starts[u(level + 1)])
        total = load(sums, level * sums.shape[2] + lane) if len(sums) else zeros()
        for row in range(first, last if len(block) else first):
            if len(block) > _CACHED_PAIR:
                later = index[min(row + u(_AHEAD), u(len(index) - 1)), u(slot)] * LANES
                prefetch(block, later)
                prefetch(out, later)
            total = plus_times(
                total, -or_one(weights, row), load(block, index[row, u(slot)] * LANES)
            )
        if len(left):
            store(left, level * left.shape[2] + lane, total)
        total = plus_times(zeros(), shrinkage[u(level), 0, 0], total)
        for row in range(first, last if len(out) else first):
            add(out, index[row, u(slot)] * LANES, or_one(weights, row), total)


@kernel
def add_product(index: Array, value: Array, vector: Array, out: Array) -> None:
    """Add a sparse matrix times a vector to ``out``."""
    for slot in range(index.shape[1]):
        for row in range(len(out)):
            entry = or_one(value, row * index.shape[1] + slot)
            out[u(row)] += entry * vector[u(index[u(row), u(slot)])]
