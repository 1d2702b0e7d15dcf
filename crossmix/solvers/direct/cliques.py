"""Compiled sums and products with a matrix on the storage that ``SparsityPattern`` describes.

A row of the data, or a level of the lead, touches a *clique*: every pair among a sorted list of
columns. So S is assembled by adding outer products to cliques, and its inverse is used by
multiplying with them.

``pattern`` is ``SparsityPattern.arrays``, and ``values`` holds the lower triangle of a matrix on
it. The *tail* is that matrix's dense last part. Run k of an array is from ``starts[k]`` up to
``starts[k + 1]``.
"""

from typing import Any

from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel, u


@inlined
def _column_base(pattern: Any, column: int) -> int:
    """Return the base of a column of the tail: entry (row, column) is stored at base + row."""
    offsets, tail = pattern[3], pattern[4]
    sparse = len(offsets) - 1
    return offsets[u(sparse)] + (column - sparse) * tail - sparse


@inlined
def _seek(rows: Array, low: int, high: int, row: int) -> int:
    """Return where a row is among ``rows[low:high]``, which are sorted. It is often the first."""
    high = low if rows[u(low)] == row else high - 1
    while low < high:
        middle = (low + high) // 2
        if rows[u(middle)] < row:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _position(pattern: Any, row: int, column: int) -> int:
    """Return where entry (row, column) is stored. It must be in the pattern, with row >= column."""
    rows, first, last, offsets, _ = pattern
    if column >= len(first):
        return _column_base(pattern, column) + row
    start = first[u(column)]
    return offsets[u(column)] + _seek(rows, start, last[u(column)], row) - start


@inlined
def locate(pattern: Any, clique: Array, out: Array) -> None:
    """Write to ``out`` where the entries of a clique's first column are stored."""
    (rows, first, last, offsets, _), column = pattern, clique[0]
    if column >= len(first):
        base = _column_base(pattern, column)
        for i in range(len(clique)):
            out[u(i)] = base + clique[u(i)]
        return
    at, end = first[u(column)], last[u(column)]
    base = offsets[u(column)] - at
    for i in range(len(clique)):
        at = _seek(rows, at, end, clique[u(i)])
        out[u(i)], at = base + at, at + 1


@inlined
def _add_outer(pattern: Any, values: Array, columns: Array, x: Array, y: Array, by: float) -> None:
    """Add by * x y' to the lower triangle of the clique of ``columns``, in ``values``."""
    for j in range(len(columns)):
        column, multiplier = columns[u(j)], by * y[u(j)]
        if column >= len(pattern[1]):
            base = _column_base(pattern, column)
            for i in range(j, len(columns)):
                values[u(base + columns[u(i)])] += multiplier * x[u(i)]
        else:
            for i in range(j, len(columns)):
                values[u(_position(pattern, columns[u(i)], column))] += multiplier * x[u(i)]


@inlined
def _product(pattern: Any, values: Array, columns: Array, x: Array, out: Array) -> None:
    """Overwrite ``out`` with x times the symmetric matrix on the clique of ``columns``."""
    for j in range(len(columns)):
        out[u(j)] = 0.0
    for j in range(len(columns)):
        column, multiplier = columns[u(j)], x[u(j)]
        in_tail, base = column >= len(pattern[1]), _column_base(pattern, column)
        total = values[u(_position(pattern, column, column))] * multiplier
        for i in range(j + 1, len(columns)):
            row = columns[u(i)]
            entry = values[u(base + row if in_tail else _position(pattern, row, column))]
            out[u(i)] += entry * multiplier
            total += entry * x[u(i)]
        out[u(j)] += total


@kernel
def add_outers(
    pattern: Any, values: Array, starts: Array, columns: Array, x: Array, y: Array, by: float
) -> None:
    """Add by * x y' to ``values``, on the clique of each run of the columns."""
    for run in range(len(starts) - 1):
        a, b = starts[run], starts[run + 1]
        _add_outer(pattern, values, columns[a:b], x[a:b], y[a:b], by)


@kernel
def products(
    pattern: Any, values: Array, starts: Array, columns: Array, x: Array, out: Array
) -> None:
    """Multiply each run of x by the matrix on its clique, and write the products to ``out``."""
    for run in range(len(starts) - 1):
        a, b = starts[run], starts[run + 1]
        _product(pattern, values, columns[a:b], x[a:b], out[a:b])


@kernel
def positions(pattern: Any, rows: Array, columns: Array, out: Array) -> None:
    """Write to ``out`` where each entry (row, column) of the lower triangle is stored."""
    for entry in range(len(out)):
        out[entry] = _position(pattern, rows[entry], columns[entry])
