"""Weighted least squares with a series.

The series is taken out first, at a cost that is linear in each level's times. That replaces the
weights W by W - W C M C'W, in the symbols of ``kernels``. What is left is a problem of the usual
kind, whose sums are dense, and which the dense solver takes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from crossmix.design.rows import FIRST_DENSE, TermLayout
from crossmix.runtime.arrays import Array, pad_columns, symmetric
from crossmix.shards import per_level
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.direct.dense import DenseFactorization, DenseSolver
from crossmix.solvers.direct.exact import not_positive_definite
from crossmix.solvers.projection import block_matrix, row_weights
from crossmix.solvers.series import kernels
from crossmix.solvers.series.cells import Process, SeriesShard
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects
from crossmix.solvers.system import PenalizedSystem


def _kernel_rows(shard: SeriesShard, layout: TermLayout, raw: bool, more: Any = None) -> Any:
    """Return the kernels' ``rows``. The columns are the lead's and the block's, then the raw ones
    if asked for, and then ``more``."""
    rows, first = shard.rows, shard.width + layout.block_size
    parts: list[Any] = [
        (np.arange(shard.width), rows.lead_value),
        (rows.index + shard.width, rows.value),
    ]
    if raw:
        dense = first + FIRST_DENSE + np.arange(len(rows.fixed.dense))
        parts += [(np.array([first]), ()), (np.array([first + 1]), shard.response[:, None])]
        parts += [(dense, rows.fixed.dense.T), (rows.fixed.index + first, rows.fixed.value)]
    if more is not None:
        parts.append((first + layout.raw_width + np.arange(more.shape[1]), more))
    edges = np.cumsum([0, *(columns.shape[-1] for columns, _ in parts)])
    index, value = np.empty((len(rows), edges[-1]), np.int32), np.empty((len(rows), edges[-1]))
    for start, stop, (columns, values) in zip(edges, edges[1:], parts, strict=False):
        index[:, start:stop], value[:, start:stop] = columns, values if len(values) else 1.0
    weights = np.array(row_weights(shard))
    return shard.starts, shard.timed.starts, shard.timed.of_rows, weights, index, value


def _scratch(shard: SeriesShard, size: int, slots: int) -> tuple[Array, ...]:
    """Return the kernels' scratch space, for ``size`` columns of which a row fills ``slots``."""
    columns = min(size, slots * int(np.diff(shard.starts).max()))
    by_cell = np.empty((4, np.diff(shard.timed.starts).max(), columns))
    places = np.full(size, -1, np.int64)
    return places, places.copy(), by_cell, np.empty((columns, columns)), np.empty((3, columns))


def _filtered(shard: SeriesShard, process: Process) -> tuple[SeriesShard, Array]:
    """Return the shard with its chain, and the three results of ``kernels.run_filter``."""
    links, slopes = process.links(shard.timed)
    weights = np.bincount(shard.timed.of_rows, row_weights(shard))
    chain = links, weights, np.empty(len(links)), np.empty(len(links))
    totals = np.array(kernels.run_filter(chain, slopes, process.variance))
    return replace(shard, process=process, chain=chain, slopes=slopes), totals


def _absorbed(shard: SeriesShard, layout: TermLayout, process: Process | None) -> tuple[Any, Any]:
    """Return the shard with the lead's sums, and its part of the other sums and of the filter's
    results. Without a process the chain stays, and the variates follow the raw columns."""
    shard, totals = _filtered(shard, process) if process else (shard, np.zeros(3))
    more, width = None if process else shard.variates, shard.width
    first = width + layout.block_size
    size = first + layout.raw_width + (0 if more is None else more.shape[1])
    lines, whole = np.zeros((shard.levels, width, size)), np.zeros((size, size))
    rows = _kernel_rows(shard, layout, True, more)
    kernels.absorb(rows, shard.chain, _scratch(shard, size, rows[-1].shape[1]), lines, whole)
    summed = replace(
        shard,
        lead_gram=symmetric(lines[:, :, :width]),
        cross=np.ascontiguousarray(lines[:, :, width:first]),
        lead_sums=pad_columns(np.ascontiguousarray(lines[:, :, first:])),
    )
    return summed, (whole[width:, width:], totals)


def _problem(
    shards: Shards, layout: TermLayout, basis: Array, process: Process | None
) -> tuple[LeastSquaresProblem, Array]:
    """Return the problem that the series leaves, and the totals of the filter's results."""
    shards, (whole, totals) = shards.derive(_absorbed, layout, process)
    if not (np.isfinite(totals).all() and np.isfinite(whole).all()):
        raise not_positive_definite()
    whole, size = symmetric(whole), layout.block_size
    gram, places = whole[size:, size:], layout.split(np.arange(size))
    grams = [whole[each[:, :, None], each[:, None]] for each in places]
    block = whole[:size, size:], grams, whole[:size, :size]
    return LeastSquaresProblem.of_raw_sums(shards, layout, basis, gram, block), totals


def _fitted(shard: SeriesShard, layout: TermLayout, raw: Array, block: Array) -> tuple[Any, float]:
    """Return the shard with the series' effects and the rows' scores, and its part of u'G^-1 u over
    all effects u."""
    others = Shard.random_part(shard, layout, block)
    left = shard.response - shard.rows.fixed @ raw - others
    effects = shard.smoothed(left[:, None])[:, 0]
    own = effects.take(shard.timed.of_rows)
    random, scores = others + own, row_weights(shard) * (left - own)
    derived = replace(shard, cell_effects=effects, random=random, row_scores=scores)
    return derived, float(random @ scores)


def _with_variances(shard: SeriesShard, layout: TermLayout, covariance: Array) -> tuple[Any, Array]:
    """Return the shard with its rows' variances, and the two results of ``kernels.spread``.
    ``covariance`` is that of the block's effects, and of any raw coefficients after them."""
    has_raw, width = len(covariance) > layout.block_size, shard.width
    sums = [shard.cross, shard.lead_sums[:, :, : layout.raw_width * has_raw]]
    gains = per_level.times(shard.shrinkage, np.concatenate(sums, axis=2))
    crossed = -per_level.times_each(gains, covariance)
    own = shard.shrinkage - np.einsum("iak,ibk->iab", crossed, gains)
    lines, whole = np.concatenate([own, crossed], axis=2), np.pad(covariance, (width, 0))
    of_rows, of_cells = np.empty(len(shard.rows)), np.empty(len(shard.slopes))
    rows = _kernel_rows(shard, layout, has_raw)
    scratch, out = _scratch(shard, len(whole), rows[-1].shape[1]), (of_rows, of_cells)
    taken = kernels.spread(rows, shard.chain, scratch, shard.slopes, (lines, whole), out)
    of_cells += shard.own_covariances[0]
    return replace(shard, variances=of_rows + of_cells.take(shard.timed.of_rows)), np.array(taken)


class SeriesSolution:
    """The fit of the shards' weights and response, at covariances that are relative to the scale.

    Attributes
    ----------
    rest : the solution of the problem that the series leaves.
    own_logdet : what the series adds to that solution's log determinant.
    """

    def __init__(
        self,
        layout: TermLayout,
        basis: Array,
        shards: Shards,
        covariances: list[Array],
        process: Process,
    ) -> None:
        self.layout, self._columns, self.process = layout, basis[:, :-1], process
        problem, totals = _problem(shards, layout, basis, process)
        self.own_logdet, self._own_traces = float(totals[0]), totals[1:]
        with np.errstate(invalid="ignore"):  # Weights may be negative.
            self.rest = PenalizedSolution(problem, covariances, DenseSolver(), 0.0)
        if not np.isfinite(self.rest.system.lead_logdet):
            raise not_positive_definite()

    def effects_at(self, coefficients: Array) -> tuple[PredictedEffects, float]:
        """Return the effects u at these coefficients, the series' among them, and u'G^-1 u."""
        found, raw = self.rest.effects_at(coefficients), self._columns @ coefficients
        shards, penalty = found.shards.derive(_fitted, self.layout, raw, found.block_effects[:, 0])
        return replace(found, shards=shards), penalty

    def with_variances(
        self, effects: PredictedEffects, restricted: bool
    ) -> tuple[PredictedEffects, Array]:
        """Return the effects with the rows' variances, and the log determinant's derivatives in the
        process's variance and correlation. If ``restricted``, both allow for the coefficients."""
        rest, factorization = self.rest, self.rest.factorization
        assert isinstance(factorization, DenseFactorization)
        covariance = factorization.inverse.covariance
        if restricted:
            block = -rest.system.push(rest.smoothed @ rest.whitening)
            root = np.vstack([block, self._columns @ rest.root])
            covariance = np.pad(covariance, (0, len(root) - len(block))) + root @ root.T
        shards, taken = effects.shards.derive(_with_variances, self.layout, covariance)
        traces = self._own_traces - taken * [1.0, self.process.variance]
        return replace(effects, shards=shards), traces

    def variate_products(self, shards: Shards, count: int) -> Array:
        """Return f'Pf for the shards' variates f, as ``average_information`` defines it."""
        columns, p = self._columns, self.rest.p
        basis = np.block(
            [[columns, np.zeros((len(columns), count))], [np.zeros((count, p)), np.eye(count)]]
        )
        problem = _problem(shards, self.layout, basis, None)[0]
        system = PenalizedSystem(problem, self.rest.system.covariances)
        gram = system.gram - self.rest.factorization.solve(system.rhs, 0.0, "").inner(system.rhs)
        fixed = self.rest.root.T @ gram[:p, p:]
        return symmetric(gram[p:, p:] - fixed.T @ fixed)


def cell_loadings(shard: SeriesShard, fixed: Array, block: Array) -> list[Array]:
    """Return how a shard's cells move, when the raw coefficients and the block's effects move by
    each column of these and the lead's effects do not."""
    moves = shard.rows.fixed @ fixed + block_matrix(shard, len(block)) @ block
    return [-shard.smoothed(moves)]
