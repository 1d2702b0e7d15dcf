"""The covariance of ``homdiag(x|g)``: one variance for all the columns, and no correlation."""

import numpy as np

from crossmix.design.structures.structure import CovarianceStructure
from crossmix.runtime.arrays import Array


class EqualVariances(CovarianceStructure):
    """The only parameter is the variance. statsmodels calls such a term a variance component."""

    keyword, is_linear = "homdiag", True

    def bounds(self) -> list[Array]:
        return [np.full((1, 1), np.nan)]

    def start(self, covariance: Array) -> list[Array]:
        # A larger one would swamp the noise through the column with the largest values.
        return [np.full((1, 1), np.diag(covariance).min())]

    def covariance(self, matrices: list[Array]) -> Array:
        return matrices[0] * np.eye(len(self.columns))

    def derivatives(self, matrices: list[Array]) -> list[Array]:
        return [np.eye(len(self.columns))]

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        return tuple((column,) for column in self.columns)
