"""A second coarse correction, for weakly connected designs.

Where workers seldom leave their region, raising a whole region's firms and lowering its workers
changes few fitted values, and backfitting crawls. So the block's levels are gathered into
*communities* of levels that often meet. With F holding each term's mean in each community,
F (F'S F)^-1 F' is added to the preconditioner. That costs about as much as forty sweeps, and is
done only once a solve has proved slow.

S, L, H, M, N and the block are defined in ``solvers.system``.
"""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import Array, symmetric
from crossmix.shards.crossing import pair_table
from crossmix.shards.lead_sums import block_diagonal, by_level
from crossmix.shards.shard import Shard
from crossmix.solvers.system import PenalizedSystem

# F has at most this many columns, and this many times the root of the rows. Applying the correction
# then costs less than a sweep.
_MOST_COLUMNS, _COLUMNS_PER_ROOT = 1500, 1.5
_STALE = 2.0  # The correction is computed again once a variance has changed by this ratio.
_MOST_ROUNDS = 30  # A round of merging about halves the communities, unless they never meet.
_MOST_LINKS = 64  # A shard reports about this many links at most for each of the block's effects.


def _links(shard: Shard, layout: TermLayout) -> Any:
    """Return a sparse table of how often two levels meet: in a row, or in adjacent rows of one of
    the lead's levels. A level goes by its first effect."""
    wanted = _MOST_LINKS * layout.block_size
    rows = shard.rows[: max(wanted // len(layout.rest), 1)]
    firsts, together = [rows.index[:, own.start] for own in layout.slots], np.diff(rows.lead) == 0
    pairs = [(own[:-1][together], own[1:][together]) for own in firsts]
    first, second = np.concatenate([*pairs, *combinations(firsts, 2)], axis=1)
    differ = first != second
    return pair_table(
        first[differ], second[differ], np.ones(differ.sum()), (layout.block_size,) * 2
    )


def _merged(links: Any, room: int) -> Array:
    """Return new labels after each community has joined the one that it is most linked to.
    If that would leave fewer than ``room``, only the smallest communities move."""
    from scipy.sparse.csgraph import connected_components

    weights = np.maximum(links.sum(axis=1), 1.0)
    scaling = sparse.diags_array(weights**-0.5)
    strengths = sparse.csr_array(scaling @ (links - sparse.diags_array(links.diagonal())) @ scaling)
    strengths.eliminate_zeros()
    size, linked = links.shape[0], np.flatnonzero(np.diff(strengths.indptr))
    best = np.maximum.reduceat(strengths.data, strengths.indptr[linked])
    places = np.flatnonzero(strengths.data == np.repeat(best, np.diff(strengths.indptr)[linked]))
    partners = strengths.indices[places[np.searchsorted(places, strengths.indptr[linked])]]
    kept = np.argsort(weights[linked], kind="stable")[: size - room]
    chosen = pair_table(linked[kept], partners[kept], np.ones(len(kept), bool), (size, size))
    return connected_components(chosen, directed=False)[1]


def _find_columns(system: PenalizedSystem) -> Array:
    """Return the column of F that each of the block's effects is in."""
    layout = system.layout
    most = min(_MOST_COLUMNS, int(_COLUMNS_PER_ROOT * layout.nobs**0.5))
    table, slots = system.shards.sum(_links, layout), layout.slots[-1].stop
    effects = layout.split(np.arange(system.size))
    firsts = np.concatenate([each[:, 0] for each in effects])
    links = sparse.csr_array(table + table.T)[firsts][:, firsts]
    widths = np.concatenate([np.full(len(each), each.shape[1]) for each in effects])
    own_slots = np.concatenate(
        [
            np.tile(np.arange(own.start, own.stop), len(each))
            for own, each in zip(layout.slots, effects, strict=True)
        ]
    )
    labels = np.arange(len(firsts))
    for _ in range(_MOST_ROUNDS):
        used, columns = np.unique(
            np.repeat(labels, widths) * slots + own_slots, return_inverse=True
        )
        count = links.shape[0]
        if len(used) <= most:
            return columns
        merged = _merged(links, count * most // len(used) * 3 // 4)
        if merged.max() + 1 == count:
            break
        joining = pair_table(np.arange(count), merged, np.ones(count), (count, merged.max() + 1))
        labels, links = merged[labels], sparse.csr_array(joining.T @ links @ joining)
    # The communities never meet. The largest keep their own columns, and the others share.
    ranks = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    labels = np.minimum(ranks, most // slots)[labels]
    return np.unique(np.repeat(labels, widths) * slots + own_slots, return_inverse=True)[1]


def _information(shard: Shard, columns: Array, size: int) -> Array:
    """Return the shard's part of F'Z_B'H Z_B F, given each effect's column of F."""
    rows, index = shard.rows, columns.take(shard.rows.index)
    values = rows.value if len(rows.value) else np.ones(index.shape)
    crossed = by_level(shard, index, values.copy(), size)
    crossed.sum_duplicates()
    values = values * np.sqrt(shard.weights)[:, None] if len(shard.weights) else values
    starts = np.arange(len(rows) + 1) * index.shape[1]
    own = sparse.csr_array((values.ravel(), index.ravel(), starts), (len(rows), size))
    return (own.T @ own - crossed.T @ (block_diagonal(shard.shrinkage) @ crossed)).toarray()


class Communities:
    """The communities of one fit. The rows' information about them is that of the system for which
    they were found, since a preconditioner need not be exact."""

    def __init__(self, system: PenalizedSystem) -> None:
        columns = _find_columns(system).astype(np.int32)
        self._counts, size = np.bincount(columns), system.size
        self._means = pair_table(np.arange(size), columns, np.ones(size), (size, len(self._counts)))
        self._information = symmetric(system.shards.sum(_information, columns, len(self._counts)))
        self._last: tuple[Array, Correction] | None = None  # With the variances that it is for.

    def correction(self, system: PenalizedSystem, roots: Any) -> "Correction":
        """Return the correction for a system, whose L is the sparse matrix ``roots``."""
        variances = np.concatenate([(root**2).sum(axis=1) for root in system.roots])
        if self._last is None or np.abs(np.log(variances / self._last[0])).max() > np.log(_STALE):
            means, counts = self._means, self._counts
            coarse_roots = sparse.diags_array(1 / counts) @ (means.T @ roots @ means)
            matrix = coarse_roots.T @ (coarse_roots.T @ self._information).T + np.diag(counts)
            lower, failed = lapack.dpotrf(matrix, lower=1)
            # It fails only if the variances are so large that rounding decides.
            half = np.zeros_like(lower) if failed else lapack.dpotri(lower, lower=1)[0]
            self._last = variances, Correction(means, half + np.tril(half, -1).T)
        return self._last[1]


class Correction:
    """Multiplies by F (F'S F)^-1 F'."""

    def __init__(self, means: Any, inverse: Array) -> None:
        self._columns, self._sums, self._inverse = means.indices, means.T, inverse

    def __call__(self, residuals: Array) -> Array:
        return (self._inverse @ (self._sums @ residuals)).take(self._columns, axis=0)
