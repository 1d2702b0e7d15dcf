"""The covariance of ``cs(x|g)``: a variance for each column, and one correlation for all pairs."""

import numpy as np

from crossmix.design.structures.structure import CovarianceStructure, correlation_bound
from crossmix.runtime.arrays import TINY, Array

_START_MARGIN = 0.98  # The correlation starts within this share of its range.


class CompoundSymmetry(CovarianceStructure):
    """The parameters are the standard deviations, and then a number from -1 to 1 that stands for
    the correlation. With n columns that correlation runs from -1 / (n - 1) to 1."""

    keyword = "cs"

    @property
    def _half_range(self) -> float:
        return (1 + 1 / (len(self.columns) - 1)) / 2

    def _parts(self, matrices: list[Array]) -> tuple[Array, Array]:
        """Return the standard deviations, and the matrix of correlations."""
        correlation = 1 - self._half_range * (1 - matrices[-1][1, 0])
        identity = np.eye(len(self.columns))
        return np.ravel(matrices[:-1]), identity + correlation * (1 - identity)

    def bounds(self) -> list[Array]:
        return [*np.full((len(self.columns), 1, 1), np.nan), correlation_bound(np.nan)]

    def start(self, covariance: Array) -> list[Array]:
        spreads = np.sqrt(np.abs(np.diag(covariance)))
        pairs = (covariance / (np.outer(spreads, spreads) + TINY))[np.triu_indices(len(spreads), 1)]
        place = np.clip(1 - (1 - pairs.mean()) / self._half_range, -_START_MARGIN, _START_MARGIN)
        return [*spreads[:, None, None], correlation_bound(place)]

    def covariance(self, matrices: list[Array]) -> Array:
        spreads, correlations = self._parts(matrices)
        return correlations * np.outer(spreads, spreads)

    def derivatives(self, matrices: list[Array]) -> list[Array]:
        spreads, correlations = self._parts(matrices)
        identity = np.eye(len(spreads))
        halves = [correlations * np.outer(axis, spreads) for axis in identity]
        of_correlation = self._half_range * (1 - identity) * np.outer(spreads, spreads)
        return [*(each + each.T for each in halves), of_correlation]
