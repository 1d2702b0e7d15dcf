"""The exact solver for a small model, whose matrices are all dense. It needs no compiled kernel.

The symbols S, L, W, M and N, and the lead A and the block B, are defined in ``solvers.system``.
``shards.small`` says which models are small.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.direct.exact import BlockInverse, ExactFactorization, not_positive_definite
from crossmix.solvers.interface import BlockSolution, SolverState, Tolerance
from crossmix.solvers.system import PenalizedSystem

# With up to this many effects in all, it is the faster not to eliminate the lead.
_MOST_EFFECTS = 120


def _absorbed(shard: Shard) -> Array:
    """Return the shard's part of N'M N."""
    return per_level.flat(shard.cross).T @ per_level.flat(shard.shrinkage @ shard.cross)


def _lead_lines(shard: Shard) -> list[tuple[Array, Array, Array]]:
    """Return Z_A'W times Z_A, Z_B and the raw columns by level, in a list so that shards join."""
    return [(shard.lead_gram, shard.cross, shard.lead_sums)]


@dataclass(frozen=True)
class DenseInverse(BlockInverse):
    """Holds the whole of L S^-1 L', the covariance of the block's effects."""

    layout: TermLayout
    covariance: Array

    def lead_forms(self, shard: Shard) -> Array:
        product = per_level.times_each(shard.cross, self.covariance)
        return np.einsum("iak,ibk->iab", product, shard.cross)

    def row_variances(self, shard: Shard) -> Array:
        rows, lead, columns = shard.rows, shard.lead, self.layout.columns(shard.rows, 0)
        shrunk = np.einsum("nab,nb->na", shard.shrinkage[lead], columns)
        lines = -np.einsum("na,nak->nk", shrunk, shard.cross[lead])
        lines[np.arange(len(rows))[:, None], rows.index] += rows.value if len(rows.value) else 1.0
        return per_level.row_dots(shrunk, columns) + (lines @ self.covariance * lines).sum(axis=1)


class DenseSolver:
    """The exact ``Solver`` for a small model."""

    name = "direct"
    exact = True

    def __init__(self) -> None:
        self.state = SolverState()

    def factorize(self, system: PenalizedSystem) -> "DenseFactorization":
        return DenseFactorization(system)

    def refine(self, excess: float) -> bool:
        return False

    def cross_products(self, problem: LeastSquaresProblem) -> Array | None:
        layout = problem.layout
        lead = layout.lead.levels * layout.lead.width
        size = lead + layout.block_size
        if size > _MOST_EFFECTS:
            return None
        grams, cross, sums = map(np.concatenate, zip(*problem.shards.sum(_lead_lines), strict=True))
        found = np.zeros((size + len(problem.gram),) * 2)
        found[:lead, lead:size] = per_level.flat(cross)
        found[:lead, size:] = per_level.flat(sums)[:, : layout.raw_width] @ problem.basis
        found[lead:size, size:] = problem.block_sums
        found += found.T
        places = np.arange(lead).reshape(len(grams), -1)
        found[places[:, :, None], places[:, None]] = grams
        found[lead:size, lead:size], found[size:, size:] = problem.block_gram, problem.gram
        return found


class DenseFactorization(ExactFactorization):
    """The Cholesky factorization of S. Making one raises a ``DataError`` if there is none."""

    def __init__(self, system: PenalizedSystem) -> None:
        self.system, self._lower, self._logdet = system, np.empty((0, 0)), 0.0
        if not system.size:
            return
        information = system.problem.block_gram - system.shards.sum(_absorbed)
        matrix = system.pull(system.pull(information).T) + np.eye(system.size)
        self._lower, failed = lapack.dpotrf(matrix, lower=1)
        if failed or not np.isfinite(self._lower.diagonal()).all():
            raise not_positive_definite()
        self._logdet = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(
        self, rhs: Array, tol: Tolerance, purpose: str, totals: Array | None = None
    ) -> BlockSolution:
        solution = lapack.dpotrs(self._lower, rhs, lower=1)[0] if rhs.size else rhs
        return BlockSolution(np.array(solution, order="C"), np.zeros(rhs.shape))

    @cached_property
    def _whole_inverse(self) -> Array:
        """S^-1."""
        if not self.system.size:
            return self._lower
        root = lapack.dtrtri(self._lower, lower=1)[0]
        return root.T @ root

    @cached_property
    def inverse(self) -> DenseInverse:
        system = self.system
        return DenseInverse(system.layout, system.push(system.push(self._whole_inverse).T))

    def diagonal_blocks(self) -> list[Array]:
        places = self.system.layout.split(np.arange(self.system.size))
        return [self._whole_inverse[each[:, :, None], each[:, None]] for each in places]
