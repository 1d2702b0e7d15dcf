"""What a series adds to predictions and to simulations.

A fit holds the effects of its cells, which are the times at which each level was seen. The effect
at any other time depends on the data only through the level's nearest cell on each side.
"""

from dataclasses import dataclass

import numpy as np

from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.values import GROUP
from crossmix.design.structures.series import Series
from crossmix.estimators.series.parts import SeriesEstimate
from crossmix.inference.loadings import Loadings
from crossmix.results.record import FitRecord
from crossmix.runtime.arrays import CACHED_NUMBERS, Array, chunks
from crossmix.runtime.memory import require_memory
from crossmix.shards import per_level
from crossmix.shards.cells import number_cells

_NEARLY_ONE = 1 - 1e-12  # A correlation is kept within this, so that two cells can be told apart.


def _parts(record: FitRecord) -> tuple[Series, SeriesEstimate]:
    series = record.design.layout.series
    assert series is not None and record.series is not None
    return series, record.series


@dataclass(frozen=True)
class Neighbours:
    """Each row's effect, as a weighted sum of two cells' and an independent remainder."""

    found: SeriesEstimate
    cells: Array  # (2, rows): the last cell up to the row's time, and the first after it
    weights: Array  # (2, rows): zero where the row's level has no such cell
    remainders: Array  # (rows,) their variances. A new level's is zero, since it is counted apart.

    @classmethod
    def at(cls, record: FitRecord, levels: Array, ranks: Array) -> "Neighbours":
        """Return the neighbours at these levels and ranks of the time. A new level is -1."""
        series, found = _parts(record)
        after = np.searchsorted(found.keys, levels.astype(np.int64) * len(series) + ranks, "right")
        wanted = np.array([after - 1, after])
        cells = wanted.clip(0, len(found.keys) - 1)
        own_levels, own_ranks = np.divmod(found.keys[cells], len(series))
        lags = np.abs(series.places[own_ranks] - series.places[ranks])
        links = np.clip(found.correlation, -_NEARLY_ONE, _NEARLY_ONE) ** lags
        links *= (cells == wanted) & (own_levels == levels)
        fresh, apart = 1 - links**2, 1 - links.prod(axis=0) ** 2
        remainders = found.variance * fresh.prod(axis=0) / apart * (levels >= 0)
        return cls(found, cells, links * fresh[::-1] / apart, remainders)

    @classmethod
    def of(cls, record: FitRecord, rows: CodedBatch) -> "Neighbours":
        """Return the neighbours of coded rows."""
        design = record.design
        return cls.at(record, rows.values[GROUP, design.layout.lead.name], design.times(rows))

    def mixed(self, values: Array) -> Array:
        """Return each row's weighted sum of its two cells' values."""
        return np.einsum("sn,sn...->n...", self.weights, values[self.cells])

    @property
    def variances(self) -> Array:
        """The variances of the rows' effects, given the data and all else."""
        own = (self.weights**2 * self.found.variances[self.cells]).sum(axis=0)
        shared = 2 * self.weights.prod(axis=0) * self.found.with_next[self.cells[0]]
        return own + shared + self.remainders


def _spreads(near: Neighbours, levels: Array, loadings: Loadings, p: int) -> Array:
    """Return the effects' standard deviations given the data and the ``p`` coefficients."""
    gains, count = near.mixed(near.found.gains), loadings.fixed.shape[1] - p
    lead = loadings.terms[0][:, :, loadings.terms[0].shape[2] - count :]
    shared = -np.einsum("na,nak->nk", gains, lead[levels])
    if loadings.cells is not None:
        shared += near.mixed(loadings.cells[:, p:])
    own = near.variances + per_level.quadratic_forms(gains, loadings.remainders[0][levels])
    return np.sqrt(np.maximum(own + (shared**2).sum(axis=1), 0.0))


def at_all_times(record: FitRecord, loadings: Loadings | None = None) -> Array:
    """Return the (levels, times) predicted effects, or with ``loadings`` their standard
    deviations."""
    series, found = _parts(record)
    shape = record.design.layout.lead.levels, len(series)
    require_memory(16.0 * shape[0] * shape[1], "The effects at every time", "Use predict().")
    out, width = np.empty(shape), 1 if loadings is None else loadings.fixed.shape[1] + 1
    for part in chunks(shape[0], CACHED_NUMBERS // (shape[1] * width) + 1):
        levels = np.arange(shape[0])[part]
        levels, ranks = levels.repeat(shape[1]), np.tile(series.ranks, len(levels))
        near = Neighbours.at(record, levels, ranks)
        values = (
            near.mixed(found.means)
            if loadings is None
            else _spreads(near, levels, loadings, len(record.coefficients))
        )
        out[part] = values.reshape(-1, shape[1])
    return out


def drawn_series(
    record: FitRecord, levels: Array, ranks: Array, count: int, random: np.random.Generator
) -> Array:
    """Return (rows, count) new effects for rows that have these levels and ranks of the time."""
    series, found = _parts(record)
    keys, cells, _ = number_cells(levels.astype(np.int64) * len(series) + ranks)
    levels, ranks = np.divmod(keys, len(series))
    draws = np.sqrt(found.variance) * random.normal(size=(len(keys), count))
    follows = np.append(levels[1:] == levels[:-1], False)  # Whether the next cell is the level's.
    current = np.flatnonzero(np.diff(levels, prepend=-1))
    while len(current := current[follows[current]] + 1):
        lags = series.places[ranks[current]] - series.places[ranks[current - 1]]
        links = (found.correlation**lags)[:, None]
        draws[current] = links * draws[current - 1] + np.sqrt(1 - links**2) * draws[current]
    return draws[cells]
