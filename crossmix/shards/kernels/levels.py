"""The compiled loops that sort rows by level, count them and link them."""

import numpy as np

from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel, u
from crossmix.runtime.vectors import or_one


@kernel
def tabulate_cells(
    starts: Array, codes: Array, weights: Array, of_term: Array, of_lead: Array
) -> None:
    """Sum over the *cells*, in which the lead's levels meet another term's. A cell's size n is the
    sum of its weights, which must be positive.

    ``of_term`` has a line for each of the term's levels: scratch that is zero, and the sums of n
    and of n^2, which are added to. ``of_lead`` gets each level's cells, and its sum of n^2.
    """
    for level in range(len(starts) - 1):
        first, last, count, squares = u(starts[u(level)]), u(starts[u(level + 1)]), 0, 0.0
        for row in range(first, last):
            of_term[u(codes[row]), 0] += or_one(weights, row)
        for row in range(first, last):
            line = u(codes[row])
            size, of_term[line, 0] = of_term[line, 0], 0.0
            of_term[line, 1] += size
            of_term[line, 2] += size * size
            count, squares = count + (size > 0), squares + size * size
        of_lead[u(level), 0], of_lead[u(level), 1] = count, squares


@kernel
def counting_places(codes: Array, cursors: Array, out: Array) -> None:
    """Write to ``out`` where each row goes in a stable sort by ``codes``.

    ``cursors`` must hold where each code's run starts, and is overwritten.
    """
    for row in range(u(len(codes))):
        code = u(codes[row])
        out[row] = cursors[code]
        cursors[code] += 1


@kernel
def send(values: Array, places: Array, out: Array) -> None:
    """Write each value to its place in ``out``."""
    for row in range(u(len(values))):
        out[u(places[row])] = values[row]


@inlined
def _root(parents: Array, node: int) -> int:
    """Return the root of a node's tree, and shorten the path to it in ``parents``."""
    while parents[u(node)] != node:
        parents[u(node)] = parents[u(parents[u(node)])]
        node = parents[u(node)]
    return node


@kernel
def join_columns(starts: Array, index: Array, slots: int, parents: Array) -> None:
    """Join the block's columns that share a level of the lead, by union-find.

    Only the first ``slots`` columns of each row count. The forest ``parents`` is changed in place.
    """
    for level in range(len(starts) - 1):
        if starts[level] == starts[level + 1]:
            continue
        root = _root(parents, np.intp(index[starts[level], 0]))
        for row in range(starts[level], starts[level + 1]):
            for slot in range(slots):
                other = _root(parents, np.intp(index[u(row), u(slot)]))
                parents[u(max(root, other))] = min(root, other)
                root = min(root, other)
