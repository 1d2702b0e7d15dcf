"""The compiled factorization, solve and inverse for the sparse columns of a ``SparsityPattern``.

A *front* is a run of columns that share their other rows. Its arithmetic is dense, and its places
among the later columns are looked up once for all its columns. ``direct.cliques`` describes the
arguments.
"""

from typing import Any

import numpy as np

from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import lane_sum, load, plus_times, store, zeros
from crossmix.solvers.direct.cliques import locate


@inlined
def _add_run(out: Array, at: int, by: float, values: Array, start: int, count: int) -> None:
    """Add ``by`` times ``count`` of the values, from ``start`` on, to ``out`` from ``at`` on."""
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        store(out, at + i, plus_times(load(out, at + i), by, load(values, start + i)))
    for i in range(whole, count):
        out[u(at + i)] += by * values[u(start + i)]


@inlined
def _dot_run(first: Array, at: int, second: Array, start: int, count: int) -> float:
    """Return the inner product of two runs of ``count`` numbers, from ``at`` and from ``start``."""
    whole, lanes = count - count % LANES, zeros()
    for i in range(0, whole, LANES):
        lanes += load(first, at + i) * load(second, start + i)
    total = lane_sum(lanes)
    for i in range(whole, count):
        total += first[u(at + i)] * second[u(start + i)]
    return total


@kernel
def factorize(pattern: Any, values: Array, line: Array, places: Array) -> float:
    """Factorize the sparse columns by Cholesky's method, and return their log determinant.

    ``values`` is overwritten, and their Schur complement is left in the tail. ``line`` and
    ``places`` are scratch space for the longest column.
    """
    rows, first, last, offsets, _ = pattern
    logdet, head = 0.0, 0
    for j in range(len(first)):
        length = last[j] - first[j]
        for earlier in range(head, j):
            start = offsets[earlier + 1] - length
            _add_run(values, offsets[j], -values[start], values, start, length)
        logdet += np.log(values[offsets[j]])
        pivot = np.sqrt(values[offsets[j]])
        for entry in range(offsets[j], offsets[j + 1]):
            values[u(entry)] /= pivot
        if j + 1 < len(first) and last[j + 1] == last[j]:
            continue
        for count in range(length - 1, 0, -1):  # The front is complete, and updates its other rows.
            for i in range(count):
                line[u(i)] = 0.0
            for own in range(head, j + 1):
                start = offsets[u(own + 1)] - count
                _add_run(line, 0, values[u(start)], values, start, count)
            locate(pattern, rows[last[j] - count : last[j]], places)
            for i in range(count):
                values[u(places[u(i)])] -= line[u(i)]
        head = j + 1
    return logdet


@kernel
def substitute(pattern: Any, values: Array, rhs: Array, forward: bool) -> None:
    """Do the sparse columns' part of a triangular solve, overwriting ``rhs``.

    The solve is with the factorization's lower triangle if ``forward``, and else its transpose.
    """
    rows, first, last, offsets, _ = pattern
    for step in range(len(first)):
        j = step if forward else len(first) - 1 - step
        for k in range(rhs.shape[1] if forward else 0):
            rhs[j, k] /= values[offsets[j]]
        for entry in range(1, last[j] - first[j]):
            row, multiplier = rows[first[j] + entry], values[offsets[j] + entry]
            target, source = (row, j) if forward else (j, row)
            for k in range(rhs.shape[1]):
                rhs[u(target), k] -= multiplier * rhs[u(source), k]
        for k in range(0 if forward else rhs.shape[1]):
            rhs[j, k] /= values[offsets[j]]


@kernel
def invert(pattern: Any, values: Array, square: Array, places: Array) -> None:
    """Overwrite the factorization in ``values`` with the inverse's entries on the same pattern.

    This is Takahashi's recurrence. The tail must have been inverted already. ``square`` is scratch
    space for the lower triangle of the largest front's inverse, by columns that all end together.
    """
    rows, first, last, offsets, _ = pattern
    side = len(places)
    for j in range(len(first) - 1, -1, -1):
        below = last[j] - first[j] - 1
        if j + 1 == len(first) or last[j + 1] != last[j]:
            for count in range(1, below + 1):
                locate(pattern, rows[last[j] - count : last[j]], places)
                for i in range(count):
                    square[u(count * side - count + i)] = values[u(places[u(i)])]
        own, end = (below + 1) * side - below - 1, offsets[j + 1]
        for i in range(below + 1):
            square[u(own + i)] = 0.0
        for count in range(1, below + 1):  # The column below the pivot times the later inverse.
            start, at = count * side - count, own + 1 + below - count
            square[u(at)] += _dot_run(square, start, values, end - count, count)
            _add_run(square, at + 1, values[u(end - count)], square, start + 1, count - 1)
        pivot = values[offsets[j]]
        square[own] = -(1.0 + _dot_run(square, own + 1, values, end - below, below)) / pivot
        for i in range(below + 1):
            values[u(offsets[j] + i)] = square[u(own + i)] = -square[u(own + i)] / pivot
