"""A change of variables v = T w that brings S near to the identity.

Raising a school and lowering its teachers changes no fitted value, so only the penalty resists it,
and backfitting crawls. In the *hierarchical basis* a parent's variable is that whole move: the
parent rises, and each descendant gives back what its own rows call for. Each level's variables are
then scaled so that the diagonal blocks of T'S T are exactly identities:

    T = (I + C) D,    T'S T = I + E.

C holds the descendants' answers, and D the scalings. For one chain of nested intercepts E is zero,
and T is their exact factorization. Otherwise E is the coupling between crossed levels. Since D is
computed from the rows for whatever C there is, a rough C costs speed and never accuracy.

S, L, H and the block are defined in ``solvers.system``, and chains in ``backfit.trees``.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import TINY, Array, symmetric
from crossmix.shards import per_level
from crossmix.shards.kernels.sums import level_grams
from crossmix.shards.shard import Shard
from crossmix.solvers.backfit.trees import Trees, sparse_blocks
from crossmix.solvers.system import PenalizedSystem

# For each term of a chain, (its levels, its width, the last term's width): how it moves when the
# last term's level moves by one unit in each column.
Moves = dict[int, Array]


def _leaf_grams(shard: Shard, layout: TermLayout, chain: list[int]) -> Array:
    """Return Z'WZ of all a chain's columns within each level of its leaf, stacked."""
    values = np.hstack([layout.columns(shard.rows, k) for k in chain])
    width = values.shape[1]
    index = (layout.codes(shard.rows, chain[0]) * width)[:, None] + np.arange(width, dtype=np.int32)
    out = np.zeros((layout.terms[chain[0]].levels * width, width))
    level_grams(index, values, shard.weights, np.array([(0, width)] * width, np.intp), out)
    return out


def _chain_information(trees: Trees, system: PenalizedSystem, chain: list[int]) -> Array:
    """Return roughly what each leaf level's rows say of the chain's variables, in v's units.

    That is Z'WZ, times the share of a move of the chain's last term that the lead does not absorb.
    If the lead is nested in the leaf, each leaf level has a share of its own.
    """
    layout, grams, leaf, last = system.layout, system.problem.block_grams, chain[0], chain[-1]
    widths = [layout.terms[k].width for k in chain]
    if all(layout.terms[k].is_intercept for k in chain):
        roots = np.array([system.roots[k - 1][0, 0] for k in chain])
        found = grams[leaf - 1] * np.outer(roots, roots)
    else:
        found = system.shards.sum(_leaf_grams, layout, chain).reshape(-1, sum(widths), sum(widths))
        root = sparse.block_diag([system.roots[k - 1] for k in chain]).toarray()
        found = per_level.congruent(root.T, found)
    judge = leaf if trees.holds_lead[leaf] else last
    whole = np.einsum("iaa->i", per_level.congruent(system.roots[judge - 1].T, grams[judge - 1]))
    shares = np.clip(np.einsum("iaa->i", system.diagonal[judge - 1]) / (whole + TINY), 0, 1)
    return found * (shares if judge == leaf else shares[trees.parents[leaf, last]])[:, None, None]


def _by_parent(parents: Array, blocks: Array) -> Array:
    """Return the sum of the children's matrices for each parent."""
    sums = [np.bincount(parents, line) for line in blocks.reshape(len(blocks), -1).T]
    return np.transpose(sums).reshape(-1, *blocks.shape[1:])


def _moves(trees: Trees, system: PenalizedSystem, chain: list[int]) -> Moves:
    """Return a chain's moves, by eliminating its terms from the leaf up, and substituting back."""
    terms, information, answers = system.layout.terms, _chain_information(trees, system, chain), {}
    for inner, outer in pairwise(chain):
        width = terms[inner].width
        inverse = per_level.shifted_inverse(information[:, :width, :width])[0]
        answers[inner] = -per_level.times(inverse, information[:, :width, width:])
        if outer != chain[-1]:
            left = per_level.times(information[:, width:, :width], answers[inner])
            information = _by_parent(
                trees.parents[inner, outer], information[:, width:, width:] + left
            )
    last = terms[chain[-1]]
    above = np.tile(np.eye(last.width), (last.levels, 1, 1))
    moves = {chain[-1]: above}
    for inner, outer in reversed(list(pairwise(chain))):
        above = above[trees.parents[inner, outer]]
        moves[inner] = per_level.times(answers[inner], above)
        above = np.concatenate([moves[inner], above], axis=1)
    return moves


def _move_information(
    shard: Shard, layout: TermLayout, effects: dict[int, Moves], slots: Array
) -> Array:
    """Return the stacked blocks of F'H F, where F holds what each level's move does to the fitted
    values. ``effects`` has the moves times L for some terms, and ``slots`` are those terms'."""
    rows, values = shard.rows, np.zeros(shard.rows.index.shape)
    for term, moves in effects.items():
        total: Any = 0.0
        for k, move in moves.items():
            own = move.take(layout.codes(rows, k), axis=0)
            if not layout.terms[k].is_intercept:
                own = per_level.times(layout.columns(rows, k)[:, None], own)
            total = total + own[:, 0]
        values[:, layout.slots[term - 1]] = total
    return replace(shard, rows=replace(rows, value=values)).level_information(layout, slots)


def _turned_roots(inverses: Array, root: Array) -> Array:
    """Return a square root of each level's matrix, which does not jump when L's columns do.

    L's columns are eigenvectors, which turn freely where two variances are nearly equal. The probes
    are fixed in w, and must keep their meaning from one system to the next.
    """
    if len(root) == 1:
        return np.sqrt(inverses)
    axes = root / np.linalg.norm(root, axis=0)
    return axes.T @ np.linalg.cholesky(per_level.congruent(axes, inverses))


class HierarchicalBasis:
    """The matrices above, for one system. All are sparse.

    Attributes
    ----------
    inverses : for each term, each level's D D'.
    scaling, answers : D and C.
    matrix, inverse : T and its inverse.
    """

    def __init__(self, trees: Trees, system: PenalizedSystem) -> None:
        layout, pieces = system.layout, []
        self.inverses = list(system.diagonal_inverse)
        moves = {term: _moves(trees, system, chain) for term, chain in trees.chains.items()}
        if moves:
            effects = {
                term: {k: per_level.each_times(system.roots[k - 1], own[k]) for k in own}
                for term, own in moves.items()
            }
            found = system.shards.sum(_move_information, layout, effects, trees.slots_of([*moves]))
            of_rows = layout.square_blocks(found)
        for term, own in moves.items():
            energy = symmetric(of_rows[term - 1])
            for k in trees.chains[term][:-1]:
                squares = per_level.times(per_level.transposed(own[k]), own[k])
                energy += _by_parent(trees.parents[k, term], squares)
                pieces.append((own[k], trees.firsts(k), trees.ancestor_firsts(k, term)))
            self.inverses[term - 1] = per_level.shifted_inverse(energy)[0]
        roots = list(map(_turned_roots, self.inverses, system.roots))
        self.scaling = self.matrix = trees.block_diagonal(roots)
        self.inverse = power = trees.block_diagonal(list(map(per_level.inverses, roots)))
        self.answers = sparse_blocks(system.size, pieces) if pieces else None
        if self.answers is not None:
            self.matrix = self.scaling + self.answers @ self.scaling
            # A power of C beyond the longest chain is zero, so the geometric series ends.
            for _ in range(max(map(len, trees.chains.values())) - 1):
                power = -(power @ self.answers)
                self.inverse = self.inverse + power

    def with_answers(self, block: Array) -> Array:
        """Return (I + C) block."""
        return block if self.answers is None else block + self.answers @ block
