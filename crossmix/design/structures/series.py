"""An ``ar1`` term with too many times to be held as columns. Each row then names its time."""

from dataclasses import dataclass

import numpy as np

from crossmix.design.structures.autoregressive import in_least_gaps
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property

MAX_TIMES = 3000  # This bounds the times, since ``cov_re`` has their square.


@dataclass(frozen=True)
class Series:
    """The times of a group's long ``ar1`` term, which are the levels of the predictor ``code``."""

    code: str
    columns: tuple[str, ...]
    times: tuple[float, ...]

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def ranks(self) -> Array:
        """For each level of the predictor, the number of earlier times."""
        return np.argsort(np.argsort(self.times)).astype(np.int32)

    @cached_property
    def places(self) -> Array:
        """For each rank, the distance from the first time, over the least distance of any two."""
        return in_least_gaps(np.sort(self.times))

    @property
    def is_regular(self) -> bool:
        """Whether all lags are whole numbers, so that the correlation may be negative."""
        return not (self.places % 1).any()

    def covariance(self, variance: float, correlation: float) -> Array:
        """Return the covariance of the columns, given the correlation of the nearest two."""
        places = self.places[self.ranks]
        return variance * correlation ** np.abs(np.subtract.outer(places, places))
