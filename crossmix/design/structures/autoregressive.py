"""The covariance of ``ar1(0 + C(t)|g)``: one variance, and a correlation that decays with time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crossmix.design.structures.structure import CovarianceStructure, correlation_bound
from crossmix.exceptions import DataError, FormulaError
from crossmix.runtime.arrays import TINY, Array
from crossmix.runtime.caching import cached_property

# The correlation of the nearest times starts between these. At zero, the variance could not be told
# from the residual's.
_START_RANGE = 0.3, 0.95
_SAME_TIME = 1e-11  # Two times that differ by this share of their range were meant to be one.
_FAR_LONGER = 3.0  # From this many least gaps, the usual gap is the unit of the lags.
LEAST_POSITIVE = 1e-12  # Of a correlation that has fractional powers, which have no slope at zero.
_WHOLE = 1e-9  # A lag this near a whole number is one.


def in_least_gaps(times: Array) -> Array:
    """Return each time's distance from the earliest, over the least distance of any two."""
    places = (times - times.min()) / np.diff(np.unique(times)).min()
    return np.where(np.abs(places - places.round()) < _WHOLE * places, places.round(), places)


@dataclass(frozen=True)
class Autoregressive(CovarianceStructure):
    """Two times have the correlation r^lag, where the lag is their distance over the least distance
    of any two. r may be negative only if all lags are whole numbers.

    If most gaps are far longer than the least, r would be too near one to search for. The lag is
    then in those gaps.
    """

    times: tuple[float, ...] = ()  # For each column.

    keyword, may_absorb_noise = "ar1", True

    @classmethod
    def of_term(cls, columns: tuple[int, ...], written: str, times: Any) -> "Autoregressive":
        if isinstance(times, str):
            raise FormulaError(f"{written} is not offered: {times}")
        if np.diff(np.sort(times)).min(initial=np.inf) <= _SAME_TIME * np.ptp(times):
            raise DataError(
                f"Two of the times of {written} are so close that they differ only by rounding. "
                "Round the column, so that equal times are equal."
            )
        return cls(columns, tuple(map(float, times)))

    @cached_property
    def _lags(self) -> Array:
        places = in_least_gaps(np.array(self.times))
        usual = float(np.median(np.diff(np.sort(places))))
        return np.abs(np.subtract.outer(places, places)) / (usual if usual >= _FAR_LONGER else 1.0)

    @property
    def half_range(self) -> float:
        """Half of the range of r, which ends at one."""
        return 0.5 if (self._lags % 1).any() else 1.0

    def _correlation(self, matrices: list[Array]) -> float:
        found = 1 - self.half_range * (1 - np.clip(matrices[1][1, 0], -1, 1))
        return found if self.half_range == 1 else max(found, LEAST_POSITIVE)

    def bounds(self) -> list[Array]:
        return [np.full((1, 1), np.nan), correlation_bound(np.nan)]

    def start(self, covariance: Array) -> list[Array]:
        variance, gaps = np.diag(covariance).mean(), np.abs(self._lags - 1)
        one_apart = covariance[(gaps <= gaps[self._lags > 0].min()) & (self._lags > 0)].mean()
        first = np.clip(one_apart / (variance + TINY), *_START_RANGE)
        return [np.full((1, 1), variance), correlation_bound(1 - (1 - first) / self.half_range)]

    def covariance(self, matrices: list[Array]) -> Array:
        return matrices[0] * self._correlation(matrices) ** self._lags

    def derivatives(self, matrices: list[Array]) -> list[Array]:
        r, lags = self._correlation(matrices), self._lags
        slopes = lags * r ** np.where(lags > 0, lags - 1, 0.0)
        return [r**lags, self.half_range * matrices[0] * slopes]

    def saved(self) -> dict[str, list[Any]]:
        found = super().saved()
        found["structures"][0]["times"] = self.times
        return found
