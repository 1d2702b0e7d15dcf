"""Are counts more variable than their family allows, or more often zero?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from crossmix.families.family import GeneralizedFamily
from crossmix.families.shared.numerics import normal_nodes
from crossmix.inference.checks.common import (
    OVERDISPERSION,
    ZEROS,
    Finding,
    Impact,
    RowView,
)
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards.shard import Shard

# Only structural zeros beyond this share of the rows count. The chance of a zero comes from a
# normal curve for the linear predictor, which is about that accurate.
_ALLOWED_ZEROS = 0.01
_NODES = 9  # For the average over that curve.
_MOST_ZEROS = 0.99  # The share of structural zeros is never taken to be above this.


class _RowNoise:
    """What both faults share: they act as a random effect for each row would."""

    def influence_sums(self, shard: Shard, influences: Array, copies: Array, fault: float) -> Array:
        return 1 / copies @ influences**2


class Overdispersion(_RowNoise):
    """The score test for a random effect for each row (Dean, 1992), with the variance that the rows
    themselves show. Rows with much information are weighted down to Pearson's residuals."""

    def sums(self, shard: Shard, view: RowView) -> Array:
        weights = view.weights / view.copies
        variances = weights * (1 - view.leverages / view.copies)
        excess = ((view.scores[:, 0] / view.copies) ** 2 - variances) / (1 + weights)
        return np.array([excess, excess**2, variances**2 / (1 + weights)]) @ view.copies

    def test(self, sums: Array, of_model: Array) -> tuple[Finding, float]:
        """The fault is that effect's variance."""
        z = float(sums[0] / np.sqrt(sums[1] + TINY))
        return Finding(OVERDISPERSION, (), (), z, float(special.ndtr(-z))), sums[0] / sums[2]

    def impact(self, sums: Array, fault: float, of_model: Array) -> Impact:
        return Impact.of_variances(1 + fault * sums)


@dataclass(frozen=True)
class ExcessZeros(_RowNoise):
    """The number of zeros, against the sum of each row's chance of one given all other rows."""

    family: GeneralizedFamily
    precision: float  # One over the standard error of a constant that is added to all rows' eta.

    def sums(self, shard: Shard, view: RowView) -> Any:
        rows, scores, zeros = shard.rows, view.scores[:, 0], np.zeros(len(shard.rows))
        variances = view.leverages / view.weights / (1 - view.leverages / view.copies)
        eta = shard.response - scores / view.weights - scores / view.copies * variances
        eta += rows.offset if len(rows.offset) else 0.0
        chances = sum(
            weight * np.exp(self.family.log_density(zeros, eta + node * np.sqrt(variances)))
            for node, weight in zip(*normal_nodes(_NODES), strict=True)
        )
        excess = (rows.y == 0) - chances
        spreads = (chances * (1 - chances) + excess**2) / 2
        return np.array([excess, spreads, 1 - chances]) @ view.copies

    def test(self, sums: Array, of_model: Array) -> tuple[Finding, float]:
        """The fault is the share of structural zeros."""
        excess, variance, others = sums
        z = float((excess - _ALLOWED_ZEROS * others) / np.sqrt(variance + TINY))
        return Finding(ZEROS, (), (), z, float(special.ndtr(-z))), min(excess / others, _MOST_ZEROS)

    def impact(self, sums: Array, fault: float, of_model: Array) -> Impact:
        """The counts' own mean is higher than all rows' mean, so the intercept moves too."""
        widened = Impact.of_variances(1 + fault / (1 - fault) * sums)
        return widened._replace(shift=float(-np.log1p(-fault) * self.precision))
