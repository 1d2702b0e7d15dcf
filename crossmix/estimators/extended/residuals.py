"""A linear solution's residuals and leverages, as tasks on its shards."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.sample import EstimationSample
from crossmix.runtime.arrays import Array
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import Projected, combinations_of_x, row_weights, squared_residuals
from crossmix.solvers.solution import PenalizedSolution

# The coefficients' part of the leverages costs a pass for each of them, and is left out where there
# are over this many rows for each.
_ROWS_PER_COEFFICIENT = 2000
_MOST_LEVERAGE = 1 - 1e-9  # An approximate leverage is kept below this.


@dataclass(frozen=True)
class _RoughVariances:
    """A task that gives the variance of each row's random part, from each of its levels' own. What
    the lead's effect takes up of another level's error does not count."""

    layout: TermLayout
    covariances: list[Array]  # For each block term, of a level given all other levels of the block.

    def __call__(self, shard: Shard) -> Array:
        rows, layout = shard.rows, self.layout
        lead = per_level.quadratic_forms(layout.columns(rows, 0), shard.for_rows(shard.shrinkage))
        others = sum(
            per_level.quadratic_forms(layout.columns(rows, k), each.take(layout.codes(rows, k), 0))
            for k, each in enumerate(self.covariances, 1)
        )
        return lead + others * (1 - row_weights(shard) * lead)


@dataclass(frozen=True)
class RowResiduals:
    """Tasks on the shards of a solution's effects. This holds no solver, so it can be sent to
    them."""

    layout: TermLayout
    raw: Array  # The coefficients of the raw columns.
    block_effects: Array
    scale: float
    random: Callable[[Shard], Array] | None = None  # The variance of each row's random part.
    fixed: Projected | None = None  # For the coefficients' part of the leverages.

    def __call__(self, shard: Shard) -> Array:
        """Return the response, less the fixed part and the predicted effects."""
        fitted = shard.rows.fixed @ self.raw + shard.random_part(self.layout, self.block_effects)
        return shard.response - fitted

    def squares(self, shard: Shard) -> Array:
        """Return each squared residual, over the row's variance."""
        return self(shard) ** 2 * row_weights(shard) / self.scale

    def leverages(self, shard: Shard) -> Array:
        """Return each row's weight, times the variance of its fitted value over the scale."""
        assert self.random is not None
        variances = self.random(shard)
        if self.fixed is not None:
            variances += squared_residuals(shard, self.fixed)
        return np.minimum(row_weights(shard) * variances, _MOST_LEVERAGE)


def residuals_of(
    sample: EstimationSample, solution: PenalizedSolution, scale: float
) -> RowResiduals:
    """Return the tasks for a solution's residuals alone."""
    raw = sample.basis.columns @ solution.coefficients
    return RowResiduals(sample.layout, raw, solution.effects.block_effects[:, 0], scale)


def with_leverages(
    residuals: RowResiduals, solution: PenalizedSolution, restricted: bool
) -> RowResiduals:
    """Return the tasks with leverages too. They are exact if the solver is."""
    system, factorization = solution.system, solution.factorization
    random: Callable[[Shard], Array]
    if factorization.has_logdet:
        random = factorization.row_variances()
    else:
        own = map(per_level.congruent, system.roots, system.diagonal_inverse)
        random = _RoughVariances(system.layout, list(own))
    matters = restricted and system.layout.nobs < _ROWS_PER_COEFFICIENT * solution.p
    fixed = combinations_of_x(solution, solution.root) if matters else None
    return replace(residuals, random=random, fixed=fixed)
