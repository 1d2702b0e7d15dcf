"""The compiled steps that lay a grid over each level's posterior and average over it.

A level's effects t have a standard normal prior in one or two dimensions. Its grid has two axes,
each with a first node, a spacing and a count; the second has one node if t has one dimension. The
first axis runs fastest, and its count is a whole number of vectors.

``grid`` holds those three, each as (levels, 2). ``starts`` says where each level's rows start.
``settings`` is from ``IntegralAccuracy.settings``: the widest spacing in posterior standard
deviations, the same in units of the linear predictor, and the *drop*, which is how far the log
density must have fallen from its peak at a grid's ends.
"""

import math
from typing import Any

from crossmix.runtime.arrays import LANES, TINY, Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import (
    exp,
    lane_numbers,
    lane_sum,
    largest,
    load,
    maximum,
    store,
    zeros,
)

# The most nodes on an axis, in one and in two dimensions. A level with few rows may have more on
# its first axis, up to these nodes times rows: one wild value of a slope's column needs them.
_MOST_ON_A_LINE, _MOST_ON_A_SIDE, _MOST_WITH_FEW_ROWS = 1024, 96, 8192
_SPARE_DROP = 1.5  # A new grid aims this much further down the tails than it must reach,
_SPARE_SPACING = 1.2  # and is this much finer than it must be, so that few are laid twice.
_SKEW = 0.3  # A tail is longer than the normal's by this share for each unit of the predictor.
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_SKEW_DROP = 8  # ``_SKEW`` holds at this drop, and grows in proportion to the drop.
_FEWEST_NODES = 4  # No axis that is in use has fewer nodes.
_MOST_NARROWING = 4  # A peak's deviation counts as at least the old spacing over this.
_LOOK_FURTHER = 3  # A grid whose peak is at an end grows by this many widths on that side.
# It then has this many spacings, so that its nodes fill two vectors.
_SEARCH_GAPS = 2 * LANES - 1.5
_TAIL_PARTS = 3  # A grid that only cuts off a tail grows by its width over this.


@inlined
def _most_nodes(axes: int, axis: int, rows: int) -> int:
    """Return the most nodes that an axis may have, for a level with this many rows."""
    usual = _MOST_ON_A_LINE if axes == 1 else _MOST_ON_A_SIDE
    return usual if axis else max(usual, _MOST_WITH_FEW_ROWS // rows)


@inlined
def _spacing(deviation: float, reach: float, settings: Any) -> float:
    """Return a spacing that resolves both a posterior of this standard deviation and the
    likelihood's bend. ``reach`` is how far a unit of t moves the linear predictor."""
    widest, bending = settings[0] * deviation, reach / settings[1]
    return widest / math.sqrt(1 + widest * widest * bending * bending)


@inlined
def _lay(
    grid: Any, level: int, axis: int, low: float, high: float, spacing: float, most: int
) -> None:
    """Write to ``grid`` an axis that covers the interval from ``low`` to ``high``. Spare nodes go
    half to its ends, and half to a finer spacing."""
    needed = (high - low) / spacing
    count = max(int(math.ceil(needed + 1 if needed < most - 1 else most)), _FEWEST_NODES)
    count = count if axis else -(-count // LANES) * LANES
    width = (high - low) * math.sqrt(max((count - 1) / needed, 1.0))
    grid[0][level, axis] = (low + high - width) / 2
    grid[1][level, axis], grid[2][level, axis] = width / (count - 1), count


@kernel
def first_grids(
    starts: Array,
    loadings: Array,
    centres: Array,
    deviations: Array,
    settings: Any,
    grid: Any,
    reaches: Array,
) -> None:
    """Fill ``grid`` for posteriors that are roughly normal with these centres and deviations. Fill
    ``reaches`` with each level's largest absolute loading on each axis."""
    axes = loadings.shape[1]
    for level in range(len(starts) - 1):
        grid[0][level, 1], grid[1][level, 1], grid[2][level, 1] = 0.0, 1.0, 1
        for axis in range(axes):
            reach, deviation = 0.0, deviations[level, axis]
            for row in range(starts[level], starts[level + 1]):
                reach = max(reach, abs(loadings[u(row), axis]))
            reaches[level, axis] = reach
            # A log-concave likelihood leaves no tail longer than the prior's.
            tail = min(deviation * (1 + _SKEW * deviation * reach * settings[2] / _SKEW_DROP), 1.0)
            half = tail * math.sqrt(2 * (settings[2] + _SPARE_DROP))
            low, high = centres[level, axis] - half, centres[level, axis] + half
            most = _most_nodes(axes, axis, starts[level + 1] - starts[level])
            _lay(grid, level, axis, low, high, _spacing(deviation, reach, settings), most)


@inlined
def _serves(
    grid: Any,
    level: int,
    axis: int,
    held: Any,
    deviation: float,
    reach: float,
    settings: Any,
    most: int,
) -> bool:
    """Say whether an axis is wide and fine enough. ``held`` is its first and last node
    with mass."""
    spacing, count = grid[1][level, axis], grid[2][level, axis]
    allowed = settings[0] * deviation if count >= most else _spacing(deviation, reach, settings)
    return held[0] > 0 and held[1] < count - 1 and spacing <= _SPARE_SPACING * allowed


@inlined
def _lay_again(
    grid: Any,
    level: int,
    axis: int,
    held: Any,
    deviation: float,
    reach: float,
    settings: Any,
    most: int,
) -> None:
    """Replace in ``grid`` an axis that was too narrow or too coarse. ``held`` is the first and the
    last node with any mass, and then the peak's node."""
    first, last, peak = held
    low, spacing, count = grid[0][level, axis], grid[1][level, axis], grid[2][level, axis]
    # What a coarse grid shows of a narrow peak is no guide.
    wanted = _spacing(max(deviation, spacing / _MOST_NARROWING), reach, settings)
    start, stop, width = low + (first - 1) * spacing, low + (last + 1) * spacing, count * spacing
    if peak == 0 or peak == count - 1:  # The mode lies outside, so look further before closer.
        start, stop = (
            start - _LOOK_FURTHER * width * (peak == 0),
            stop + _LOOK_FURTHER * width * (peak > 0),
        )
        wanted = (stop - start) / _SEARCH_GAPS
    else:
        start, stop = (
            start - width / _TAIL_PARTS * (first == 0),
            stop + width / _TAIL_PARTS * (last == count - 1),
        )
    _lay(grid, level, axis, start, stop, wanted, most)


@inlined
def _extent(logs: Array, at: int, counts: Any, strides: Any, least: float) -> tuple[int, int]:
    """Return the first and the last node on one axis where some log density reaches ``least``.
    ``counts`` and ``strides`` are for that axis and for the other."""
    first, last = 0, counts[0] - 1
    for end in range(2):
        while first < last:
            start, highest = at + (last if end else first) * strides[0], -math.inf
            for other in range(counts[1]):
                highest = max(highest, logs[u(start + other * strides[1])])
            if highest >= least:
                break
            first, last = first + 1 - end, last - end
    return first, last


@inlined
def _weigh(grid: Any, level: int, at: int, logs: Array, shares: Array, found: Array) -> float:
    """Write one level's part of ``logs``, ``shares`` and ``found``, as ``weigh_nodes`` describes
    them. Its nodes start at ``at``. Return the highest log density."""
    (lows, spacings, counts), stride = grid, shares.shape[1]
    along, across, peaks = counts[level, 0], counts[level, 1], zeros() - math.inf
    for line in range(across):
        second = lows[level, 1] + line * spacings[level, 1]
        for node in range(0, along, LANES):
            first = lows[level, 0] + (lane_numbers() + node) * spacings[level, 0]
            density = load(logs, at + line * along + node) - 0.5 * (first * first + second * second)
            store(logs, at + line * along + node, density)
            peaks = maximum(density, peaks)
    peak, masses, by_node, by_line = largest(peaks), zeros(), zeros(), zeros()
    for line in range(across):
        for node in range(0, along, LANES):
            share = exp(load(logs, at + line * along + node) - peak)
            store(shares, at + line * along + node, share)
            masses, by_line = masses + share, by_line + share * line
            by_node += share * (lane_numbers() + node)
    inverse = 1 / lane_sum(masses)
    mean_node, mean_line = lane_sum(by_node) * inverse, lane_sum(by_line) * inverse
    own = between = other = zeros()
    for line in range(across):
        second = (line - mean_line) * spacings[level, 1]
        for node in range(0, along, LANES):
            first = (lane_numbers() + (node - mean_node)) * spacings[level, 0]
            place = at + line * along + node
            share = load(shares, place) * inverse
            store(shares, place, share)
            store(shares, stride + place, share * first)
            store(shares, 2 * stride + place, share * second)
            own, between = own + share * first * first, between + share * first * second
            other += share * second * second
    cell = spacings[level, 0] * spacings[level, 1] / (2 * math.pi if across > 1 else _ROOT_TWO_PI)
    found[level, 0] = peak + math.log(cell / inverse)
    found[level, 1] = lows[level, 0] + mean_node * spacings[level, 0]
    found[level, 2] = lows[level, 1] + mean_line * spacings[level, 1]
    found[level, 3], found[level, 4] = lane_sum(own), lane_sum(between)
    found[level, 5] = lane_sum(other)
    return peak


@kernel
def weigh_nodes(
    levels: Array, starts: Array, grid: Any, reaches: Array, settings: Any, out: Any
) -> None:
    """Turn the levels' log likelihoods into posteriors, and mend in ``grid`` any axis that fails.

    ``out`` has four arrays. The first holds the log likelihoods, and gains the prior. The second
    gets each node's probability, and that times its distance from the mean along each axis. The
    third gets each level's log integral, mean and covariance, as six numbers. The last says
    whether each level's grid served.
    """
    (logs, shares, found, served), axes, at = out, reaches.shape[1], 0
    for level in levels:
        along, across = grid[2][level, 0], grid[2][level, 1]
        peak = _weigh(grid, level, at, logs, shares, found)
        # The spacing must resolve a ridge's width, which is less than its shadow on the axis.
        narrowing = 1 - found[level, 4] ** 2 / (found[level, 3] * found[level, 5] + TINY)
        served[level] = True
        for axis in range(axes if math.isfinite(found[level, 0]) else 0):
            counts = (across, along) if axis else (along, across)
            strides = (along, 1) if axis else (1, along)
            held = _extent(logs, at, counts, strides, peak - settings[2])
            deviation = math.sqrt(found[level, 3 + 2 * axis] * max(narrowing, 0.0))
            reach = reaches[level, axis]
            most = _most_nodes(axes, axis, starts[level + 1] - starts[level])
            if not _serves(grid, level, axis, held, deviation, reach, settings, most):
                top = _extent(logs, at, counts, strides, peak)[0]
                _lay_again(grid, level, axis, (*held, top), deviation, reach, settings, most)
                served[level] = False
        at += along * across


@kernel
def average_rows(
    span: Any, starts: Array, sizes: Array, shares: Array, at_nodes: Any, out: Array
) -> None:
    """Write to ``out`` four averages for each row over its level's posterior: the mean slope, the
    slope's covariance with each of the two axes, and the mean curvature. ``sizes`` counts each
    level's nodes, and ``span`` holds the levels and the range of rows."""
    (levels, first_row, last_row), (slopes, curvatures) = span, at_nodes
    first, at, stride = 0, 0, shares.shape[1]
    for number, level in enumerate(levels):
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            mean = along = across = bend = zeros()
            for node in range(first, first + sizes[number], LANES):
                slope, share = load(slopes, at), load(shares, node)
                mean, bend = mean + slope * share, bend + load(curvatures, at) * share
                along += slope * load(shares, stride + node)
                across += slope * load(shares, 2 * stride + node)
                at += LANES
            out[0, u(row)], out[1, u(row)] = lane_sum(mean), lane_sum(along)
            out[2, u(row)], out[3, u(row)] = lane_sum(across), lane_sum(bend)
        first += sizes[number]


@kernel
def average_score(
    span: Any, starts: Array, sizes: Array, shares: Array, at_nodes: Array, out: Array
) -> None:
    """Write to ``out`` each row's mean of one more quantity, as ``average_rows`` does the
    slope's."""
    (levels, first_row, last_row), first, at = span, 0, 0
    for number, level in enumerate(levels):
        for row in range(max(starts[level], first_row), min(starts[level + 1], last_row)):
            mean = zeros()
            for node in range(first, first + sizes[number], LANES):
                mean += load(at_nodes, at) * load(shares, node)
                at += LANES
            out[u(row)] = lane_sum(mean)
        first += sizes[number]
