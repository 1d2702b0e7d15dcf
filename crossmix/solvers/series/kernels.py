"""Kalman's filter and smoother over a shard's cells, and the sums from which they take a series.

A *cell* is the rows of one level at one time. Cells are in the order of their levels and times.
``links`` has each cell's correlation with the one before, which is zero for a level's first, and
``slopes`` has its derivative in the series' correlation. ``weights`` has each cell's total weight.

With C the rows' cells, W their weights and R the cells' correlations, the series' effects have the
covariance M = (C'WC + (v R)^-1)^-1 given all else. Nothing here divides by v or inverts R, so v may
be zero and the correlation one.
"""

import math
from typing import Any

from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel, u


@kernel
def run_filter(chain: Any, slopes: Array, variance: float) -> tuple[float, float, float]:
    """Fill the last two arrays of ``chain``: the share of each cell's predicted variance that its
    rows leave, and the variance that they leave. Return log det(I + v R C'WC), and its derivatives
    in v and in the correlation."""
    links, weights, kept, filtered = chain
    left = in_variance = in_link = logdet = by_variance = by_link = 0.0
    for cell in range(u(len(links))):
        link, weight = links[cell], weights[cell]
        square = link * link
        in_variance = square * in_variance + 1 - square
        in_link = square * in_link + 2 * link * slopes[cell] * (left - variance)
        predicted = square * left + (1 - square) * variance
        share = kept[cell] = 1 / (1 + predicted * weight)
        left = filtered[cell] = predicted * share
        logdet -= math.log(share)
        by_variance += weight * share * in_variance
        by_link += weight * share * in_link
        in_variance, in_link = in_variance * share * share, in_link * share * share
    return logdet, by_variance, by_link


@inlined
def _clear(matrix: Array, lines: int, columns: int) -> None:
    for i in range(u(lines)):
        for j in range(u(columns)):
            matrix[i, j] = 0.0


@kernel
def smooth(chain: Any, span: Any, sums: Array, out: Array, carried: Array) -> None:
    """Write M times the (cells, columns) sums of whole levels to ``out``. ``span`` has their first
    cell, and their numbers of cells and of columns. ``carried`` is scratch space."""
    (links, weights, kept, filtered), (first, count, columns) = chain, span
    for j in range(u(columns)):
        carried[j] = 0.0
    for cell in range(u(count)):
        at = u(first) + cell
        link, left = links[at] * kept[at], filtered[at]
        for j in range(u(columns)):
            carried[j] = out[cell, j] = link * carried[j] + left * sums[cell, j]
    for j in range(u(columns)):
        carried[j] = 0.0
    for back in range(count):
        last, at = u(count - 1 - back), u(first + count - 1 - back)
        link, weight, left = links[at], weights[at], filtered[at]
        for j in range(u(columns)):
            out[last, j] += left * carried[j]
            carried[j] = link * (carried[j] + sums[last, j] - weight * out[last, j])


@kernel
def own_covariances(chain: Any, out: Array) -> None:
    """Write the diagonal of M, and each cell's entry with the next, to ``out``'s two lines."""
    links, weights, kept, filtered = chain
    later = link = predicted = 0.0
    for cell in range(len(links) - 1, -1, -1):
        left = filtered[cell]
        out[0, cell] = left - (left * link) ** 2 * later
        out[1, cell] = left * link * (1 - predicted * later)
        later = weights[cell] * kept[cell] + (kept[cell] * link) ** 2 * later
        link, predicted = links[cell], left / kept[cell]


@kernel
def correlate(links: Array, slopes: Array, values: Array, out: Array) -> None:
    """Add R - I, and R's derivative in the correlation, times the cells' values to ``out``'s two
    lines."""
    for backwards in range(2):
        carried = change = 0.0
        for step in range(1, len(values)):
            cell = len(values) - 1 - step if backwards else step
            total, at = carried + values[u(cell - 1 + 2 * backwards)], u(cell + backwards)
            carried, change = links[at] * total, links[at] * change + slopes[at] * total
            out[0, u(cell)] += carried
            out[1, u(cell)] += change


@inlined
def _cell_sums(level: int, rows: Any, places: Array, used: Array, sums: Array) -> Any:
    """Write C'W U to ``sums``, for a level's cells and for only the columns of U that its rows
    fill, and return their span. ``used`` gets those columns, and ``places`` their positions in it.
    The caller must set ``places`` to -1 again."""
    starts, cell_starts, cells, weights, index, value = rows
    count, first = 0, cell_starts[level]
    for row in range(u(starts[level]), u(starts[level + 1])):
        for slot in range(u(index.shape[1])):
            column = index[row, slot]
            if places[u(column)] < 0:
                places[u(column)], used[u(count)] = count, column
                count += 1
    _clear(sums, cell_starts[level + 1] - first, count)
    for row in range(u(starts[level]), u(starts[level + 1])):
        for slot in range(u(index.shape[1])):
            place = u(places[u(index[row, slot])])
            sums[u(cells[row] - first), place] += weights[row] * value[row, slot]
    return first, cell_starts[level + 1] - first, count


@kernel
def absorb(rows: Any, chain: Any, scratch: Any, of_levels: Array, whole: Array) -> None:
    """Add up U'(W - W C M C'W) U, for sparse columns U whose first few are the lead's.

    ``rows`` has the levels' first rows and first cells, and each row's cell, weight, columns and
    values. The lead's lines go to ``of_levels``, which is (levels, width, columns), and the others
    to ``whole``. ``scratch`` has two vectors of integers, the first all -1, and then room for four
    matrices by cell, one square one, and three vectors.
    """
    starts, _, cells, weights, index, value = rows
    places, used, by_cell, products, vectors = scratch
    sums, taken, left = by_cell[0], by_cell[1], vectors[0]
    for level in range(len(starts) - 1):
        first, _, count = span = _cell_sums(level, rows, places, used, sums)
        smooth(chain, span, sums, taken, left)
        _clear(products, count, count)
        for row in range(u(starts[level]), u(starts[level + 1])):
            cell, weight = u(cells[row] - first), weights[row]
            for j in range(u(count)):
                left[j] = -weight * taken[cell, j]
            for slot in range(u(index.shape[1])):
                left[u(places[u(index[row, slot])])] += weight * value[row, slot]
            for slot in range(u(index.shape[1])):
                place, size = u(places[u(index[row, slot])]), value[row, slot]
                for j in range(u(count)):
                    products[place, j] += size * left[j]
        for i in range(count):
            line = of_levels[level, used[i]] if used[i] < of_levels.shape[1] else whole[used[i]]
            for j in range(u(count)):
                line[u(used[j])] += products[i, j]
            places[used[i]] = -1


@inlined
def _gather(used: Array, count: int, of_level: Array, whole: Array, out: Array) -> None:
    """Write to ``out`` the part for the used columns of a symmetric matrix, given the lead's lines
    of it and the others."""
    for i in range(count):
        for j in range(count):
            low, high = min(used[i], used[j]), max(used[i], used[j])
            out[i, j] = of_level[low, high] if low < len(of_level) else whole[used[i], used[j]]


@kernel
def spread(
    rows: Any, chain: Any, scratch: Any, slopes: Array, covariance: Any, out: Any
) -> tuple[float, float]:
    """Find what follows from errors in the coefficients of U, whose covariance B is laid out as
    the results of ``absorb`` are.

    A row's fitted value gains a variance, whose two parts go to ``out`` by row and by cell. With
    S = C'(W - W C M C'W) U, return the trace of B S'R S, and that with R's derivative.
    """
    starts, _, cells, weights, index, value = rows
    (links, cell_weights, _, _), (of_rows, of_cells) = chain, out
    places, used, by_cell, local, vectors = scratch
    sums, taken, moved, followed = by_cell[0], by_cell[1], by_cell[2], by_cell[3]
    line, past, change = vectors[0], vectors[1], vectors[2]
    by_variance = by_link = 0.0
    for level in range(len(starts) - 1):
        first, length, count = span = _cell_sums(level, rows, places, used, sums)
        smooth(chain, span, sums, taken, line)
        _gather(used, count, covariance[0][level], covariance[1], local)
        _clear(moved, length, count)
        for row in range(u(starts[level]), u(starts[level + 1])):
            cell, variance = u(cells[row] - first), 0.0
            _clear(vectors, 1, count)
            for slot in range(u(index.shape[1])):
                place, size = u(places[u(index[row, slot])]), value[row, slot]
                for j in range(u(count)):
                    line[j] += size * local[place, j]
            for slot in range(u(index.shape[1])):
                variance += value[row, slot] * line[u(places[u(index[row, slot])])]
            for j in range(u(count)):
                variance -= 2 * line[j] * taken[cell, j]
                moved[cell, j] += weights[row] * line[j]
            of_rows[row] = variance
        smooth(chain, span, moved, followed, line)
        _clear(vectors, 3, count)
        for step in range(u(length)):
            at, variance = u(first) + step, 0.0
            for j in range(u(count)):
                variance += followed[step, j] * taken[step, j]
                score = sums[step, j] - cell_weights[at] * taken[step, j]
                other = moved[step, j] - cell_weights[at] * followed[step, j]
                change[j] = links[at] * change[j] + slopes[at] * past[j]
                past[j] *= links[at]
                by_variance += other * (score + 2 * past[j])
                by_link += 2 * other * change[j]
                past[j] += score
            of_cells[at] = variance
        for i in range(count):
            places[used[i]] = -1
    return by_variance, by_link
