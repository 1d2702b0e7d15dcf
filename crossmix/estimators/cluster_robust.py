"""Multiway cluster-robust covariances, in O(N).

Two rows may covary in any way if they share a level of some factor. The sum of their scores'
products over those pairs comes by inclusion and exclusion from sums within cells.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import Layout
from crossmix.estimators.families import Family
from crossmix.estimators.task import Estimate, PlainFit, Sample
from crossmix.estimators.working import fixed_part, prior_weights
from crossmix.runtime.arrays import Array
from crossmix.shards import blocks
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard, to_panels
from crossmix.shards.structure import Structure
from crossmix.solvers.solution import lead_scores

_CHUNK_NUMBERS = 1_000_000

# For a shard, a function that gives the (rows, p) scores of a slice of its rows.
Scores = Callable[[Shard], Callable[[slice], Array]]


def coarsest(structure: Structure, terms: list[int]) -> list[int]:
    """A factor that lies within another adds no pair of rows."""
    return [k for k in terms if not any(structure.nested(k, other) for other in terms if other > k)]


def _cell_sums(codes: Array, values: Array) -> tuple[Array, Array]:
    """The distinct columns of (factors, rows), and the values' sums for each."""
    cells = np.zeros(codes.shape[1], np.int64)
    for line in codes:
        _, first, cells = np.unique(cells * (int(line.max()) + 1) + line, True, True)
    adding = sparse.csc_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)))
    return codes[:, first], adding @ values


def _joined(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return _cell_sums(
        np.hstack([codes for codes, _ in parts]), np.vstack([sums for _, sums in parts])
    )


def _shard_sums(shard: Shard, layout: Layout, scores: Scores, subsets: list, p: int) -> Any:
    """Cells that involve the lead are whole within a run of its levels. Others are passed on."""
    of_rows, codes = scores(shard), [layout.codes(shard.rows, k) for k in range(len(layout.terms))]
    wanted = np.arange(0, len(shard.rows), _CHUNK_NUMBERS // p + 1)
    edges = np.unique([*shard.starts[np.searchsorted(shard.starts, wanted)], len(shard.rows)])
    products, counts = np.zeros((len(subsets), p, p)), np.zeros(len(subsets))
    open_cells: tuple[list, ...] = tuple([] for _ in subsets)
    for part in map(slice, edges[:-1], edges[1:]):
        values = of_rows(part)
        for number, subset in enumerate(subsets):
            cells, sums = _cell_sums(np.array([codes[k][part] for k in subset]), values)
            if 0 in subset:
                products[number] += sums.T @ sums
                counts[number] += len(sums)
            else:
                open_cells[number].append((cells, sums))
    return products, counts, tuple([_joined(each)] if each else [] for each in open_cells)


def _meat(sample: Sample, shards: Shards, scores: Scores, terms: list[int]) -> Array:
    """With statsmodels' corrections for few clusters and for the coefficients."""
    terms, nobs = coarsest(sample.structure, sorted(terms)), sample.layout.nobs
    subsets = [each for size in range(len(terms)) for each in combinations(terms, size + 1)]
    meat = np.zeros((sample.p, sample.p))
    if not sample.p:
        return meat
    found = shards.sum(_shard_sums, sample.layout, scores, subsets, sample.p)
    for subset, product, count, open_cells in zip(subsets, *found, strict=True):
        if open_cells:
            sums = _joined(open_cells)[1]
            product, count = sums.T @ sums, len(sums)
        meat += (-1) ** (len(subset) + 1) * count / (count - 1) * product
    return meat * (nobs - 1) / (nobs - sample.p)


def _plain_scores(columns: Array, family: Family | None, raw: Array, shard: Shard) -> Any:
    rows, eta = shard.rows, fixed_part(shard.rows, raw)
    slopes = prior_weights(rows) * (
        rows.y - eta if family is None else family.derivatives(rows.y, eta)[0]
    )
    return lambda part: (rows.fixed[part] @ columns) * slopes[part, None]


def plain_covariance(sample: Sample, family: Family | None, plain: PlainFit) -> Array:
    """Of the fit without random effects, clustered by every factor."""
    columns, terms = sample.basis.columns, list(range(len(sample.layout.terms)))
    scores = partial(_plain_scores, columns, family, columns @ plain.coefficients)
    bread = np.linalg.inv(sample.linear.gram[:-1, :-1]) if family is None else plain.covariance
    return bread @ _meat(sample, sample.shards, scores, terms) @ bread


def _mixed_scores(
    layout: Layout, columns: Array, raw: Array, block: Array, covariance: Array, shard: Shard
) -> Any:
    """V^-1 X times the marginal residual. V^-1 X is W times what the effects leave of X."""
    rows, p = shard.rows, columns.shape[1]
    lead = blocks.each_times(covariance, lead_scores(shard, to_panels(block), np.eye(p + 1, p)))
    effects = [lead, *layout.split(block)]
    residuals = (shard.response - rows.fixed @ raw) * (shard.weights if len(shard.weights) else 1)

    def of_rows(part: slice) -> Array:
        own = rows[part]
        left = own.fixed @ columns
        for k, each in enumerate(effects):
            picked = each.take(layout.codes(own, k) - shard.first * (k == 0), axis=0)
            left -= np.einsum("na,nap->np", layout.columns(own, k), picked)
        return left * residuals[part, None]

    return of_rows


def mixed_covariance(sample: Sample, estimate: Estimate, terms: list[int]) -> Array:
    """Of the mixed model's coefficients: valid even when its variances are wrong."""
    solution, columns = estimate.solution, sample.basis.columns
    system = solution.system
    block = system.push(solution.smoothed[:, :-1])
    scores = partial(
        _mixed_scores,
        sample.layout,
        columns,
        columns @ solution.coefficients,
        block,
        system.covariances[0],
    )
    return solution.covariance @ _meat(sample, system.shards, scores, terms) @ solution.covariance
