"""The derivatives of a Gaussian deviance in the parameters of a model with a series.

With V_j the derivative of the covariance in parameter j, and s = V^-1 (y - X beta), the *variate*
is f_j = V_j s. The gradient is an *expected* part tr(V^-1 V_j), less a *found* part s'f_j, and the
average information is f'Pf.
"""

from dataclasses import replace

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.series.space import SeriesSpace
from crossmix.estimators.variances.parameters import IDLE_INFORMATION
from crossmix.estimators.variances.scoring import LARGEST_RATIO
from crossmix.runtime.arrays import TINY, Array
from crossmix.solvers.projection import row_weights, term_variates
from crossmix.solvers.series.cells import SeriesShard, correlated
from crossmix.solvers.series.solution import SeriesSolution
from crossmix.solvers.solution import PredictedEffects


def _with_variates(
    shard: SeriesShard,
    layout: TermLayout,
    directions: list[Array],
    block_scores: list[Array],
    of_process: Array,
    of_scale: Array,
) -> tuple[SeriesShard, Array]:
    """Return the shard with its variates, and their products with its scores."""
    scores, cells = shard.row_scores, shard.timed.of_rows
    both = correlated(shard.chain[0], shard.slopes, np.bincount(cells, scores))
    variates = (both.T @ of_process.T).take(cells, axis=0)
    variates += term_variates(shard, layout, directions, block_scores)
    if of_scale.any():
        variates[:, -1] += scores / row_weights(shard)
    return replace(shard, variates=variates), scores @ variates


class SeriesDerivatives:
    """The gradient and the information at theta.

    ``effects`` and ``own_traces`` are from ``SeriesSolution.with_variances``. ``count`` is the
    power of the scale in the likelihood, and is less than the number of rows for REML.
    """

    def __init__(
        self,
        space: SeriesSpace,
        theta: Array,
        solution: SeriesSolution,
        effects: PredictedEffects,
        own_traces: Array,
        count: int,
    ) -> None:
        self._space, self._solution, self._scale = space, solution, space.scale(theta)
        rest, scale, layout = solution.rest, self._scale, solution.layout
        traces = rest.factorization.traces(0.0).mean
        if count < layout.nobs:
            traces = [whole - part for whole, part in zip(traces, rest.fixed_traces(), strict=True)]
        directions = space.covariance_changes(theta, np.eye(len(space)))[:-1]
        of_scale = (np.arange(len(space)) == len(space) - 1) * (space.held_scale is None)
        of_process = space.of_process * [1.0, scale * solution.process.variance]
        self.shards, found = effects.shards.derive(
            _with_variates,
            layout,
            directions,
            layout.split(effects.block_scores),
            of_process,
            of_scale,
        )
        products = [each @ trace / scale for each, trace in zip(directions, traces, strict=True)]
        explained = sum(map(np.vdot, rest.system.covariances, traces))
        explained += solution.process.variance * own_traces[0]
        self._found = found / scale**2
        in_entries = [(t - s / scale) / scale for t, s in zip(traces, effects.squares, strict=True)]
        gradient = np.append(space.entries.inner([*in_entries, np.zeros((2, 2))]), 0.0)
        self._bends = space.bends(theta, gradient)
        self._expected = (
            sum(np.einsum("jaa->j", each) for each in products)
            + space.of_process @ (own_traces / [scale, 1.0])
            + of_scale * (count - explained) / scale
        )
        # Half a lower bound on the expected information, which serves if scores vanish by chance.
        self._least = sum(
            np.einsum("jab,jba->j", each, each) / term.levels / 2
            for each, term in zip(products, layout.terms, strict=True)
        ) + (IDLE_INFORMATION * space.of_process[:, 1])
        self._least += (space.of_process[:, 0] + of_scale) * self._expected**2 / layout.nobs / 2

    @property
    def gradient(self) -> Array:
        return self._expected - self._found

    def information(self) -> Array:
        """Return the average information, scaled by Fellner's ratios as in ``scoring``."""
        space = self._space
        average = self._solution.variate_products(self.shards, len(space)) / self._scale**3
        ratios = np.abs(self._expected) / (np.abs(self._found) + TINY)
        of_lines, is_variance = np.ones(space.slopes.shape[1]), space.rows == space.columns
        of_lines[space.rows[is_variance]] = ratios[is_variance].clip(
            1 / LARGEST_RATIO, LARGEST_RATIO
        )
        multipliers = (of_lines[space.rows] * of_lines[space.columns]) ** 0.25
        information = average * multipliers * multipliers[:, None]
        np.fill_diagonal(information, np.maximum(information.diagonal(), self._least))
        return information + np.diag(self._bends)
