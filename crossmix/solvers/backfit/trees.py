"""How the block's terms are nested, and the product with S that this makes cheaper.

S, L and the block are defined in ``solvers.system``. Terms are numbered as in the layout, so the
block's start at one.
"""

from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import LANES, Array, aligned_zeros
from crossmix.shards.crossing import Crossing
from crossmix.shards.shard import Shard
from crossmix.solvers.backfit.panels import SparseMap
from crossmix.solvers.system import PenalizedSystem

_WHOLE = np.ones(LANES)  # As multipliers, these add the base of a product unchanged.


def sparse_blocks(size: int, pieces: list[tuple[Array, Array, Array]]) -> Any:
    """Return a square sparse matrix made of small dense blocks.

    A piece is a stack of blocks, (count, height, width), with each one's first row and column.
    """
    values, rows, columns = [np.zeros(0)], [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    for blocks, tops, lefts in pieces:
        down, across = np.indices(blocks.shape[1:], np.int32)
        values.append(blocks.ravel())
        rows.append((tops[:, None, None] + down).ravel())
        columns.append((lefts[:, None, None] + across).ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), (size, size))


class Trees:
    """The nesting of the block's terms, which is the same for all of a fit's systems.

    Attributes
    ----------
    chains : for each term that has others nested in it, a list of terms that ends in it. Each is
        nested in the next, and the first is called the chain's *leaf*.
    holds_lead : for each term, whether the lead is nested in it.
    slots : the slots that a sweep must read. An intercept adds the same to all rows of its
        children, so it is *folded* into theirs, and the rows never see it.
    fold : the sparse matrix that does that to the effects.
    """

    def __init__(self, layout: TermLayout, crossing: Crossing) -> None:
        self.layout, self.parents, terms = layout, crossing.parents, layout.terms
        self.holds_lead = [crossing.nested(0, k) for k in range(len(terms))]
        child = {outer: inner for inner, outer in sorted(crossing.parents)}
        self.chains: dict[int, list[int]] = {}
        for outer, inner in sorted(child.items()):
            self.chains[outer] = [*self.chains.get(inner, [inner]), outer]
        self.read_terms: list[int] = []
        pieces = []
        for k in range(1, len(terms)):
            hosts = [
                j for j in self.read_terms if (j, k) in self.parents and terms[j].has_intercept
            ]
            if terms[k].is_intercept and hosts:
                host = hosts[-1]
                ones = np.ones((terms[host].levels, 1, 1))
                pieces.append((ones, self.firsts(host), self.ancestor_firsts(host, k)))
            else:
                self.read_terms.append(k)
                pieces.append(self.on_diagonal(k, np.eye(terms[k].width)))
        self.fold = sparse_blocks(layout.block_size, pieces)
        self.slots = self.slots_of(self.read_terms)

    def slots_of(self, terms: list[int]) -> Array:
        """Return the numbers of these terms' slots in a row."""
        spans = (self.layout.slots[k - 1] for k in terms)
        return np.array([slot for span in spans for slot in range(span.start, span.stop)], np.intp)

    def firsts(self, term: int) -> Array:
        """Return where each of a term's levels starts in the block."""
        span = self.layout.spans[term - 1]
        return np.arange(span.start, span.stop, self.layout.terms[term].width, dtype=np.int32)

    def ancestor_firsts(self, inner: int, outer: int) -> Array:
        """Return, for each level of ``inner``, where its level of ``outer`` starts in the block."""
        return self.firsts(outer)[self.parents[inner, outer]]

    def on_diagonal(self, term: int, blocks: Array) -> tuple[Array, Array, Array]:
        """Return a piece for ``sparse_blocks``: a matrix for each of a term's levels, or one for
        all, on the diagonal."""
        firsts = self.firsts(term)
        return np.broadcast_to(blocks, (len(firsts), *blocks.shape[-2:])), firsts, firsts

    def block_diagonal(self, blocks: list[Array]) -> Any:
        """Return the sparse matrix with each term's matrices on its diagonal."""
        pieces = [self.on_diagonal(k, each) for k, each in enumerate(blocks, 1)]
        return sparse_blocks(self.layout.block_size, pieces)


class FoldedProduct:
    """The product S b on panels, in three steps: ``spread``, ``sweep`` and ``collect``. Only the
    second reads the rows, so several panels can share it."""

    def __init__(self, trees: Trees, system: PenalizedSystem) -> None:
        self._shards, self._slots = system.shards, trees.slots
        to_effects = trees.fold @ trees.block_diagonal(system.roots)
        self._forth, self._back = SparseMap(to_effects), SparseMap(to_effects.T)
        self._own: SparseMap | None = None
        if len(trees.read_terms) == 1:  # One term's Z'WZ is block diagonal, and needs no rows.
            own = trees.on_diagonal(1, system.problem.block_grams[0])
            self._own = SparseMap(sparse_blocks(system.size, [own]))

    def spread(self, panel: Array, effects: Array) -> None:
        """Overwrite ``effects`` with the folded effects L b of one panel."""
        self._forth.into(effects, panel)

    def sweep(self, effects: Array) -> Array:
        """Return the rows' part of the product, for the effects of several panels."""
        return self._shards.sum(Shard.sweep, effects, self._own is None, self._slots)

    def collect(self, panel: Array, effects: Array, swept: Array, out: Array) -> Array:
        """Overwrite ``out`` with S b for one panel b, and return b'S b for each column. ``swept``
        is overwritten too, and ``out`` may be ``effects``."""
        if self._own is not None:
            self._own.into(swept, effects, swept, _WHOLE)
        return self._back.into(out, swept, panel, _WHOLE, other=panel)

    def __call__(self, panels: Array) -> Array:
        """Return S b for the panels b."""
        effects = aligned_zeros(*panels.shape)
        for panel, own in zip(panels, effects, strict=True):
            self.spread(panel, own)
        for parts in zip(panels, effects, self.sweep(effects), effects, strict=True):
            self.collect(*parts)
        return effects
