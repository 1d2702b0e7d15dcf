"""A few directions in which the system is solved exactly.

Raising all levels of one term and lowering all of another changes no fitted value. Such shared
directions are the slowest to converge, and the noisiest to probe. With F holding them, the
*coarse space* is kept as Y, where Y Y' = F (F'S F)^-1 F'.

S and the block are defined in ``solvers.system``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crossmix.runtime.arrays import TINY, Array, symmetric
from crossmix.shards import per_level
from crossmix.solvers.backfit.hierarchy import HierarchicalBasis
from crossmix.solvers.system import PenalizedSystem

# Combinations of the directions with a scaled energy up to this are lost in rounding, and dropped.
_LEAST_ENERGY = 1e-9
# Beyond this many numbers in the plain means, the others would cost more than they save.
_MOST_NUMBERS = 1_000_000


@dataclass(frozen=True)
class CoarseSpace:
    """The directions Y, with S Y. Each is (block size, directions)."""

    directions: Array
    products: Array


def _shared_moves(system: PenalizedSystem, basis: HierarchicalBasis) -> Array:
    """Return F, which has the mean of each column of each term.

    A level takes part in a mean as far as its rows, and not its prior, determine it. Among several
    terms, the plain means are added: only their differences leave every fitted value as it was.
    """
    layout = system.layout
    plain, weighted = np.zeros((2, system.size, layout.slots[-1].stop))
    for span, own, inverses in zip(layout.spans, layout.slots, basis.inverses, strict=True):
        plain[span, own] = np.tile(np.eye(inverses.shape[1]), (len(inverses), 1))
        weighted[span, own] = plain[span, own] - per_level.flat(inverses)
    if len(layout.rest) > 1 and plain.size > _MOST_NUMBERS:
        return plain.copy()
    weighted = basis.with_answers(weighted)
    return weighted if len(layout.rest) == 1 else np.hstack([weighted, plain])


def find_coarse_space(
    system: PenalizedSystem, basis: HierarchicalBasis, multiply: Callable[[Array], Array]
) -> CoarseSpace:
    """Return the coarse space of a system, where ``multiply`` multiplies by S."""
    moves = _shared_moves(system, basis)
    products = multiply(moves)
    energies = symmetric(moves.T @ products)
    sizes = np.sqrt(np.maximum(np.diag(energies), TINY))
    values, vectors = np.linalg.eigh(energies / sizes / sizes[:, None])
    kept = values > _LEAST_ENERGY
    mixing = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
    moves = moves @ mixing
    return CoarseSpace(moves, products @ mixing)
