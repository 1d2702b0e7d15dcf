"""How the factors meet: their cells, their nesting and their connected components.

A *cell* is a pair of levels, of two factors, that share a row. The *lead* is the random term with
the most levels, and the other terms form the *block*.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import FEW_ROWS, Array
from crossmix.shards.executor import Shards
from crossmix.shards.kernels.levels import join_columns, tabulate_cells
from crossmix.shards.shard import Shard


@dataclass(frozen=True)
class Crossing:
    """How each pair of random terms, k and l, meet.

    Terms are numbered as in the layout, with the lead first. The size n of a cell or a level is the
    sum of its rows' prior weights.
    """

    cells: Array  # (terms, terms): pairs of levels that occur. The diagonal holds the levels.
    overlap: Array  # (terms, terms): sum over the cells of k and l of n_cell^2 / n_k
    parents: dict[tuple[int, int], Array]  # For block terms k within l: each level's parent.
    lead_work: float  # Sum over the lead's levels of the squared number of block columns met.

    def nested(self, inner: int, outer: int) -> bool:
        """Return whether each level of term ``inner`` lies within one level of term ``outer``."""
        return inner != outer and self.cells[inner, outer] == self.cells[inner, inner]


def pair_table(first: Array, second: Array, values: Array, shape: tuple[int, int]) -> Any:
    """Return a sparse table whose entry (i, j) sums the values where first = i and second = j."""
    return sparse.coo_array((values, (first, second)), shape).tocsr()


def _cells_with_lead(
    shard: Shard, codes: Array, levels: int, weights: Array
) -> tuple[Array, Array]:
    """Return the two tables of ``tabulate_cells``, for a term with these codes and levels."""
    of_term, of_lead = np.zeros((levels, 3)), np.empty((shard.levels, 2))
    if len(codes) > FEW_ROWS:
        tabulate_cells(shard.starts, codes, shard.rows.weights, of_term, of_lead)
        return of_term, of_lead
    cells, which = np.unique(shard.lead.astype(np.int64) * levels + codes, return_inverse=True)
    sizes, (lead, own) = np.bincount(which, weights), np.divmod(cells, levels)
    of_term[:, 1], of_term[:, 2] = (np.bincount(own, each, levels) for each in (sizes, sizes**2))
    of_lead[:, 0], of_lead[:, 1] = np.bincount(lead), np.bincount(lead, sizes**2)
    return of_term, of_lead


def _tabulate(shard: Shard, layout: TermLayout) -> tuple[Any, ...]:
    """Return the shard's part of the sums from which ``find_crossing`` makes a ``Crossing``.

    First come four sums for each block term's cells with the lead: their number, the sum of
    n_cell^2 / n_lead, and the sums of n_cell^2 and of n_cell for each of the term's levels. Then
    come a table of n_cell for each pair of block terms, ``lead_work``, and the total weight.
    """
    rows, terms = shard.rows, layout.terms
    weights = rows.weights if len(rows.weights) else np.ones(len(rows))
    sizes = np.add.reduceat(weights, shard.starts[:-1])
    codes = [layout.codes(rows, term) for term in range(len(terms))]
    with_lead, met = [], np.zeros(shard.levels)
    for term in range(1, len(terms)):
        of_term, of_lead = _cells_with_lead(shard, codes[term], terms[term].levels, weights)
        met += of_lead[:, 0] * terms[term].width
        overlap = (of_lead[:, 1] / sizes).sum()
        with_lead.append((int(of_lead[:, 0].sum()), overlap, of_term[:, 2], of_term[:, 1]))
    tables = tuple(
        pair_table(codes[k], codes[other], weights, (terms[k].levels, terms[other].levels))
        for k, other in combinations(range(1, len(terms)), 2)
    )
    return tuple(with_lead), tables, float(met @ met), float(sizes.sum())


def find_crossing(shards: Shards, layout: TermLayout) -> Crossing:
    """Find how the factors meet, in one pass over the shards."""
    with_lead, tables, work, weight = shards.sum(_tabulate, layout)
    count = len(layout.terms)
    cells = np.diag([term.levels for term in layout.terms]).astype(np.int64)
    overlap, parents = np.eye(count) * weight, {}
    for term, (filled, lead_overlap, squares, sizes) in enumerate(with_lead, 1):
        cells[0, term] = cells[term, 0] = filled
        overlap[0, term], overlap[term, 0] = lead_overlap, (squares / sizes).sum()
    for (k, other), table in zip(combinations(range(1, count), 2), tables, strict=True):
        cells[k, other] = cells[other, k] = table.nnz
        squares = table.power(2)
        overlap[k, other] = (squares.sum(axis=1) / with_lead[k - 1][3]).sum()
        overlap[other, k] = (squares.sum(axis=0) / with_lead[other - 1][3]).sum()
        if table.nnz == table.shape[0]:
            parents[k, other] = table.indices
    return Crossing(cells, overlap, parents, work)


def _links(shard: Shard, size: int, slots: int) -> list[Array]:
    """Return edges that connect the block's columns which share a level of the lead in this shard.

    Only a row's first ``slots`` columns count. The (2, edges) array is in a list, so that the
    shards' results join.
    """
    parents = np.arange(size)
    join_columns(shard.starts, shard.rows.index, slots, parents)
    linked = np.flatnonzero(parents != np.arange(size))
    return [np.array([linked, parents[linked]])]


def components(shards: Shards, layout: TermLayout, terms: int) -> Array:
    """Label each column of the first ``terms`` block terms with its connected component.

    The graph has the levels of those terms and of the lead, joined where they share a row.
    """
    from scipy.sparse.csgraph import connected_components

    size = layout.spans[terms - 1].stop
    links = np.hstack(shards.sum(_links, size, layout.slots[terms - 1].stop))
    graph = pair_table(links[0], links[1], np.ones(links.shape[1], bool), (size, size))
    return connected_components(graph, directed=False)[1]
