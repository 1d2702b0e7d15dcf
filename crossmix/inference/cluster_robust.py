"""Multiway cluster-robust covariances, in O(N).

Two rows may covary in any way if they share a level of some factor. The sum of their scores'
products over those pairs comes by inclusion and exclusion from sums within cells.

The scores sum to zero. So where a coefficient rests on one cluster, that cluster's sum is zero
and the estimate misses nearly all the variance. ``effective_clusters`` finds those coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import Rows, Term, TermLayout
from crossmix.estimators.estimate import Estimate, PlainFit
from crossmix.estimators.generalized.own.scores import scores_at
from crossmix.estimators.generalized.working import fixed_part, prior_weights
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import Family
from crossmix.runtime.arrays import Array, matrix_root, positive_inverse
from crossmix.shards import per_level
from crossmix.shards.crossing import Crossing
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard, to_panels
from crossmix.solvers.solution import lead_scores

# About this many rows times columns are held at once, which bounds the memory.
_CHUNK_NUMBERS = 1_000_000

# Fewer effective clusters than this are too few. With k even clusters, (k - 1) / k of the variance
# is found, on k - 1 degrees of freedom. At five a 95% interval covers 85%.
FEWEST_EFFECTIVE = 5.5


@dataclass(frozen=True)
class RowScores:
    """The parts of some rows' scores for beta. Each is its columns times its weighted residual."""

    columns: Array  # (rows, p)
    residuals: Array  # (rows,)
    weights: Array  # (rows,): the residual's own variance, over the scale
    # (rows, p): what estimating the family's own parameters adds to the scores
    through_own: Array | float = 0.0


# For a shard, a function that gives the scores of a slice of its rows.
Scores = Callable[[Shard], Callable[[slice], RowScores]]


@dataclass(frozen=True)
class ClusterLayout(TermLayout):
    """The random terms, and then the last ``ways`` terms, which are clusters with no effects."""

    ways: int = 0

    @classmethod
    def of(cls, layout: TermLayout, levels: dict[str, int]) -> "ClusterLayout":
        """Return the layout with a term for each column of the rows' ``clusters``."""
        added = (Term(name, count, (), np.ones((1, 1)), True) for name, count in levels.items())
        return cls((*layout.terms, *added), layout.raw_width, layout.nobs, ways=len(levels))

    @property
    def random(self) -> int:
        """The number of terms that are random terms."""
        return len(self.terms) - self.ways

    def codes(self, rows: Rows, term: int) -> Array:
        return (
            super().codes(rows, term)
            if term < self.random
            else rows.clusters[:, term - self.random]
        )

    def columns(self, rows: Rows, term: int) -> Array:
        return super().columns(rows, term) if term < self.random else np.ones((len(rows), 1))


def coarsest(crossing: Crossing, terms: list[int]) -> list[int]:
    """Return the terms that are not nested in a later one. The others add no pair of rows."""
    return [k for k in terms if not any(crossing.nested(k, other) for other in terms if other > k)]


def _cell_sums(codes: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct columns of the (factors, rows) ``codes``, and each one's sum of
    values."""
    cells = np.zeros(codes.shape[1], np.int64)
    for line in codes:
        _, first, cells = np.unique(cells * (int(line.max()) + 1) + line, True, True)
    adding = sparse.csc_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)))
    return codes[:, first], adding @ values


def _joined(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Merge several results of ``_cell_sums`` into one."""
    return _cell_sums(
        np.hstack([codes for codes, _ in parts]), np.vstack([sums for _, sums in parts])
    )


def level_runs(shard: Shard, width: int) -> list[slice]:
    """Return slices of a shard's rows that each hold whole levels of the lead."""
    wanted = np.arange(0, len(shard.rows), _CHUNK_NUMBERS // width + 1)
    edges = np.unique([*shard.starts[np.searchsorted(shard.starts, wanted)], len(shard.rows)])
    return list(map(slice, edges[:-1], edges[1:]))


def _shard_sums(shard: Shard, layout: TermLayout, scores: Scores, subsets: list, p: int) -> Any:
    """Return for each subset of the terms the sum of s s' over its cells' summed scores s, and the
    number of cells. That is done here only for cells that involve the lead, which are whole within
    a run of its levels. The third result passes on the other cells' sums."""
    of_rows, codes = scores(shard), [layout.codes(shard.rows, k) for k in range(len(layout.terms))]
    products, counts = np.zeros((len(subsets), p, p)), np.zeros(len(subsets))
    open_cells: tuple[list, ...] = tuple([] for _ in subsets)
    for part in level_runs(shard, p):
        found = of_rows(part)
        values = found.columns * found.residuals[:, None] + found.through_own
        for number, subset in enumerate(subsets):
            cells, sums = _cell_sums(np.array([codes[k][part] for k in subset]), values)
            if 0 in subset:
                products[number] += sums.T @ sums
                counts[number] += len(sums)
            else:
                open_cells[number].append((cells, sums))
    return products, counts, tuple([_joined(each)] if each else [] for each in open_cells)


def _share_totals(sums: Array) -> Array:
    """Return (2, p): the sum of the clusters' shares of each variance, and that of their squares.
    ``sums`` is (clusters, 1 + width, p): the rows' noise variance, then the effects' loadings."""
    shares = sums[:, 0] + (sums[:, 1:] ** 2).sum(axis=1)
    return np.array([shares.sum(axis=0), (shares**2).sum(axis=0)])


def _shard_shares(
    shard: Shard, layout: TermLayout, scores: Scores, lines: Array, roots: dict[int, Array]
) -> Any:
    """Return ``_share_totals`` for the lead's clusters, which are whole here, and its ``sums`` for
    each other term. ``lines`` takes a row's columns to its influence on the user's coefficients,
    and ``roots`` has a square root of each term's covariance over the scale."""
    of_rows, p = scores(shard), len(lines)
    lead = np.zeros((2, p))
    others = {k: np.zeros((layout.terms[k].levels, 1 + len(roots[k]), p)) for k in roots if k}
    for part in level_runs(shard, p):
        found, rows = of_rows(part), shard.rows[part]
        influence, places = found.columns @ lines, np.arange(len(rows) + 1)
        squares = influence**2
        for k, root in roots.items():
            levels, cells = np.unique(layout.codes(rows, k), return_inverse=True)
            loadings = found.weights * (layout.columns(rows, k) @ root).T
            noise, *effects = (
                sparse.csc_array((each, cells, places)) for each in (found.weights, *loadings)
            )
            sums = np.stack([noise @ squares, *(each @ influence for each in effects)], axis=1)
            if k:
                others[k][levels] += sums
            else:
                lead += _share_totals(sums)
    return lead, tuple(others.values())


@dataclass(frozen=True)
class Sandwich:
    """An estimate's scores, and the factors that cluster them."""

    sample: EstimationSample
    shards: Shards
    scores: Scores
    bread: Array  # (p, p): takes the scores' sum to the estimate's error
    layout: TermLayout
    terms: list[int]  # In the layout's order, with no random term inside another.

    def covariance(self) -> Array:
        """Return bread meat bread, where the meat is the sum of the scores' products over rows that
        share a level. It has statsmodels' corrections for few clusters and for the coefficients."""
        terms, layout, p = self.terms, self.layout, self.sample.p
        subsets = [each for size in range(len(terms)) for each in combinations(terms, size + 1)]
        meat = np.zeros((p, p))
        if not p:
            return meat
        found = self.shards.sum(_shard_sums, layout, self.scores, subsets, p)
        for subset, product, count, open_cells in zip(subsets, *found, strict=True):
            if open_cells:
                sums = _joined(open_cells)[1]
                product, count = sums.T @ sums, len(sums)
            meat += (-1) ** (len(subset) + 1) * count / (count - 1) * product
        return self.bread @ meat @ self.bread * (layout.nobs - 1) / (layout.nobs - p)

    def effective_clusters(self, estimate: Estimate) -> Array:
        """Return (sum v)^2 / sum v^2 as (terms, p), where v is a cluster's share of the variance of
        one of the user's coefficients under the model. Even shares give the clusters' number."""
        if not self.sample.p:
            return np.zeros((len(self.terms), 0))
        lines = self.bread @ self.sample.basis.to_user.T
        lines /= np.abs(lines).max(axis=0)
        variances = [*estimate.covariances, *[np.zeros((1, 1))] * len(self.layout.terms)]
        roots = {k: matrix_root(variances[k] / estimate.scale) for k in self.terms}
        arguments = self.layout, self.scores, lines, roots
        lead, others = self.shards.sum(_shard_shares, *arguments)
        totals = np.array([lead] * (0 in self.terms) + list(map(_share_totals, others)))
        return totals[:, 0] ** 2 / totals[:, 1]

    def split_factors(self) -> list[int]:
        """Return the random terms that lie within no way of clustering. The covariance leaves out
        some of what their rows share."""
        others = [k for k in range(len(self.sample.layout.terms)) if k not in self.terms]
        pairs = [(inner, outer) for inner in others for outer in self.terms]
        found = self.shards.sum(_pairs_of_levels, self.layout, pairs) if pairs else ()
        within = {
            inner
            for (inner, _), parts in zip(pairs, found, strict=True)
            if len(np.unique(np.concatenate(parts))) == self.layout.terms[inner].levels
        }
        return [k for k in others if k not in within]


def _pairs_of_levels(shard: Shard, layout: TermLayout, pairs: list[tuple[int, int]]) -> Any:
    """Return for each pair of terms the first and the last of the second's levels that each level
    of the first meets, numbered as cells. Nesting makes those the same."""
    found = []
    for inner, outer in pairs:
        codes, size = layout.codes(shard.rows, inner).astype(np.int64), layout.terms[outer].levels
        cells = np.unique(codes * size + layout.codes(shard.rows, outer))
        changes = np.diff(cells // size) > 0
        found.append([cells[np.append(True, changes) | np.append(changes, True)]])
    return tuple(found)


def _plain_scores(columns: Array, family: Any, plain: PlainFit, shard: Shard) -> Any:
    """Return a function from a slice of a shard's rows to their scores without random effects."""
    bread = plain.own_bread
    to_scores = None if bread is None else positive_inverse(plain.covariance, 0.0) @ bread

    def of_rows(part: slice) -> RowScores:
        rows = shard.rows[part]
        own, prior = family.on(rows.inflation), prior_weights(rows)
        eta, through_own = fixed_part(rows, columns @ plain.coefficients), np.zeros(1)
        if to_scores is not None:
            through_own = (to_scores @ (scores_at(own, rows.y, eta) * prior)).T
        slopes, weights = own.derivatives(rows.y, eta)[0], own.information(eta)
        return RowScores(rows.fixed @ columns, prior * slopes, prior * weights, through_own)

    return of_rows


def plain_sandwich(sample: EstimationSample, family: Family, plain: PlainFit) -> Sandwich:
    """Return the sandwich of the fit without random effects, clustered by every factor."""
    columns, terms = sample.basis.columns, list(range(len(sample.layout.terms)))
    scores = partial(_plain_scores, columns, plain.family or family, plain)
    bread = np.linalg.inv(sample.linear.gram[:-1, :-1]) if family.is_linear else plain.covariance
    return Sandwich(
        sample, sample.shards, scores, bread, sample.layout, coarsest(sample.crossing, terms)
    )


def _mixed_scores(
    layout: TermLayout, columns: Array, raw: Array, block: Array, covariance: Array, shard: Shard
) -> Any:
    """Return a function from a slice of a shard's rows to their scores in the mixed model.

    A score is the row of V^-1 X times the marginal residual, for V the responses' covariance over
    the scale. V^-1 X is W times what the effects leave of X. ``block`` holds the block's effects
    for each column of X, and ``covariance`` is the lead's.
    """
    rows, scores = shard.rows, lead_scores(shard, to_panels(block), columns)
    lead = per_level.each_times(covariance, scores)
    if len(shard.excess):
        lead += per_level.times(shard.excess, scores)
    effects = [lead, *layout.split(block)]
    weights = shard.weights if len(shard.weights) else np.ones(len(rows))
    residuals = (shard.response - rows.fixed @ raw) * weights

    def of_rows(part: slice) -> RowScores:
        own = rows[part]
        left = own.fixed @ columns
        for k, each in enumerate(effects):
            picked = each.take(layout.codes(own, k) - shard.first * (k == 0), axis=0)
            left -= np.einsum("na,nap->np", layout.columns(own, k), picked)
        return RowScores(left, residuals[part], weights[part])

    return of_rows


def mixed_sandwich(
    sample: EstimationSample, estimate: Estimate, layout: ClusterLayout, terms: list[int]
) -> Sandwich:
    """Return the sandwich of the mixed model's coefficients, clustered by these terms. It is valid
    even when the model's variances are wrong."""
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
    random = [k for k in terms if k < layout.random]
    terms = [*coarsest(sample.crossing, random), *terms[len(random) :]]
    return Sandwich(sample, system.shards, scores, solution.covariance, layout, terms)
