"""Where the Cholesky factorization of S can be nonzero, and what computing it will cost.

S is the matrix for the block, all random terms but the largest, as defined in ``solvers.system``.
Each level of the largest term joins all the columns that it meets. ``direct.ordering`` eliminates
them in *fronts*: a few columns that share their other rows. From where that is no saving, the rest
is one dense matrix, the *tail*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import Array
from crossmix.runtime.memory import memory_budget
from crossmix.shards.crossing import Crossing
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard
from crossmix.solvers.direct.ordering import TooCostly, find_fronts

# Rough seconds for one iteration, per unit of work. Only their ratios to backfitting's matter.
_PER_DENSE_CUBE = 2.5e-11  # The unit is the cube of the tail's size.
_PER_DENSE_SQUARE = 1e-8  # The unit is the square of the tail's size.
_PER_SPARSE_SQUARE = 4e-10  # The unit is the square of a sparse column's length.
_PER_FRONT_SQUARE = 2e-9  # The unit is the square of a front's number of other rows.
_PER_LEAD_SQUARE = 1.2e-9  # The unit is ``Crossing.lead_work`` times the lead's width.
_PER_ROW_SLOT = 3e-8  # The unit is one entry of one row in the block.
_PER_COLUMN = 7e-7  # The unit is one of the block's effects.
# The whole block stays dense if that costs at most these seconds, or this share of the rest.
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 1e-3, 0.1
_NOT_WORTH_ORDERING = 0.05  # So does a block that looks dense, up to these seconds.
_WITH_ORDERING = 1.4  # Spread over a fit, the ordering multiplies the time for the rows by this.
_ORDERING_BYTES = 64  # About the memory that the ordering needs for each entry of a clique.
# The copies of the values that memory must hold: the factorization, its inverse, and the shards'
# parts of S on their way to the sum.
_COPIES = 5


def _dense_seconds(size: Any) -> Any:
    """Return the rough seconds that a dense tail of this many columns adds to an iteration."""
    return _PER_DENSE_CUBE * size**3.0 + _PER_DENSE_SQUARE * size**2.0


def seconds_for_rows(layout: TermLayout, crossing: Crossing) -> float:
    """Return the rough seconds of an iteration that no pattern can save."""
    slots = sum(term.width for term in layout.rest)
    lead = _PER_LEAD_SQUARE * crossing.lead_work * layout.lead.width
    return lead + _PER_ROW_SLOT * layout.nobs * slots + _PER_COLUMN * layout.block_size


@dataclass(frozen=True)
class SparsityPattern:
    """How the lower triangle of S, or of its factorization, is stored in one array of values.

    Its rows and columns are numbered in the order of elimination. Column j of the sparse part has
    the rows ``rows[first[j]:last[j]]``, its own first, and its values start at ``offsets[j]``. The
    columns of one front share ``last``. The ``tail`` dense columns follow in column-major order.
    """

    places: Array  # Each of the block's effects' number in that order.
    rows: Array
    first: Array
    last: Array
    offsets: Array  # (sparse columns + 1,)
    tail: int
    seconds: float  # The predicted time of one iteration.

    @property
    def arrays(self) -> tuple[Any, ...]:
        """The pattern as a tuple, which the kernels in ``cliques`` and ``fronts`` take."""
        return self.rows, self.first, self.last, self.offsets, self.tail

    @property
    def longest(self) -> int:
        """The most rows in a sparse column."""
        return int((self.last - self.first).max(initial=0))

    @property
    def entries(self) -> int:
        """The length of the array of values."""
        return int(self.offsets[-1]) + self.tail**2

    @property
    def bytes(self) -> float:
        """The memory that the direct solver is predicted to need."""
        return 8.0 * _COPIES * self.entries


def _cliques(shard: Shard, size: int) -> list[Any]:
    """Return a sparse table of the block's columns that each of the lead's levels meets, in a list
    so that shards join. A level that meets only one joins nothing, and is left out."""
    table = shard.cells(shard.rows.index, np.ones(shard.rows.index.shape, bool), size)
    return [table[np.diff(table.indptr) > 1]]


def _looks_dense(layout: TermLayout, crossing: Crossing) -> bool:
    """Say whether the lead's levels join so many pairs of the block's largest term that most pairs
    are likely to be joined. An ordering would then take long, and gain little."""
    term, cells = layout.rest[0], float(crossing.cells[0, 1])
    pairs = cells * (cells / layout.lead.levels - 1)
    return 2 * pairs > term.levels**2 and 2 * term.levels * term.width > layout.block_size


def _all_dense(size: int, seconds: float) -> SparsityPattern:
    """Return the pattern that is all tail. ``seconds`` is the time for the rows."""
    none = np.empty(0, np.int64)
    arrays = np.arange(size, dtype=np.int32), np.empty(0, np.int32), none, none
    return SparsityPattern(*arrays, np.zeros(1, np.int64), size, seconds + _dense_seconds(size))


def find_pattern(
    shards: Shards, layout: TermLayout, crossing: Crossing, limit: float = np.inf
) -> SparsityPattern:
    """Return the pattern that should be the fastest. Raise ``TooCostly`` if it seems that an
    iteration, or the ordering itself, would take more than ``limit`` seconds."""
    size, seconds = layout.block_size, seconds_for_rows(layout, crossing)
    met = sum(int(crossing.cells[0, k]) * term.width for k, term in enumerate(layout.rest, 1))
    if (
        _dense_seconds(size) <= max(_NEGLIGIBLE, _NEGLIGIBLE_SHARE * seconds)
        or _ORDERING_BYTES * met > memory_budget()
    ):
        return _all_dense(size, seconds)
    if limit < min(_WITH_ORDERING * seconds, seconds + _dense_seconds(size)):
        raise TooCostly
    if _looks_dense(layout, crossing):
        if _dense_seconds(size) <= max(_NOT_WORTH_ORDERING, seconds):
            return _all_dense(size, seconds)
        if limit < np.inf:
            raise TooCostly
    cliques = sparse.csr_array(sparse.vstack(shards.sum(_cliques, size), format="csr"))
    tables, orders, owns = zip(*find_fronts(cliques, limit / _PER_SPARSE_SQUARE), strict=True)
    fronts, own = sparse.vstack(tables, format="csr"), np.concatenate(owns)
    lengths = np.diff(fronts.indptr)
    costs = _PER_SPARSE_SQUARE * (lengths**3.0 - (lengths - own) ** 3.0) / 3
    costs += _PER_FRONT_SQUARE * (lengths - own) ** 2.0
    heads = np.cumsum(np.append(0, own))
    totals = np.cumsum(np.append(seconds, costs)) + _dense_seconds(size - heads)
    count = int(totals.argmin())
    order, fronts, own = np.concatenate(orders)[: heads[count]], fronts[:count], own[:count]
    places = np.full(size, -1, np.int32)
    places[order] = np.arange(len(order))
    places[places < 0] = np.arange(len(order), size)
    fronts = sparse.csr_array((fronts.data, places[fronts.indices], fronts.indptr), fronts.shape)
    fronts.sort_indices()
    first = np.repeat(fronts.indptr[:-1] - heads[:count], own) + np.arange(len(order))
    last = np.repeat(fronts.indptr[1:], own).astype(np.int64)
    return SparsityPattern(
        places=places,
        rows=fronts.indices.astype(np.int32),
        first=first.astype(np.int64),
        last=last,
        offsets=np.cumsum(np.append(0, last - first), dtype=np.int64),
        tail=size - len(order),
        seconds=float(totals[count]),
    )
