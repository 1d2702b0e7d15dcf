"""Does a linear model's residual variance differ between sets of rows?

The sets are a factor's levels, a fixed factor's classes, or five bands of a number. The test is
Levene's, on the absolute studentized residuals. Each has the weight 1 - h, for its leverage h,
which is enough to allow for the residuals' correlations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from crossmix.design.rows import Rows, TermLayout
from crossmix.inference.checks.common import UNEQUAL, Finding, Impact, RowView
from crossmix.inference.checks.level_means import LevelMeans
from crossmix.inference.checks.predictors import Classes, Number
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import row_weights

FITTED = "fitted value"  # Stands for the fixed part, among the predictors.
_EDGES = np.array([-1.3, -0.5, 0.5, 1.3])  # Between the bands, in standard deviations.
_LEAST_VARIANCE = 0.01  # No set's variance is taken to be below this share of the usual one.


def _bands(values: Callable[[Rows], Array], centre: float, spread: float, rows: Rows) -> Array:
    """Return the band that each row's value lies in."""
    found = values(rows)
    return np.array([found > centre + spread * edge for edge in _EDGES]).sum(axis=0, dtype=np.uint8)


def _fixed_part(raw: Array, rows: Rows) -> Array:
    return rows.fixed @ raw


def _levels(layout: TermLayout, term: int, rows: Rows) -> Array:
    return layout.codes(rows, term)


@dataclass(frozen=True)
class UnequalNoise:
    """The test for one way of dividing the rows into ``count`` sets."""

    variables: tuple[str, ...]
    terms: tuple[int, ...]
    sets: Callable[[Rows], Array]
    count: int

    def sums(self, shard: Shard, view: RowView) -> Any:
        sets = self.sets(shard.rows).astype(np.intp)
        return np.array([np.bincount(sets, each, self.count) for each in view.sizes])

    def test(self, sums: Array, of_model: Array) -> tuple[Finding, Array] | None:
        """The fault is each set's variance, over the usual one."""
        present = sums[0] > 0
        weights, sizes, squares, fourths = sums[:, present]
        if len(weights) < 2:
            return None
        total = weights.sum()
        mean, variance = sizes.sum() / total, squares.sum() / total
        statistic = float(weights @ (sizes / weights - mean) ** 2 / (variance - mean**2 + TINY))
        pvalue = float(special.chdtrc(len(weights) - 1, statistic))
        # The sets' variances are shrunk towards the usual one, as far as they are noise.
        gaps, noise = squares / weights / variance - 1, fourths.sum() / total / variance**2 - 1
        between = (weights @ gaps**2 - noise * (len(weights) - 1)) / total
        fault = np.ones(self.count)
        fault[present] += gaps * max(between, 0) / (max(between, 0) + noise / weights + TINY)
        finding = Finding(UNEQUAL, self.variables, self.terms, statistic, pvalue)
        return finding, np.maximum(fault, _LEAST_VARIANCE)

    def influence_sums(self, shard: Shard, influences: Array, copies: Array, fault: Array) -> Array:
        variances, weights = fault.take(self.sets(shard.rows)), 1 / row_weights(shard)
        return np.array([weights, weights * variances, weights / variances]) @ influences**2

    def impact(self, sums: Array, fault: Array, of_model: Array) -> Impact:
        """Return the larger of two changes: to the standard error that the present estimate really
        has, and to the one that the right weights would give."""
        stated, true, precision = sums
        weighted = stated**2 / (precision + TINY)
        return Impact.of_variances(1 - stated + np.array([true, weighted]))


def unequal_noise(
    layout: TermLayout,
    means: list[LevelMeans],
    classes: list[Classes],
    fitted: tuple[Array, float, float],
) -> list[UnequalNoise]:
    """Return a test for each predictor and each factor, and one for the fixed part. ``fitted`` has
    that part's raw coefficients, its mean and its standard deviation."""
    count = len(_EDGES) + 1
    found = [
        UnequalNoise(
            each.predictor.variables,
            (),
            partial(_bands, each.predictor, each.centre.item(), each.spread),
            count,
        )
        for each in means
        if isinstance(each.predictor, Number) and each.spread
    ]
    found += [UnequalNoise(each.variables, (), each, each.count) for each in classes]
    if len({each.variables for each in found}) > 1:
        bands = partial(_bands, partial(_fixed_part, fitted[0]), *fitted[1:])
        found.append(UnequalNoise((FITTED,), (), bands, count))
    return found + [
        UnequalNoise((), (k,), partial(_levels, layout, k), term.levels)
        for k, term in enumerate(layout.terms)
    ]
