"""Score tests for a random term that the model lacks: a slope, or an interaction.

Such a term has *cells*, and a value x on each row. Its score is the sum over cells of s^2, where s
is the cell's sum of x times the rows' scores. Lin (1997) gives its mean and variance as traces. We
take them from responses that are simulated from the fit, so that any design costs O(N):

* With s_a from the simulation a, D_ab = s_a's_b is a Gram matrix. Its diagonal estimates the mean,
  and twice the mean square of the rest estimates the variance.
* The model's own variances were estimated too. Their Gram matrices are regressed out of D, which
  leaves the efficient score.
* A row's square alone says only that the row is noisy. So those squares are taken out, and the
  variance is corrected by the ratio that the data's own squares show. Heavy tails, unequal
  variances and rare events then raise no false alarm.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from crossmix.design.design import Design
from crossmix.design.rows import TermLayout
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.inference.checks.common import INTERACTION, SLOPE, Finding, Impact, RowView
from crossmix.inference.checks.level_means import LevelMeans
from crossmix.inference.checks.predictors import Classes, Number
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards import per_level
from crossmix.shards.cells import cell_sums, merged, number_cells
from crossmix.shards.crossing import Crossing
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import level_scores, row_weights

# About the most cells that are gathered from the shards. Beyond it only every so many levels are
# used, which is still a valid test.
_MOST_CELLS = 1_000_000
_SPANNED = (
    1e-6  # The model has the term already, if it leaves less than this share of its variance.
)
# The model's own variances count as having absorbed some of a fault only beyond this many errors of
# the regression, since a large fault would magnify that noise.
_CLEAR = 4.0
_DEGREES_RANGE = 1.0, 1e4  # Of the chi-square that is matched to the score's skewness.
_MOMENTS = 5  # The columns of a cell's sums that come before its scores: ``RowView.moments``.


@dataclass(frozen=True)
class ModelGrams:
    """The Gram matrices of the model's own variance parameters."""

    layout: TermLayout
    has_scale: bool  # Whether the residual variance is among them.

    def _of_term(self, term: int, scores: Array) -> list[Array]:
        lines, directions = per_level.flat(scores), CovarianceEntries(self.layout).directions[term]
        return [lines.T @ per_level.flat(per_level.each_times(e, scores)) for e in directions]

    def sums(self, shard: Shard, scores: Array) -> tuple[Array, Array]:
        """Return a shard's part of the lead's and the scale's matrices, and of the block's
        scores."""
        lead, block = level_scores(shard, self.layout, scores)
        of_scale = [scores.T / row_weights(shard) @ scores] if self.has_scale else []
        return np.array([*of_scale, *self._of_term(0, lead)]), block

    def finish(self, sums: tuple[Array, Array]) -> Array:
        """Return the (parameters, columns, columns) matrices, given the total of ``sums``."""
        parts = enumerate(self.layout.split(sums[1]), 1)
        return np.array([*sums[0], *(each for part in parts for each in self._of_term(*part))])


class Fault(NamedTuple):
    """The missing term's variance, and how much of it went into each of the model's own."""

    variance: float
    absorbed: Array


def _totals(sums: Array) -> tuple[Array, Array]:
    """Return the Gram matrix of complete cells' scores, and the totals of their moments. A cell of
    one row says nothing."""
    if (sums[:, _MOMENTS - 1] <= 1).any():
        sums = sums[sums[:, _MOMENTS - 1] > 1]
    moments, scores = sums[:, : _MOMENTS - 1], sums[:, _MOMENTS:]
    return scores.T @ scores, np.append(moments.sum(axis=0), (moments[:, :2] ** 2).sum(axis=0))


@dataclass(frozen=True)
class MissingTerm:
    """The test of one term. Its cells are the levels of ``term``, split by another term's levels or
    by a fixed factor's ``classes``. Or else it is the slope of the number that has these ``means``.
    """

    grams: ModelGrams
    term: int
    other: int | None = None
    classes: Classes | None = None
    means: LevelMeans | None = None

    def _cells(self, shard: Shard) -> tuple[Array, Array, Array | slice, Array | None]:
        """Return the cells' keys, the cell of each row that is used, those rows, and their x."""
        layout, rows = self.grams.layout, shard.rows
        codes, levels = layout.codes(rows, self.term), layout.terms[self.term].levels
        if self.means is not None:
            keys, cells = (
                (np.arange(levels), codes) if self.term else (shard.starts[1:], shard.lead)
            )
            return keys, cells, slice(None), self.means.within(shard, self.term)
        if self.classes is not None:
            splits, count = self.classes(rows), self.classes.count
        else:
            assert self.other is not None
            splits, count = layout.codes(rows, self.other), layout.terms[self.other].levels
        stride = min(levels * count, layout.nobs) // _MOST_CELLS + 1 if self.term else 1
        used: Array | slice = np.flatnonzero(codes % stride == 0) if stride > 1 else slice(None)
        keys, cells, _ = number_cells(codes[used].astype(np.int64) * count + splits[used])
        return keys, cells, used, None

    def _gathered(self, keys: Array, sums: Array) -> Any:
        """Return a shard's result. The lead's cells are complete, and others must be merged."""
        return [(keys, sums)] if self.term else _totals(sums)

    def _whole(self, gathered: Any) -> tuple[Array, Array]:
        return _totals(merged(gathered)) if self.term else gathered

    def sums(self, shard: Shard, view: RowView) -> Any:
        keys, cells, used, x = self._cells(shard)
        sums = np.empty((len(keys), _MOMENTS + view.scores.shape[1]))
        powers = [1.0] * _MOMENTS if x is None else [x * x] * 2 + [(x * x) ** 2] * 2 + [1.0]
        for k, power in enumerate(powers):
            sums[:, k] = np.bincount(cells, power * view.moments[k, used], len(keys))
        sums[:, _MOMENTS:] = cell_sums(cells, len(keys), view.scores[used], x)
        return self._gathered(keys, sums)

    def test(self, sums: Any, of_model: Array) -> tuple[Finding, Fault] | None:
        gram, moments = self._whole(sums)
        count = len(gram) - 1
        pairs = tuple(each + 1 for each in np.triu_indices(count, 1))
        nuisance = of_model[:, pairs[0], pairs[1]].T
        sizes = np.linalg.norm(nuisance, axis=0) + TINY
        inverse = np.linalg.pinv(nuisance / sizes, _SPANNED)
        absorbed, rank = inverse @ gram[pairs], np.einsum("kn,nk->", inverse, nuisance / sizes)
        left = gram - np.tensordot(absorbed / sizes, of_model, 1)
        information = float(left[pairs] @ left[pairs]) / (len(nuisance) - rank)
        is_clear = absorbed**2 > _CLEAR**2 * information * (inverse**2).sum(axis=1)
        found, expected, found_fourths, fourths, found_squares, squares = moments
        if not information > _SPANNED * np.mean(gram[pairs] ** 2) or squares <= fourths:
            return None
        # Were all rows independent, the information would be ``alone``, and robustly ``robust``.
        alone = squares - self.grams.has_scale * expected**2 / self.grams.layout.nobs
        share, robust = min(information / max(alone, TINY), 1.0), found_squares - found_fourths
        score = left[0, 0] - np.diag(left)[1:].mean() - share * (found - expected)
        pairwise = max(robust, squares - fourths)
        information = information * (1 - share) + share**2 * pairwise
        z = float(score / np.sqrt(2 * information))
        finding = Finding(*self._subject, z, _tail(z, gram[1:, 1:], left[1:, 1:]))
        usual = information - share**2 * (pairwise - squares + fourths)
        return finding, Fault(float(score / usual), is_clear * absorbed / sizes)

    @property
    def _subject(self) -> tuple[str, tuple[str, ...], tuple[int, ...]]:
        """The name of the check, and the predictors and the terms that it is about."""
        if self.other is not None:
            return INTERACTION, (), (self.term, self.other)
        predictor = self.classes if self.means is None else self.means.predictor
        assert predictor is not None
        return SLOPE, predictor.variables, (self.term,)

    def influence_sums(self, shard: Shard, influences: Array, copies: Array, fault: Fault) -> Any:
        keys, cells, used, x = self._cells(shard)
        sums = np.zeros((len(keys), _MOMENTS + influences.shape[1]))
        sums[:, _MOMENTS - 1] = np.bincount(cells, copies[used], len(keys))
        sums[:, _MOMENTS:] = cell_sums(cells, len(keys), influences[used], x)
        return self._gathered(keys, sums)

    def impact(self, sums: Any, fault: Fault, of_model: Array) -> Impact:
        added = self._whole(sums)[0] - np.tensordot(fault.absorbed, of_model, 1)
        return Impact.of_variances(1 + np.maximum(fault.variance * np.diag(added), 0.0))


def _tail(z: float, gram: Array, left: Array) -> float:
    """Return the p-value of a standardized score, by a chi-square that is as skewed. An F ratio
    allows for the simulations' own noise. The matrices are theirs, before and after regression."""
    count = len(gram)
    raw, efficient = (each - np.diag(np.diag(each)) for each in (gram, left))
    second = [np.vdot(each, each) / (count * (count - 1)) for each in (raw, efficient)]
    third = np.vdot(efficient @ efficient, efficient) / (count * (count - 1) * (count - 2))
    by_skew = (second[1] / np.cbrt(third) ** 2) ** 3 if third > 0 else np.inf
    degrees = np.clip(min(by_skew, np.diag(gram).mean() ** 2 / second[0]), *_DEGREES_RANGE)
    ratio = max(1 + z * np.sqrt(2 / degrees), 0.0)
    return float(special.fdtrc(degrees, degrees * count, ratio))


def missing_terms(
    design: Design,
    crossing: Crossing,
    grams: ModelGrams,
    means: list[LevelMeans],
    classes: list[Classes],
) -> list[MissingTerm]:
    """Return a test of each slope and each interaction that the model lacks."""
    found, terms = [], design.layout.terms
    for k, term in enumerate(terms):
        known = {frozenset(each.variables) for each in design.groups[term.name].coding.subterms}
        constant = {each.predictor.variables for each in means if not each.varies_within(k)}
        found += [
            MissingTerm(grams, k, means=each)
            for each in means
            if isinstance(each.predictor, Number) and each.varies_within(k)
            if frozenset(each.predictor.variables) not in known
            if not constant & {(code,) for code in each.predictor.factors}
        ]
        found += [
            MissingTerm(grams, k, classes=each)
            for each in classes
            if frozenset(each.variables) not in known and each.variables not in constant
        ]
    return found + [
        MissingTerm(grams, k, other)
        for k, other in combinations(range(len(terms)), 2)
        if terms[k].levels < crossing.cells[k, other] < design.nobs
    ]
