"""What the estimators for a series share: solving on a sample, and completing an estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.series.parts import SeriesEstimate
from crossmix.runtime.arrays import Array
from crossmix.shards.executor import Shards
from crossmix.solvers.series.cells import Process, SeriesShard
from crossmix.solvers.series.solution import SeriesSolution


def solved(
    sample: EstimationSample, shards: Shards, covariances: list[Array], process: Process
) -> SeriesSolution:
    """Return the solution for the sample's columns, and the shards' weights and response."""
    return SeriesSolution(sample.layout, sample.basis.with_response, shards, covariances, process)


def _posterior(shard: SeriesShard, layout: TermLayout) -> list[tuple[Any, ...]]:
    """Return a shard's process, and then its part of each array of a ``SeriesEstimate``."""
    gains = shard.smoothed(layout.columns(shard.rows, 0))
    return [(shard.process, shard.timed.keys, shard.cell_effects, *shard.own_covariances, gains)]


def with_series(estimate: Estimate, is_held: bool) -> Estimate:
    """Return the estimate with that of the series, which its effects' shards hold."""
    parts = estimate.effects.shards.sum(_posterior, estimate.solution.system.layout)
    (process, *_), *arrays = zip(*parts, strict=True)
    keys, means, variances, with_next, gains = map(np.concatenate, arrays)
    found = SeriesEstimate(
        variance=float(estimate.scale * process.variance),
        correlation=float(process.correlation ** (1 / process.unit)),
        keys=keys,
        means=means,
        variances=estimate.scale * variances,
        with_next=estimate.scale * with_next,
        gains=gains,
    )
    return replace(estimate, series=found, free_own=estimate.free_own + 2 * (not is_held))
