"""Each row's leverage: its weight times the variance of its fitted value, over the scale.

That variance is the sum of three parts. The coefficients' part and the lead's are exact. The other
terms' part is exact with an exact solver, and otherwise comes from draws of their effects.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import TINY, Array, chunks
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.posterior import block_draws
from crossmix.solvers.projection import (
    COLUMNS_AT_ONCE,
    Projected,
    block_matrix,
    combinations_of_x,
    row_weights,
    squared_residuals,
    without_lead,
)
from crossmix.solvers.solution import PenalizedSolution


@dataclass(frozen=True)
class _SampledVariances:
    """A task that gives the variance of each row's random part, given y and beta. The draws'
    variance is corrected by how far they miss the variances of the row's own levels, which are
    known better."""

    layout: TermLayout
    draws: Array  # (block size, draws), over the root of their number
    drawn: list[Array]  # For each block term, the draws' covariance in each level.
    known: list[Array]  # The better estimate of it.

    def _of_levels(self, shard: Shard, covariances: list[Array]) -> Array:
        rows, layout = shard.rows, self.layout
        parts = (
            per_level.quadratic_forms(layout.columns(rows, k), each[layout.codes(rows, k)])
            for k, each in enumerate(covariances, 1)
        )
        return sum(parts, np.full(len(rows), TINY))

    def __call__(self, shard: Shard) -> Array:
        block, total = block_matrix(shard, len(self.draws)), np.zeros(len(shard.rows))
        for part in chunks(self.draws.shape[1], COLUMNS_AT_ONCE):
            scores = without_lead(shard, block @ self.draws[:, part])
            total += np.einsum("nk,nk->n", scores, scores)
        total *= self._of_levels(shard, self.known) / self._of_levels(shard, self.drawn)
        columns = self.layout.columns(shard.rows, 0)
        lead = per_level.quadratic_forms(columns, shard.for_rows(shard.shrinkage))
        return lead + total / row_weights(shard) ** 2


def _sampled(solution: PenalizedSolution, seed: int) -> _SampledVariances:
    """Return the task for a solver that is not exact. A level's variance given all other effects is
    known, so only that of its mean given them need be sampled."""
    system, layout = solution.system, solution.system.layout
    draws = block_draws(solution.factorization, seed)
    draws /= np.sqrt(draws.shape[1])
    means = draws - system.by_term(system.diagonal_inverse, system.multiply(draws))
    drawn, of_means = (
        [np.einsum("iak,ibk->iab", part, part) for part in layout.split(system.push(each))]
        for each in (draws, means)
    )
    own = map(per_level.congruent, system.roots, system.diagonal_inverse)
    return _SampledVariances(layout, system.push(draws), drawn, list(map(np.add, own, of_means)))


def _leverages(shard: Shard, fixed: Projected, random: Callable[[Shard], Array]) -> list[Array]:
    of_fixed = squared_residuals(shard, fixed)
    return [row_weights(shard) * np.array([of_fixed + random(shard), of_fixed])]


def leverages(solution: PenalizedSolution, seed: int) -> Array:
    """Return as (2, rows), in the shards' order, the leverages and their part that is due to the
    coefficients."""
    factorization = solution.factorization
    random = factorization.row_variances() if factorization.has_logdet else _sampled(solution, seed)
    fixed = combinations_of_x(solution, solution.root)
    return np.hstack(solution.system.shards.sum(_leverages, fixed, random))
