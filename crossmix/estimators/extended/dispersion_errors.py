"""The standard errors of a fit with a dispersion model. P and the rows' scores are defined in
``solvers.projection``."""

from dataclasses import dataclass

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.extended.residuals import RowResiduals
from crossmix.estimators.job import FitJob
from crossmix.runtime.arrays import Array, positive_inverse, symmetric
from crossmix.shards.cells import cell_sums
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import Projected, combinations_of_x, project, term_variates
from crossmix.solvers.solution import PenalizedSolution

# The weights' uncertainty is ignored if the log weights' mean variance over the rows is below this.
# It would widen a standard error by about half as much.
_NEGLIGIBLE = 0.01
# It takes at most this share of what is known of any combination of coefficients.
_MOST_LOST = 0.75


@dataclass(frozen=True)
class _Variates:
    """A task that gives each variance parameter's derivative of V, times P y. The dispersion's come
    first, and are its columns times the residuals."""

    residuals: RowResiduals
    columns: Array  # (raw columns, some): the dispersion's
    directions: list[Array]  # For each term, (parameters, width, width)
    block_scores: list[Array]

    def __call__(self, shard: Shard) -> Array:
        rows, layout = shard.rows, self.residuals.layout
        of_terms = term_variates(shard, layout, self.directions, self.block_scores)
        own = (rows.dispersion @ self.columns) * self.residuals(shard)[:, None]
        return np.hstack([own, of_terms])


def _products(shard: Shard, variates: _Variates, projected: Projected) -> Array:
    values = variates(shard)
    return values.T @ projected.of(shard, values)


def extra_covariance(
    job: FitJob,
    solution: PenalizedSolution,
    residuals: RowResiduals,
    theta: Array,
    columns: Array,
    working: PenalizedSolution,
) -> Array:
    """Return what the covariance of the dispersion's coefficients has beyond that of the
    ``working`` gamma model, which takes the residuals as independent and the other variances as
    known.

    Without random effects on the variance, the whole is the inverse of the average information.
    """
    space, effects, count = job.space, solution.effects, columns.shape[1]
    steps = np.eye(len(space))[:-1]  # The last is the scale, which the intercept stands for.
    directions = space.covariance_changes(theta, steps)
    variates = _Variates(
        residuals, columns, directions, job.sample.layout.split(effects.block_scores)
    )
    projected = project(solution, variates, effects.shards)
    products = symmetric(effects.shards.sum(_products, variates, projected))
    whole = 2 * residuals.scale * positive_inverse(products)[:count, :count]
    return whole - np.linalg.inv(working.system.problem.gram[:-1, :-1])


def _level_moves(
    shard: Shard, residuals: RowResiduals, influences: Projected, variances: dict[int, Array]
) -> tuple[Array, ...]:
    """Return a shard's part of the slope of the coefficients' score in each level's log weight. For
    the lead, whose levels are whole here, it is their variances times those slopes' products."""
    layout, values, left = residuals.layout, influences(shard), residuals(shard)
    found = []
    for k, own in variances.items():
        if k:
            found.append(cell_sums(layout.codes(shard.rows, k), len(own), values, left))
        else:
            sums = cell_sums(shard.lead, shard.levels, values, left)
            found.append(sums.T * own[shard.first : shard.first + shard.levels] @ sums)
    return tuple(found)


def _total_variance(shard: Shard, layout: TermLayout, variances: dict[int, Array]) -> float:
    return float(sum(each.take(layout.codes(shard.rows, k)).sum() for k, each in variances.items()))


def widened_covariance(
    solution: PenalizedSolution, residuals: RowResiduals, variances: dict[int, Array]
) -> Array:
    """Return the coefficients' covariance, given the ``variances`` of the levels' effects on the
    log weights. Weights that are estimated know less than they claim, by Louis's (1982) formula."""
    layout, shards, scale = residuals.layout, solution.effects.shards, residuals.scale
    if not variances or shards.sum(_total_variance, layout, variances) < _NEGLIGIBLE * layout.nobs:
        return scale * solution.covariance
    influences = combinations_of_x(solution, solution.root)
    found = shards.sum(_level_moves, residuals, influences, variances)
    parts = zip(variances.items(), found, strict=True)
    lost = sum(sums.T * own @ sums if k else sums for (k, own), sums in parts)
    shares, axes = np.linalg.eigh(np.reshape(lost, (solution.p,) * 2) / scale)
    root = solution.root @ axes / np.sqrt(1 - np.minimum(shares, _MOST_LOST))
    return scale * root @ root.T
