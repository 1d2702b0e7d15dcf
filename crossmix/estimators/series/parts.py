"""The estimate of a series, as plain data."""

from dataclasses import dataclass

from crossmix.runtime.arrays import Array


@dataclass(frozen=True)
class SeriesEstimate:
    """A series' parameters, and the effects of its *cells*: the times at which each level was seen.
    Their variances are given the data, the coefficients and all other effects."""

    variance: float
    correlation: float  # Of the nearest two times.
    keys: Array  # (cells,) increasing: the level times the number of times, plus the time's rank
    means: Array  # (cells,)
    variances: Array  # (cells,)
    with_next: Array  # (cells,) the covariance with the level's next cell
    gains: Array  # (cells, lead's width): the share of an error in the level's effects taken up
