"""The predictors' means within each level of each factor. A row counts as often as it has
copies."""

from dataclasses import dataclass

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.inference.checks.common import copies_of
from crossmix.inference.checks.predictors import Classes, Number
from crossmix.runtime.arrays import Array
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard

_MOST_CLASSES = 64  # A fixed factor with more classes has no means: each would cost a solve.
# A predictor does not vary within levels, or between them, if that has less than this share of its
# sum of squares.
_NO_SPREAD = 1e-9

Predictor = Number | Classes


def _level_sums(
    shard: Shard, layout: TermLayout, term: int, predictor: Predictor | None, copies: Array | None
) -> Array:
    """Return a predictor's (levels, columns) sums, where a factor has a column for each class. None
    stands for a one. The lead's levels are only the shard's own."""
    codes = layout.codes(shard.rows, term) if term else shard.lead
    levels = layout.terms[term].levels if term else shard.levels
    if isinstance(predictor, Classes):
        cells = codes.astype(np.intp) * predictor.count + predictor(shard.rows)
        return np.bincount(cells, copies, levels * predictor.count).reshape(levels, -1) * 1.0
    values = copies
    if predictor is not None:
        values = predictor(shard.rows) if copies is None else predictor(shard.rows) * copies
    return np.bincount(codes, values, levels)[:, None] * 1.0


def _copies(shard: Shard, is_linear: bool) -> Array | None:
    """Return the rows' copies, or None if there are only ones."""
    return None if is_linear or not len(shard.rows.weights) else copies_of(shard, is_linear)


def _first_pass(
    shard: Shard, layout: TermLayout, predictors: list[Predictor], is_linear: bool
) -> tuple:
    """Return for each predictor its totals, its sum of squares, the sum of squares of its means in
    the lead's levels, and its sums in each other term. The first entry is for a column of ones."""
    copies, found = _copies(shard, is_linear), []
    sizes = _level_sums(shard, layout, 0, None, copies)
    for each in [None, *predictors]:
        lead, *others = (
            _level_sums(shard, layout, k, each, copies) for k in range(len(layout.terms))
        )
        squares = sizes.sum()
        if isinstance(each, Number):
            squares *= np.average(each(shard.rows) ** 2, weights=copies)
        found.append((lead.sum(axis=0), float(squares), (lead**2 / sizes).sum(), tuple(others)))
    return tuple(found)


@dataclass(frozen=True)
class LevelMeans:
    """One predictor's means in the levels of each term."""

    layout: TermLayout
    is_linear: bool
    predictor: Predictor
    centre: Array  # (columns,): the mean over all rows
    spread: float  # The standard deviation over all rows, or for classes the root of all variances.
    between: list[float]  # For each term, the share of the variance that lies between its levels.
    of_block: list[Array]  # For each term but the lead, (levels, columns)

    def varies_within(self, term: int) -> bool:
        """Say whether the predictor varies within some level of a term."""
        return bool(self.spread) and self.between[term] < 1 - _NO_SPREAD

    def varies_between(self, term: int) -> bool:
        """Say whether a term's levels differ in their means."""
        return self.between[term] > _NO_SPREAD

    def of_lead(self, shard: Shard) -> Array:
        """Return the (levels, columns) means in the shard's levels of the lead."""
        copies = _copies(shard, self.is_linear)
        sums, sizes = (
            _level_sums(shard, self.layout, 0, each, copies) for each in (self.predictor, None)
        )
        return sums / sizes

    def within(self, shard: Shard, term: int) -> Array:
        """Return each row's number less its level's mean, over the number's spread."""
        if term:
            means = self.of_block[term - 1][:, 0].take(self.layout.codes(shard.rows, term))
        else:
            means = shard.for_rows(self.of_lead(shard)[:, 0])
        return (self.predictor(shard.rows) - means) / self.spread


def find_level_means(
    shards: Shards,
    layout: TermLayout,
    numbers: list[Number],
    classes: list[Classes],
    is_linear: bool,
) -> list[LevelMeans]:
    """Return the means of each number, and of each single factor that has few enough classes."""
    few = [each for each in classes if len(each.variables) == 1 and each.count <= _MOST_CLASSES]
    predictors: list[Predictor] = [*numbers, *few]
    (_, count, _, sizes), *sums = shards.sum(_first_pass, layout, predictors, is_linear)
    found = []
    for predictor, (totals, squares, of_lead, others) in zip(predictors, sums, strict=True):
        constant = float(totals @ totals) / count
        means = [each / size for each, size in zip(others, sizes, strict=True)]
        between = np.array([of_lead, *map(np.vdot, means, others)]) - constant
        whole = squares - constant if squares - constant > _NO_SPREAD * squares else 0.0
        found.append(
            LevelMeans(
                layout=layout,
                is_linear=is_linear,
                predictor=predictor,
                centre=totals / count,
                spread=float(np.sqrt(whole / count)),
                between=list(between / (whole or np.inf)),
                of_block=means,
            )
        )
    return found
