"""A shard's cells, and the series' correlations between them. ``kernels`` defines the terms."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from crossmix.design.rows import Rows, TermLayout
from crossmix.design.structures.series import Series
from crossmix.runtime.arrays import Array
from crossmix.shards.cells import cell_sums, number_cells
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import row_weights
from crossmix.solvers.series import kernels


class Cells(NamedTuple):
    """The cells of some whole levels."""

    keys: Array  # (cells,): the level times the number of times, plus the time's rank
    of_rows: Array  # (rows,) each row's cell
    starts: Array  # (levels + 1,) where each level's cells start
    gaps: Array  # The distinct lags between a cell and the one before. Zero marks a level's first.
    gap_codes: Array  # (cells,) which of those each has

    @classmethod
    def of(cls, rows: Rows, series: Series) -> "Cells":
        """Return the cells of these rows."""
        keys = rows.lead.astype(np.int64) * len(series) + rows.times
        keys, of_rows, _ = number_cells(keys)
        levels, ranks = np.divmod(keys, len(series))
        is_first = np.diff(levels, prepend=-1) > 0
        lags = np.where(is_first, 0.0, np.diff(series.places[ranks], prepend=0.0))
        gaps = np.unique(lags)
        starts = np.append(np.flatnonzero(is_first), len(keys))
        return cls(keys, of_rows, starts, gaps, np.searchsorted(gaps, lags).astype(np.int32))

    def sums(self, values: Array, weights: Array) -> Array:
        """Return each cell's weighted sums of (rows, columns) values."""
        return np.ascontiguousarray(cell_sums(self.of_rows, len(self.keys), values, weights))


class Process(NamedTuple):
    """A series' parameters. The variance is relative to the scale, and the correlation is that of
    two times which are ``unit`` least gaps apart."""

    variance: float
    correlation: float
    unit: float = 1.0

    def links(self, cells: Cells) -> tuple[Array, Array]:
        """Return each cell's correlation with the one before, and its derivative."""
        lags = cells.gaps[1:] / self.unit
        found = self.correlation**lags, lags * self.correlation ** (lags - 1)
        links, slopes = (np.append(0.0, each).take(cells.gap_codes) for each in found)
        return links, slopes


@dataclass(frozen=True, eq=False)
class SeriesShard(Shard):
    """A shard with its cells, and with what was last computed for them."""

    timed: Cells = field(kw_only=True)
    process: Process = Process(0.0, 0.0)
    chain: tuple[Array, ...] = ()  # For that process: see ``kernels.run_filter``.
    slopes: Any = None  # (cells,) of the links
    cell_effects: Any = None  # (cells,)
    random: Any = None  # (rows,) the total of all effects
    row_scores: Any = None  # (rows,) V^-1 (y - X beta)
    variances: Any = None  # (rows,) of the fitted values
    variates: Any = None  # (rows, parameters): the derivatives of V, times the scores

    def random_part(self, layout: TermLayout, block_effects: Array) -> Array:
        return self.random

    def smoothed(self, values: Array) -> Array:
        """Return the series' effects for each column of (rows, columns) residuals."""
        sums = self.timed.sums(values, row_weights(self))
        out = np.empty(sums.shape)
        kernels.smooth(self.chain, (0, *sums.shape), sums, out, np.empty(sums.shape[1]))
        return out

    @property
    def own_covariances(self) -> Array:
        """Each cell's variance given all else, and its covariance with the next."""
        out = np.empty((2, len(self.slopes)))
        kernels.own_covariances(self.chain, out)
        return out


def correlated(links: Array, slopes: Array, values: Array) -> Array:
    """Return R, and its derivative in the correlation, times the cells' values."""
    out = np.array([values, np.zeros(len(values))])
    kernels.correlate(links, slopes, np.ascontiguousarray(values), out)
    return out


def with_cells(shard: Shard, series: Series) -> tuple[SeriesShard, Array]:
    """Return the shard with its cells. Also return the number of gaps between cells, and the total
    of their logs."""
    cells = Cells.of(shard.rows, series)
    counts = np.bincount(cells.gap_codes)[1:]
    own = {each.name: getattr(shard, each.name) for each in fields(Shard)}
    totals = np.array([counts.sum(), counts @ np.log(cells.gaps[1:])])
    return SeriesShard(**own, timed=cells), totals


def variance_of_totals(rows: Rows, layout: TermLayout, process: Process, values: Array) -> Array:
    """Return the covariance of the totals of (rows, columns) values times the series' effects. The
    rows must be whole levels."""
    assert layout.series is not None
    cells = Cells.of(rows, layout.series)
    sums = cells.sums(values, np.ones(len(rows)))
    links = process.links(cells)
    products = [correlated(*links, column)[0] @ sums for column in sums.T]
    return process.variance * np.reshape(products, (sums.shape[1],) * 2)
