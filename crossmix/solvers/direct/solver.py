"""The exact solver: Fellner's sparse Cholesky factorization, with a dense tail.

The symbols S, L, W and M, and the lead A and the block B, are defined in ``solvers.system``. Here N
includes L, so that N = Z_A'W Z_B L. ``direct.pattern`` describes the storage and the tail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from crossmix.design.rows import TermLayout
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, symmetric
from crossmix.runtime.caching import cached_property
from crossmix.runtime.threads import blas_threads, thread_count
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.direct import cliques
from crossmix.solvers.direct.pattern import SparsityPattern
from crossmix.solvers.interface import BlockSolution, SolverState, Tolerance, Traces
from crossmix.solvers.system import PenalizedSystem, lead_posterior, retention

_THREADED_TAIL = 500  # Columns. Below this, waking BLAS's threads costs more than it saves.


@dataclass(frozen=True)
class _Incidence:
    """A shard's Z_B L and N = Z_A'W Z_B L, as compressed sparse rows.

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
    def of(cls, shard: Shard, layout: TermLayout, roots: list[Array]) -> "_Incidence":
        """Compute both matrices for a shard, where ``roots`` holds each block term's L."""
        rows = shard.rows
        values = np.hstack([layout.columns(rows, k) @ root for k, root in enumerate(roots, 1)])
        weighted = values * shard.weights[:, None] if len(shard.weights) else values
        tables = [
            shard.cells(rows.index, weighted * column[:, None], layout.block_size)
            for column in layout.columns(rows, 0).T
        ]
        return cls(
            row_starts=np.arange(len(rows) + 1, dtype=np.int64) * values.shape[1],
            row_columns=rows.index.flatten(),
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
    n, values = _Incidence.of(shard, layout, roots), np.zeros(pattern.entries)
    weighted = n.row_values * shard.weights[:, None] if len(shard.weights) else n.row_values
    sides = n.row_values.ravel(), weighted.ravel()
    cliques.add_outers(pattern.arrays, values, n.row_starts, n.row_columns, *sides, 1.0)
    shrinkage = np.repeat(shard.shrinkage, np.diff(n.starts), axis=0)
    for a, line in enumerate(n.values):
        shrunk = np.einsum("cb,bc->c", shrinkage[:, a], n.values)
        cliques.add_outers(pattern.arrays, values, n.starts, n.columns, line, shrunk, -1.0)
    return values


@dataclass(frozen=True)
class SparseInverse:
    """S^-1 on the pattern, with what a shard needs to use it. Its methods are tasks."""

    layout: TermLayout
    roots: list[Array]
    pattern: SparsityPattern
    values: Array

    def _lead_forms(self, shard: Shard, sides: Array) -> Array:
        """Return C N S^-1 N'C' for each level of the lead, where C is its matrix in ``sides``."""
        if not self.roots:
            return np.zeros_like(sides)
        incidence = _Incidence.of(shard, self.layout, self.roots)
        forms = incidence.times_inverse(self.pattern, self.values)[1]
        return per_level.times(per_level.times(sides, forms), per_level.transposed(sides))

    def lead_trace(self, shard: Shard) -> Array:
        """Return the shard's part of what the block takes from the lead's traces.

        That is the sum over levels of U N S^-1 N'U', where U is the lead's ``retention``.
        """
        return self._lead_forms(shard, retention(shard)).sum(axis=0)

    def lead_covariances(self, shard: Shard) -> list[Array]:
        """Return each lead level's covariance given y and beta, in a list so that shards join."""
        covariance, gain = lead_posterior(shard)
        return [covariance + self._lead_forms(shard, gain)]

    def row_variances(self, shard: Shard) -> Array:
        """Return the variance of each row's random part, given y and beta.

        It is a'M a + (z - N'M a)' S^-1 (z - N'M a), where a is the row of Z_A and z that of Z_B L.
        """
        lead, columns = shard.lead, self.layout.columns(shard.rows, 0)
        shrunk = per_level.times(shard.shrinkage[lead], columns[:, :, None])[:, :, 0]
        variances = (shrunk * columns).sum(axis=1)
        if not self.roots:
            return variances
        n, size = _Incidence.of(shard, self.layout, self.roots), self.layout.block_size
        product, forms = n.times_inverse(self.pattern, self.values)
        own = np.empty_like(n.row_values)
        sides = n.row_values.ravel(), own.ravel()
        cliques.products(self.pattern.arrays, self.values, n.row_starts, n.row_columns, *sides)
        # Levels times columns can pass 2**31, and NumPy 1 widens an array only for an array.
        firsts = np.arange(shard.levels, dtype=np.int64) * size
        cells = np.repeat(firsts, np.diff(n.starts)) + n.columns
        cell = np.searchsorted(cells, firsts[lead, None] + shard.rows.index)
        own -= 2 * np.einsum("na,ans->ns", shrunk, product[:, cell])
        variances += (own * n.row_values).sum(axis=1)
        return variances + per_level.quadratic_forms(shrunk, forms[lead])


class DirectSolver:
    """The exact ``Solver``, which factorizes each system on one sparsity pattern."""

    name = "direct"
    exact = True

    def __init__(self, layout: TermLayout, pattern: SparsityPattern) -> None:
        self.pattern, self.state = pattern, SolverState()
        self.diagonal = []  # For each block term, where its diagonal blocks are stored.
        for columns in layout.split(np.arange(layout.block_size)):
            pairs = columns[:, :, None], columns[:, None, :]
            out = np.empty((*columns.shape, columns.shape[1]), np.intp)
            sides = np.maximum(*pairs).ravel(), np.minimum(*pairs).ravel()
            cliques.positions(pattern.arrays, *sides, out.reshape(-1))
            self.diagonal.append(out)

    def factorize(self, system: PenalizedSystem) -> "DirectFactorization":
        return DirectFactorization(self, system)

    def refine(self, excess: float) -> bool:
        return False


class DirectFactorization:
    """The Cholesky factorization of S, which ``values`` holds on the solver's pattern.

    Making one raises a ``DataError`` if S is not positive definite to working precision.
    """

    has_logdet = True

    def __init__(self, solver: DirectSolver, system: PenalizedSystem) -> None:
        self.solver, self.system, self.pattern = solver, system, solver.pattern
        self.values, self._logdet = np.zeros(0), 0.0
        if not system.size:
            return
        self.values = system.shards.sum(_assemble, system.layout, system.roots, self.pattern)
        for positions in solver.diagonal:
            self.values[np.einsum("iaa->ia", positions)] += 1.0
        self._logdet = cliques.factorize(self.pattern.arrays, self.values)
        failed = self._on_tail(lapack.dpotrf, self.values, clean=0)
        if failed or not np.isfinite(self._logdet):
            raise DataError(
                "The random effects' variances are too large, beside the residual's, to factorize. "
                "Check whether the groups determine the response."
            )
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
        solution, sparse = np.array(rhs, order="C"), len(self.pattern.first)
        if sparse:
            cliques.substitute(self.pattern.arrays, self.values, solution, True)
        if self.pattern.tail and rhs.size:
            tail = self._tail(self.values)
            solution[sparse:] = lapack.dpotrs(tail, solution[sparse:], lower=1)[0]
        if sparse:
            cliques.substitute(self.pattern.arrays, self.values, solution, False)
        return BlockSolution(solution, np.zeros_like(solution))

    def polish(self, solved: BlockSolution) -> Array:
        return solved.solution

    @cached_property
    def inverse(self) -> SparseInverse:
        """The entries of S^-1 on the pattern, computed on first use."""
        values = self.values.copy()
        self._on_tail(lapack.dpotri, values)
        if len(self.pattern.first):
            cliques.invert(self.pattern.arrays, values, np.empty(self.system.size))
        return SparseInverse(self.system.layout, self.system.roots, self.pattern, values)

    def _diagonal_blocks(self) -> list[Array]:
        """Return the diagonal blocks of S^-1, as (levels, width, width) for each block term."""
        return [self.inverse.values[positions] for positions in self.solver.diagonal]

    def traces(self, tol: float) -> Traces:
        system = self.system
        traces = [system.lead_trace - system.shards.sum(self.inverse.lead_trace)]
        for root, part in zip(system.inverse_roots, self._diagonal_blocks(), strict=True):
            traces.append(root.T @ (np.eye(len(root)) - part).sum(axis=0) @ root)
        return Traces([symmetric(trace)[None] for trace in traces])

    def unsampled_traces(self) -> Traces:
        return self.traces(0.0)

    def logdet(self) -> tuple[float, float]:
        return self._logdet, 0.0

    def level_covariances(self) -> list[Array]:
        lead = np.concatenate(self.system.shards.sum(self.inverse.lead_covariances))
        return [lead, *map(per_level.congruent, self.system.roots, self._diagonal_blocks())]

    def row_variances(self) -> Callable[[Shard], Array]:
        return self.inverse.row_variances
