"""The exact solver: Fellner's sparse Cholesky factorization, with a dense tail.

The symbols S, L, W and M, and the lead A and the block B, are defined in ``solvers.system``. Here N
includes L, so that N = Z_A'W Z_B L. ``direct.pattern`` describes the storage and the tail.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.runtime.threads import blas_threads, thread_count
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.direct import cliques, fronts
from crossmix.solvers.direct.exact import BlockInverse, ExactFactorization, not_positive_definite
from crossmix.solvers.direct.pattern import SparsityPattern
from crossmix.solvers.interface import BlockSolution, SolverState, Tolerance
from crossmix.solvers.system import PenalizedSystem

_THREADED_TAIL = 500  # Columns. Below this, waking BLAS's threads costs more than it saves.


@dataclass(frozen=True)
class _Incidence:
    """A shard's Z_B L and N = Z_A'W Z_B L, as compressed sparse rows in the order of elimination.

    The ``row_`` fields hold Z_B L, with a run of entries for each row. The others hold N, with a
    run for each level of the lead and an entry for each column that the level meets.
    """

    row_starts: Array
    row_columns: Array
    row_values: Array  # (rows, slots)
    starts: Array
    columns: Array
    values: Array  # (lead's width, cells)

    @classmethod
    def of(
        cls, shard: Shard, layout: TermLayout, roots: list[Array], pattern: SparsityPattern
    ) -> "_Incidence":
        """Compute both matrices for a shard, where ``roots`` holds each block term's L."""
        rows = shard.rows
        values = np.hstack([layout.columns(rows, k) @ root for k, root in enumerate(roots, 1)])
        index = pattern.places.take(rows.index) if len(pattern.first) else rows.index
        if (index[:, 1:] < index[:, :-1]).any():
            order = index.argsort(axis=1)
            index, values = (np.take_along_axis(each, order, 1) for each in (index, values))
        weighted = values * shard.weights[:, None] if len(shard.weights) else values
        tables = [
            shard.cells(index, weighted * column[:, None], layout.block_size)
            for column in layout.columns(rows, 0).T
        ]
        return cls(
            row_starts=np.arange(len(rows) + 1, dtype=np.int64) * values.shape[1],
            row_columns=index.flatten(),
            row_values=values,
            starts=tables[0].indptr.astype(np.int64),
            columns=tables[0].indices.astype(np.int32, copy=False),
            values=np.array([table.data for table in tables]),
        )

    def times_inverse(self, pattern: SparsityPattern, inverse: Array) -> tuple[Array, Array]:
        """Return N S^-1 where N has entries, and each level's diagonal block of N S^-1 N'."""
        product = np.empty_like(self.values)
        for line, out in zip(self.values, product, strict=True):
            cliques.products(pattern.arrays, inverse, self.starts, self.columns, line, out)
        forms = [[np.add.reduceat(a * b, self.starts[:-1]) for a in self.values] for b in product]
        return product, np.transpose(forms)


def _assemble(
    shard: Shard, layout: TermLayout, roots: list[Array], pattern: SparsityPattern
) -> Array:
    """Return the shard's part of S - I = L'Z_B'W Z_B L - N'M N, as values on the pattern."""
    n, values = _Incidence.of(shard, layout, roots, pattern), np.zeros(pattern.entries)
    weighted = n.row_values * shard.weights[:, None] if len(shard.weights) else n.row_values
    sides = n.row_values.ravel(), weighted.ravel()
    cliques.add_outers(pattern.arrays, values, n.row_starts, n.row_columns, *sides, 1.0)
    shrinkage = np.repeat(shard.shrinkage, np.diff(n.starts), axis=0)
    for a, line in enumerate(n.values):
        shrunk = np.einsum("cb,bc->c", shrinkage[:, a], n.values)
        cliques.add_outers(pattern.arrays, values, n.starts, n.columns, line, shrunk, -1.0)
    return values


@dataclass(frozen=True)
class SparseInverse(BlockInverse):
    """S^-1 on the pattern, with what a shard needs to use it."""

    layout: TermLayout
    roots: list[Array]
    pattern: SparsityPattern
    values: Array

    def lead_forms(self, shard: Shard) -> Array:
        if not self.roots:
            return np.zeros_like(shard.shrinkage)
        incidence = _Incidence.of(shard, self.layout, self.roots, self.pattern)
        return incidence.times_inverse(self.pattern, self.values)[1]

    def row_variances(self, shard: Shard) -> Array:
        lead, columns = shard.lead, self.layout.columns(shard.rows, 0)
        shrunk = per_level.times(shard.shrinkage[lead], columns[:, :, None])[:, :, 0]
        variances = (shrunk * columns).sum(axis=1)
        if not self.roots:
            return variances
        n, size = (
            _Incidence.of(shard, self.layout, self.roots, self.pattern),
            self.layout.block_size,
        )
        product, forms = n.times_inverse(self.pattern, self.values)
        own = np.empty_like(n.row_values)
        sides = n.row_values.ravel(), own.ravel()
        cliques.products(self.pattern.arrays, self.values, n.row_starts, n.row_columns, *sides)
        # Levels times columns can pass 2**31, and NumPy 1 widens an array only for an array.
        firsts = np.arange(shard.levels, dtype=np.int64) * size
        cells = np.repeat(firsts, np.diff(n.starts)) + n.columns
        cell = np.searchsorted(cells, firsts[lead, None] + n.row_columns.reshape(own.shape))
        own -= 2 * np.einsum("na,ans->ns", shrunk, product[:, cell])
        variances += (own * n.row_values).sum(axis=1)
        return variances + per_level.quadratic_forms(shrunk, forms[lead])


class SparseSolver:
    """The exact ``Solver``, which factorizes each system on one sparsity pattern."""

    name = "direct"
    exact = True

    def __init__(self, layout: TermLayout, pattern: SparsityPattern) -> None:
        self.pattern, self.state = pattern, SolverState()
        self.diagonal = []  # For each block term, where its diagonal blocks are stored.
        for columns in layout.split(pattern.places.astype(np.intp)):
            pairs = columns[:, :, None], columns[:, None, :]
            out = np.empty((*columns.shape, columns.shape[1]), np.intp)
            sides = np.maximum(*pairs).ravel(), np.minimum(*pairs).ravel()
            cliques.positions(pattern.arrays, *sides, out.reshape(-1))
            self.diagonal.append(out)

    def factorize(self, system: PenalizedSystem) -> "SparseFactorization":
        return SparseFactorization(self, system)

    def refine(self, excess: float) -> bool:
        return False

    def cross_products(self, problem: LeastSquaresProblem) -> None:
        return None


class SparseFactorization(ExactFactorization):
    """The Cholesky factorization of S, which ``values`` holds on the solver's pattern.

    Making one raises a ``DataError`` if S is not positive definite to working precision.
    """

    def __init__(self, solver: SparseSolver, system: PenalizedSystem) -> None:
        self.solver, self.system, self.pattern = solver, system, solver.pattern
        self.values, self._logdet = np.zeros(0), 0.0
        if not system.size:
            return
        self.values = system.shards.sum(_assemble, system.layout, system.roots, self.pattern)
        for positions in solver.diagonal:
            self.values[np.einsum("iaa->ia", positions)] += 1.0
        if longest := self.pattern.longest:
            scratch = np.empty(longest), np.empty(longest, np.int64)
            self._logdet = fronts.factorize(self.pattern.arrays, self.values, *scratch)
        failed = self._on_tail(lapack.dpotrf, self.values, clean=0)
        if failed or not np.isfinite(self._logdet):
            raise not_positive_definite()
        self._logdet += 2 * float(np.log(np.diag(self._tail(self.values))).sum())

    def _tail(self, values: Array) -> Array:
        """Return the dense tail of ``values`` as a square view, in LAPACK's column-major order."""
        return values[self.pattern.offsets[-1] :].reshape(self.pattern.tail, self.pattern.tail).T

    def _on_tail(self, routine: Any, values: Array, **options: int) -> int:
        """Replace the dense tail of ``values`` by LAPACK's result, and return its status."""
        if not self.pattern.tail:
            return 0
        tail = self._tail(values)
        overwrite = {"overwrite_a" if routine is lapack.dpotrf else "overwrite_c": 1}
        with blas_threads(thread_count() if self.pattern.tail >= _THREADED_TAIL else 1):
            result, status = routine(tail, lower=1, **overwrite, **options)
        if not np.may_share_memory(result, tail):  # Overwriting is a permission, not a promise.
            tail[:] = result
        return status

    def solve(
        self, rhs: Array, tol: Tolerance, purpose: str, totals: Array | None = None
    ) -> BlockSolution:
        solution, sparse = np.empty(rhs.shape), len(self.pattern.first)
        solution[self.pattern.places] = rhs
        if sparse:
            fronts.substitute(self.pattern.arrays, self.values, solution, True)
        if self.pattern.tail and rhs.size:
            tail = self._tail(self.values)
            solution[sparse:] = lapack.dpotrs(tail, solution[sparse:], lower=1)[0]
        if sparse:
            fronts.substitute(self.pattern.arrays, self.values, solution, False)
        return BlockSolution(solution[self.pattern.places], np.zeros_like(solution))

    @cached_property
    def inverse(self) -> SparseInverse:
        """The entries of S^-1 on the pattern, computed on first use."""
        values = self.values.copy()
        self._on_tail(lapack.dpotri, values)
        if longest := self.pattern.longest:
            scratch = np.empty(longest**2), np.empty(longest, np.int64)
            fronts.invert(self.pattern.arrays, values, *scratch)
        return SparseInverse(self.system.layout, self.system.roots, self.pattern, values)

    def diagonal_blocks(self) -> list[Array]:
        return [self.inverse.values[positions] for positions in self.solver.diagonal]
