"""An order of elimination that keeps the factorization sparse: approximate minimum degree.

The matrix's nonzeros are given as *cliques*, sets of columns in which every pair meets. Eliminating
a column replaces all its cliques by their union, its *front*. Columns that are in no other clique
go with it at no cost, and are the front's *own* columns. A column's *degree* is how many others it
meets, and is bounded as by Amestoy, Davis and Duff (1996, SIAM Journal on Matrix Analysis and
Applications 17).

A column that is in very many cliques is *heavy*. Keeping its degree would cost more than all else,
so it waits for a later round.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.runtime.arrays import Array
from crossmix.runtime.jit import inlined, kernel, u

# A heavy column is in more than this many cliques, and than this multiple of the average.
_HEAVY_COUNT, _HEAVY_RATIO = 64, 8
# Elimination ends at a degree above this share of the columns that are left, or above this number.
_DENSE_SHARE, _MOST_DEGREE = 0.4, 2000
_ROOM = 32  # A round has room for this many entries of fronts for each column.
_LEAST_PROGRESS = 0.01  # A round that ends early and eliminates less than this share is the last.
_VISIT = 10.0  # Visiting a clique takes about as long as this many units of work.
_GONE = -1  # In place of the size of a clique that has been joined to a front.
_DENSE, _FULL, _COSTLY = 0, 1, 2  # The reasons for which a round ends.


class TooCostly(Exception):
    """The factorization would need more work than was allowed."""


@inlined
def _enter(queues: Any, column: int, degree: int) -> None:
    """Put a column in the queue of its degree. The queues are doubly linked lists."""
    heads, later, earlier, degrees = queues
    degrees[u(column)], later[u(column)], earlier[u(column)] = degree, heads[u(degree)], -1
    if heads[u(degree)] >= 0:
        earlier[u(heads[u(degree)])] = column
    heads[u(degree)] = column


@inlined
def _leave(queues: Any, column: int) -> None:
    """Take a column out of its queue."""
    heads, later, earlier, degrees = queues
    if earlier[u(column)] >= 0:
        later[u(earlier[u(column)])] = later[u(column)]
    else:
        heads[u(degrees[u(column)])] = later[u(column)]
    if later[u(column)] >= 0:
        earlier[u(later[u(column)])] = earlier[u(column)]


@inlined
def _join(cliques: Any, clique: int, marks: Array, front: int, top: int) -> int:
    """Append a clique's unmarked columns to the front that ends at ``top``, and return its new end.
    ``marks`` has the last front that each column was in."""
    starts, members, sizes = cliques
    for at in range(starts[u(clique)], starts[u(clique + 1)]):
        column = members[u(at)]
        if marks[u(column)] < front:
            marks[u(column)], members[u(top)] = front, column
            top += 1
    sizes[u(clique)] = _GONE
    return top


@kernel
def _first_degrees(cliques: Any, lists: Any, is_light: Array, marks: Array, queues: Any) -> None:
    """Put the light columns in their queues, counting only the light columns that they meet."""
    (starts, members, _), (firsts, lasts, entries) = cliques, lists
    for column in range(len(is_light)):
        if is_light[column]:
            degree = -1
            for clique in entries[firsts[column] : lasts[column]]:
                for other in members[starts[u(clique)] : starts[u(clique + 1)]]:
                    degree += is_light[u(other)] and marks[u(other)] != column
                    marks[u(other)] = column
                if degree > _MOST_DEGREE:
                    break
            _enter(queues, column, max(degree, 0))


@kernel
def _eliminate(
    cliques: Any,
    front: int,
    lists: Any,
    is_light: Array,
    queues: Any,
    scratch: Any,
    work: float,
    owners: Array,
) -> tuple[int, int]:
    """Run a round. Return the number of cliques after it, and the reason for its end.

    ``cliques`` has their runs of columns, and how many of those are light. Fronts are appended to
    it, starting with number ``front``. ``lists`` has each column's run of cliques, and ``owners``
    gets the front that eliminates it. ``work`` bounds the squared degrees and the visits.
    """
    (starts, members, sizes), (firsts, lasts, entries) = cliques, lists
    (marks, seen, outside), heads, degrees = scratch, queues[0], queues[3]
    left, least = len(owners), 0
    while True:
        while least < left and heads[u(least)] < 0:
            least += 1
        if least >= left or least > min(_DENSE_SHARE * left, _MOST_DEGREE):
            return front, _DENSE
        if (left - least) * float(least) ** 2 > work:
            return front, _COSTLY
        start = starts[u(front)]
        if start + left > len(members):
            return front, _FULL
        pivot = heads[u(least)]
        _leave(queues, pivot)
        members[u(start)], marks[u(pivot)], top = pivot, front, start + 1
        for clique in entries[firsts[u(pivot)] : lasts[u(pivot)]]:
            top = _join(cliques, clique, marks, front, top)
        met, own, kept = members[start + 1 : top], 1, 0
        owners[u(pivot)], marks[u(pivot)] = front, len(sizes)  # No later front takes it.
        for column in met:  # Count each neighbouring clique's light columns outside the front.
            work -= _VISIT * (lasts[u(column)] - firsts[u(column)])
            for clique in entries[firsts[u(column)] : lasts[u(column)]]:
                if seen[u(clique)] != front:
                    seen[u(clique)], outside[u(clique)] = front, sizes[u(clique)]
                outside[u(clique)] -= 1
        for column in met:
            if not is_light[u(column)]:
                continue
            _leave(queues, column)
            end, beyond = firsts[u(column)], 0
            for clique in entries[firsts[u(column)] : lasts[u(column)]]:
                if sizes[u(clique)] != _GONE and outside[u(clique)] == 0:
                    top = _join(cliques, clique, marks, front, top)
                elif sizes[u(clique)] != _GONE:
                    entries[u(end)], beyond, end = clique, beyond + outside[u(clique)], end + 1
            if beyond:
                entries[u(end)], lasts[u(column)], kept = front, end + 1, kept + 1
                degrees[u(column)] = min(degrees[u(column)], beyond)
            else:
                owners[u(column)], marks[u(column)], own = front, len(sizes), own + 1
        left, work = left - own, work - own * float(least) ** 2
        for column in met:
            if is_light[u(column)] and owners[u(column)] < 0:
                _enter(queues, column, min(degrees[u(column)] + kept - 1, left - 1))
                least = min(least, degrees[u(column)])
        sizes[u(front)], starts[u(front + 1)], front = kept, top, front + 1


def _table(starts: Array, members: Array, size: int) -> Any:
    """Return runs of columns as a sparse table with a line for each."""
    marked = np.ones(starts[-1], bool), members[: starts[-1]], starts
    return sparse.csr_array(marked, (len(starts) - 1, size))


def _round(table: Any, work: float) -> tuple[Any, Array, Any, int]:
    """Eliminate what one round can. Return its fronts, each column's front or -1, the cliques that
    are left, and the reason for its end."""
    (count, size), by_column = table.shape, table.tocsc()
    counts = np.diff(by_column.indptr)
    is_light = counts <= max(_HEAVY_COUNT, _HEAVY_RATIO * counts.mean())
    firsts = by_column.indptr[:-1].astype(np.int64)
    lists = firsts, firsts + counts * is_light, by_column.indices.astype(np.int32, copy=False)
    starts = np.append(table.indptr, np.zeros(size, np.int64))
    members = np.empty(2 * table.nnz + _ROOM * size, np.int32)
    members[: table.nnz] = table.indices
    sizes = np.append(table @ is_light.astype(np.int64), np.zeros(size, np.int64))
    cliques, queues = (starts, members, sizes), tuple(np.full((4, size), -1, np.int64))
    _first_degrees(cliques, lists, is_light, np.full(size, -1, np.int64), queues)
    marks, owners = np.full((2, size), -1, np.int64)
    scratch = marks, np.full(len(sizes), -1, np.int64), np.empty_like(sizes)
    total, reason = _eliminate(cliques, count, lists, is_light, queues, scratch, work, owners)
    found = _table(starts[: total + 1], members, size)
    left = found[sizes[:total] != _GONE][:, owners < 0]
    return found[count:], np.where(owners < 0, -1, owners - count), left, reason


def find_fronts(table: Any, work: float) -> Iterator[tuple[Any, Array, Array]]:
    """Eliminate columns until the rest is dense, given a sparse table with a line for each clique.

    Each round yields a table of its fronts, the columns that it eliminated in their order, and each
    front's number of them. Raise ``TooCostly`` if that is more ``work``, in squared degrees.
    """
    size = table.shape[1]
    columns = np.arange(size, dtype=np.int32)
    while len(columns):
        fronts, owners, table, reason = _round(table[np.diff(table.indptr) > 1], work)
        if reason == _COSTLY:
            raise TooCostly
        gone = np.flatnonzero(owners >= 0)
        own = np.bincount(owners[gone], minlength=fronts.shape[0])
        order = columns[gone[np.argsort(owners[gone], kind="stable")]]
        yield _table(fronts.indptr, columns[fronts.indices], size), order, own
        if reason == _DENSE and len(gone) < _LEAST_PROGRESS * len(columns):
            return
        columns, work = columns[owners < 0], work - own @ np.diff(fronts.indptr) ** 2.0
