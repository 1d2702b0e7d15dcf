"""The posterior of each level's effects given its rows, by adaptive quadrature."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from crossmix.estimators.generalized.levels import grids
from crossmix.estimators.generalized.levels.cavities import Cavity
from crossmix.families.family import GeneralizedFamily
from crossmix.families.integrals.accuracy import MOST_RULE_NODES, IntegralAccuracy
from crossmix.runtime.arrays import Array, aligned_zeros
from crossmix.shards.shard import Shard

_BATCH_NUMBERS = 100_000  # Rows times nodes in one call of a kernel, to stay near the cache.
# The most times that a grid is laid. Each round widens it or narrows it several times over.
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class LevelPosteriors:
    """For each level, the posterior of its standardized effects t (see ``cavities``). For each row,
    averages over it of the slope g and the curvature of the row's log likelihood, which is smoothed
    over the row's own error e."""

    log_integrals: Array  # (levels,)
    means: Array  # (levels, axes)
    covariances: Array  # (levels, axes, axes)
    slopes: Array  # (rows,) E g
    slope_covariances: Array  # (rows, axes) Cov(g, t)
    curvatures: Array  # (rows,) -E g'
    resolved: bool  # Whether every level's grid held its posterior.
    local_scores: Array  # (local scores, rows): their means, where they are wanted
    slope_squares: Array  # (rows,) E g^2, only for a likelihood that is not concave
    added: Array | None = None  # (levels, axes, axes): information that the sites must add


def integrate(
    family: GeneralizedFamily,
    accuracy: IntegralAccuracy,
    shard: Shard,
    cavity: Cavity,
    with_scores: bool = False,
) -> LevelPosteriors:
    """Integrate every level of a shard over its cavity. The family's local scores are averaged
    only ``with_scores``."""
    family = family.on(shard.rows.inflation)
    return _Grids(family, accuracy, shard, cavity, with_scores * family.local_count).run()


class _Grids:
    """The grids of one shard's levels. Running them mends each until it holds its posterior.

    That changes ``_grid``, ``_served`` (which grids are good), the results ``_posteriors``,
    ``_averages``, ``_scores`` and ``_squares``, and the buffers ``_at_nodes`` and
    ``_scores_at_nodes``.
    """

    def __init__(
        self,
        family: GeneralizedFamily,
        accuracy: IntegralAccuracy,
        shard: Shard,
        cavity: Cavity,
        scores: int,
    ) -> None:
        self._on_grid, self._starts = family.on_grid, shard.starts
        self._settings, self._rules = accuracy.settings(family.sharpness), accuracy.normal_rules
        rows, levels, axes = shard.rows, shard.levels, cavity.loadings.shape[1]
        self._rows = shard.starts, rows.y, rows.weights, cavity.base, cavity.loadings, cavity.own
        self._grid = np.empty((levels, 2)), np.empty((levels, 2)), np.empty((levels, 2), np.int64)
        self._reaches, self._served = np.empty((levels, axes)), np.zeros(levels, bool)
        self._posteriors, self._averages = np.empty((levels, 6)), np.empty((4, len(rows)))
        self._at_nodes = np.empty(0), np.empty(0)  # A batch's slopes and curvatures.
        self._scores, self._scores_at_nodes = np.empty((scores, len(rows))), np.empty((scores, 0))
        self._squares = np.empty(0 if family.is_concave else len(rows))
        guess = cavity.means, cavity.deviations
        grids.first_grids(
            shard.starts, cavity.loadings, *guess, self._settings, self._grid, self._reaches
        )

    def run(self) -> LevelPosteriors:
        """Integrate the levels in batches, again for those whose grids failed, and return all."""
        for _ in range(_MOST_ROUNDS):
            pending = np.flatnonzero(~self._served)
            if not len(pending):
                break
            sizes = self._grid[2][pending, 0] * self._grid[2][pending, 1]
            work = sizes * (self._starts[pending + 1] - self._starts[pending])
            large = np.flatnonzero(work > _BATCH_NUMBERS)
            cuts = np.flatnonzero(np.diff(np.cumsum(work) // _BATCH_NUMBERS)) + 1
            for first, last in pairwise(np.unique([0, *cuts, *large, *large + 1, len(pending)])):
                part = slice(first, last)
                self._integrate(pending[part], sizes[part], int(work[part].sum()))
        found, rows, axes = self._posteriors, self._averages, self._reaches.shape[1]
        return LevelPosteriors(
            log_integrals=found[:, 0],
            means=found[:, 1 : 1 + axes],
            covariances=found[:, [[3, 4], [4, 5]]] if axes == 2 else found[:, 3:4, None],
            slopes=rows[0],
            slope_covariances=rows[1 : 1 + axes].T,
            curvatures=rows[3],
            resolved=bool(self._served.all() and np.isfinite(found).all()),
            local_scores=self._scores,
            slope_squares=self._squares,
        )

    def _integrate(self, levels: Array, sizes: Array, work: int) -> None:
        """Integrate a batch of levels, and store the results. ``sizes`` counts their nodes, and
        ``work`` their rows times nodes. A level too large for one batch is evaluated twice: to
        weigh its nodes, and then to average its rows."""
        first, last, nodes = self._starts[levels[0]], self._starts[levels[-1] + 1], sizes.sum()
        length = max(_BATCH_NUMBERS // nodes, 1) if len(levels) == 1 else last - first
        spans = [(levels, row, min(row + length, last)) for row in range(first, last, length)]
        room = length * nodes if len(spans) > 1 else work
        if room > len(self._at_nodes[0]):
            self._at_nodes = aligned_zeros(room + room // 2), aligned_zeros(room + room // 2)
            self._scores_at_nodes = np.empty((len(self._scores), room + room // 2))
        logs, shares = np.zeros(nodes), np.empty((3, nodes))
        for span in spans:
            self._evaluate(span, sizes, logs)
        out = logs, shares, self._posteriors, self._served
        grids.weigh_nodes(levels, self._starts, self._grid, self._reaches, self._settings, out)
        if len(spans) > 1 and not self._served[levels[0]]:
            return
        for span in spans:
            if len(spans) > 1:
                self._evaluate(span, sizes, logs)
            grids.average_rows(span, self._starts, sizes, shares, self._at_nodes, self._averages)
            for at_nodes, means in zip(self._scores_at_nodes, self._scores, strict=True):
                grids.average_score(span, self._starts, sizes, shares, at_nodes, means)
            if len(self._squares):
                squares = np.square(self._at_nodes[0][:room])
                grids.average_score(span, self._starts, sizes, shares, squares, self._squares)

    def _evaluate(self, span: Any, sizes: Array, logs: Array) -> None:
        """Add the rows' log likelihoods to ``logs``, and keep their slopes and curvatures in
        ``_at_nodes``."""
        found, scratch = np.zeros(len(logs)), np.empty(MOST_RULE_NODES + sizes.max())
        accuracy = self._settings, self._rules
        out = found, *self._at_nodes, scratch, *[self._scores_at_nodes][: len(self._scores)]
        self._on_grid(span, self._rows, self._grid, accuracy, out)
        logs += found
